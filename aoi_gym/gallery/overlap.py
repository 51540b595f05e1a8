"""Sensors whose views overlap, so that one's update may refresh its neighbours too."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, AgeCosts, System, age_cost, age_saving, numbers, policy


@dataclass
class Overlap(System):
    """In each slot one sensor attempts. If that works, it refreshes each source with some probability.

    It follows Tripathi and Modiano, *Optimizing Age of Information with Correlated Sources*
    (arXiv 2208.01738). We add attempts that fail, and penalties.

    ## Action Space

    `Discrete(N)`: the sensor that attempts.

    ## Observation Space

    `age`, each source's.

    ## Rewards

    Minus the sources' mean weight × penalty(age).

    ## Arguments

    - `overlap`: row i has the probability that a delivery from i refreshes each source.
    - `weight`, `success`: one number, or one for each source.
    - `penalty`: as in a network; one table, or one for each. By default it is the age itself.
    """

    overlap: Any
    weight: Any = 1.0
    success: Any = 1.0
    penalty: Any = None

    def __post_init__(self) -> None:
        count = len(numbers("overlap", self.overlap, (None, None)))
        self.overlap = numbers("overlap", self.overlap, (count, count), 0, 1)
        self.success = numbers("success", self.success, (count,), 1e-9, 1)
        self.costs = AgeCosts(numbers("weight", self.weight, (count,)), self.penalty)
        self.table = self.costs.table

    def state(self) -> dict:
        return {"age": Age(len(self.success), separate=True)}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(len(self.success))

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        works, cost = chance.flip(self.success[action]), 0.0
        for source in range(len(state.age)):
            cost += age_cost(self.table, source, state.age[source])
            is_refreshed = works and chance.flip(self.overlap[action, source])
            state.age[source] = 1 if is_refreshed else state.age[source] + 1
        return cost / len(state.age), 1

    @policy
    def max_weight(self, seen: Any, growth: float = 0, late: float = 0) -> int:
        """Choose the sensor whose attempt saves most, over all the sources that it may refresh."""
        count = len(seen.age)
        savings = [age_saving(self.table, k, seen.age[k], growth, late) for k in range(count)]
        best, most = 0, -1.0
        for sensor in range(count):
            total = 0.0
            for source in range(count):
                total += self.success[sensor] * self.overlap[sensor, source] * savings[source]
            if total > most:
                best, most = sensor, total
        return best

    @policy(when=lambda self: self.costs.has_deadlines, **AgeCosts.HASTE)
    def earliest_deadline(self, seen: Any, growth: float, late: float) -> int:
        return self.max_weight(seen, growth, late)

    def lower_bound(self) -> float:
        return self.costs.lower_bound(self.success[:, None] * self.overlap)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        """Draw how many sources each slot refreshed."""
        counts = np.bincount((states.age[1:] == 1).sum(axis=1), minlength=2)
        axes.bar(range(counts.size), counts, color="#0072b2")
        axes.set(xlabel="sources refreshed at once", ylabel="slots", xticks=range(counts.size))


def ring(*deadlines: int) -> Overlap:
    """Return a ring of sensors with these deadlines. Each refreshes each neighbour with probability 0.6."""
    own = np.eye(len(deadlines))
    penalties = [{"family": "deadline", "after": after} for after in deadlines]
    return Overlap(own + 0.6 * (np.roll(own, 1, 1) + np.roll(own, -1, 1)), 1.0, 0.9, penalties)


def overlap() -> Overlap:
    """Return a ring of six sensors."""
    return ring(2, 3, 3, 4, 4, 5)


def overlap_12() -> Overlap:
    """Return a ring of twelve sensors."""
    return ring(3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 10)
