"""The reports of ``aoi-gym bound`` and ``aoi-gym compare``, as plain data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from aoi_gym import InputError, Scenario, evaluate, oracle
from aoi_gym.oracle.optimum import is_small
from baselines import policies
from baselines.loading import describe_failure, load_policy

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
    progress: Progress = silent,
) -> dict[str, Any]:
    """The bounds, and the score of each policy (by default, every baseline that suits)."""
    specs = list(dict.fromkeys(specs)) or policies.names(scenario)

    def blaming(spec: str, action: Callable[[], Any]) -> Any:
        try:
            return action()
        except Exception as error:
            if spec in policies.POLICIES:
                raise
            raise InputError(f"policy {spec}: {describe_failure(error)}") from error

    def tell(done: int, share: float) -> None:
        progress(specs[done], (done + share) / len(specs))

    progress("preparing the policies", 0)
    loaded = [blaming(spec, partial(load_policy, spec, scenario)) for spec in specs]
    run = partial(evaluate, scenario=scenario, seed=seed, precision=precision)
    scores = [
        blaming(spec, partial(run, policy, progress=partial(tell, done)))
        for done, (spec, policy) in enumerate(zip(specs, loaded, strict=True))
    ]
    progress("bounds", 1)
    results = [{"policy": spec} | s.as_dict() for spec, s in zip(specs, scores, strict=True)]
    return bound_report(scenario) | {"seed": seed, "precision": precision, "results": results}
