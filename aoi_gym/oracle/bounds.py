"""Which lower bounds hold for a scenario, and the best of them."""

from collections.abc import Callable, Iterator
from typing import Any, Self

from aoi_gym.cache import remembered
from aoi_gym.errors import check_number
from aoi_gym.oracle.exact import optimal_threshold, threshold_cost
from aoi_gym.oracle.offline import offline_bound
from aoi_gym.oracle.overshoot import overshoot_bound, variance_bound
from aoi_gym.oracle.path import path_bound
from aoi_gym.oracle.program import paper_lower_bound
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario
from aoi_gym.scenario.files import fingerprint

Progress = Callable[[float], object] | None
EFFORTS = 0.01, 1000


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


def _compute(
    scenario: Scenario, effort: float, progress: Progress
) -> Iterator[tuple[float, str, float]]:
    if (paper := paper_lower_bound(scenario)) is not None:
        yield paper, "paper", 0
    if scenario.model == "update-or-wait":  # with nothing to foresee, offline is no better
        yield threshold_cost(scenario, optimal_threshold(scenario)), "optimum", 0
        return
    value, error = path_bound(scenario)
    yield value, "path", error
    if scenario.model == "nonpreemptive":
        yield variance_bound(scenario), "variance", 0
        yield overshoot_bound(scenario), "overshoot", 0
    if paper is not None and (offline := offline_bound(scenario, effort, progress)):
        yield offline[0], "offline", offline[1]


def lower_bounds(
    scenario: ScenarioLike = "paper", *, effort: float = 1, progress: Progress = None
) -> dict[str, Bound]:
    """Every lower bound whose assumptions the scenario meets. They are kept on disk.

    Args:
        effort: how many times the usual work to spend on ``offline``, which tightens it.
        progress: called now and then with the share of that work that is done.
    """
    scenario, effort = load_scenario(scenario), check_number("effort", effort, *EFFORTS)
    question = [fingerprint(scenario), effort]
    found = remembered("bounds", question, lambda: list(_compute(scenario, effort, progress)))
    return {name: Bound(value, name, error) for value, name, error in found}


def lower_bound(
    scenario: ScenarioLike = "paper", *, effort: float = 1, progress: Progress = None
) -> Bound:
    """The best valid lower bound on any policy's cost: a float, the same on every call.

    The best is the one whose interval begins highest, so that noise alone does not win.
    """
    bounds = lower_bounds(scenario, effort=effort, progress=progress)
    return max(bounds.values(), key=lambda bound: bound - bound.error)
