"""On random scenarios: is any policy below the bound, and is index ever beaten by over 1%?

Usage: python benchmarks/random_systems.py [FIRST_SEED] [COUNT] [JOBS]
"""

import sys
from functools import partial

import numpy as np

import aoi_gym
import baselines
from baselines.runner import Runner
from baselines.systems import random_scenario

MODELS = ["nonpreemptive", "preemptive", "slotted"] * 3 + ["update-or-wait"]


def study(seed):
    """The least cost's margin over the bound in intervals, and index over its best rival."""
    scenario = random_scenario(seed, MODELS[seed % len(MODELS)])
    policies = {name: baselines.make(name, scenario) for name in baselines.names(scenario)}
    scores = {name: aoi_gym.evaluate(p, precision=0.01) for name, p in policies.items()}
    least = min(score.cost for score in scores.values())
    close = [name for name in scores if scores[name].cost < 1.04 * least or name == "index"]
    scores = {name: aoi_gym.evaluate(policies[name], seed=1, precision=0.002) for name in close}
    bound = aoi_gym.lower_bound(scenario)
    margin = min(
        (s.cost - bound) / np.hypot(s.ci95[1] - s.cost, bound.error) for s in scores.values()
    )
    index = scores.pop("index", None)
    rival = min(scores, key=lambda name: scores[name].cost, default=None)
    ratio = index.cost / scores[rival].cost if index and rival else 0.0
    print(seed, scenario.model, len(scenario), f"{margin:.1f} {ratio:.4f}", rival, flush=True)
    return margin, ratio


if __name__ == "__main__":
    first, count, jobs = (*map(int, sys.argv[1:]), *(0, 230, -1)[len(sys.argv) - 1 :])
    seeds = range(first, first + count)
    margins, ratios = np.array(
        [found for _, found in Runner(jobs).run({s: partial(study, s) for s in seeds})]
    ).T
    print(f"least margin over the bound: {margins.min():.2f} half-widths of a 95% interval")
    print(
        f"index over its best rival: at most {ratios.max():.4f}; {np.sum(ratios > 1.01)} above 1.01"
    )
