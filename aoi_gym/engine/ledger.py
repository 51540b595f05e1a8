"""Each source's totals at set times, from which scores are read."""

from typing import Any

import numpy as np

from aoi_gym.engine.arrivals import catch_up, squared_gaps
from aoi_gym.engine.channel import delivers
from aoi_gym.engine.clock import area
from aoi_gym.engine.compiler import helper, inlined
from aoi_gym.engine.state import (
    ACTIVITY,
    AGE_AREA,
    BEGAN,
    DELIVERED,
    MARKS_PASSED,
    NOW,
    OWNER,
    SENDING,
    STARTS,
    WAIT_AREA,
)


@inlined
def _age_area(state: Any, row: int, index: int, until: float) -> float:
    source = state.sources[row, index]
    age = source.area_until - state.stamps[DELIVERED, index, row]
    return source.area + area(state, age, until - source.area_until)


@helper
def _write_entries(state: Any, row: int, number: int) -> None:
    mark, entries = state.marks[row, number], state.ledger[row, number]
    for index in range(state.parameters.size):
        source, entry = state.sources[row, index], entries[index]
        entry[AGE_AREA] = _age_area(state, row, index, mark)
        # In update-or-wait, a mark can fall in the wait before this step's transmission.
        entry[STARTS] = source.starts - (state.stamps[BEGAN, index, row] >= mark)
        if not state.settings[0].at_will:
            catch_up(state, row, index, mark)
            cursor, times = state.cursors[0, index, row], state.times[0, index, row]
            entry[WAIT_AREA] = (cursor.squares + squared_gaps(times, mark)) / 2


@inlined
def keep_ledger(state: Any, actions: np.ndarray) -> None:
    """Account for a step whose time has passed, and whose packets are yet to be delivered."""
    lanes, passed = state.lanes, state.counters[MARKS_PASSED]
    for row in range(actions.size):
        now, owner = lanes[NOW, row], np.uint32(lanes[OWNER, row])
        source, named = state.sources[row, owner], actions[row] < state.parameters.size
        source.starts += named & (lanes[ACTIVITY, row] == SENDING)
        while state.marks[row, passed[row]] <= now:
            _write_entries(state, row, passed[row])
            passed[row] += 1
        if delivers(state, row):
            source.area, source.area_until = _age_area(state, row, owner, now), now
