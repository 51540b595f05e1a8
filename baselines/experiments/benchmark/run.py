"""Runs a benchmark suite: the baselines, the user's policies and any learners, on each scenario."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym import InputError
from aoi_gym.errors import check_integer, unknown
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring import budget
from aoi_gym.scoring.estimators.intervals import paired_difference
from aoi_gym.scoring.ranking import is_comparable, rank
from aoi_gym.scoring.score import is_feasible
from baselines import catalog
from baselines.experiments.benchmark import leaderboard, standings
from baselines.experiments.benchmark.suites import SUITES, departures, scenarios_named, trained_on
from baselines.experiments.bound_reports import optimum_bounds
from baselines.experiments.jobs import cells
from baselines.experiments.jobs.points import Points
from baselines.experiments.jobs.training_runs import TrainingRun, find_learner, misfit
from baselines.learning.agent import is_for, read_record
from baselines.runner import Runner
from baselines.versions import versions

FORMAT = 1


def _suits(spec: str, scenario: Problem) -> bool:
    """Return whether a policy can run on a scenario. A saved agent runs only on those of its kind."""
    return not Path(spec).is_dir() or is_for(read_record(Path(spec)), scenario)


def _entries(specs: Sequence[str], scenarios: list[Problem]) -> dict[str, str]:
    """Return the user's own policies, each in a form that any worker can find."""
    known = {*catalog.POLICIES, *(name for each in scenarios for name in each.own_rules)}
    entries = {spec: cells.checked_spec(spec, scenarios) for spec in specs if spec not in known}
    for spec, full in entries.items():
        if not any(_suits(full, scenario) for scenario in scenarios):
            raise InputError(f"the agent {spec} suits none of the scenarios; add one of its model")
    return entries


def _left_out(learners: list[str], systems: dict[str, Problem]) -> dict[str, dict[str, str]]:
    """Return, by learner and scenario, what the learner needs and would not find."""
    found: dict[str, dict[str, str]] = {}
    for learner in learners:
        needs = {name: need for name, each in systems.items() if (need := misfit(learner, each))}
        if len(needs) == len(systems):
            need = next(iter(needs.values()))
            raise InputError(f"{learner} needs a scenario with {need}; add one")
        found |= {learner: needs} if needs else {}
    return found


