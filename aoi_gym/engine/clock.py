"""Starting an episode, passing time, and what that time costs."""

from typing import Any

import numpy as np

from aoi_gym.engine.arrivals import rewind
from aoi_gym.engine.compiler import helper, inlined
from aoi_gym.engine.sampling import REPLAY, bits, uniform
from aoi_gym.engine.state import (
    BEFORE,
    CHARGE,
    COST,
    DONE,
    DRAWN,
    DURATION,
    END,
    EPISODE,
    EPISODE_COST,
    KEY,
    MARKS_PASSED,
    NOW,
    REWARD,
    SEED,
    WEIGHTED_AGE,
)


@helper
def restart(state: Any, row: int) -> None:
    """Begin a lane's next episode, on streams that depend only on its seed and its number."""
    settings, counters = state.settings[0], state.counters
    key = bits(counters[SEED, row], counters[EPISODE, row])
    counters[EPISODE, row] += 1
    counters[KEY, row], counters[DRAWN, row], counters[MARKS_PASSED, row] = bits(key, 1), 0, 0
    for field in range(len(state.lanes)):
        state.lanes[field, row] = 0.0
    phase = uniform(key, 0) * settings.random_start
    for index in range(state.parameters.size):
        source, law = state.sources[row, index], state.laws[index]
        origin, onward = -settings.slots, phase * law.a  # in slots every age begins at 1
        if state.openings.size:
            origin, onward = -state.openings[index, row, 0], state.openings[index, row, 1]
        for stamp in range(len(state.stamps)):
            state.stamps[stamp, index, row] = origin
        source.held_packet = origin
        source.area = source.area_until = 0.0
        source.starts = source.examined = 0
        for reader in range(0 if settings.at_will else 1 + settings.marking):
            cursor, times = state.cursors[reader, index, row], state.times[reader, index, row]
            cursor.key = bits(key, index + 2)
            rewind(law, state.table, cursor, times, origin, onward)
            if state.openings.size and law.family != REPLAY:
                longer = origin + onward - times[1]
                for k in range(1, times.size):
                    times[k] += longer


@inlined
def shortest_step(state: Any, row: int) -> float:
    """The least time that moves the clock."""
    return state.settings[0].tie + state.lanes[NOW, row] * np.finfo(np.float64).eps


@inlined
def within_episode(state: Any, time: float) -> float:
    horizon, tie = state.settings[0].horizon, state.settings[0].tie
    return horizon if time >= horizon - tie else time


@inlined
def pass_time(state: Any) -> None:
    """Move each clock to its step's END. What the horizon cuts short is not DONE."""
    lanes, tie = state.lanes, state.settings[0].tie
    for row in range(len(state.sources)):
        end = lanes[END, row]
        now = lanes[NOW, row] = within_episode(state, end)
        lanes[DONE, row] *= end <= now + tie


@inlined
def area(state: Any, age: float, duration: float) -> float:
    """The integral of an age that rises steadily, or in slots by one at the start of each."""
    return duration * (age + (duration - state.settings[0].slots) / 2)


@inlined
def settle(state: Any, results: np.ndarray) -> int:
    """Write the results of the time since BEFORE. Returns how many lanes stand at the horizon."""
    lanes, horizon, weight = state.lanes, state.settings[0].horizon, state.settings[0].total_weight
    ended = 0
    for row in range(len(state.sources)):
        duration, ends = lanes[NOW, row] - lanes[BEFORE, row], lanes[NOW, row] >= horizon
        ageing = area(state, 0.0, duration) * weight + duration * lanes[WEIGHTED_AGE, row]
        cost = lanes[CHARGE, row] + ageing
        total = lanes[COST, row] = lanes[COST, row] + cost
        results[REWARD, row], results[DURATION, row] = -cost, duration
        results[EPISODE_COST, row] = total / horizon if ends else 0.0
        ended += ends
    return ended
