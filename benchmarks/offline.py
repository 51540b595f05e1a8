"""On random scenarios: is the offline bound valid, and how much does it tighten the ratio?

Usage: python benchmarks/offline.py [COUNT] [FIRST_SEED] [JOBS]
"""

import dataclasses
import sys
from functools import partial

import numpy as np

import aoi_gym
import baselines
from aoi_gym import Scenario, oracle
from aoi_gym.oracle.offline.design import choose_design
from aoi_gym.oracle.offline.estimate import estimate
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Replay
from baselines.runner import Runner
from baselines.systems import random_scenario

MODELS = "nonpreemptive", "nonpreemptive", "preemptive", "nonpreemptive", "slotted"
TRAPS = "any", "on a grid", "off a grid", "outages", "replay", "any", "equal"
RIVALS = "index", "max-weight", "th", "round-robin", "always-preempt", "optimal"
SIZES = (1, 1), (2, 3), (4, 6), (7, 15), (16, 40)


def with_trap(source, trap, period, rng):
    gap, service = source.gap_law.mean, source.service_law.mean
    laws = {}
    if trap.endswith("grid"):
        for key, mean in ("arrivals", gap), ("service", service):
            mean = max(1, round(2 * mean)) / 2 if trap == "on a grid" else mean
            two_points = Discrete([mean, 3 * mean], [0.75, 0.25])
            laws[key] = Deterministic(mean) if rng.random() < 0.6 else two_points
    elif trap == "outages":
        length = 10 ** rng.uniform(1.5, 4)
        chance = 10 ** rng.uniform(-3, -1) / length
        laws["arrivals"] = Discrete(
            [gap / 2, 1.5 * gap, length * gap], [(1 - chance) / 2] * 2 + [chance]
        )
    elif trap == "replay":
        times = np.cumsum(rng.gamma(rng.choice([0.5, 20]), size=max(2, round(period / gap))))
        laws["arrivals"] = Replay(times / times[-1] * period * 0.999, period)
    return dataclasses.replace(source, **laws)


def scenario_of(seed):
    model, trap = MODELS[seed % len(MODELS)], TRAPS[seed % len(TRAPS)]
    scenario, rng = random_scenario(seed, model, most=40), np.random.default_rng(seed)
    sources = scenario.sources[:1] * len(scenario) if trap == "equal" else scenario.sources
    if model != "slotted":
        period = scenario.cycle.max() * 10 ** rng.uniform(0.5, 3)
        sources = [with_trap(source, trap, period, rng) for source in sources]
    if model == "preemptive" and seed % 4:  # the others test the bound for general laws
        sources = [dataclasses.replace(s, service=Exponential(s.service.mean)) for s in sources]
    return Scenario(sources, model, f"{seed} {model} {trap}")


def study(seed):
    """N; the best rival's ratio before and after; and two margins, in units of their errors."""
    scenario = scenario_of(seed)
    bounds, best = oracle.lower_bounds(scenario), aoi_gym.lower_bound(scenario)
    names = [name for name in baselines.names(scenario) if name in RIVALS]
    scores = [aoi_gym.evaluate(baselines.make(name, scenario), max_steps=20_000) for name in names]
    scores = [score for score in scores if score.converged] or scores
    margin = min((s.cost - best) / np.hypot(s.ci95[1] - s.cost, best.error) for s in scores)
    offline, halving = bounds.pop("offline", None), np.nan
    if offline and scenario.model != "slotted":
        design = choose_design(scenario)
        finer, error = estimate(
            scenario, design._replace(grid=design.grid._replace(step=design.grid.step / 2))
        )
        halving = (finer - offline) / max(np.hypot(error, offline.error), 1e-6 * offline)
    cost = min(score.cost for score in scores)
    before = max(bound for bound in bounds.values() if not bound.causal)
    row = len(scenario), cost / before, cost / best, margin, halving, bool(offline)
    print(scenario.name, *(f"{x:.4g}" for x in row), file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    count, first, jobs = (*map(int, sys.argv[1:]), *(300, 0, -1)[len(sys.argv) - 1 :])
    tasks = {seed: partial(study, seed) for seed in range(first, first + count)}
    found = [row for _, row in Runner(jobs).run(tasks)]
    sizes, before, after, margins, halvings, offered = np.transpose(found)
    print("| sources | scenarios | with offline | median before | after | worst before | after |")
    for low, high in SIZES:
        if (some := (low <= sizes) & (sizes <= high)).any():
            ratios = (f"{f(x[some]):.3f}" for f in (np.median, np.max) for x in (before, after))
            print(
                f"| {low} to {high} | {some.sum()} | {offered[some].sum():.0f} |",
                " | ".join(ratios),
                "|",
            )
    print(
        f"least cost above the bound: {margins.min():.2f} errors; {np.sum(margins < -1)} below -1"
    )
    print(
        f"least rise on half the grid: {np.nanmin(halvings):.2f} errors; {np.sum(halvings < -1)} below -1"
    )
