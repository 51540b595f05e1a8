"""A cache whose items' ages matter only when users ask for them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.systems import Age, AgeCosts, Count, Rule, System, age_cost, numbers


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

    def rules(self) -> dict:
        def best(savings: np.ndarray) -> np.ndarray:
            return np.where(savings.max(axis=-1) > 0, savings.argmax(axis=-1), self.count)

        def by_saving(seen: Any, saving: Any, foresight: float, thrift: float) -> np.ndarray:
            """Fetch the item that saves most, on a request that is waiting and on those to come."""
            now = seen.asked * (self.costs(seen.age + 1) - self.costs(1))
            later = foresight * self.requests * saving(seen.age)
            return best(self.success * (now + later) - thrift * self.charge)

        def on_demand(seen: Any, threshold: int) -> np.ndarray:
            return best(seen.asked * (seen.age >= threshold) * self.costs(seen.age + 1))

        foresight, thrift = (0.25, 0.03, 0.06, 0.12, 0.5, 1), (1, 0.5, 0.75, 1.5)
        thresholds = 1, 2, 3, 4, 6, 8, 12, 16
        rules = self.costs.rules(by_saving, lead=1, foresight=foresight, thrift=thrift)
        return rules | {"on-demand": Rule(on_demand, threshold=thresholds)}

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
