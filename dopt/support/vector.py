"""The exponential and the normal tail with no call and no branch, so that a loop over them becomes vector code."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dopt.support.compiled import inline

INVERSE_ROOT_2PI = 1 / math.sqrt(2 * math.pi)

_LEAST_EXPONENT = -300.0  # the product of two results is never subnormal, which would be a hundred times slower
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_LOG2_E = 1 / math.log(2)
_LN_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
# The normal tail over exp(−x²/2), as a ratio of polynomials: number 5666 of Hart, Computer Approximations (1968).
_TAIL_ABOVE = (
    0.0352624965998911, 0.700383064443688, 6.37396220353165, 33.912866078383, 112.079291497871, 221.213596169931,
    220.206867912376,
)  # fmt: skip
_TAIL_BELOW = (
    0.0883883476483184, 1.75566716318264, 16.064177579207, 86.7807322029461, 296.564248779674, 637.333633378831,
    793.826512519948, 440.413735824752,
)  # fmt: skip


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one instruction where the processor has one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3))
        return builder.call(function, arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@intrinsic
def _power_of_two(_: Any, rounded: Any) -> Any:
    """2^k, from the sum of a whole number k and `_ROUNDER`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word = ir.IntType(64)
        biased = builder.add(builder.bitcast(arguments[0], word), word(1023))
        return builder.bitcast(builder.shl(biased, word(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    value = coefficients[0]
    for k in range(1, len(coefficients)):
        value = multiply_add(value, x, coefficients[k])
    return value


@inline
def exp(x: float) -> float:
    """For x up to 700, with a relative error under 1e-13. It is 0 for x under −300."""
    bounded = x if x > _LEAST_EXPONENT else _LEAST_EXPONENT
    rounded = multiply_add(bounded, _LOG2_E, _ROUNDER)
    rest = multiply_add(rounded - _ROUNDER, -_LN_2, bounded)
    value = _polynomial(_TAYLOR, rest) * _power_of_two(rounded)
    return value if x > _LEAST_EXPONENT else 0.0


@inline
def bell(x: float) -> float:
    """exp(−x²/2)."""
    return exp(-0.5 * x * x)


@inline
def normal_below(x: float, bell_at_x: float) -> float:
    """The standard normal distribution function, given `bell(x)`. Its error is under 1e-14."""
    size = np.abs(x)
    size = size if size < 40.0 else 40.0
    tail = bell_at_x * _polynomial(_TAIL_ABOVE, size) / _polynomial(_TAIL_BELOW, size)
    return tail if x < 0 else 1.0 - tail
