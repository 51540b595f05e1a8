"""Default training against the best written policy and, where it is known, the optimum.

Usage: python benchmarks/training.py [--from scratch] [--jobs N] [NAME[:SEED]...]

A name is a preset, or small-0 to small-9: random systems that played no part in choosing settings.
"""

import argparse
import tempfile
import time
from functools import partial

import numpy as np

import aoi_gym
import baselines
from aoi_gym.gallery import Drone, Overlap
from aoi_gym.oracle.optimum import find_optimum
from aoi_gym.scenario import PRESETS
from baselines.learning import train
from baselines.runner import Runner

STRONG = "index", "max-weight", "optimal-wait", "whittle", "earliest-deadline", "cycle"


def small(number):
    """Deadlines, travel or overlap, in turn."""
    rng = np.random.default_rng([20261221, number])
    count = 4 if number % 3 == 1 else 5
    success, weight = rng.uniform(0.7, 1, count), rng.integers(1, 4, count)
    penalty = [{"family": "deadline", "after": int(k)} for k in rng.integers(3, 9, count)]
    if number % 3 == 0:
        rows = zip(success.tolist(), weight.tolist(), penalty, strict=True)
        usual = {"cost": 0, "arrival_probability": 1}
        sources = [
            usual | {"success_probability": p, "weight": w, "penalty": f} for p, w, f in rows
        ]
        return aoi_gym.load_scenario({"model": "slotted", "sources": sources})
    if number % 3 == 1:
        places = np.transpose(np.divmod(rng.choice(9, count, replace=False), 3))
        return aoi_gym.load_scenario(Drone(weight, success, places, penalty=penalty))
    seen = rng.uniform(0.2, 0.7, (count, count)) * (rng.random((count, count)) < 0.2)
    return aoi_gym.load_scenario(Overlap(np.maximum(seen, np.eye(count)), weight, success, penalty))


def run(name, seed, start_from):
    is_small = name not in PRESETS
    scenario = small(int(name[-1])) if is_small else aoi_gym.load_scenario(name)
    with tempfile.TemporaryDirectory() as folder:
        start = time.process_time()
        agent = train(scenario, folder, seed=seed, start_from=start_from)
        seconds = time.process_time() - start
    score = aoi_gym.evaluate(agent, precision=0.0005, max_seconds=10)
    if is_small:
        best, best_name = find_optimum(scenario).cost, "optimum"
    else:
        names = [
            each for each in baselines.names(scenario) if each in (*STRONG, *scenario.own_rules)
        ]
        policies = {each: baselines.make(each, scenario) for each in names}
        best, best_name = min(
            (aoi_gym.evaluate(p, precision=0.002, max_seconds=2).cost, n)
            for n, p in policies.items()
        )
    cost = f"{score.cost:.5g} ± {score.ci95[1] - score.cost:.2g}"
    cells = name, seed, cost, f"{best:.5g} ({best_name})", f"{score.cost / best - 1:+.1%}"
    print("", *cells, f"{seconds:.0f}", "", sep=" | ", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--from", dest="start_from", choices=["scratch"])
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    names = given.names or [*PRESETS, *(f"small-{number}" for number in range(10))]
    print("| system | seed | agent | against | difference | seconds |")
    runs = [(name, int(seed or 0)) for name, _, seed in (each.partition(":") for each in names)]
    list(Runner(given.jobs).run({key: partial(run, *key, given.start_from) for key in runs}))
