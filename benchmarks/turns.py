"""What the general learner owes to trying a shorter period, on systems whose agents take turns.

Usage: python benchmarks/turns.py [STEPS]

It trains three seeds with and without that, on systems that played no part in its design.
"""

import sys

import numpy as np
import torch
from ablation import cost_after
from gymnasium import spaces

import aoi_gym
from aoi_gym.systems import Age, System
from baselines.learning.general.agent import Task
from baselines.learning.general.encoding import segments_for


class Contention(System):
    """Agents that see only their own ages, and may send."""

    def state(self):
        return {"age": Age(self.agents, start=1 + 2 * np.arange(self.agents), seen="own")}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        costs = 1.0 * state.age
        for agent in range(self.agents):
            works = action[agent] == 1 and chance.flip(self.success(action, agent))
            state.age[agent] = 1 if works else state.age[agent] + 1
        return costs, 1


class Reception(Contention):
    """A receiver that decodes up to two packets at once."""

    agents = 12

    def success(self, action, agent):
        return 1.0 if action.sum() <= 2 else 0.0


class Capture(Contention):
    """One packet of a collision may still get through."""

    agents = 8

    def success(self, action, agent):
        return 1.0 if action.sum() == 1 else 0.2 / action.sum()


class Ring(Contention):
    """Only the three nearest on either side interfere."""

    agents = 14

    def success(self, action, agent):
        near = 0
        for offset in range(-3, 4):
            near += action[(agent + offset) % self.agents]
        return 1.0 if near == 1 else 0.0


if __name__ == "__main__":
    torch.set_num_threads(1)
    steps = int(sys.argv[1]) if sys.argv[1:] else 1_500_000
    for scenario in map(aoi_gym.load_scenario, (Reception(), Capture(), Ring())):
        task = Task(scenario, segments_for(scenario))
        costs = [[cost_after(steps, task, seed, tries) for seed in range(3)] for tries in (1, 0)]
        print(scenario.name, *np.round(costs, 2), flush=True)
