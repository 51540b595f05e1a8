"""The reports of ``aoi-gym bound`` and ``aoi-gym compare``, as plain data."""

import math
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym import Scenario, evaluate, make, oracle
from aoi_gym.cache import Memo
from aoi_gym.errors import check_number
from aoi_gym.oracle.bounds import EFFORTS, best_of
from aoi_gym.oracle.optimum import is_small
from aoi_gym.scenario.files import fingerprint
from aoi_gym.scoring.budget import plan
from aoi_gym.scoring.score import with_ratio
from baselines import catalog
from baselines.loading import blamed_on, load_policy
from baselines.runner import Progress, Runner, report_share, silent

FORMAT = 1
_BOUNDS = ("lower", "bounds")
"""The key of that task, which no policy can have."""
_SLOW = "learned", "index", "whittle", "optimal"
"""These start first, so that no core is left to finish alone."""
SECONDS = 55
"""How long a comparison may take, unless it is given a budget."""


def bound_report(scenario: Scenario, effort: float = 1) -> dict[str, Any]:
    """All that the oracle knows of a scenario. What does not hold for it is left out."""
    bounds = oracle.lower_bounds(scenario, effort=effort, progress=report_share)
    best = best_of(bounds)
    report = {
        "format": FORMAT,
        "scenario": scenario.name,
        "model": scenario.model,
        "description": scenario.description,
        "load": None if scenario.rules.at_will else scenario.load,
        "sources": scenario.names,
        "lower_bound": best and float(best),
        "lower_bound_name": best and best.name,
        "lower_bound_error": best and best.error,
        "against": best and ("causal" if best.causal else "offline"),
        "causal_bounds": [name for name, bound in bounds.items() if bound.causal],
        "effort": effort,
        "bounds": {name: float(bound) for name, bound in bounds.items()},
        "bound_errors": {name: bound.error for name, bound in bounds.items()},
        "paper_upper_bounds": oracle.paper_upper_bounds(scenario),
        "guarantees": oracle.guarantees(scenario),
    }
    if (ages := oracle.sr_ages(scenario)) is not None:
        report["sr_exact_age"] = ages.tolist()
        report["sr_exact_age_cost"] = float(np.mean(scenario.weight * ages))
    if is_small(scenario):
        report["causal_optimum"] = Memo("optimum", fingerprint(scenario)).answer(
            lambda: oracle.causal_optimum(scenario).cost
        )
    return report


def best_bound(about: dict[str, Any]) -> oracle.Bound | None:
    """That of a ``bound_report``."""
    if about["lower_bound"] is None:
        return None
    return oracle.Bound(about["lower_bound"], about["lower_bound_name"], about["lower_bound_error"])


def bracket(about: dict[str, Any], results: list[dict[str, Any]]) -> dict[str, Any]:
    """Where the optimum lies: between the bound and the best converged cost, if there is one.

    A policy's true ratio to the optimum is then between its ``least_ratio``, which this adds to
    each converged result, and its ``ratio``.
    """
    converged = [result for result in results if result.get("converged")]
    if not converged or about["lower_bound"] is None:
        return {}
    best = min(converged, key=lambda result: result["cost"])
    for result in converged:
        result["least_ratio"] = result["cost"] / best["cost"]
    low, high = sorted((about["lower_bound"], best["cost"]))  # noise may swap two that are equal
    return {"optimum_between": (low, high), "best_policy": best["policy"]}


def _is_nearly_idle(scenario: Scenario, results: list[dict[str, Any]]) -> bool:
    """Whether sending each packet at once is almost optimal, as the channel is free and cheap."""
    if (
        scenario.is_network
        or scenario.load > 0.2
        or np.any(scenario.thrift > scenario.mean_gap / 2)
    ):
        return False
    return any(result["ratio"] and result["ratio_ci95"][0] < 1.01 for result in results)


def _score(
    spec: str, policy: Any, scenario: Scenario, ends: float | None, turns: int, **settings: Any
) -> dict[str, Any]:
    """One policy's score. ``turns`` counts it and those that must follow it on the same core."""
    with blamed_on(spec):
        policy = load_policy(spec, scenario) if policy is None else policy
        if ends is not None:  # it may take twice the time that each of the others is left
            settings["max_seconds"] = max(0, ends - time.time()) * 2 / (turns + 1)
        return evaluate(policy, scenario, **settings, progress=report_share).as_dict(ratio=False)


def compare(
    scenario: Scenario,
    specs: Sequence[str] = (),
    *,
    seed: int = 0,
    precision: float = 0.005,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    deadline: float | None = None,
    effort: float = 1,
    jobs: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """The bounds, and the score of each policy (by default, every baseline that suits)."""
    if max_seconds is None and max_steps is None:
        max_seconds = SECONDS
    ends = None
    if max_seconds is not None:
        ends = time.time() + check_number("max_seconds", max_seconds, 0)
    check_number("effort", effort, *EFFORTS)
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
    settings = {"seed": seed, "precision": precision, "max_steps": max_steps, "deadline": deadline}
    # A baseline's converged score depends on nothing else, so it is kept on disk.
    memos = {
        name: Memo("scores", [name, fingerprint(scenario), settings], Path(__file__).parents[1])
        for name in policies.keys() & catalog.POLICIES
    }
    scores: dict[Any, Any] = {name: score for name, memo in memos.items() if (score := memo.read())}
    wanted = sorted(policies.keys() - scores.keys(), key=lambda spec: (spec not in _SLOW, spec))
    if wanted:
        make(scenario).reset()  # loads the kernel once, for all the workers
    runner = Runner(1 if len(wanted) <= 1 else jobs, progress=progress)
    tasks: dict[Any, Any] = {_BOUNDS: partial(bound_report, scenario, effort)}
    for place, spec in enumerate(wanted):
        turns = math.ceil((len(wanted) - place) / runner.workers)
        tasks[spec] = partial(_score, spec, policies[spec], scenario, ends, turns, **settings)
    for spec, score in runner.run(tasks):
        scores[spec] = score
        if spec in memos and score["converged"]:
            memos[spec].write(score)
    about = scores[_BOUNDS]
    results = [{"policy": spec} | with_ratio(scores[spec], best_bound(about)) for spec in policies]
    about |= bracket(about, results)
    about["nearly_idle"] = _is_nearly_idle(scenario, results)
    return about | {"seed": seed, "precision": precision, "results": results}
