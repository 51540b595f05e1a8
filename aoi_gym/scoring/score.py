"""The result of an evaluation."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from aoi_gym.oracle import lower_bound
from aoi_gym.scenario import Scenario


def half_width(samples: np.ndarray) -> Any:
    """Half of Student's 95% interval for the mean of independent samples, along the first axis."""
    count = len(samples)
    return stdtrit(count - 1, 0.975) * samples.std(axis=0, ddof=1) / np.sqrt(count)


@dataclass(frozen=True)
class Score:
    """A policy's long-run cost on a scenario.

    Attributes:
        cost: the weighted sum cost Γ.
        ci95: a 95% interval for it, as (low, high).
        age: each source's mean age.
        tx_rate: each source's transmissions per unit time.
        converged: whether the cost had settled and the interval was within ``precision``.
        note: why not, if it was not.
        duration: the simulated time measured in each lane, after the warm-up.
        lane_costs: each lane's cost. Under one seed, lanes of two scores share their arrivals.
    """

    cost: float
    ci95: tuple[float, float]
    age: tuple[float, ...]
    tx_rate: tuple[float, ...]
    converged: bool
    note: str
    duration: float
    lane_costs: tuple[float, ...] = field(repr=False)
    scenario: Scenario = field(repr=False)

    @property
    def ratio(self) -> float:
        """Cost over the best valid lower bound: an upper estimate of the competitive ratio."""
        return self.cost / lower_bound(self.scenario)

    @property
    def age_cost(self) -> float:
        """The part of the cost that is due to age. The rest is due to transmissions."""
        return float(np.mean(self.scenario.weight * self.age))

    def as_dict(self) -> dict[str, Any]:
        """The score as plain data for JSON."""
        names = "cost", "ci95", "ratio", "age_cost", "age", "tx_rate", "converged", "note"
        return {name: getattr(self, name) for name in names}
