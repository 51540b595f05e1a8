"""What ``evaluate`` adds to a bare loop of a batched policy and a vector environment, over as many steps.

Usage: python benchmarks/overhead.py [PRECISION ...]
"""

import os

os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")

import sys
import time

import numpy as np
import torch
from stable_baselines3 import PPO

import aoi_gym
from aoi_gym.engine.batch import Batch
from baselines.learning import AoIVecEnv

ROUNDS = 5


def functions(scenario):
    """Return a NumPy function, and a Stable-Baselines3 model with the usual network that acts as it does."""
    count = len(scenario)
    field = "gain" if scenario.built_in else "age"

    def largest(observation):
        return getattr(aoi_gym.features(observation, scenario), field).argmax(axis=-1)

    model = PPO("MlpPolicy", AoIVecEnv(scenario), device="cpu")
    first, _, second, _ = model.policy.mlp_extractor.policy_net
    with torch.no_grad():  # small enough for tanh to be nearly linear
        for layer in (first, second, model.policy.action_net):
            layer.weight[:], layer.bias[:] = 0, 0
            layer.weight[
                range(count),
                scenario.layout.entries()[field][0] if layer is first else range(count),
            ] = 0.05
    return {
        "a NumPy function": (largest, largest),
        "a PPO model": (
            model,
            lambda observation: model.predict(observation, deterministic=True)[0],
        ),
    }


def steps_of(policy, scenario, **settings):
    """Return how many steps a score takes in each lane, and how many lanes it has."""
    steps, checked = [], Batch.checked
    Batch.checked = lambda self, actions: steps.append(self.lanes) or checked(self, actions)
    aoi_gym.evaluate(policy, scenario, **settings)
    Batch.checked = checked
    return len(steps), steps[-1]


def ratio(policy, act, scenario, precision):
    steps, lanes = steps_of(policy, scenario, precision=precision)
    env, ratios = aoi_gym.make_vec(scenario, lanes, horizon=1e12), []
    for _ in range(ROUNDS):
        began, observation = time.process_time(), env.reset(seed=0)[0]
        for _ in range(steps):
            observation = env.step(act(observation))[0]
        between = time.process_time()
        aoi_gym.evaluate(policy, scenario, precision=precision)
        ratios.append((time.process_time() - between) / (between - began))
    return f"{np.median(ratios):.2f} ({steps:,} steps)"


if __name__ == "__main__":
    precisions = [float(each) for each in sys.argv[1:]] or [0.005, 0.002]
    for name in ("paper", "overlap-12"):
        scenario = aoi_gym.load_scenario(name)
        for kind, pair in functions(scenario).items():
            print(
                name,
                kind,
                *(ratio(*pair, scenario, each) for each in precisions),
                sep=" | ",
                flush=True,
            )
