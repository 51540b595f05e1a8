"""The result of an evaluation."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym.oracle import Bound, lower_bound
from aoi_gym.scenario import Scenario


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
        age_ci95: a 95% interval for each source's mean age.
        unseen_error: the part of the interval that allows for what the lanes' spread cannot show.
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
    age_ci95: tuple[tuple[float, float], ...] = field(default=(), repr=False)
    unseen_error: float = field(default=0.0, repr=False)

    @property
    def ratio(self) -> float:
        """Cost over the best valid lower bound: an upper estimate of the competitive ratio."""
        return self.cost / lower_bound(self.scenario)

    @property
    def ratio_ci95(self) -> tuple[float, float]:
        """A 95% interval for the ratio, from the errors of the cost and of the bound."""
        return self._ratio_ci95(lower_bound(self.scenario))

    def _ratio_ci95(self, bound: Bound) -> tuple[float, float]:
        spread = math.hypot(self.ci95[1] / self.cost - 1, bound.error / bound)
        return self.cost / bound * max(0.0, 1 - spread), self.cost / bound * (1 + spread)

    def out_of_time(self) -> "Score":
        """This score as the result of a run that a time limit stopped, which never converges."""
        note = self.note.replace("the budget ended", "time ran out") or "time ran out"
        return replace(self, converged=False, note=note)

    @property
    def age_cost(self) -> float:
        """The part of the cost that is due to age. The rest is due to transmissions."""
        return float(np.mean(self.scenario.weight * self.age))

    def as_dict(self, bound: Bound | None = None) -> dict[str, Any]:
        """The score as plain data for JSON, with its ratio to ``bound``: by default, the best."""
        bound = lower_bound(self.scenario) if bound is None else bound
        names = "cost", "ci95", "age_cost", "age", "age_ci95", "tx_rate", "converged", "note"
        ratio = {"ratio": self.cost / bound, "ratio_ci95": self._ratio_ci95(bound)}
        return {name: getattr(self, name) for name in names} | ratio
