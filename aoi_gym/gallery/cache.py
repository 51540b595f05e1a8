"""A cache whose items' ages matter only when users ask for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import (
    Age,
    AgeCosts,
    Count,
    System,
    age_cost,
    age_saving,
    numbers,
    policy,
)

FORESIGHTS, THRIFTS = (0.25, 0.03, 0.06, 0.12, 0.5, 1), (1, 0.5, 0.75, 1.5)


@dataclass
class Cache(System):
    """Requests come at the start of a slot. The cache may fetch one item, and then answers them.

    It follows Chiariotti and others, *Query Age of Information: Freshness in Pull-Based
    Communication*, who charge for an age only when it is queried. We have several items, requests
    that are independent from slot to slot, and a charge in place of a budget for sending.

    ## Action Space

    `Discrete(N + 1)`: i fetches item i, and N fetches nothing.

    ## Observation Space

    `age`, each item's before this slot; and `asked`, 1 for each item that is requested in it.

    ## Rewards

    Minus the sum of weight × penalty(age) over the requested items, and any charge, over N.

    ## Arguments

    - `requests`: for each item, the probability that a slot has a request for it.
    - `weight`, `success`, `charge`: one number, or one for each item. The charge is for each attempt.
    - `penalty`: as in a network; one table, or one for each. By default it is the age itself.
    """

    requests: Any
    weight: Any = 1.0
    success: Any = 1.0
    charge: Any = 0.0
    penalty: Any = None

    def __post_init__(self) -> None:
        self.requests = numbers("requests", self.requests, (None,), 1e-9, 1)
        self.count = len(self.requests)
        self.success = numbers("success", self.success, (self.count,), 1e-9, 1)
        self.charge = numbers("charge", self.charge, (self.count,))
        self.costs = AgeCosts(numbers("weight", self.weight, (self.count,)), self.penalty)
        self.table = self.costs.table

    def state(self) -> dict:
        return {"age": Age(self.count, separate=True), "asked": Count(1, self.count, separate=True)}

    def actions(self) -> spaces.Space:
        return spaces.Discrete(self.count + 1)

    def step(self, state: Any, action: int, chance: Any) -> tuple[float, int]:
        fetches = action < self.count
        cost = self.charge[action] if fetches else 0.0
        state.age += 1
        if chance.flip(self.success[action] if fetches else 0.0):
            state.age[action] = 1
        for item in range(self.count):
            if state.asked[item]:
                cost += age_cost(self.table, item, state.age[item])
            state.asked[item] = chance.flip(self.requests[item])
        return cost / self.count, 1

    def _by_saving(
        self, seen: Any, foresight: float, thrift: float, lead: int, growth: float, late: float
    ) -> int:
        """Return the item that saves most, on a request that is waiting and on those to come."""
        best, most = self.count, 0.0
        for item in range(self.count):
            age = seen.age[item]
            now = seen.asked[item] * (
                age_cost(self.table, item, age + 1) - age_cost(self.table, item, 1)
            )
            later = (
                foresight
                * self.requests[item]
                * age_saving(self.table, item, age + lead, growth, late)
            )
            saving = self.success[item] * (now + later) - thrift * self.charge[item]
            if saving > most:
                best, most = item, saving
        return best

    @policy(foresight=FORESIGHTS, thrift=THRIFTS)
    def max_weight(self, seen: Any, foresight: float, thrift: float) -> int:
        return self._by_saving(seen, foresight, thrift, 0, 0.0, 0.0)

    @policy(
        when=lambda self: self.costs.has_deadlines,
        foresight=FORESIGHTS,
        thrift=THRIFTS,
        **AgeCosts.HASTE,
    )
    def earliest_deadline(
        self, seen: Any, foresight: float, thrift: float, growth: float, late: float
    ) -> int:
        return self._by_saving(seen, foresight, thrift, 1, growth, late)

    @policy(threshold=(1, 2, 3, 4, 6, 8, 12, 16))
    def on_demand(self, seen: Any, threshold: int) -> int:
        """Fetch the costliest of the requested items that are at least so old."""
        best, most = self.count, 0.0
        for item in range(self.count):
            cost = age_cost(self.table, item, seen.age[item] + 1)
            if seen.asked[item] and seen.age[item] >= threshold and cost > most:
                best, most = item, cost
        return best

    def lower_bound(self) -> float:
        updates = np.diag(self.success)
        return self.costs.lower_bound(updates, self.charge / self.count, counted=self.requests)

    def draw(self, axes: Any, times: np.ndarray, states: Any) -> None:
        """Draw each request, larger if its answer was older."""
        slots, items = np.nonzero(states.asked[:-1])
        sizes = 3 * states.age[slots + 1, items]
        axes.scatter(times[slots], items, s=sizes, color="#0072b2", linewidths=0)
        axes.set(title="requests; size is the answer's age", xlabel="slot", ylabel="item")
        axes.invert_yaxis()


def cache() -> Cache:
    """Return a cache of eight items, whose popularity follows Zipf's law."""
    return Cache([round(0.8 / rank, 3) for rank in range(1, 9)], success=0.9, charge=4.0)
