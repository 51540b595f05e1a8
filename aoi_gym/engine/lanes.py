"""Helpers for compiled loops over lanes (sub-environments) and sources."""

import numba
import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym._jit.intrinsics import choose
from aoi_gym.engine.state import State


# Written into their callers before compiling, or the compiler cannot see that they count up from 0.
@numba.njit(inline="always")
def each_lane(state: State) -> range:
    """Return the range of the lanes' indices."""
    return range(state.settings[0].lanes)


@numba.njit(inline="always")
def each_source(state: State) -> range:
    """Return the range of the sources' indices."""
    return range(state.parameters.size)


@inlined
def set_if(condition: bool, values: np.ndarray, lane: int, value: float) -> None:
    """Set ``values[lane] = value`` if the condition holds, in a way that lets the loop use SIMD."""
    values[lane] = choose(condition, value, values[lane])
