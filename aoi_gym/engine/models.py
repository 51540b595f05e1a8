"""One decision of each model, in all lanes. These four functions are the dynamics.

Each says what the channel does, when the step is to END, and whether that activity is then DONE.
"""

from typing import Any

import numpy as np

from aoi_gym.engine.channel import begin, occupy
from aoi_gym.engine.clock import shortest_step, within_episode
from aoi_gym.engine.compiler import inlined
from aoi_gym.engine.sampling import bits, uniform
from aoi_gym.engine.state import (
    ACTIVITY,
    DELIVERED,
    DONE,
    ELAPSED,
    END,
    FREE,
    GENERATED,
    KEY,
    NOW,
    OWNER,
    PACKET,
    REMAINING,
    SENDING,
    UPCOMING,
)


@inlined
def _next_arrival(state: Any, row: int) -> float:
    return min(state.lanes[UPCOMING, row], state.lanes[NOW, row] + state.settings[0].max_wait)


@inlined
def nonpreemptive(state: Any, actions: np.ndarray) -> None:
    lanes = state.lanes
    for row in range(actions.size):
        lanes[ACTIVITY, row], lanes[DONE, row] = FREE, True
    occupy(state, actions)
    for row in range(actions.size):
        arrival, completion = _next_arrival(state, row), lanes[NOW, row] + lanes[REMAINING, row]
        lanes[END, row] = arrival if lanes[ACTIVITY, row] == FREE else completion


@inlined
def _suspend_and_resume(state: Any, row: int, action: int) -> None:
    lanes, count = state.lanes, state.parameters.size
    if lanes[DONE, row]:
        lanes[ACTIVITY, row] = FREE
    index = (action - count - 1) % count
    resumed, delivered = state.sources[row, index], state.stamps[DELIVERED, index, row]
    packet, elapsed, remaining = resumed.held_packet, resumed.held_elapsed, resumed.held_remaining
    resumes = count < action <= 2 * count and packet > delivered
    if resumes or action < count or action > 2 * count:
        if resumes:
            resumed.held_packet = delivered
        if lanes[ACTIVITY, row] == SENDING:
            held = state.sources[row, np.uint32(lanes[OWNER, row])]
            held.held_packet = lanes[PACKET, row]
            held.held_elapsed, held.held_remaining = lanes[ELAPSED, row], lanes[REMAINING, row]
        lanes[ACTIVITY, row], lanes[ELAPSED, row] = FREE, 0.0
    if resumes:
        lanes[ACTIVITY, row], lanes[OWNER, row], lanes[PACKET, row] = SENDING, index, packet
        lanes[ELAPSED, row], lanes[REMAINING, row] = elapsed, remaining


@inlined
def preemptive(state: Any, actions: np.ndarray) -> None:
    lanes, tie = state.lanes, state.settings[0].tie
    for row in range(actions.size):
        _suspend_and_resume(state, row, np.uint32(actions[row]))
    occupy(state, actions)
    for row in range(actions.size):
        arrival, completion = _next_arrival(state, row), lanes[NOW, row] + lanes[REMAINING, row]
        done = (lanes[ACTIVITY, row] != FREE) & (completion <= arrival + tie)
        lanes[END, row], lanes[DONE, row] = completion if done else arrival, done
        duration = within_episode(state, lanes[END, row]) - lanes[NOW, row]
        lanes[ELAPSED, row] += duration
        lanes[REMAINING, row] -= duration


@inlined
def slotted(state: Any, actions: np.ndarray) -> None:
    lanes = state.lanes
    for row in range(actions.size):
        lanes[ACTIVITY, row], lanes[END, row] = FREE, lanes[NOW, row] + 1
    begin(state, actions)
    for row in range(actions.size):
        owner = np.uint32(lanes[OWNER, row])
        key = bits(state.counters[KEY, row], owner)  # drawn by slot: policies meet one channel
        lanes[DONE, row] = uniform(key, int(lanes[NOW, row])) < state.parameters[owner].success


@inlined
def update_or_wait(state: Any, actions: np.ndarray) -> None:
    """Wait, make a packet and send it. If the episode ends first, ``actions`` names no source."""
    settings, lanes, stamps = state.settings[0], state.lanes, state.stamps
    for row in range(actions.size):
        wait = (min(max(actions[row], -1.0), 1.0) + 1) / 2 * settings.max_wait
        earliest = stamps[DELIVERED, 0, row] + shortest_step(state, row)  # so that it is fresh
        now = lanes[NOW, row] = within_episode(state, max(lanes[NOW, row] + wait, earliest))
        actions[row], lanes[UPCOMING, row] = now >= settings.horizon, np.inf
        if now < settings.horizon:
            stamps[GENERATED, 0, row] = now
    nonpreemptive(state, actions)
