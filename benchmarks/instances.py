"""What ``lookahead`` owes to its handling of missions whose instance is drawn at each start.

Usage: python benchmarks/instances.py

It scores three seeds with and without that handling, on missions that played no part in its design.
"""

import os
import tempfile
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from gymnasium import spaces

import aoi_gym
from aoi_gym.planning import learning, pairs, tables
from aoi_gym.systems import Age, Choice, Count, Mission
from baselines.policies.lookahead import Lookahead

SOURCES, SLOTS = 6, 60


class Timed(Mission):
    def actions(self):
        return spaces.Discrete(SOURCES)

    def is_over(self, state):
        return state.clock >= SLOTS


class Links(Timed):
    """One channel. Each source's weight and the quality of its link are drawn."""

    def state(self):
        fields = {"age": Age(SOURCES), "weight": Count(3, SOURCES), "quality": Count(3, SOURCES)}
        return fields | {"clock": Count(SLOTS)}

    def start(self, state, chance):
        state.weight = chance.integers(4, size=SOURCES)
        state.quality = chance.integers(4, size=SOURCES)

    def step(self, state, action, chance):
        cost = ((1 + 2 * state.weight) * state.age).mean()
        state.age += 1
        state.clock += 1
        if chance.flip(0.15 + 0.25 * state.quality[action]):
            state.age[action] = 1
        return cost, 1


class Rations(Timed):
    """One channel. Each source's stock of packets is drawn, and must last."""

    def state(self):
        return {"age": Age(SOURCES), "left": Count(12, SOURCES), "clock": Count(SLOTS)}

    def actions(self):
        return spaces.Discrete(SOURCES + 1)

    def start(self, state, chance):
        state.left = chance.integers(1, 13, size=SOURCES)

    def step(self, state, action, chance):
        cost = state.age.mean()
        state.age += 1
        state.clock += 1
        if action < SOURCES and state.left[action] > 0:
            state.left[action] -= 1
            if chance.flip(0.8):
                state.age[action] = 1
        return cost, 1


class Bands(Timed):
    """A radio that takes two slots to change its band. Each source's band is drawn."""

    def state(self):
        fields = {"age": Age(SOURCES), "band": Choice(3, SOURCES), "tuned": Choice(3)}
        return fields | {"clock": Count(SLOTS + 2)}

    def start(self, state, chance):
        state.band = chance.integers(3, size=SOURCES)

    def step(self, state, action, chance):
        slots = 1 if state.band[action] == state.tuned else 3
        cost = slots * (state.age.mean() + (slots - 1) / 2)
        state.age += slots
        state.clock += slots
        state.tuned = state.band[action]
        if chance.flip(0.7):
            state.age[action] = 1
        return cost, slots


def mean_cost(system, is_handled):
    with ExitStack() as stack:
        cache = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(patch.dict(os.environ, AOI_GYM_CACHE_DIR=cache))
        for module in () if is_handled else (learning, pairs, tables):
            stack.enter_context(patch.object(module, "has_random_instance", lambda _: False))
        policies = (Lookahead(system, seed=seed) for seed in range(3))
        return np.round([aoi_gym.evaluate(policy, precision=0.01).cost for policy in policies], 1)


if __name__ == "__main__":
    for system in (Links(), Rations(), Bands()):
        print(type(system).__name__, mean_cost(system, True), mean_cost(system, False), flush=True)
