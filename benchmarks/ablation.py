"""What the general learner owes to each of its parts: three short runs without each, on one system.

Usage: python benchmarks/ablation.py [SCENARIO] [STEPS] [PART...]
"""

import sys

import numpy as np
import torch

import aoi_gym
from baselines.learning.general import encoding
from baselines.learning.general.agent import Task
from baselines.learning.general.ppo import Learner, settings_for


def one_segment_each(segments):
    """Each number as one input, which rises evenly from its first knot to its last."""
    entries, starts, slopes = segments[:, 0]
    merged = []
    for entry in np.unique(entries):
        own = entries == entry
        merged.append([entry, starts[own].min(), 1 / np.sum(1 / slopes[own])])
    return np.float32(merged).T[:, None]


def cost_after(steps, task, seed, searches_period=True, **changes):
    learner = Learner(task, settings_for(task) | changes, seed)
    learner.period_search = learner.period_search if searches_period else None
    learner.begin(seed + 1)
    while learner.steps < steps:
        learner.improve(learner.steps / steps)
    return aoi_gym.evaluate(learner.agent(), max_steps=3000).cost


if __name__ == "__main__":
    torch.set_num_threads(1)
    scenario = aoi_gym.load_scenario(sys.argv[1] if sys.argv[1:] else "pinwheel")
    steps = int(sys.argv[2]) if sys.argv[2:] else 1_000_000
    segments = encoding.segments_for(scenario)
    usual = Task(scenario, segments)
    trials = {
        "none": (usual, {}),
        "bonus": (usual, {"entropy": 0}),
        "foresight": (usual, {"foresight": 6, "trace": 0.3}),
        "encoding": (Task(scenario, one_segment_each(segments)), {}),
        "muon": (usual, {"muon": False}),
        "period": (usual, {"searches_period": False}),  # only agents have it
    }
    for part in sys.argv[3:] or trials:
        task, changes = trials[part]
        costs = (cost_after(steps, task, seed, **changes) for seed in range(3))
        print(f"| {part} | {', '.join(f'{cost:.4g}' for cost in costs)} |", flush=True)
