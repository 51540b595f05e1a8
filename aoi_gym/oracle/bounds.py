"""Which lower bounds hold for a scenario, and the best of them."""

from functools import lru_cache
from typing import Any, Self

from aoi_gym.oracle.exact import optimal_threshold, threshold_cost
from aoi_gym.oracle.overshoot import overshoot_bound, variance_bound
from aoi_gym.oracle.path import path_bound
from aoi_gym.oracle.program import paper_lower_bound
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario


class Bound(float):
    """A lower bound, with its ``name`` and its sampling ``error`` (half of a 95% interval)."""

    name: str
    error: float

    def __new__(cls, value: float, name: str, error: float = 0.0) -> Self:
        bound = super().__new__(cls, value)
        bound.name, bound.error = name, float(error)
        return bound

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.name, self.error


@lru_cache(maxsize=64)
def _bounds(scenario: Scenario) -> tuple[Bound, ...]:
    paper = paper_lower_bound(scenario)
    bounds = [] if paper is None else [Bound(paper, "paper")]
    if scenario.model == "update-or-wait":  # with nothing to foresee, offline is no better
        return *bounds, Bound(threshold_cost(scenario, optimal_threshold(scenario)), "optimum")
    value, error = path_bound(scenario)
    bounds.append(Bound(value, "path", error))
    if scenario.model == "nonpreemptive":
        bounds.append(Bound(variance_bound(scenario), "variance"))
        bounds.append(Bound(overshoot_bound(scenario), "overshoot"))
    return tuple(bounds)


def lower_bounds(scenario: ScenarioLike = "paper") -> dict[str, Bound]:
    """Every lower bound on the offline optimum whose assumptions the scenario meets."""
    return {bound.name: bound for bound in _bounds(load_scenario(scenario))}


def lower_bound(scenario: ScenarioLike = "paper") -> Bound:
    """The best valid lower bound on any policy's cost: a float, the same on every call."""
    return max(lower_bounds(scenario).values())
