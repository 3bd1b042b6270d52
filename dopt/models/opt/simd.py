"""Vector instructions for kernels.

A *vector* is 512 bits, seen either as 8 words of 64 bits or as 16 codes of 32. Each of those is a *lane*. Where an
integer marks some codes, its lowest bit stands for the first code. Arrays are C-contiguous and indexed flat, with no
bounds check.

Each public function is a numba intrinsic. Numba calls it while it compiles a kernel, with the types of the arguments,
and a kernel leaves out the first parameter. It returns a signature and a function `generate`, which writes the LLVM
instructions for the arguments' values. Those are portable, and compile to whatever the CPU has. Only `compress` needs
AVX-512, and `partition` needs that or AVX2.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from dopt.support.compiled import cpu_features

LOG_VECTOR_BITS = 9
VECTOR_BITS = 1 << LOG_VECTOR_BITS
LANES = VECTOR_BITS // 64  # words in a vector
CODE_LANES = VECTOR_BITS // 32  # codes in a vector
ALL_BITS = -1  # the word with every bit set

HAS_COMPRESS = "+avx512f" in cpu_features()
HAS_PARTITION = HAS_COMPRESS or "+avx2" in cpu_features()
PARTITION_LANES = CODE_LANES if HAS_COMPRESS else 8  # codes that `partition` moves

_BIT, _I8, _I32, _I64 = ir.IntType(1), ir.IntType(8), ir.IntType(32), ir.IntType(64)
_BYTES = ir.VectorType(_I8, 64)
_PARTITIONED = ir.VectorType(_I32, PARTITION_LANES)
_WORDS = ir.VectorType(_I64, LANES)
_CODES = ir.VectorType(_I32, CODE_LANES)
_CODES_OF_WORD = ir.VectorType(_I32, 64)  # one code for each bit of a word
_EVERY_CODE = _I64((1 << CODE_LANES) - 1)
_COMPRESS = "llvm.x86.avx512.mask.compress.v16i32"  # packs the marked lanes to the front, and fills up from another


class _Words(types.Type):
    """Numba's type for a vector of words."""

    def __init__(self) -> None:
        super().__init__(name="dopt.Words")


@register_model(_Words)
class _WordsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORDS)


_words = _Words()


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, item_type: Any) -> Any:
    """A pointer to an `item_type` at a flat index of an array."""
    if array_type.layout != "C":
        raise TypeError(f"vector instructions need a C-contiguous array, not {array_type}")
    data = cgutils.create_struct_proxy(array_type)(context, builder, value=array).data
    return builder.bitcast(builder.gep(data, [index]), item_type.as_pointer())


