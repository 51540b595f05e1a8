"""The reports of ``aoi-gym bound`` and ``aoi-gym compare``, as plain data."""

import math
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym import Scenario, evaluate, load_scenario, make, oracle
from aoi_gym._support.cache import Memo
from aoi_gym._support.progress import Progress, report_progress, reporting, silent
from aoi_gym._support.time_budget import SECONDS as SOLVING_SECONDS
from aoi_gym._support.time_budget import solving
from aoi_gym.errors import check_number
from aoi_gym.oracle.bounds import EFFORTS, best_of
from aoi_gym.oracle.kinds import oracle_for
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.changed import check_same_shape
from aoi_gym.scoring.budget import plan
from aoi_gym.scoring.estimators.percentiles import checked_percentiles
from aoi_gym.scoring.evaluation import checked_deadline, checked_horizon
from aoi_gym.scoring.ranking import is_comparable, rank
from aoi_gym.scoring.score import against_bounds, difference, standing, with_lanes
from baselines import catalog
from baselines.experiments.formats import is_against_optimum
from baselines.loading import blamed_on, load_policy
from baselines.runner import Runner

FORMAT = 1
SLOW = "lookahead", "learned", "index", "whittle", "optimal", "cycle"
"""These start first, so that no core is left to finish alone."""
SECONDS_OF_GROUPS = 25
"""The bound ``groups`` stops after so long, times the effort."""
SECONDS, SECONDS_OF_BOUNDS = 55, 25
"""How long a comparison may take, unless it is given a budget. The bounds use at most 25 s of that."""
OWN_CORE_SHARE = 0.9
"""The share of the time for a policy with a core to itself. A score runs on a little past its limit."""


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


def bound_report(
    scenario: Problem, effort: float = 1, horizon: float | None = None
) -> dict[str, Any]:
    """Return all that the oracle knows of a scenario, without what fails to hold for it or over a horizon."""
    report = {
        "format": FORMAT,
        "scenario": scenario.name,
        "model": scenario.model,
        "description": scenario.description,
        "sources": scenario.names,
        "effort": effort,
        **({"mission": True} if scenario.is_mission else {}),
    }
    if horizon:
        return report | _about_bounds({}) | {"horizon": horizon}
    report |= _about_bounds(oracle.lower_bounds(scenario, effort=effort, progress=report_progress))
    known = oracle_for(scenario)
    report |= known.facts()
    if (groups := known.groups(effort)).why_not:
        report["no_groups"] = groups.why_not
    elif groups.value is not None:
        is_claimed = known.sources is None  # independent sources need no claim
        report |= {"largest_group": groups.largest, "groups_rest_on_claim": is_claimed}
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


def sure_names(scenario: Problem) -> list[str]:
    """List the baselines that suit for certain, by running the solver of each that only seems to suit."""
    for name in {"whittle", "optimal"} & set(catalog.names(scenario)) - set(scenario.own_rules):
        catalog.POLICIES[name].obstacle(scenario)
    return catalog.names(scenario)


def solver_seconds(effort: float) -> float:
    """Check ``effort``, and return the time budget that it gives each solver."""
    return SOLVING_SECONDS * max(1, check_number("effort", effort, *EFFORTS))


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
    reached = min(result["ci95"][1] for result in comparable)
    reached = about["lower_bound"] if is_against_optimum(about) else reached
    for result in comparable if about["lower_bound"] > 0 else ():
        cost = result["cost"] if result["converged"] else result["ci95"][0]
        result["least_ratio"] = max(1.0, cost / reached) if reached > 0 else 1.0
    # Such a cost is below the bound by noise at most, and the optimum then is the bound.
    between = about["lower_bound"], max(about["lower_bound"], reached)
    return {"optimum_between": between, "best_policy": min(comparable, key=rank)["policy"]}


def _add_differences(results: list[dict[str, Any]], against: str | None) -> dict[str, Any]:
    """Replace each result's ``lanes`` by its paired difference from one policy, and return which that is.

    By default it is the best of the comparable ones. It has no difference itself.
    """
    best = min(filter(is_comparable, results), key=rank, default=None)
    base = next((result for result in results if result["policy"] == against), best)
    for result in results:
        found = difference(result, base) if base and result is not base else None
        result["difference"], result["difference_ci95"] = found or (None, None)
    for result in results:
        del result["lanes"]
    return {"differences_from": base and base["policy"]}


def _is_nearly_idle(scenario: Scenario | None, results: list[dict[str, Any]]) -> bool:
    """Return whether sending each packet at once is almost optimal, as the channel is free and cheap."""
    if not scenario or scenario.is_network or scenario.load > 0.2:
        return False
    is_cheap = np.all(scenario.thrift <= scenario.mean_gap / 2)
    return bool(is_cheap) and any(r["ratio"] and r["ratio_ci95"][0] < 1.01 for r in results)


def _score(
    spec: str,
    policy: Any,
    scenario: Problem,
    ends: float | None,
    share: float,
    least: float,
    effort: float,
    **settings: Any,
) -> dict[str, Any]:
    """Return one policy's score, found in a ``share`` of the time that is left once it is made.

    It has ``least`` seconds, however long the others took, and however long it takes to make.
    """
    with blamed_on(spec):
        home = settings["made_for"] or scenario
        policy = load_policy(spec, home, effort) if policy is None else policy
        if ends is not None:
            settings["max_seconds"] = max(least, share * (ends - time.time()))
        return with_lanes(evaluate(policy, scenario, **settings, progress=report_progress))


