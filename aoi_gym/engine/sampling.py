"""Random variates as pure functions of a stream's key and a position in it.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). Since draw k of a stream needs no
state, nothing that a policy does can shift another stream, and a stream can be read twice.
"""

import math
from typing import Any

import numpy as np

from aoi_gym.engine.compiler import helper, inlined
from aoi_gym.scenario import Law, parametric, tabulated
from aoi_gym.scenario.law import LOG_ODDS

EXPONENTIAL, UNIFORM, WEIBULL, LOGNORMAL, GAMMA, GEOMETRIC, DISCRETE, QUANTILES, REPLAY = range(9)
LAW = np.dtype([("family", "i8"), ("a", "f8"), ("b", "f8"), ("start", "i8"), ("size", "i8")])
"""A family, its two parameters, and its stretch of the table of numbers."""

_FIRST_ODDS, _ODDS_STEP = LOG_ODDS[0], LOG_ODDS[1] - LOG_ODDS[0]
_ONE_BITS, _ROOT_HALF_BITS = np.array([1, math.sqrt(0.5)]).view(np.int64).tolist()


def encode(law: Law) -> tuple[int, float, float, np.ndarray]:
    """A law's family, parameters and table, as ``draw`` reads them."""
    nothing = np.empty(0)
    match law:
        case tabulated.Replay():
            return REPLAY, law.period, 0, np.array(law.times)
        case _ if law.variance == 0:
            return UNIFORM, law.mean, 0, nothing
        case parametric.Exponential():
            return EXPONENTIAL, law.mean, 0, nothing
        case parametric.Uniform():
            return UNIFORM, law.low, law.high - law.low, nothing
        case parametric.Rayleigh():
            return WEIBULL, law.mean / math.gamma(1.5), 0.5, nothing
        case parametric.Weibull():
            return WEIBULL, *law.parameters, nothing
        case parametric.LogNormal():
            return LOGNORMAL, *law.parameters, nothing
        case parametric.Gamma():
            return GAMMA, *law.parameters, nothing
        case parametric.Geometric():
            return GEOMETRIC, -1 / math.log1p(-law.probability), 0, nothing
        case tabulated.Quantiles():
            return QUANTILES, 0, 0, law.atoms[0]
    values, probabilities = law.atoms
    return DISCRETE, 0, 0, np.concatenate([np.cumsum(probabilities), values])


def pack(laws: list[Law]) -> tuple[np.ndarray, np.ndarray]:
    """The laws as ``LAW`` records, and the table that they share."""
    records: dict[int, tuple[int, float, float, int, int]] = {}
    tables, start = [], 0
    for law in laws:
        if id(law) not in records:
            family, a, b, table = encode(law)
            records[id(law)] = family, a, b, start, table.size
            tables.append(table)
            start += table.size
    return np.array([records[id(law)] for law in laws], LAW), np.concatenate(tables)


@inlined
def bits(key: Any, position: int) -> Any:
    """64 random bits, which can also serve as the key of another stream."""
    z = np.uint64(key) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: Any, position: int) -> float:
    """Uniform on the open interval (0, 1). It is built from bits: AVX2 converts no int64."""
    word = np.int64(bits(key, position) >> np.uint64(12)) | _ONE_BITS  # a float in [1, 2)
    return np.int64(word).view(np.float64) - (1 - 2.0**-53)


@inlined
def minus_log(u: float) -> float:
    """−log u, good to 1e-13. It is a series, so that loops over it use SIMD.

    Hot loops draw all their uniforms first: two short loops overlap better than one long one.
    """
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
def exponential(key: Any, position: int) -> float:
    return minus_log(uniform(key, position))


@inlined
def _normal(key: Any, position: int) -> float:
    angle = 2 * math.pi * uniform(key, position + 1)
    return math.sqrt(2 * exponential(key, position)) * math.cos(angle)


@inlined
def _gamma(shape: float, key: Any) -> float:
    """Marsaglia and Tsang's method (2000)."""
    boost = math.exp(-exponential(key, 0) / shape) if shape < 1 else 1.0
    d = shape + (shape < 1) - 1 / 3
    position = 1
    while True:
        x = _normal(key, position)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and -exponential(key, position + 2) < x * x / 2 + d * (1 - v + math.log(v)):
            return d * v * boost
        position += 3


@inlined
def rank(table: np.ndarray, start: int, size: int, value: float) -> int:
    """How many of the ``size`` rising entries from ``start`` are at most ``value``."""
    low, high = 0, size
    while low < high:
        middle = (low + high) >> 1
        if table[start + middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low


@helper
def draw(law: Any, table: np.ndarray, key: Any, position: int) -> float:
    """Draw number ``position`` of the stream ``key``."""
    if law.family == EXPONENTIAL:
        return law.a * exponential(key, position)
    if law.family == UNIFORM:
        return law.a + law.b * uniform(key, position)
    if law.family == WEIBULL:
        return law.a * exponential(key, position) ** law.b
    if law.family == LOGNORMAL:
        return math.exp(law.a + law.b * _normal(key, 2 * position))
    if law.family == GAMMA:
        return law.a * _gamma(law.b, bits(key, position))
    if law.family == GEOMETRIC:
        return 1.0 + math.floor(law.a * exponential(key, position))
    u = uniform(key, position)
    if law.family == DISCRETE:
        count = law.size >> 1
        return table[law.start + count + rank(table, law.start, count - 1, u)]
    place = max(0.0, (math.log(u / (1 - u)) - _FIRST_ODDS) / _ODDS_STEP)
    below = law.start + int(place)
    return table[below] + (place - int(place)) * (table[below + 1] - table[below])
