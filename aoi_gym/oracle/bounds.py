"""Which lower bounds hold for a scenario, and the best of them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

from aoi_gym.cache import Memo
from aoi_gym.errors import InputError, check_number
from aoi_gym.oracle.exact import optimal_threshold, threshold_cost
from aoi_gym.oracle.offline import offline_bound
from aoi_gym.oracle.overshoot import overshoot_bound, variance_bound
from aoi_gym.oracle.path import path_bound
from aoi_gym.oracle.program import paper_lower_bound
from aoi_gym.oracle.relaxed import excess_size, relax
from aoi_gym.scenario import Scenario, ScenarioLike, load_scenario
from aoi_gym.scenario.problem import Problem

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

    @property
    def causal(self) -> bool:
        """Whether it holds only for causal policies, which cannot foresee packets."""
        return self.name in ("relaxed", "causal-optimum", "all-seeing", "own")

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.name, self.error


def warn_of_own_bound(name: str, claim: float, evidence: str) -> None:
    warnings.warn(
        f"the lower_bound() of {name!r}, {claim:.6g}, is set aside, since {evidence}. Check its proof",
        stacklevel=3,
    )


def _compute(scenario: Scenario, effort: float, progress: Progress) -> list[tuple]:
    """The name, value and error of each bound that the model claims, unless it steps aside."""
    methods: dict[str, Callable[[], Any]] = {
        "paper": lambda: (paper_lower_bound(scenario), 0),
        "path": lambda: path_bound(scenario),
        "variance": lambda: (variance_bound(scenario), 0),
        "overshoot": lambda: (overshoot_bound(scenario), 0),
        "offline": lambda: offline_bound(scenario, effort, progress),
        "optimum": lambda: (threshold_cost(scenario, optimal_threshold(scenario)), 0),
        "relaxed": lambda: not excess_size(scenario) and (relax(scenario).bound, 0),
    }
    found = {name: methods[name]() for name in scenario.rules.bounds(scenario) if name in methods}
    return [(name, *bound) for name, bound in found.items() if bound]


def bounds_memo(scenario: Scenario, effort: float) -> Memo:
    return Memo("bounds", [scenario.fingerprint, float(effort), scenario.rules.bounds(scenario)])


def claimed_bounds(scenario: Scenario, effort: float, progress: Progress) -> list[tuple]:
    """The same, kept on disk."""
    return bounds_memo(scenario, effort).answer(lambda: _compute(scenario, effort, progress))


def known_bounds(scenario: Problem) -> dict[str, Bound]:
    """The proved bounds that need no work: those that are on disk, or have a formula."""
    found = scenario.part("oracle").known_bounds(scenario)
    return {name: Bound(value, name, error) for name, value, error in found}


def lower_bounds(
    scenario: ScenarioLike = "paper", *, effort: float = 1, progress: Progress = None
) -> dict[str, Bound]:
    """Every lower bound whose assumptions the scenario meets. They are kept on disk.

    Args:
        effort: how many times the usual work to spend on ``offline``, which tightens it.
        progress: called now and then with the share of that work that is done.
    """
    scenario, effort = load_scenario(scenario), check_number("effort", effort, *EFFORTS)
    found = scenario.part("oracle").bounds(scenario, effort, progress)
    return {name: Bound(value, name, error) for name, value, error in found}


def lower_bound(
    scenario: ScenarioLike = "paper", *, effort: float = 1, progress: Progress = None
) -> Bound:
    """The best valid lower bound on any policy's cost: a float, the same on every call."""
    if (best := best_of(lower_bounds(scenario, effort=effort, progress=progress))) is None:
        raise InputError(f"no lower bound is known for scenario {load_scenario(scenario).name!r}")
    return best


def best_of(bounds: Mapping[str, Bound]) -> Bound | None:
    """The one whose interval begins highest, so that noise alone does not win.

    A causal bound serves only where there is no other above 0.
    """
    return max(
        bounds.values(),
        key=lambda bound: (bound > 0 and not bound.causal, bound - bound.error),
        default=None,
    )
