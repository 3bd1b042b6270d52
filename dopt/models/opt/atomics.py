"""Words of an int64 array that threads share with no lock. These are numba intrinsics, as in `simd`."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_I64 = ir.IntType(64)


def _word(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """A pointer to the word at a flat index."""
    return builder.gep(cgutils.create_struct_proxy(array_type)(context, builder, value=array).data, [index])


@intrinsic
def read(typing: Any, array_type: Any, index_type: Any) -> Any:
    """read(array, index): a word. All that its writer wrote before it can then be seen."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_word(context, builder, array_type, *args), "acquire", 8)

    return types.int64(array_type, types.int64), generate


@intrinsic
def write(typing: Any, array_type: Any, index_type: Any, value_type: Any) -> Any:
    """write(array, index, value): set a word, after all earlier writes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, index, value = args
        builder.store_atomic(value, _word(context, builder, array_type, array, index), "release", 8)

    return types.void(array_type, types.int64, types.int64), generate


@intrinsic
def claim(typing: Any, array_type: Any, index_type: Any, value_type: Any) -> Any:
    """claim(array, index, value): set a word if it is 0. Returns whether it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, index, value = args
        word = _word(context, builder, array_type, array, index)
        return builder.extract_value(builder.cmpxchg(word, _I64(0), value, "acq_rel", "acquire"), 1)

    return types.boolean(array_type, types.int64, types.int64), generate
