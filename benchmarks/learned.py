"""The shipped agent on 30 random scenarios of 2 to 50 sources that it never saw."""

from functools import partial

import numpy as np

import aoi_gym
import baselines
from baselines.runner import Runner
from baselines.systems import random_scenario


def ratios(seed):
    scenario = random_scenario(seed, fewest=2, most=50)
    names = "learned", "index", "sr", "th", "max-weight"
    learned, index, *others = (
        aoi_gym.evaluate(baselines.make(name, scenario)).cost for name in names
    )
    print(seed, len(scenario), f"{learned / index:.3f} {learned / min(others):.3f}", flush=True)
    return learned / index, learned / min(others)


if __name__ == "__main__":
    tasks = {seed: partial(ratios, seed) for seed in range(5000, 5030)}
    found = np.array([row for _, row in Runner().run(tasks)])
    for name, column in zip(("index", "the best of sr, th and max-weight"), found.T, strict=True):
        print(
            f"over {name}: geometric mean {np.exp(np.log(column).mean()):.4f}, at most {column.max():.4f}"
        )
