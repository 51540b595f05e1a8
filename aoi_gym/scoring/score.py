"""The result of an evaluation."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym.oracle import Bound, lower_bound, lower_bounds
from aoi_gym.oracle.bounds import best_of
from aoi_gym.scenario import Scenario
from aoi_gym.text import html_table, with_error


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
        age_ci95: a 95% interval for each source's mean age. It has no upper end, None, if the
            policy has given up on a source with a deadline.
        unseen_error: the part of the interval that allows for what the lanes' spread cannot show.
        peak_age: each source's mean age just before a delivery; None for one that had none.
        peak_age_ci95: a 95% interval for each.
        deadline: the one that ``evaluate`` was given, if any.
        late_share: with a deadline, the share of time that each source's age is above it.
        late_share_ci95: a 95% interval for each.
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
    age_ci95: tuple[tuple[float, float | None], ...] = field(default=(), repr=False)
    unseen_error: float = field(default=0.0, repr=False)
    peak_age: tuple[float | None, ...] = field(default=(), repr=False)
    peak_age_ci95: tuple[tuple[float, float] | None, ...] = field(default=(), repr=False)
    deadline: float | None = field(default=None, repr=False)
    late_share: tuple[float, ...] = field(default=(), repr=False)
    late_share_ci95: tuple[tuple[float, float], ...] = field(default=(), repr=False)

    @property
    def ratio(self) -> float:
        """Cost over the best valid lower bound: an upper estimate of the competitive ratio."""
        return self.cost / lower_bound(self.scenario)

    @property
    def ratio_ci95(self) -> tuple[float, float]:
        """A 95% interval for the ratio, from the errors of the cost and of the bound."""
        return with_ratio(self.as_dict(ratio=False), lower_bound(self.scenario))["ratio_ci95"]

    def out_of_time(self) -> "Score":
        """This score as the result of a run that a time limit stopped, which never converges."""
        note = self.note.replace("the budget ended", "time ran out") or "time ran out"
        return replace(self, converged=False, note=note)

    @property
    def age_cost(self) -> float:
        """The part of the cost that is due to age. The rest is due to transmissions."""
        return max(0.0, self.cost - float(np.mean(self.scenario.cost * self.tx_rate)))

    def _repr_html_(self) -> str:
        """For notebooks: the cost, and a row for each source."""
        highs = [high or math.inf for _, high in self.age_ci95] or self.age
        rows = [
            {
                "source": name,
                "mean age": with_error(age, high - age),
                "transmissions per unit time": rate,
            }
            for name, age, high, rate in zip(
                self.scenario.names, self.age, highs, self.tx_rate, strict=True
            )
        ]
        cost = with_error(self.cost, self.ci95[1] - self.cost)
        state = "converged" if self.converged else f"not converged: {self.note}"
        return html_table(f"cost {cost} on {self.scenario.name} ({state})", rows)

    def as_dict(self, *, ratio: bool = True) -> dict[str, Any]:
        """The score as plain data for JSON. Its ``ratio`` needs the lower bound, which may be slow."""
        names = "cost", "ci95", "age_cost", "age", "age_ci95", "tx_rate", "converged", "note"
        late = ("deadline", "late_share", "late_share_ci95") * (self.deadline is not None)
        found = {name: getattr(self, name) for name in (*names, "peak_age", "peak_age_ci95", *late)}
        return with_ratio(found, best_of(lower_bounds(self.scenario))) if ratio else found


def with_ratio(score: dict[str, Any], bound: Bound | None) -> dict[str, Any]:
    """``Score.as_dict`` with the ratio to a bound and its interval, or None for both without one."""
    if not bound:
        return score | {"ratio": None, "ratio_ci95": None}
    ratio = score["cost"] / bound
    error = math.hypot(score["ci95"][1] - score["cost"], ratio * bound.error) / bound
    return score | {"ratio": ratio, "ratio_ci95": (max(0.0, ratio - error), ratio + error)}
