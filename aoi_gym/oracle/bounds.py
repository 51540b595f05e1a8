"""Compute the lower bounds that hold for a scenario, and pick the best."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Self

from aoi_gym._support.progress import ShareProgress, reporting_shares
from aoi_gym._support.step_budget import note_use_of_model
from aoi_gym._support.work_budget import solver_effort, solving
from aoi_gym.errors import InputError, check_number
from aoi_gym.oracle.kinds import oracle_for
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.problem import Problem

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
        return self.name in ("relaxed", "causal-optimum", "all-seeing", "groups", "own")

    def __getnewargs__(self) -> tuple[Any, ...]:
        return float(self), self.name, self.error


def solving_with(effort: float) -> AbstractContextManager[None]:
    """Check ``effort``, and let it raise the solvers' budgets within the block. It never lowers them."""
    effort = check_number("effort", effort, *EFFORTS)
    return solving(effort if effort > 1 else solver_effort())


def known_bounds(scenario: Problem, effort: float = 1) -> dict[str, Bound]:
    """Return the proved bounds that need no work: those that are on disk, or have a formula."""
    found = oracle_for(scenario).known_bounds(effort)
    return {name: Bound(value, name, error) for name, value, error in found}


def lower_bounds(
    scenario: ScenarioLike = "paper", *, effort: float = 1, progress: ShareProgress = None
) -> dict[str, Bound]:
    """Return every lower bound whose assumptions the scenario meets. They are kept on disk.

    Args:
        effort: how many times the usual work to spend on ``offline`` and ``groups``, to tighten them.
            Above 1, it also lets the exact solver go on for longer.
        progress: called now and then with the share of that work that is done.
    """
    with reporting_shares(progress):
        return useful_bounds(load_scenario(scenario), effort, wants_all=True)


def useful_bounds(
    scenario: Problem, effort: float = 1, wants_all: bool = False
) -> dict[str, Bound]:
    """Return the lower bounds. Unless all are wanted, skip ``groups`` where the optimum is known."""
    with solving_with(effort):
        known = oracle_for(scenario)
        found = known.bounds(effort)
        if wants_all or needs_groups(scenario):
            found += known.groups(effort).claims()
    return {name: Bound(value, name, error) for name, value, error in found}


def needs_groups(scenario: Problem) -> bool:
    """Return whether ``groups`` might be the best bound, as it cannot where the optimum is known."""
    known = oracle_for(scenario)
    return known.has_groups and not known.is_solved()


def lower_bound(
    scenario: ScenarioLike = "paper", *, effort: float = 1, progress: ShareProgress = None
) -> Bound:
    """Return the best valid lower bound on any policy's cost: a float, the same on every call."""
    problem = load_scenario(scenario)
    with reporting_shares(progress), solving_with(effort):
        if (best := best_of(useful_bounds(problem, effort))) is not None:
            return best
        known = oracle_for(problem)
        reason = known.conflict() or known.groups(effort).why_not
        reason = reason or (known.exact.known().why_not if known.exact else "")
    why = reason and f", as {reason}"
    raise InputError(f"no lower bound is known for scenario {problem.name!r}{why}")


def limit_prices(scenario: ScenarioLike) -> dict[str, float]:
    """Return, for each limit, by how much loosening it by one unit would lower the least cost.

    That is the exact optimum where there is one, and otherwise the bound. With neither, it is empty.
    """
    problem = load_scenario(scenario)
    prices = oracle_for(problem).prices() if problem.tallies.limits else ()
    if len(prices):
        note_use_of_model("the solver's prices")
    return dict(zip(problem.tallies.limit_labels, prices, strict=False))


def best_of(bounds: Mapping[str, Bound]) -> Bound | None:
    """Return the one whose interval begins highest, so that noise alone does not win.

    A causal bound serves only where there is no other above 0.
    """
    return max(
        bounds.values(),
        key=lambda bound: (bound > 0 and not bound.causal, bound - bound.error),
        default=None,
    )