def _shares(specs: list[str], cores: int) -> dict[str, float]:
    """Return, for policies in their order, the share that each may take of the time left when it starts.

    With k policies left for its core, itself included, a policy gets 2/(k + 1).
    ``lookahead`` decides far more slowly than the others, so it keeps a core if there are several.
    """
    if cores > 1 and len(specs) > 1 and specs[0] == "lookahead":
        return {"lookahead": OWN_CORE_SHARE} | _shares(specs[1:], cores - 1)
    turns = [math.ceil((len(specs) - place) / cores) for place in range(len(specs))]
    return {spec: 2 / (count + 1) for spec, count in zip(specs, turns, strict=True)}


def _prepared(scenario: Problem, specs: Sequence[str]) -> dict[str, Any]:
    """Load users' policies and check baselines' names, which map to None, so that mistakes show early."""
    policies: dict[str, Any] = dict.fromkeys(specs)
    for spec in policies:
        if catalog.is_baseline(spec, scenario):
            catalog.lookup(spec, scenario)
        else:
            report_progress(0, f"preparing {spec}")
            with blamed_on(spec):
                policies[spec] = load_policy(spec, scenario)
    return policies


def compare(
    scenario: Problem,
    specs: Sequence[str] = (),
    *,
    seed: int = 0,
    precision: float = 0.005,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    deadline: float | Sequence[float] | None = None,
    percentiles: Sequence[float] = (),
    horizon: float | None = None,
    made_for: ScenarioLike | None = None,
    against: str | None = None,
    enforce_limits: bool = True,
    effort: float = 1,
    jobs: int | None = None,
    progress: Progress = silent,
) -> dict[str, Any]:
    """Return a report of the bounds, and of each policy's score (by default, every baseline that suits).

    With ``made_for`` the policies are made for that scenario, and scored on this one. Paired differences
    are from the best policy, or from ``against``, which is then scored too.
    """
    scenario, budget = load_scenario(scenario), solver_seconds(effort)
    home = scenario if made_for is None else load_scenario(made_for)
    check_same_shape(home, scenario)
    began, has_budget = time.time(), max_seconds is not None
    if max_seconds is not None:
        budget = max(check_number("max_seconds", max_seconds, 0), 10)
    elif max_steps is None:
        max_seconds = SECONDS
    horizon = checked_horizon(horizon, scenario)
    plan(scenario, None, max_steps, horizon)  # refuses at once what could not be scored
    deadline, percentiles = checked_deadline(deadline, scenario), checked_percentiles(percentiles)
    for_groups = (max_seconds or 0) / 2 if has_budget else SECONDS_OF_GROUPS * max(1, effort)
    with solving(budget, for_groups), reporting(progress):
        policies = _prepared(home, [*specs, *([] if against is None else [against])])
        [(_, about)] = Runner(1, progress=progress).run(
            {"bounds": partial(bound_report, scenario, effort, horizon)}
        )
        policies = policies if specs else dict.fromkeys(sure_names(home)) | policies
        about["left_out"] = {} if specs else catalog.left_out(home)
        about |= {} if deadline is None else {"deadline": np.asarray(deadline).tolist()}
        about |= {} if made_for is None else {"made_for": home.name}
    settings: dict[str, Any] = {"seed": seed, "precision": precision, "max_steps": max_steps}
    settings |= {"deadline": deadline, "percentiles": percentiles, "horizon": horizon}
    settings["enforce_limits"] = enforce_limits
    # A baseline's converged score depends on nothing else, so it is kept on disk.
    code, memos = Path(__file__).parents[1], {}
    for name in (name for name in policies if catalog.is_baseline(name, home)):
        own_effort = effort * (name == "lookahead")
        key = [name, scenario.fingerprint, home.fingerprint, settings, own_effort]
        memos[name] = Memo("scores", key, code)
    settings["made_for"] = None if made_for is None else home
    scores = {name: score for name, memo in memos.items() if (score := memo.read())}
    wanted = sorted(
        policies.keys() - scores.keys(),
        key=lambda spec: (spec != "lookahead", spec not in SLOW, spec),
    )
    if wanted:
        make(scenario).reset()  # loads the kernel once, for all the workers
    # A user's policy may not survive the journey to another process, and pdb does not work there.
    stays_here = len(wanted) <= 1 or len(memos) < len(policies) or scenario.is_debugged
    runner, tasks = Runner(1 if stays_here else jobs, progress=progress), {}
    if max_seconds is not None and not has_budget:
        max_seconds -= min(time.time() - began, SECONDS_OF_BOUNDS)
    ends = None if max_seconds is None else time.time() + max_seconds
    least = (max_seconds or 0) / max(1, math.ceil(len(wanted) / runner.workers)) / 2
    for spec, share in _shares(wanted, runner.workers).items():
        tasks[spec] = partial(
            _score, spec, policies[spec], scenario, ends, share, least, effort, **settings
        )
    with solving(budget):
        for spec, score in runner.run(tasks):
            scores[spec] = score
            if spec in memos and score["converged"]:
                memos[spec].write(score)
    about = in_view_of(about, scores.values())
    results = [
        {"policy": spec} | against_bounds(scores[spec], bounds_in(about)) for spec in policies
    ]
    about |= optimum_bounds(about, results) | _add_differences(results, against)
    about["nearly_idle"] = _is_nearly_idle(scenario.built_in, results)
    return about | {"seed": seed, "precision": precision, "results": results}
