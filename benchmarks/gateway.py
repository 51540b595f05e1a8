"""Whittle under duty cycles, and how its time and memory grow with the number of sources.

python benchmarks/gateway.py
"""

import multiprocessing
import os
import resource
import tempfile
import time
from dataclasses import replace

import aoi_gym
import baselines
from aoi_gym.scenario.presets import gateway

LANES, STEPS = 31, 2000


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def growth(count):
    """Every source has a weight of its own here, so that none shares another's solution."""
    usual = gateway(count)
    sources = (
        replace(each, weight=each.weight + k / count) for k, each in enumerate(usual.sources)
    )
    system = replace(usual, sources=tuple(sources))
    aoi_gym.evaluate(baselines.make("whittle", gateway(3)), max_steps=100)  # loads the code
    began, memory = time.process_time(), megabytes()
    policy = baselines.make("whittle", system)
    aoi_gym.evaluate(policy, lanes=LANES, max_steps=STEPS)
    print(f"{count} sources: {time.process_time() - began:.1f} s and {megabytes() - memory:.0f} MB")


def quality(budget):
    score = aoi_gym.evaluate(baselines.make("whittle", gateway(budget=budget)))
    print(
        f"{budget} of the rates: {score.status}, feasible {score.feasible}, ratio {score.ratio_ci95}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as os.environ["AOI_GYM_CACHE_DIR"]:
        for task, argument in ((growth, 60), (growth, 600), (quality, 1), (quality, 0.5)):
            process = multiprocessing.get_context("spawn").Process(target=task, args=(argument,))
            process.start()
            process.join()