def benchmark(
    specs: Sequence[str],
    scenarios: Sequence[str],
    out: Path,
    runner: Runner,
    *,
    suite: str = "standard",
    learners: Sequence[str] = (),
    seeds: int | None = None,
    steps: int | None = None,
) -> dict[str, Any]:
    """Run the cells that ``out`` does not hold yet, write the report there, and return it.

    By default ``seeds`` and ``steps`` are the suite's.
    """
    if suite not in SUITES:
        raise unknown("suite", suite, SUITES)
    chosen, learners = SUITES[suite], list(dict.fromkeys(learners))
    settings, systems = chosen["settings"], scenarios_named(scenarios or chosen["scenarios"])
    entries = _entries(specs, [*systems.values()])
    for learner in learners:
        with cells.trying(learner):
            find_learner(learner)
    seeds = check_integer("seeds", chosen["seeds"] if seeds is None else seeds, 1, 1000)
    steps = check_integer("steps", chosen["steps"] if steps is None else steps, 1)
    left_out = _left_out(learners, systems)
    store = cells.store_in(out, leaderboard.FILES, "a benchmark's")
    points = Points(systems, runner, wants_names=True)
    plan: dict[tuple, cells.Cell] = {}
    runs = itertools.product(systems.items(), learners, range(seeds))
    for (name, scenario), learner, seed in runs:
        if name not in left_out.get(learner, ()):
            # A poor agent's score may never converge, so it gets a smaller step budget.
            most = max(30_000, round(10 * budget.plan(scenario, None, 1).needed))
            spec = cells.in_full(chosen["learners"].get(learner, learner))
            limited, home = settings | {"max_steps": most}, trained_on(scenario)
            plan[name, learner, seed] = TrainingRun(
                spec, scenario, limited, home, seed=seed, steps=steps
            )
    for name, scenario in systems.items():
        without = () if scenarios else chosen["without"]
        suited = {policy: policy for policy in points.suited[name] if policy not in without}
        suited |= {spec: full for spec, full in entries.items() if _suits(full, scenario)}
        for policy, full in suited.items():
            plan[name, policy] = cells.Cell(full, scenario, settings)
    done = points.score(plan, store)

    about, results, learned = points.about, [], []
    for name, scenario in systems.items():
        by_policy = {key[1]: done[key] for key in plan if len(key) == 2 and key[0] == name}
        rows = _rows(scenario, about[name], by_policy)
        about[name] |= optimum_bounds(about[name], rows) | {"definition": scenario.to_table()}
        about[name] |= standings.best_of_baselines(rows)
        for row in rows:
            has_merit = "cost" in row and is_feasible(row)
            results.append(row | standings.merit(row["cost"], about[name]) if has_merit else row)
        learned += [
            standings.standing(about[name], each, [done[name, each, seed] for seed in range(seeds)])
            for each in learners
            if name not in left_out.get(each, ())
        ]
    report = {
        "format": FORMAT,
        "suite": chosen["version"],
        "departures": departures(chosen, systems, *((seeds, steps) if learners else (None, None))),
        "settings": settings,
        "versions": versions(),
        "scenarios": about,
        "results": results,
        "summary": _summary(results),
        "learners": learned,
        "learner_summary": standings.summaries(learned),
        "learner_contests": standings.contests(learned),
        "learners_left_out": left_out,
    }
    report |= {"seeds": seeds, "steps": steps} if learners else {}
    leaderboard.write(report, out)
    return report | {"reused": points.reused}


def _rows(
    scenario: Problem, about: dict[str, Any], found: dict[str, dict[str, Any]]
) -> list[dict[str, Any]]:
    """Return one scenario's results, each paired lane by lane with those of the best baseline."""
    scored = (policy for policy in found if "score" in found[policy])
    baselines = [policy for policy in scored if catalog.is_baseline(policy, scenario)]
    best = min(baselines, key=lambda policy: rank(found[policy]["score"]), default=None)
    rows = []
    for policy, cell in found.items():
        row = {"scenario": about["scenario"], "model": about["model"], "policy": policy}
        row["baseline"] = catalog.is_baseline(policy, scenario)
        if best is None or "error" in cell:
            rows.append(row | {"error": cell.get("error", "no baseline ran to compare it with")})
            continue
        row |= cell["score"]
        pair = ((each["lane_costs"], each["unseen"]) for each in (cell, found[best]))
        difference, error = paired_difference(*pair)
        row |= {"best_baseline": best, "difference": difference}
        rows.append(row | {"difference_ci95": (difference - error, difference + error)})
    return rows


def _summary(results: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return geometric mean ratios, by model and over all, of the policies that never fail or break a limit.

    A scenario without a lower bound has no ratio, and is left out.
    Scenarios share a seed, so the interval takes their errors to be fully correlated.
    """
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for row in (row for row in results if "error" in row or row["ratio"] or not is_feasible(row)):
        for model in (row["model"], "all"):
            groups.setdefault((model, row["policy"]), []).append(row)
    summary = []
    for (model, policy), rows in groups.items():
        if all(row.get("ratio") for row in rows):
            logs = np.log([[row["ratio"], row["ratio_ci95"][1]] for row in rows]).mean(axis=0)
            mean, high = np.exp(logs).tolist()
            entry = {"model": model, "policy": policy, "scenarios": len(rows)}
            entry["converged"] = all(row["converged"] for row in rows)
            entry["comparable"] = all(map(is_comparable, rows))
            summary.append(entry | {"geometric_mean_ratio": mean, "ci95": (2 * mean - high, high)})
    return summary
