"""The reports of ``aoi-gym bound`` and ``aoi-gym compare``, as plain data."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from aoi_gym import Scenario, Score, evaluate, make, oracle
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


def _in_turn(
    specs: list[str], scenario: Scenario, settings: dict[str, Any], progress: Progress
) -> Iterator[Score]:
    policies = []
    for spec in specs:  # all first, so that a mistake in the last is not found late
        progress(f"preparing {spec}", 0)
        with blamed_on(spec):
            policies.append(load_policy(spec, scenario))
    for done, (spec, policy) in enumerate(zip(specs, policies, strict=True)):

        def tell(share: float, done: int = done) -> None:
            progress(specs[done], (done + share) / len(specs))

        with blamed_on(spec):
            yield evaluate(policy, scenario, **settings, progress=tell)


def _score(scenario: Scenario, settings: dict[str, Any], name: str) -> Score:
    return evaluate(catalog.make(name, scenario), **settings)


def _side_by_side(
    names: list[str], scenario: Scenario, settings: dict[str, Any], progress: Progress
) -> Iterator[Score]:
    """Baselines on all cores. Workers are forked: starting joblib's would take as long as the job."""
    make(scenario).reset()  # loads the kernel once for all
    workers = min(len(names), len(os.sched_getaffinity(0)))
    deaf = signal.SIGINT, signal.SIG_IGN  # Ctrl-C is the parent's to handle
    with multiprocessing.get_context("fork").Pool(workers, signal.signal, deaf) as pool:
        scores = pool.imap(partial(_score, scenario, settings), names)
        oracle.lower_bound(scenario)
        for done, name in enumerate(names):
            progress(name, done / len(names))
            yield next(scores)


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
    plan(scenario, None, max_steps)  # refuses at once what could not be scored
    run = _side_by_side if not specs and sys.platform == "linux" else _in_turn
    specs = list(dict.fromkeys(specs)) or catalog.names(scenario)
    settings = {"seed": seed, "precision": precision, "max_steps": max_steps}
    scores = list(run(specs, scenario, settings, progress))
    results = [{"policy": spec} | s.as_dict() for spec, s in zip(specs, scores, strict=True)]
    return bound_report(scenario) | {"seed": seed, "precision": precision, "results": results}
