"""How often the challenge's intervals hold. Usage: python benchmarks/learner_intervals.py [TRIALS] [SEEDS]

Each kind of learner has a known law of scores on each task. The true values come from 4,000 runs of each.
"""

import sys

import numpy as np

from baselines.experiments.benchmark import aggregates

SHAPES = {
    "steady": lambda rng, level, size: level + 0.01 * rng.normal(size=size),
    "noisy": lambda rng, level, size: level + 0.2 * rng.normal(size=size),
    "skewed": lambda rng, level, size: level / (1 + rng.lognormal(-3, 1.5, size)),
    "fails 1 in 20": lambda rng, level, size: level * (rng.random(size) > 0.05),
    "fails 1 in 4": lambda rng, level, size: level * (rng.random(size) > 0.25),
    "fails 1 in 2": lambda rng, level, size: level * (rng.random(size) > 0.5),
    "all or nothing": lambda rng, level, size: 2.0 * (rng.random(size) < level / 2),
}


def coverage(shape, tasks, seeds, trials):
    """The shares that hold: of the mean, the interquartile mean and the chance of beating."""
    rng = np.random.default_rng([tasks, seeds])
    levels = rng.uniform(0.6, 1.1, (2, tasks, 1))

    def runs(count):
        return [SHAPES[shape](rng, level, (tasks, count)).clip(0, 2) for level in levels]

    first, second = runs(4000)
    wins = (1 + np.sign(first[:, :, None] - second[:, None, :1000])).mean() / 2
    middle = np.sort(first, axis=None)[first.size // 4 : -first.size // 4].mean()
    held = []
    for _ in range(trials):
        one, other = runs(seeds)
        found = (
            aggregates.estimate(aggregates.mean, one),
            aggregates.estimate(aggregates.interquartile_mean, one),
            aggregates.probability_of_improvement(one, other),
        )
        pairs = zip(found, (first.mean(), middle, wins), strict=True)
        held.append([low - 1e-9 <= truth <= high + 1e-9 for (_, (low, high)), truth in pairs])
    return np.mean(held, axis=0)


if __name__ == "__main__":
    trials = int(sys.argv[1]) if sys.argv[1:] else 300
    seeds = int(sys.argv[2]) if sys.argv[2:] else aggregates.FEWEST_SEEDS
    for shape in SHAPES:
        for tasks in (1, 3, 10):
            print(f"{shape}, {tasks} tasks:", coverage(shape, tasks, seeds, trials).round(3))
