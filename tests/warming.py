"""Compiling the kernels that most tests need, so that no two workers compile the same one.

Each part goes to one worker, and the other then loads it from the disk. Kernels that have helpers
in common are in one part, since those are compiled once in each process.
"""

from helpers import ONE_OF_EACH_MODEL

import aoi_gym
import baselines
from aoi_gym.gallery import Relay


def built_in_models():
    for preset in ONE_OF_EACH_MODEL:
        aoi_gym.make(preset).reset(seed=0)


def systems_and_solvers():
    system = aoi_gym.load_scenario(Relay([1], 0.99, 0.98))  # no test asks about this one
    aoi_gym.evaluate(baselines.make("lookahead", system, effort=0.01), lanes=8, max_steps=100)
    aoi_gym.evaluate(baselines.make("oldest-first", system), lanes=8, max_steps=100)
    aoi_gym.lower_bound(system, effort=0.01)
    aoi_gym.lower_bound("paper")


PARTS = built_in_models, systems_and_solvers
