"""The causal optimum of a small slotted system, by relative value iteration."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario

MAX_WORK = 5e7
"""The most states times the largest age cap, which sets the number of sweeps."""


class Optimum(NamedTuple):
    """The least cost of any causal policy, and the action that reaches it in each state."""

    cost: float
    caps: np.ndarray  # ages are not told apart beyond these, (N,)
    actions: np.ndarray  # one axis for each source, indexed by `state_index`


def state_index(age: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return age * (age + 1) // 2 + gain


def _caps(scenario: Scenario) -> np.ndarray:
    """Ages that a good policy reaches about once in 100,000 slots, or less."""
    slowest = np.maximum(scenario.mean_gap, scenario.mean_service)
    rarity = [math.log(1e-5) / math.log1p(-1 / mean) if mean > 1 else 0 for mean in slowest]
    return np.ceil(2 * scenario.cycle + scenario.mean_service.sum() + rarity).astype(int)


def _work(scenario: Scenario) -> float:
    caps = _caps(scenario).astype(float)
    return math.prod(((caps + 1) * (caps + 2) / 2).tolist()) * float(caps.max())


def is_small(scenario: Scenario) -> bool:
    """Whether ``causal_optimum`` takes the scenario."""
    return "causal optimum" in scenario.rules.bounds(scenario) and _work(scenario) <= MAX_WORK


def causal_optimum(scenario: ScenarioLike) -> Optimum:
    """The best that any causal policy can do. An offline policy may do better."""
    scenario = load_scenario(scenario)
    if not is_small(scenario):
        raise InputError(
            "the causal optimum needs a small slotted system: one or two sources whose ages stay "
            f"below about 45 slots. {scenario.name!r} is too large or not slotted; use index"
        )
    return _solve(scenario)


@lru_cache(maxsize=4)
def _solve(scenario: Scenario) -> Optimum:
    caps, count = _caps(scenario), len(scenario)
    moves, slot_cost = [], np.zeros(())
    for source, cap in zip(scenario.sources, caps, strict=True):
        age, gain = np.tril_indices(cap + 1)
        older = np.minimum(age + 1, cap)
        silent = state_index(older, np.maximum(gain - (age == cap), 0))
        moves.append((silent, state_index(older, older), state_index(age - gain, 0 * gain)))
        slot_cost = np.add.outer(slot_cost, source.weight * age)

    values = np.zeros(slot_cost.shape)
    while True:
        ahead = values  # becomes the mean value of the next slot, given the state after this one
        for axis, (silent, arrived, _) in enumerate(moves):
            chance = 1 / scenario.mean_gap[axis]
            ahead = (1 - chance) * ahead.take(silent, axis) + chance * ahead.take(arrived, axis)
        change = [
            scenario.cost[axis]
            + (ahead.take(delivered, axis) - ahead) / scenario.mean_service[axis]
            for axis, (_, _, delivered) in enumerate(moves)
        ]
        step = slot_cost + ahead + np.minimum(np.minimum.reduce(change), 0) - values
        low, high = step.min(), step.max()  # the optimum lies between these
        if high - low < 1e-6 * high:
            break
        values += 0.8 * (step - step.flat[0])  # damped, since the optimal chain may be periodic
    actions = np.where(np.min(change, axis=0) < 0, np.argmin(change, axis=0), count)
    return Optimum(float(low + high) / 2 / count, caps, actions)
