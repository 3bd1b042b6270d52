"""The table of exact OPT: log Φ by region, in one int64 array with open addressing.

Along one axis, a region is a *cell*: 1 for the whole, and 2c and 2c+1 for the halves of c. Its *key* is the sum of a
96-bit hash of each of its cells, so a half's key follows from its parent's in any number of columns. Two of a
billion regions share a key with probability 1e-11.

Threads may share a table, through `search` and `insert`. A region may then be entered twice, which is harmless.
"""

from typing import NamedTuple

import numpy as np

from dopt.models.opt import atomics, simd
from dopt.support.compiled import inline, kernel

# The words of a slot. CHECK has the key's last 32 bits above the rows, and is 0 in an empty slot. MEMBERS, which only
# the posterior mean needs, has the number of one row above the XOR of them all.
_KEY, _CHECK, _LOG_PHI, _MEMBERS = range(4)
_LOW = (1 << 32) - 1
_BUSY = 1 << 32  # a CHECK with no rows, while a thread fills the slot

MAX_SLOTS = MAX_ROWS = 1 << 31
FULL = 0.85  # the fraction of slots in use at which a table must grow


class Key(NamedTuple):
    """The name of a region in the table. The cube's is (0, 0)."""

    head: int  # 64 bits, whose low half says where the search for its slot starts
    tail: int  # a slot keeps only the high 32 bits of this


def slot_bytes(members: bool) -> int:
    return 8 * (_MEMBERS + members)


def new_table(slots: int, members: bool) -> np.ndarray:
    return np.zeros((slots, _MEMBERS + members), np.int64)


@kernel
def has_members(table: np.ndarray) -> bool:
    return table.shape[1] > _MEMBERS


@inline
def _scramble(word: int) -> int:
    # The finaliser of MurmurHash3 (Appleby, 2011).
    z = np.uint64(word)
    z = (z ^ (z >> np.uint64(33))) * np.uint64(0xFF51AFD7ED558CCD)
    z = (z ^ (z >> np.uint64(33))) * np.uint64(0xC4CEB9FE1A85EC53)
    return np.int64(z ^ (z >> np.uint64(33)))  # type: ignore[return-value]


@inline
def _hash(axis: int, cell: int) -> tuple[np.uint64, np.uint64]:
    """What one cell adds to the head and to the tail of a key."""
    word = axis << 32 | cell
    return np.uint64(_scramble(word)), np.uint64(_scramble(~word))


@inline
def half_key(key: Key, axis: int, cell: int, side: int) -> Key:
    """The key of one half of a region whose cell along the axis is `cell`."""
    old_head, old_tail = _hash(axis, cell)
    new_head, new_tail = _hash(axis, 2 * cell + side)
    head = np.uint64(key.head) - old_head + new_head
    tail = np.uint64(key.tail) - old_tail + new_tail
    return Key(np.int64(head), np.int64(tail))  # type: ignore[arg-type]


@inline
def _home(table: np.ndarray, key: Key) -> int:
    return (key.head & _LOW) * len(table) >> 32


@inline
def prefetch_slot(table: np.ndarray, key: Key) -> None:
    """Start to fetch a region's slot from memory."""
    simd.prefetch(table, _home(table, key) * table.shape[1])


@inline
def search(table: np.ndarray, key: Key) -> tuple[int, bool]:
    """A region's slot and True, or else the slot where it belongs, which was empty, and False."""
    slot = _home(table, key)
    while True:
        check = atomics.read(table, slot * table.shape[1] + _CHECK)
        if not check:
            return slot, False
        if check & _LOW and not (check ^ key.tail) >> 32 and table[np.uint64(slot), _KEY] == key.head:
            return slot, True
        slot = slot + 1 if slot + 1 < len(table) else 0


@inline
def find(table: np.ndarray, key: Key) -> int:
    """As `search`, while no thread writes."""
    return search(table, key)[0]


@inline
def rows_at(table: np.ndarray, slot: int) -> int:
    """0 for an empty slot."""
    return table[slot, _CHECK] & _LOW


@inline
def log_phi_at(table: np.ndarray, slot: int) -> float:
    return np.int64(table[slot, _LOG_PHI]).view(np.float64)


@inline
def members_at(table: np.ndarray, slot: int) -> tuple[int, int]:
    """The number of one of a region's rows, and the XOR of all their numbers."""
    return table[slot, _MEMBERS] >> 32, table[slot, _MEMBERS] & _LOW


@inline
def insert(table: np.ndarray, key: Key, log_phi: float, members: np.ndarray) -> bool:
    """Enter a region that holds some rows. Returns whether it is new."""
    while True:
        slot, is_known = search(table, key)
        if is_known:
            return False
        if atomics.claim(table, slot * table.shape[1] + _CHECK, _BUSY):
            break
    table[slot, _KEY] = key.head
    table[slot, _LOG_PHI] = np.float64(log_phi).view(np.int64)
    if has_members(table):
        together = 0
        for row in members:
            together ^= row
        table[slot, _MEMBERS] = np.int64(members[0]) << 32 | together
    atomics.write(table, slot * table.shape[1] + _CHECK, key.tail & ~_LOW | len(members))
    return True


@kernel
def copy_regions(part: np.ndarray, table: np.ndarray) -> None:
    """Enter the regions of some slots in another table."""
    for old in range(len(part)):
        if part[old, _CHECK]:
            new = find(table, Key(part[old, _KEY], part[old, _CHECK]))
            for word in range(part.shape[1]):
                table[new, word] = part[old, word]
