"""What all models share: starting a lane, passing time, and beginning and ending a transmission."""

from typing import Any

import numpy as np

from aoi_gym.engine.arrivals import catch_up, rewind, squared_gaps
from aoi_gym.engine.compiler import helper, inlined
from aoi_gym.engine.sampling import EXPONENTIAL, bits, draw, exponential, uniform
from aoi_gym.engine.state import (
    AGE_AREA,
    BEGAN,
    DELIVERED,
    DRAWN,
    FREE,
    IDLING,
    KEY,
    NEWEST,
    NEXT_DRAW,
    SENDING,
    STARTS,
    WAIT_AREA,
    WEIGHTED_AGE,
)


@helper
def restart(state: Any, row: int) -> None:
    """Begin a lane's next episode, on streams that depend only on its seed and its number."""
    settings, lane = state.settings[0], state.lanes[row]
    key = bits(lane.seed, lane.episode)
    lane.episode += 1
    lane.now = lane.cost = lane.step_cost = 0.0
    lane.marks_passed, lane.next_mark = 0, state.marks[row, 0]
    lane.activity, lane.done = FREE, True
    origin = -settings.slots  # in slots every age begins at 1
    phase = uniform(key, 0) * settings.random_start
    state.services[KEY, row], state.services[DRAWN, row] = bits(key, 1), 0
    for index in range(state.parameters.size):
        source = state.sources[row, index]
        for stamp in range(len(state.stamps)):
            state.stamps[stamp, index, row] = origin
        source.held_packet = origin
        source.area = source.area_until = 0.0
        source.starts = source.examined = 0
        for reader in range(0 if settings.at_will else 1 + settings.marking):
            cursor, times = state.cursors[reader, index, row], state.times[reader, index, row]
            cursor.key = bits(key, index + 2)
            rewind(state.laws[index], state.table, cursor, times, origin, phase)


@inlined
def _area(age: float, duration: float, slots: float) -> float:
    """The integral of an age that rises steadily, or in slots by one at the start of each."""
    return duration * (age + (duration - slots) / 2)


@inlined
def _age_area(state: Any, row: int, index: int, until: float) -> float:
    source = state.sources[row, index]
    age = source.area_until - state.stamps[DELIVERED, index, row]
    return source.area + _area(age, until - source.area_until, state.settings[0].slots)


@helper
def _write_ledger(state: Any, row: int, until: float) -> None:
    settings, lane = state.settings[0], state.lanes[row]
    while lane.next_mark <= until:
        mark = lane.next_mark
        for index in range(state.parameters.size):
            source, entry = state.sources[row, index], state.ledger[row, lane.marks_passed, index]
            entry[AGE_AREA] = _age_area(state, row, index, mark)
            entry[STARTS] = source.starts
            if not settings.at_will:
                catch_up(state, row, index, mark)
                cursor, times = state.cursors[0, index, row], state.times[0, index, row]
                entry[WAIT_AREA] = (cursor.squares + squared_gaps(times, mark)) / 2
        lane.marks_passed += 1
        lane.next_mark = state.marks[row, lane.marks_passed]


@inlined
def run_until(state: Any, row: int, end: float) -> bool:
    """Let the ages grow until ``end``, or the horizon. Returns whether ``end`` was reached."""
    settings, lane = state.settings[0], state.lanes[row]
    until = settings.horizon if end >= settings.horizon - settings.tie else end
    if lane.next_mark <= until:
        _write_ledger(state, row, until)
    duration, total = until - lane.now, settings.total_weight
    age = state.totals[WEIGHTED_AGE, row]
    lane.step_cost += _area(0.0, duration, settings.slots) * total + duration * age
    state.totals[WEIGHTED_AGE, row] = age + duration * total
    lane.now = until
    return end <= until + settings.tie


@inlined
def is_fresh(state: Any, row: int, index: int) -> bool:
    return state.stamps[NEWEST, index, row] > state.stamps[DELIVERED, index, row]


@inlined
def draw_ahead(state: Any) -> None:
    """Prepare NEXT_DRAW for all lanes at once, which SIMD makes far cheaper than one by one."""
    for row in range(state.lanes.size):
        key, drawn = state.services[KEY, row], state.services[DRAWN, row]
        state.totals[NEXT_DRAW, row] = exponential(key, drawn)


@inlined
def occupy(state: Any, row: int, index: int) -> None:
    """Put a source's fresh packet on the channel; with none, idle for one of its service times."""
    lane, law = state.lanes[row], state.laws[state.parameters.size + index]
    if law.family == EXPONENTIAL:
        service = law.a * state.totals[NEXT_DRAW, row]
    else:
        service = draw(law, state.table, state.services[KEY, row], state.services[DRAWN, row])
    state.services[DRAWN, row] += 1
    lane.owner, lane.elapsed = index, 0.0
    if is_fresh(state, row, index):
        begin(state, row, index)
        lane.remaining = service
    else:
        lane.activity = IDLING if service > 0 else FREE
        lane.remaining = max(service, shortest_step(state, row))


@inlined
def shortest_step(state: Any, row: int) -> float:
    """The least time that moves the clock."""
    return state.settings[0].tie + state.lanes[row].now * np.finfo(np.float64).eps


@inlined
def begin(state: Any, row: int, index: int) -> None:
    """Start a transmission of the source's newest packet, and charge for it."""
    lane = state.lanes[row]
    lane.activity, lane.owner, lane.packet = SENDING, index, state.stamps[NEWEST, index, row]
    lane.step_cost += state.parameters[index].cost
    state.stamps[BEGAN, index, row] = lane.now
    if state.ledger.size:
        state.sources[row, index].starts += 1


@inlined
def finish(state: Any, row: int) -> None:
    """End what is on the channel; a transmission delivers its packet."""
    lane = state.lanes[row]
    lane.done = True
    if lane.activity == SENDING:
        if state.ledger.size:
            source = state.sources[row, lane.owner]
            source.area, source.area_until = _age_area(state, row, lane.owner, lane.now), lane.now
        state.stamps[DELIVERED, lane.owner, row] = lane.packet
