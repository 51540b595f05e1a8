"""Counter-based random numbers, which are pure functions of a stream's key and a position in it.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). Since draw k of a stream needs no
state, a stream can be read twice, and nothing that a policy does can shift another stream. So policies
can be compared on common random numbers.

The logarithm, exponential and cosine are series, good to about 1e-13, because a loop that calls
the standard ones cannot use SIMD.
"""

import math
from typing import Any

import numpy as np

from aoi_gym._jit.compiler import inlined

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ONE_BITS, _ROOT_HALF_BITS = np.array([1, math.sqrt(0.5)]).view(np.int64).tolist()
_ROUNDER = 1.5 * 2**52
"""Adding this to a float rounds it to a whole number, which then stands in its lowest bits."""
_EXP = tuple(1 / math.factorial(k) for k in range(12))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))


@inlined
def ticket(key: Any, position: int) -> Any:
    """Return the generator's counter at a position in a stream. The next position's is STRIDE more."""
    return np.uint64(key) + np.uint64(position + 1) * STRIDE


@inlined
def scramble(ticket: Any) -> Any:
    """Hash a counter to 64 random bits, with SplitMix64's mixing function."""
    z = (ticket ^ (ticket >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def bits(key: Any, position: int) -> Any:
    """Return a stream's 64 random bits at a position. They can also be the key of another stream."""
    return scramble(ticket(key, position))


@inlined
def uniform_of(ticket: Any) -> float:
    """Return a counter's uniform draw on (0, 1). It is built from bits, as AVX2 converts no int64."""
    word = np.int64(scramble(ticket) >> np.uint64(12)) | _ONE_BITS  # a float in [1, 2)
    return np.int64(word).view(np.float64) - (1 - 2.0**-53)


@inlined
def uniform(key: Any, position: int) -> float:
    """Return a stream's uniform draw on (0, 1) at a position."""
    return uniform_of(ticket(key, position))


@inlined
def minus_log(u: float) -> float:
    """Return −log u, for u above 0."""
    word = np.float64(u).view(np.int64)
    exponent = np.int32((word - _ROOT_HALF_BITS) >> 32) >> 20  # AVX2 has no signed 64-bit shift
    mantissa = np.int64(word - (exponent << 52)).view(np.float64)  # within [√½, √2)
    s = (mantissa - 1) / (mantissa + 1)
    x = s * s
    y = x * x
    low, high = (1 + x * (1 / 3)) + y * (1 / 5 + x * (1 / 7)), (1 / 9 + x * (1 / 11))
    series = low + y * y * (high + y * (1 / 13 + x * (1 / 15)))
    return -(np.int32(exponent) * math.log(2) + 2 * s * series)


@inlined
def exp(x: float) -> float:
    """Return eˣ, clipped to between about 1e-300 and 1e300."""
    x = min(max(x, -690.0), 690.0)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    r = x - (rounded - _ROUNDER) * math.log(2)
    c, r2 = _EXP, r * r
    r4 = r2 * r2
    high = (c[8] + r * c[9]) + r2 * (c[10] + r * c[11])
    middle = (c[4] + r * c[5]) + r2 * (c[6] + r * c[7])
    series = ((1 + r) + r2 * (c[2] + r * c[3])) + r4 * (middle + r4 * high)
    power_of_two = np.int64((np.float64(rounded).view(np.int64) << 52) + _ONE_BITS)
    return series * power_of_two.view(np.float64)


@inlined
def cos_of_turns(u: float) -> float:
    """Return cos 2πu, for u from 0 to 1."""
    x = 2 * math.pi * (abs(u - 0.5) - 0.25)
    c, y = _SINE, x * x
    y2 = y * y
    high = (c[4] + y * c[5]) + y2 * ((c[6] + y * c[7]) + y2 * c[8])
    return x * (((1 + y * c[1]) + y2 * (c[2] + y * c[3])) + y2 * y2 * high)
