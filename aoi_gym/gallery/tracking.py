"""A source that jumps among values, judged by the Age of Incorrect Information."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import (
    Age,
    AgeCosts,
    SharedChannel,
    System,
    age_cost,
    numbers,
    policy,
    priority,
)


@dataclass
class Tracking(System):
    """One source. Its ``age`` is the number of slots since the monitor last had its value right.

    It follows Maatouk, Kriouile, Assaad and Ephremides, *The Age of Incorrect Information: A New
    Performance Metric for Status Updates* (arXiv 1907.06604). We charge for attempts where they
    limit their rate. The source may jump while a packet is in flight.

    ## Action Space

    `Discrete(2)`: rest or send. Several sources are joined by a `SharedChannel`.

    ## Observation Space

    `age`, which is 0 while the monitor is right.

    ## Rewards

    Minus weight × penalty(age) while the monitor is wrong, and minus the charge for an attempt.

    ## Arguments

    - `values`: how many the source has.
    - `stay`: the probability that it keeps its value in a slot. Otherwise any other is as likely.
    - `success`, `weight`, `charge`, `penalty`: as for a source of a network.
    """

    values: int
    stay: float
    success: float = 1.0
    weight: float = 1.0
    charge: float = 0.0
    penalty: Any = None

    def __post_init__(self) -> None:
        self.values = numbers("values", self.values, (), 2, 1e9, whole=True)
        self.stay = numbers("stay", self.stay, (), 0, 1)
        self.success = numbers("success", self.success, (), 1e-9, 1)
        self.weight, self.charge = numbers("weight", self.weight), numbers("charge", self.charge)
        self.costs = AgeCosts([self.weight], self.penalty)
        self.table, self.jump_back = self.costs.table, (1 - self.stay) / (self.values - 1)

    def state(self) -> dict:
        return {"age": Age(least=0)}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(2)

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        cost = self.charge * action + (age_cost(self.table, 0, state.age) if state.age else 0.0)
        knows = chance.flip(self.success * action) or state.age == 0
        is_right = chance.flip(self.stay if knows else self.jump_back)
        state.age = 0 if is_right else state.age + 1
        return cost, 1

    @priority
    def greedy(self, seen: Any) -> float:
        """Return the next slot's expected saving: sending helps a wrong monitor if values persist."""
        helps = self.success * (self.stay - self.jump_back)
        return helps * age_cost(self.table, 0, seen.age + 1) if seen.age else 0.0

    @policy
    def always(self, seen: Any) -> int:
        return 1

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        wrong = np.reshape(states.age[:-1] > 0, (len(times) - 1, -1))
        edges = np.arange(wrong.shape[1] + 1) - 0.5
        axes.pcolormesh(times, edges, wrong.T, cmap="Oranges", vmin=0, vmax=1.5)
        axes.set(title="when the monitor is wrong", xlabel="slot", ylabel="source")
        axes.invert_yaxis()


def tracking() -> SharedChannel:
    """Return two each of four kinds of source, on one channel."""
    kinds = (8, 0.5, 0.8, 1.0), (4, 0.8, 0.6, 2.0), (2, 0.9, 0.9, 4.0), (16, 0.95, 0.5, 1.0)
    return SharedChannel([Tracking(*kind) for kind in kinds for _ in range(2)])
