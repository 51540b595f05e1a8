"""On random combinations of the features of networks: does any policy beat a bound?

Usage: python benchmarks/random_networks.py [COUNT] [JOBS]
"""

import sys
from functools import partial

import numpy as np

import aoi_gym
import baselines
from baselines.runner import Runner
from baselines.systems import random_network


def study(seed):
    """The least cost's margin over the highest bound, in errors, and the best ratio."""
    scenario = random_network(seed)
    bound = max(aoi_gym.oracle.lower_bounds(scenario).values(), default=0)
    names = baselines.names(scenario)
    scores = [aoi_gym.evaluate(baselines.make(n, scenario), max_steps=4000) for n in names]
    scores = [score for score in scores if score.converged or "precision" in score.note] or scores
    margin = min((score.cost - bound) / (score.ci95[1] - score.cost) for score in scores)
    ratio = min(score.cost for score in scores) / bound if bound else np.nan
    print(seed, len(scenario), f"{margin:.2f} {ratio:.4f}", *names, file=sys.stderr, flush=True)
    return margin, ratio


if __name__ == "__main__":
    count, jobs = (*map(int, sys.argv[1:]), *(100, -1)[len(sys.argv) - 1 :])
    tasks = {seed: partial(study, seed) for seed in range(count)}
    margins, ratios = np.transpose([row for _, row in Runner(jobs).run(tasks)])
    print(f"least margin: {margins.min():.2f} errors; {np.sum(margins < -1)} below -1")
    print(f"best ratio: median {np.nanmedian(ratios):.3f}; {np.isnan(ratios).sum()} have no bound")