def _call(builder: Any, name: str, result_type: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions."""
    signature = ir.FunctionType(result_type, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def _broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """A vector with the same value in every lane."""
    empty = ir.VectorType(value.type, lanes)(None)
    in_first_lane = builder.insert_element(empty, value, _I32(0))
    from_first_lane = ir.VectorType(_I32, lanes)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, from_first_lane)


def _as_mask(builder: Any, bits: Any, lanes: int) -> Any:
    """The low bits of an integer, as one flag for each lane."""
    return builder.bitcast(builder.trunc(bits, ir.IntType(lanes)), ir.VectorType(_BIT, lanes))


def _load_marked(builder: Any, address: Any, marked: Any, vector_type: Any) -> Any:
    """The codes that some bits mark. The other lanes are zero, and their memory is not touched."""
    mask = _as_mask(builder, marked, vector_type.count)
    name = f"llvm.masked.load.v{vector_type.count}i32.p0"
    alignment = _I32(4)
    return _call(builder, name, vector_type, address, alignment, mask, vector_type(None))


def _next_bytes(builder: Any, codes: Any, cuts: Any) -> Any:
    """A vector with a byte for each of 64 codes: the 8 bits after its first `cuts`."""
    raised = builder.shl(codes, _broadcast(builder, builder.trunc(cuts, _I32), 64))
    lowered = builder.lshr(raised, _broadcast(builder, _I32(24), 64))
    return builder.bitcast(builder.trunc(lowered, _BYTES), _WORDS)


def _packed(builder: Any, codes: Any, marked: Any) -> Any:
    """The marked lanes of `PARTITION_LANES` codes, side by side at the front. Later lanes hold any of the codes."""
    if HAS_COMPRESS:  # filled from the codes, since zeroing has a false dependency on some CPUs
        return _call(builder, _COMPRESS, _CODES, codes, codes, _as_mask(builder, marked, CODE_LANES))
    order_type = ir.VectorType(_I8, PARTITION_LANES)
    if (orders := builder.module.globals.get("dopt.orders")) is None:  # for each set of lanes, those lanes first
        lanes = [sorted(range(PARTITION_LANES), key=lambda k: ~bits >> k & 1) for bits in range(1 << PARTITION_LANES)]
        table = ir.ArrayType(order_type, len(lanes))([order_type(order) for order in lanes])
        orders = ir.GlobalVariable(builder.module, table.type, "dopt.orders")
        orders.linkage = "internal"
        orders.global_constant = True
        orders.initializer = table
    order = builder.load(builder.gep(orders, [_I64(0), builder.and_(marked, _I64((1 << PARTITION_LANES) - 1))]))
    return _call(builder, "llvm.x86.avx2.permd", _PARTITIONED, codes, builder.zext(order, _PARTITIONED))


@intrinsic
def zeros(typing: Any) -> Any:
    """A vector of zero words."""
    return _words(), lambda *_: _WORDS(None)


@intrinsic
def load(typing: Any, array_type: Any, index_type: Any) -> Any:
    """load(array, index): the vector of words at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, index = args
        return builder.load(_address(context, builder, array_type, array, index, _WORDS), align=8)

    return _words(array_type, types.int64), generate


@intrinsic
def store(typing: Any, array_type: Any, index_type: Any, words_type: Any) -> Any:
    """store(array, index, words): write a vector of words at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, index, words = args
        builder.store(words, _address(context, builder, array_type, array, index, _WORDS), align=8)

    return types.void(array_type, types.int64, _words), generate


@intrinsic
def both(typing: Any, a_type: Any, b_type: Any) -> Any:
    """both(a, b): a & b, for vectors of words."""
    return _words(_words, _words), lambda context, builder, signature, args: builder.and_(*args)


@intrinsic
def without(typing: Any, a_type: Any, b_type: Any) -> Any:
    """without(a, b): a & ~b, for vectors of words."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b = args
        return builder.xor(a, builder.and_(a, b))

    return _words(_words, _words), generate


@intrinsic
def add_popcounts(typing: Any, totals_type: Any, words_type: Any) -> Any:
    """add_popcounts(totals, words): totals + popcount(words), lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        totals, words = args
        return builder.add(totals, _call(builder, f"llvm.ctpop.v{LANES}i64", _WORDS, words))

    return _words(_words, _words), generate


@intrinsic
def sum_lanes(typing: Any, words_type: Any) -> Any:
    """sum_lanes(words): the sum of a vector's words."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.add.v{LANES}i64", _I64, *args)

    return types.int64(_words), generate


@intrinsic
def popcount(typing: Any, word_type: Any) -> Any:
    """popcount(word): the number of bits that are set in one word."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(*args)


@intrinsic
def next_bytes(typing: Any, codes_type: Any, index_type: Any, cuts_type: Any) -> Any:
    """next_bytes(codes, index, cuts): a byte for each of the 64 codes at `index`, with the 8 bits after `cuts`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes, index, cuts = args
        address = _address(context, builder, codes_type, codes, index, _CODES_OF_WORD)
        return _next_bytes(builder, builder.load(address, align=4), cuts)

    return _words(codes_type, types.int64, types.int64), generate


@intrinsic
def some_next_bytes(typing: Any, codes_type: Any, index_type: Any, cuts_type: Any, present_type: Any) -> Any:
    """some_next_bytes(codes, index, cuts, present): as `next_bytes`, reading only the codes that `present` marks."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        codes, index, cuts, present = args
        address = _address(context, builder, codes_type, codes, index, _CODES_OF_WORD)
        return _next_bytes(builder, _load_marked(builder, address, present, _CODES_OF_WORD), cuts)

    return _words(codes_type, types.int64, types.int64, types.int64), generate


@intrinsic
def plane_word(typing: Any, bytes_type: Any, place_type: Any) -> Any:
    """plane_word(bytes, place): the word that has one bit of each byte of a vector, counted from the top bit."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, place = args
        raised = builder.bitcast(builder.shl(words, _broadcast(builder, place, LANES)), _BYTES)
        return builder.bitcast(builder.icmp_signed("<", raised, _BYTES(None)), _I64)

    return types.int64(_words, types.int64), generate


@intrinsic
def compress(
    typing: Any, source_type: Any, index_type: Any, chosen_type: Any, target_type: Any, position_type: Any
) -> Any:
    """compress(source, index, chosen, target, position): copy some of the 16 codes at `index`, and count them.

    Those that `chosen` marks go side by side to `position` in the target.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, index, chosen, target, position = args
        chosen = builder.and_(chosen, _EVERY_CODE)
        count = builder.ctpop(chosen)
        if not HAS_COMPRESS:  # callers take another path, but must still compile
            return count
        source_address = _address(context, builder, source_type, source, index, _CODES)
        codes = _load_marked(builder, source_address, chosen, _CODES)
        # Two steps, because the instruction that compresses straight to memory is microcoded on some CPUs.
        is_chosen = _as_mask(builder, chosen, CODE_LANES)
        packed = _call(builder, _COMPRESS, _CODES, codes, _CODES(None), is_chosen)
        filled = builder.sub(builder.shl(_I64(1), count), _I64(1))  # (1 << count) − 1
        is_filled = _as_mask(builder, filled, CODE_LANES)
        target_address = _address(context, builder, target_type, target, position, _CODES)
        alignment = _I32(4)
        _call(builder, "llvm.masked.store.v16i32.p0", ir.VoidType(), packed, target_address, alignment, is_filled)
        return count

    return types.int64(source_type, types.int64, types.int64, target_type, types.int64), generate


@intrinsic
def partition(
    typing: Any, source_type: Any, index_type: Any, is_high_type: Any, target_type: Any, low_type: Any, high_type: Any
) -> Any:
    """partition(source, index, is_high, target, low, high): copy `PARTITION_LANES` codes at `index` to two places.

    Those that `is_high` marks go to `high` in the target, and the rest to `low`. It returns the number marked. It is
    quicker than `compress`, but overwrites a whole vector at both places.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, index, is_high, target, low, high = args
        if HAS_PARTITION:  # or else callers take another path, but must still compile
            codes = builder.load(_address(context, builder, source_type, source, index, _PARTITIONED), align=4)
            for marked, position in ((builder.not_(is_high), low), (is_high, high)):
                address = _address(context, builder, target_type, target, position, _PARTITIONED)
                builder.store(_packed(builder, codes, marked), address, align=4)
        return builder.ctpop(builder.and_(is_high, _I64((1 << PARTITION_LANES) - 1)))

    return types.int64(source_type, types.int64, types.int64, target_type, types.int64, types.int64), generate


@intrinsic
def prefetch(typing: Any, array_type: Any, index_type: Any) -> Any:
    """prefetch(array, index): start to fetch the cache line at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, index = args
        address = _address(context, builder, array_type, array, index, ir.IntType(8))
        for_reading = _I32(0)
        into_every_cache = _I32(3)
        as_data = _I32(1)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, into_every_cache, as_data)

    return types.void(array_type, types.int64), generate
