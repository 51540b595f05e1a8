"""Write observations. They are built field by field for all lanes, and then transposed."""

import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym._jit.intrinsics import transpose_tile
from aoi_gym.engine.arrivals import kept
from aoi_gym.engine.lanes import each_lane, each_source
from aoi_gym.engine.state import BEGAN, DELIVERED, GENERATED, NOW, UPCOMING, State
from aoi_gym.observations import COMMON_FIELDS

AGE, GAIN, SINCE_PACKET, SINCE_START, OWN_FIELDS = range(len(COMMON_FIELDS) + 1)


@inlined
def field(state: State, number: int, source: int) -> int:
    """Return the row of ``state.columns`` that holds a source's field.

    The channel's fields follow the last of those, numbered as if they were sources of one more field.
    """
    return number * state.parameters.size + source


@inlined
def observe_sources(state: State) -> None:
    """Write the fields that all models have, and note when the next packet is due."""
    unit, stamps, lanes = state.settings[0].per_scale, state.stamps, state.lanes
    for lane in each_lane(state):
        lanes[UPCOMING, lane] = np.inf
    for source in each_source(state):
        newest, upcoming = kept(state, source)
        age = state.columns[field(state, AGE, source)]
        gain = state.columns[field(state, GAIN, source)]
        since_packet = state.columns[field(state, SINCE_PACKET, source)]
        since_start = state.columns[field(state, SINCE_START, source)]
        for lane in each_lane(state):
            lanes[UPCOMING, lane] = min(lanes[UPCOMING, lane], upcoming[lane])
        for lane in each_lane(state):
            now, delivered = lanes[NOW, lane], stamps[DELIVERED, source, lane]
            age[lane] = max(0.0, now - delivered) * unit
            gain[lane] = (newest[lane] - delivered) * unit
            since_packet[lane] = max(0.0, now - stamps[GENERATED, source, lane]) * unit
            since_start[lane] = (now - stamps[BEGAN, source, lane]) * unit


@inlined
def transpose(columns: np.ndarray, out: np.ndarray) -> None:
    """Copy the (F, L) columns into (L, F) observations, in SIMD tiles."""
    tiled = len(out) // 16 * 16
    for first in range(0, tiled, 16):  # a cache line of each column at a time
        for column in range(0, len(columns), 4):  # the last tile may overlap the one before
            transpose_tile(columns, out, min(column, len(columns) - 4), first)
    for lane in range(tiled, len(out)):
        for column in range(len(columns)):
            out[lane, column] = columns[column, lane]
