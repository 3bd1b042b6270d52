"""Vector instructions for kernels.

These are portable LLVM vector operations, which compile to whatever the CPU has. Only `compress` and `deal` need
AVX-512. Arrays are C-contiguous and indexed flat, with no bounds check.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

LANES = 8  # 64-bit words in a vector
HAS_COMPRESS = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")

_BIT, _I32, _I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
_WORDS = ir.VectorType(_I64, LANES)


class _Words(types.Type):
    def __init__(self) -> None:
        super().__init__(name="dopt.Words")


@register_model(_Words)
class _WordsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _WORDS)


_words = _Words()


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Any) -> Any:
    if kind.layout != "C":
        raise TypeError(f"vector instructions need a C-contiguous array, not {kind}")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _splat(builder: Any, value: Any, lanes: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, _I32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_I32, lanes)(None))


def _as_mask(builder: Any, bits: Any, lanes: int) -> Any:
    return builder.bitcast(builder.trunc(bits, ir.IntType(lanes)), ir.VectorType(_BIT, lanes))


def _load_some(builder: Any, address: Any, bits: Any, vector: Any) -> Any:
    mask = _as_mask(builder, bits, vector.count)
    return _call(builder, f"llvm.masked.load.v{vector.count}i32.p0", vector, address, _I32(4), mask, vector(None))


def _test(builder: Any, codes: Any, bit: Any) -> Any:
    chosen = builder.and_(codes, _splat(builder, builder.shl(_I32(1), builder.trunc(bit, _I32)), 64))
    return builder.bitcast(builder.icmp_unsigned("!=", chosen, codes.type(None)), _I64)


@intrinsic
def zeros(typing: Any) -> Any:
    """A vector of zero words."""
    return _words(), lambda *_: _WORDS(None)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The vector of words at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], _WORDS), align=8)

    return _words(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, words: Any) -> Any:
    """Write a vector of words at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], _WORDS), align=8)

    return types.void(array, types.int64, _words), generate


@intrinsic
def both(typing: Any, a: Any, b: Any) -> Any:
    """a & b."""
    return _words(_words, _words), lambda context, builder, signature, args: builder.and_(*args)


@intrinsic
def without(typing: Any, a: Any, b: Any) -> Any:
    """a & ~b."""
    return _words(_words, _words), lambda context, builder, signature, args: builder.xor(args[0], builder.and_(*args))


@intrinsic
def tally(typing: Any, totals: Any, words: Any) -> Any:
    """totals + popcount(words), word by word."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.add(args[0], _call(builder, f"llvm.ctpop.v{LANES}i64", _WORDS, args[1]))

    return _words(_words, _words), generate


@intrinsic
def total(typing: Any, words: Any) -> Any:
    """The sum of a vector's words."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.add.v{LANES}i64", _I64, args[0])

    return types.int64(_words), generate


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    """The bits that are set in one word."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def plane_word(typing: Any, codes: Any, index: Any, bit: Any) -> Any:
    """One bit from each of the 64 codes at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, codes, args[0], args[1], ir.VectorType(_I32, 64))
        return _test(builder, builder.load(address, align=4), args[2])

    return types.int64(codes, types.int64, types.int64), generate


@intrinsic
def partial_plane_word(typing: Any, codes: Any, index: Any, bit: Any, present: Any) -> Any:
    """As `plane_word`, reading only the codes that the bits of `present` mark."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_I32, 64)
        address = _address(context, builder, codes, args[0], args[1], vector)
        return _test(builder, _load_some(builder, address, args[3], vector), args[2])

    return types.int64(codes, types.int64, types.int64, types.int64), generate


@intrinsic
def compress(typing: Any, source: Any, index: Any, chosen: Any, target: Any, position: Any) -> Any:
    """Of the 16 codes at `index`, copy those that `chosen` marks to `position`. Returns their number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_I32, 16)
        bits = builder.and_(args[2], _I64(0xFFFF))
        count = builder.ctpop(bits)
        if not HAS_COMPRESS:  # callers take another path, but must still compile
            return count
        codes = _load_some(builder, _address(context, builder, source, args[0], args[1], vector), bits, vector)
        # Two steps, because the instruction that compresses straight to memory is microcoded on some CPUs.
        mask = _as_mask(builder, bits, 16)
        packed = _call(builder, "llvm.x86.avx512.mask.compress.v16i32", vector, codes, vector(None), mask)
        first = _as_mask(builder, builder.sub(builder.shl(_I64(1), count), _I64(1)), 16)
        address = _address(context, builder, target, args[3], args[4], vector)
        _call(builder, "llvm.masked.store.v16i32.p0", ir.VoidType(), packed, address, _I32(4), first)
        return count

    return types.int64(source, types.int64, types.int64, target, types.int64), generate


@intrinsic
def deal(typing: Any, source: Any, index: Any, is_high: Any, target: Any, low: Any, high: Any) -> Any:
    """Of the 16 codes at `index`, copy those that `is_high` marks to `high` and the rest to `low`.

    Returns the number marked. It is quicker than `compress`, but spoils all 16 places at both.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(_I32, 16)
        if HAS_COMPRESS:
            codes = builder.load(_address(context, builder, source, args[0], args[1], vector), align=4)
            marked = _as_mask(builder, args[2], 16)
            for mask, position in ((builder.not_(marked), args[4]), (marked, args[5])):
                # Merging into the codes, since zeroing has a false dependency on some CPUs.
                packed = _call(builder, "llvm.x86.avx512.mask.compress.v16i32", vector, codes, codes, mask)
                builder.store(packed, _address(context, builder, target, args[3], position, vector), align=4)
        return builder.ctpop(builder.and_(args[2], _I64(0xFFFF)))

    return types.int64(source, types.int64, types.int64, target, types.int64, types.int64), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line at `index`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], ir.IntType(8))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(3), _I32(1))

    return types.void(array, types.int64), generate
