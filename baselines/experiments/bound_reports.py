"""The report of ``aoi-gym bound`` as plain data, and how scores stand to it."""

from collections.abc import Iterable
from typing import Any

from aoi_gym import oracle
from aoi_gym._support.time_limit import OutOfTime
from aoi_gym.oracle.bounds import best_of, known_bounds, needs_groups, solving_with, useful_bounds
from aoi_gym.oracle.kinds import oracle_for
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.ranking import is_comparable, lowest_top, rank
from aoi_gym.scoring.score import standing
from baselines.experiments.formats import is_against_optimum

FORMAT = 1


def _about_bounds(bounds: dict[str, oracle.Bound]) -> dict[str, Any]:
    about = {
        "causal_bounds": [name for name, bound in bounds.items() if bound.causal],
        "bounds": {name: float(bound) for name, bound in bounds.items()},
        "bound_errors": {name: bound.error for name, bound in bounds.items()},
    }
    names = "lower_bound", "lower_bound_name", "lower_bound_error", "against"
    if (best := best_of(bounds)) is None:
        return dict.fromkeys(names) | about
    facts = float(best), best.name, best.error, "causal" if best.causal else "offline"
    return dict(zip(names, facts, strict=True)) | about


def in_view_of(about: dict[str, Any], scores: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Return a ``bound_report`` without a declared bound that one of these scores disproves."""
    return about | _about_bounds(standing(bounds_in(about), scores, about["scenario"]))


def without_bounds(scenario: Problem, effort: float, horizon: float | None) -> dict[str, Any]:
    """Return a ``bound_report`` as it stands before any work."""
    return {
        "format": FORMAT,
        "scenario": scenario.name,
        "model": scenario.model,
        "description": scenario.description,
        "sources": scenario.names,
        "effort": effort,
        **({"mission": True} if scenario.is_mission else {}),
        **_about_bounds({}),
        **({"horizon": horizon} if horizon else {}),
    }


def _findings(scenario: Problem, effort: float, wants_all: bool) -> dict[str, Any]:
    known = oracle_for(scenario)
    report = _about_bounds(useful_bounds(scenario, effort, wants_all)) | known.facts()
    if wants_all or needs_groups(scenario):
        if (groups := known.groups(effort)).why_not:
            report["no_groups"] = groups.why_not
        elif groups.value is not None:
            is_claimed = known.sources is None  # independent sources need no claim
            report |= {"largest_group": groups.largest, "groups_rest_on_claim": is_claimed}
            report["groups_spent_budget"] = groups.spent_budget
    if scenario.tallies.limits:
        report |= {"limits": scenario.tallies.limit_labels, "conflict": known.conflict()}
        report["prices"] = oracle.limit_prices(scenario)
    if known.exact and known.exact.is_worth_trying:
        finding = known.exact.finding()
        if finding.why_not:
            report["no_optimum"] = finding.why_not
            report["optimum_bracket"] = [finding.low, finding.high]
        else:
            report["causal_optimum"] = finding.cost
    return report


def bound_report(
    scenario: Problem, effort: float = 1, horizon: float | None = None, wants_all: bool = False
) -> dict[str, Any]:
    """Return what the oracle knows of a scenario, without what fails to hold for it or over a horizon.

    If a time limit stops the work, the report has the bounds that are known, and ``bounds_stopped_by``.
    """
    report = without_bounds(scenario, effort, horizon)
    with solving_with(effort):
        try:
            return report if horizon else report | _findings(scenario, effort, wants_all)
        except OutOfTime:
            known = _about_bounds(known_bounds(scenario, effort))
            return report | known | {"bounds_stopped_by": "max_seconds"}


def bounds_in(about: dict[str, Any]) -> dict[str, oracle.Bound]:
    """Return the lower bounds of a ``bound_report`` as ``Bound`` objects, by name."""
    errors = about["bound_errors"]
    return {
        name: oracle.Bound(value, name, errors[name]) for name, value in about["bounds"].items()
    }


def optimum_bounds(about: dict[str, Any], results: list[dict[str, Any]]) -> dict[str, Any]:
    """Return bounds on the optimal cost: the lower bound, and the lowest top of a comparable interval.

    Where the bound is the exact optimum, both ends are that. A policy's true ratio to the optimum
    is between its ``least_ratio``, which this adds to each comparable result, and its ``ratio``.
    """
    comparable = list(filter(is_comparable, results))
    if not comparable or about["lower_bound"] is None:
        return {}
    reached = lowest_top(comparable)
    reached = about["lower_bound"] if is_against_optimum(about) else reached
    for result in comparable if about["lower_bound"] > 0 else ():
        cost = result["cost"] if result["converged"] else result["ci95"][0]
        result["least_ratio"] = max(1.0, cost / reached) if reached > 0 else 1.0
    # Such a cost is below the bound by noise at most, and the optimum then is the bound.
    between = about["lower_bound"], max(about["lower_bound"], reached)
    return {"optimum_between": between, "best_policy": min(comparable, key=rank)["policy"]}
