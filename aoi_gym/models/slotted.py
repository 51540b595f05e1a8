"""Kadota and Modiano's model: time passes in slots, and an attempt to send may fail."""

from typing import Any

import numpy as np

from aoi_gym.engine import Dynamics, inlined
from aoi_gym.engine.arrivals import kept
from aoi_gym.engine.lanes import each_lane, each_source, set_if
from aoi_gym.engine.observation import OWN_FIELDS, field
from aoi_gym.engine.randomness import bits, uniform
from aoi_gym.engine.state import (
    ACTIVITY,
    BEGAN,
    DELIVERED,
    DONE,
    END,
    FREE,
    KEY,
    NOW,
    OWNER,
    PACKET,
    SENDING,
    SPENT,
)
from aoi_gym.scenario import Scenario
from aoi_gym.scenario.model import Model


@inlined
def _decide(state: Any, actions: np.ndarray) -> None:
    lanes, stamps = state.lanes, state.stamps
    for lane in each_lane(state):
        lanes[ACTIVITY, lane], lanes[END, lane] = FREE, lanes[NOW, lane] + 1
    for source in each_source(state):
        cost, (newest, _) = state.parameters[source].cost, kept(state, source)
        for lane in each_lane(state):
            sends = (actions[lane] == source) & (newest[lane] > stamps[DELIVERED, source, lane])
            luck = uniform(bits(state.counters[KEY, lane], source), int(lanes[NOW, lane]))
            set_if(sends, lanes[ACTIVITY], lane, SENDING)
            set_if(sends, lanes[OWNER], lane, source)
            set_if(sends, lanes[PACKET], lane, newest[lane])
            set_if(sends, lanes[SPENT], lane, cost)
            set_if(sends, lanes[DONE], lane, luck < state.traits[source, 0])
            set_if(sends, stamps[BEGAN, source], lane, lanes[NOW, lane])


@inlined
def _observe(state: Any) -> None:
    failed = state.columns[field(state, OWN_FIELDS, 0)]
    for lane in each_lane(state):
        failed[lane] = (state.lanes[ACTIVITY, lane] == SENDING) & (state.lanes[DONE, lane] == 0)


class Slotted(Model):
    """Action i attempts source i's fresh packet for one slot. Action N leaves the slot empty."""

    name = "slotted"
    env_id = "AoI/Slotted-v0"
    preset = "slotted"
    dynamics = Dynamics(_decide, observe=_observe)
    source_keys = "arrival_probability", "success_probability"
    channel_fields = ("failed",)
    slots = True

    def traits(self, scenario: Scenario) -> np.ndarray:
        return np.array([[source.success_probability] for source in scenario.sources])

    def bounds(self, scenario: Scenario) -> tuple[str, ...]:
        return "paper", "path", "offline", "causal optimum"

    def delay(self, scenario: Scenario) -> np.ndarray:
        return np.full(len(scenario), 0.5)

    def delivery_cost(self, scenario: Scenario) -> np.ndarray:
        return scenario.cost * scenario.mean_service  # every attempt is charged
