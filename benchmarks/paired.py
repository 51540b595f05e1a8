"""How often a paired 95% interval holds the true difference of two policies' costs.

Usage: python benchmarks/paired.py [SEEDS]

The true difference is taken from scores that are twelve times as precise, on a seed of their own.
"""

import sys
from functools import partial

import numpy as np

import aoi_gym
import baselines
from baselines.runner import Runner

PAIRS = [  # a scenario, two policies, and further settings
    ("paper", "max-weight", "oldest-first", {}),
    ("paper", "max-weight", "random", {"horizon": 200}),
    ("slotted", "max-weight", "whittle", {}),
    ("slotted-pair", "whittle", "optimal", {}),  # they seldom differ
    ("small-drone", "max-weight", "optimal", {}),
    ("patrol", "max-weight", "oldest-sensor", {}),
]
PRECISION = 0.012


def study(name, first, second, settings, seeds):
    """For each seed: whether the interval held, and its width over that of independent scores."""
    policies = [baselines.make(policy, name) for policy in (first, second)]

    def scores(seed, precision):
        return [aoi_gym.evaluate(p, seed=seed, precision=precision, **settings) for p in policies]

    truth, rows = aoi_gym.Score.minus(*scores(10**6, PRECISION / 12)).cost, []
    for seed in range(seeds):
        both = scores(seed, PRECISION)
        low, high = aoi_gym.Score.minus(*both).ci95
        rows.append(
            [
                low <= truth <= high,
                (high - low) / np.hypot(*np.diff([s.ci95 for s in both]).ravel()),
            ]
        )
    return np.array(rows)


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 60
    tasks = {number: partial(study, *pair, seeds) for number, pair in enumerate(PAIRS)}
    held = []
    for number, rows in Runner().run(tasks):
        held += rows[:, 0].tolist()
        print(
            *PAIRS[number],
            f"held {rows[:, 0].mean():.1%}, width {np.median(rows[:, 1]):.2f}",
            flush=True,
        )
    print(f"all: held {np.mean(held):.1%} of {len(held)}")
