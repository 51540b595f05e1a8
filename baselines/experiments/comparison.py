"""The reports of ``aoi-gym bound`` and ``aoi-gym compare``, as plain data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aoi_gym import Scenario, evaluate, oracle
from aoi_gym.oracle.optimum import is_small
from aoi_gym.scoring.budget import plan
from baselines import catalog
from baselines.loading import blamed_on, load_policy

FORMAT = 1
Progress = Callable[[str, float], object]
"""Told what is being done, and what share of the whole is done."""


def silent(_label: str, _share: float) -> None:
    """The ``Progress`` that shows nothing."""


def bound_report(scenario: Scenario) -> dict[str, Any]:
    """All that the oracle knows of a scenario. What does not hold for it is left out."""
    best, bounds = oracle.lower_bound(scenario), oracle.lower_bounds(scenario)
    report = {
        "format": FORMAT,
        "scenario": scenario.name,
        "model": scenario.model,
        "sources": scenario.names,
        "lower_bound": float(best),
        "lower_bound_name": best.name,
        "lower_bound_error": best.error,
        "bounds": {name: float(bound) for name, bound in bounds.items()},
        "bound_errors": {name: bound.error for name, bound in bounds.items()},
        "paper_upper_bounds": oracle.paper_upper_bounds(scenario),
        "guarantees": oracle.guarantees(scenario),
    }
    if (ages := oracle.sr_ages(scenario)) is not None:
        report["sr_exact_age"] = ages.tolist()
        report["sr_exact_age_cost"] = float(np.mean(scenario.weight * ages))
    if is_small(scenario):
        report["causal_optimum"] = oracle.causal_optimum(scenario).cost
    return report


def compare(
    scenario: Scenario,
    specs: Sequence[str] = (),
    *,
    seed: int = 0,
    precision: float = 0.005,
    max_steps: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """The bounds, and the score of each policy (by default, every baseline that suits)."""
    specs = list(dict.fromkeys(specs)) or catalog.names(scenario)

    plan(scenario, None, max_steps)  # refuses at once what could not be scored
    policies = {}
    results: list[dict[str, Any]] = []
    for spec in specs:  # all first, so that a mistake in the last is not found late
        progress(f"preparing {spec}", 0)
        with blamed_on(spec):
            policies[spec] = load_policy(spec, scenario)

    def tell(share: float) -> None:
        progress(specs[len(results)], (len(results) + share) / len(specs))

    for spec, policy in policies.items():
        with blamed_on(spec):
            score = evaluate(
                policy, scenario, seed=seed, precision=precision, max_steps=max_steps, progress=tell
            )
        results.append({"policy": spec} | score.as_dict())
    return bound_report(scenario) | {"seed": seed, "precision": precision, "results": results}
