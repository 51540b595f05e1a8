"""Beginning and ending transmissions, in all lanes at once.

An action below N names a source. To reach that source's stamps, a loop goes over every source and
keeps what the others had. That is more work than looking one up, but it needs no branch, and SIMD
does it several times faster.
"""

from typing import Any

import numpy as np

from aoi_gym.engine.arrivals import kept
from aoi_gym.engine.clock import shortest_step
from aoi_gym.engine.compiler import inlined
from aoi_gym.engine.sampling import EXPONENTIAL, draw, minus_log, uniform
from aoi_gym.engine.state import (
    ACTIVITY,
    BEGAN,
    CHARGE,
    DELIVERED,
    DONE,
    DRAWN,
    FREE,
    IDLING,
    KEY,
    NOW,
    OWNER,
    PACKET,
    REMAINING,
    SENDING,
    SERVICE,
)


@inlined
def _put(values: np.ndarray, row: int, condition: bool, value: float) -> None:
    """Assign if ``condition`` holds. It always stores, as not all processors can mask a store."""
    old = values[row]
    values[row] = value if condition else old


@inlined
def _draw_services(state: Any, actions: np.ndarray) -> None:
    count, services = state.parameters.size, state.lanes[SERVICE]
    keys, drawn = state.counters[KEY], state.counters[DRAWN]
    for row in range(actions.size):  # by SIMD, in case the law is exponential
        services[row] = uniform(keys[row], drawn[row])
    for row in range(actions.size):
        services[row] = minus_log(services[row])
    for row in range(actions.size):
        law = state.laws[np.uint32(count + min(actions[row], count - 1))]
        if law.family == EXPONENTIAL:
            services[row] *= law.a
        elif actions[row] < count:
            services[row] = draw(law, state.table, keys[row], drawn[row])
    for row in range(actions.size):
        drawn[row] += actions[row] < count


@inlined
def begin(state: Any, actions: np.ndarray) -> None:
    """Start a transmission of the named source's packet if it is fresh, and charge for it."""
    lanes, stamps = state.lanes, state.stamps
    for index in range(state.parameters.size):
        cost, (newest, _) = state.parameters[index].cost, kept(state, index)
        for row in range(actions.size):
            packet = newest[row]
            sends = (actions[row] == index) & (packet > stamps[DELIVERED, index, row])
            _put(lanes[ACTIVITY], row, sends, SENDING)
            _put(lanes[PACKET], row, sends, packet)
            _put(lanes[CHARGE], row, sends, cost)
            _put(stamps[BEGAN, index], row, sends, lanes[NOW, row])
    for row in range(actions.size):
        _put(lanes[OWNER], row, actions[row] < state.parameters.size, actions[row])


@inlined
def occupy(state: Any, actions: np.ndarray) -> None:
    """Send the named source's fresh packet; with none, idle for one of its service times.

    The channel must be free where a source is named.
    """
    lanes = state.lanes
    _draw_services(state, actions)
    begin(state, actions)
    for row in range(actions.size):
        named, service = actions[row] < state.parameters.size, lanes[SERVICE, row]
        idles = named & (lanes[ACTIVITY, row] == FREE)
        least = shortest_step(state, row)
        _put(lanes[ACTIVITY], row, idles & (service > 0), IDLING)
        _put(lanes[REMAINING], row, named, max(service, least) if idles else service)


@inlined
def delivers(state: Any, row: int) -> bool:
    return (state.lanes[DONE, row] != 0) & (state.lanes[ACTIVITY, row] == SENDING)


@inlined
def deliver(state: Any) -> None:
    """Hand the monitor the packets whose transmissions are done."""
    lanes = state.lanes
    for index in range(state.parameters.size):
        for row in range(len(state.sources)):
            arrives = delivers(state, row) & (lanes[OWNER, row] == index)
            _put(state.stamps[DELIVERED, index], row, arrives, lanes[PACKET, row])
