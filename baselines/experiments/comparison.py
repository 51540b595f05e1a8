"""The reports of ``aoi-gym bound`` and ``aoi-gym compare``, as plain data."""

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from aoi_gym import Scenario, Score, evaluate, make, oracle
from aoi_gym.errors import check_number
from aoi_gym.oracle.optimum import is_small
from aoi_gym.scoring.budget import plan
from baselines import catalog
from baselines.loading import blamed_on, load_policy
from baselines.runner import Progress, Runner, report_share, silent

FORMAT = 1
_BOUNDS = ("lower", "bounds")
"""The key of that task, which no policy can have."""
SECONDS = 55
"""How long a comparison may take, unless it is given a budget."""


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


def _score(
    spec: str, policy: Any, scenario: Scenario, deadline: float | None, turns: int, **settings: Any
) -> Score:
    """One policy's score. ``turns`` counts it and those that must follow it on the same core."""
    with blamed_on(spec):
        policy = load_policy(spec, scenario) if policy is None else policy
        if deadline is not None:  # it may take twice the time that each of the others is left
            settings["max_seconds"] = max(0, deadline - time.time()) * 2 / (turns + 1)
        return evaluate(policy, scenario, **settings, progress=report_share)


def compare(
    scenario: Scenario,
    specs: Sequence[str] = (),
    *,
    seed: int = 0,
    precision: float = 0.005,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    jobs: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """The bounds, and the score of each policy (by default, every baseline that suits)."""
    if max_seconds is None and max_steps is None:
        max_seconds = SECONDS
    deadline = None
    if max_seconds is not None:
        deadline = time.time() + check_number("max_seconds", max_seconds, 0)
    plan(scenario, None, max_steps)  # refuses at once what could not be scored
    policies: dict[str, Any] = dict.fromkeys(specs or catalog.names(scenario))
    for spec in policies:  # all first, so that a mistake in the last is not found late
        if spec in catalog.POLICIES:
            catalog.lookup(spec, scenario)
        else:  # a user's policy may not survive the journey to another process
            jobs = 1
            progress(f"preparing {spec}", 0)
            with blamed_on(spec):
                policies[spec] = load_policy(spec, scenario)
    make(scenario).reset()  # loads the kernel once, for all the workers
    runner = Runner(1 if len(policies) == 1 else jobs, progress=progress)
    settings = {"seed": seed, "precision": precision, "max_steps": max_steps}
    tasks: dict[Any, Any] = {_BOUNDS: partial(bound_report, scenario)}
    for place, (spec, policy) in enumerate(policies.items()):
        turns = math.ceil((len(policies) - place) / runner.workers)
        tasks[spec] = partial(_score, spec, policy, scenario, deadline, turns, **settings)
    scores = dict(runner.run(tasks))
    about = scores[_BOUNDS]
    bound = oracle.Bound(*(about[f"lower_bound{part}"] for part in ("", "_name", "_error")))
    results = [{"policy": spec} | scores[spec].as_dict(bound) for spec in policies]
    return about | {"seed": seed, "precision": precision, "results": results}
