"""One decision in one lane of each model. These four functions are the dynamics."""

from typing import Any

from aoi_gym.engine.clock import begin, finish, is_fresh, occupy, run_until, shortest_step
from aoi_gym.engine.compiler import inlined
from aoi_gym.engine.sampling import bits, uniform
from aoi_gym.engine.state import DELIVERED, FREE, GENERATED, KEY, NEWEST, SENDING, UPCOMING


@inlined
def _next_arrival(state: Any, row: int) -> float:
    return min(state.totals[UPCOMING, row], state.lanes[row].now + state.settings[0].max_wait)


@inlined
def nonpreemptive(state: Any, row: int, action: int) -> None:
    lane = state.lanes[row]
    lane.activity, lane.done = FREE, False
    if action < state.parameters.size:
        occupy(state, row, action)
    end = _next_arrival(state, row) if lane.activity == FREE else lane.now + lane.remaining
    if run_until(state, row, end):
        finish(state, row)


@inlined
def preemptive(state: Any, row: int, action: int) -> None:
    lane, count = state.lanes[row], state.parameters.size
    if lane.done:
        lane.activity = FREE
    lane.done = False
    index = (action - count - 1) % count
    resumed, delivered = state.sources[row, index], state.stamps[DELIVERED, index, row]
    packet, elapsed, remaining = resumed.held_packet, resumed.held_elapsed, resumed.held_remaining
    resumes = count < action <= 2 * count and packet > delivered
    if resumes or action < count or action > 2 * count:
        if resumes:
            resumed.held_packet = delivered
        if lane.activity == SENDING:
            held = state.sources[row, lane.owner]
            held.held_packet = lane.packet
            held.held_elapsed, held.held_remaining = lane.elapsed, lane.remaining
        lane.activity = FREE
    if action < count:
        occupy(state, row, action)
    elif resumes:
        lane.activity, lane.owner = SENDING, index
        lane.packet, lane.elapsed, lane.remaining = packet, elapsed, remaining

    start, end = lane.now, _next_arrival(state, row)
    completes = lane.activity != FREE and start + lane.remaining <= end + state.settings[0].tie
    if run_until(state, row, start + lane.remaining if completes else end) and completes:
        finish(state, row)
    lane.elapsed += lane.now - start
    lane.remaining -= lane.now - start


@inlined
def slotted(state: Any, row: int, action: int) -> None:
    lane = state.lanes[row]
    lane.activity, lane.done = FREE, False
    success = False
    if action < state.parameters.size and is_fresh(state, row, action):
        begin(state, row, action)
        key = bits(state.services[KEY, row], action)  # drawn by slot: policies meet one channel
        success = uniform(key, int(lane.now)) < state.parameters[action].success
    run_until(state, row, lane.now + 1)
    if success:
        finish(state, row)


@inlined
def update_or_wait(state: Any, row: int, action: float) -> None:
    settings, lane, stamps = state.settings[0], state.lanes[row], state.stamps
    lane.activity, lane.done = FREE, False
    wait = (min(max(action, -1.0), 1.0) + 1) / 2 * settings.max_wait
    earliest = stamps[DELIVERED, 0, row] + shortest_step(state, row)  # so that it is fresh
    run_until(state, row, max(lane.now + wait, earliest))
    if lane.now < settings.horizon:
        stamps[GENERATED, 0, row] = stamps[NEWEST, 0, row] = lane.now
        occupy(state, row, 0)
        if run_until(state, row, lane.now + lane.remaining):
            finish(state, row)
