"""Systems with limits, as a user would write them."""

from dataclasses import dataclass

import numpy as np
from gymnasium import spaces

from aoi_gym import System
from aoi_gym.systems import Age, Tally


@dataclass
class Frugal(System):
    success: float = 0.5
    budget: float | None = 0.3
    weight: float = 1.0
    most: int | None = None
    compiled: bool = True

    def state(self):
        return {"age": Age(most=self.most), "sent": Tally(at_most=self.budget)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = self.weight * state.age
        state.sent += action
        state.age = 1 if action == 1 and chance.flip(self.success) else state.age + 1
        return cost, 1


@dataclass
class Pair(System):
    """Two sources that sample at will, each of which may be promised some deliveries."""

    least: tuple = (None, 0.25)
    weight: tuple = (4.0, 1.0)
    success: tuple = (0.9, 0.4)

    def state(self):
        return {"age": Age(2), "got": Tally(2, at_least=self.least)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = np.mean(self.weight * state.age)
        state.age += 1
        if chance.flip(self.success[action]):
            state.age[action] = 1
            state.got[action] += 1
        return cost, 1
