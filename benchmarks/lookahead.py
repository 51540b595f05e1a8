"""What ``lookahead`` reaches. Usage: python benchmarks/lookahead.py presets [NAME...], or random [COUNT]

``presets`` gives its cost on three seeds, and its seconds of learning. ``random`` sets it against the exact
optimum of small systems of four families, none of which played a part in choosing its settings.
"""

import sys
import time
from dataclasses import dataclass, replace

import numpy as np
from groups import NO_MASKS, random_field
from gymnasium import spaces

import aoi_gym
from aoi_gym.gallery import Drone, Overlap
from aoi_gym.systems import Age, Count, Mission, Tally
from baselines.policies.constraints.virtual_queues import within_limits
from baselines.policies.lookahead import Lookahead

HARD = "pinwheel", "overlap", "small-drone", "pinwheel-10", "overlap-12", "drone"


def presets(*names):
    for name in names or HARD:
        for seed in range(3):
            began, policy = time.process_time(), Lookahead(name, seed=seed)
            seconds, score = (
                time.process_time() - began,
                aoi_gym.evaluate(within_limits(policy), precision=0.01),
            )
            print(
                f"{name}: {score.cost:.5g} ± {score.ci95[1] - score.cost:.2g} after {seconds:.1f} s",
                flush=True,
            )


@dataclass
class Errand(Mission):
    """Two sources and a battery. It ends with its clock, perhaps with its battery, or by a hazard."""

    weight: list
    success: list
    energy: list  # what each source's attempt takes
    slots: int
    battery: int
    hazard: float  # that an attempt ends the mission
    fine: float  # for ending so
    ends_when_empty: bool
    first_ages: int  # each age begins at any of so many values

    def state(self):
        return {
            "age": Age(2),
            "left": Count(self.battery, start=self.battery),
            "clock": Count(self.slots),
            "lost": Count(1),
            "spent": Tally(),
        }

    def actions(self):
        return spaces.Discrete(3)

    def start(self, state, chance):
        state.age = chance.integers(1, self.first_ages + 1, size=2)

    def action_masks(self, state):
        return [True, state.left >= self.energy[0], state.left >= self.energy[1]]

    def step(self, state, action, chance):
        cost = (self.weight * state.age).sum()
        state.age += 1
        state.clock += 1
        if action:
            state.left -= self.energy[action - 1]
            state.spent += self.energy[action - 1]
            if chance.flip(self.success[action - 1]):
                state.age[action - 1] = 1
            state.lost = chance.flip(self.hazard)
        return cost + self.fine * state.lost, 1

    def is_over(self, state):
        return (
            state.clock == self.slots
            or state.lost == 1
            or (self.ends_when_empty and state.left == 0)
        )


def random_errand(seed):
    """Draw a small mission."""
    rng = np.random.default_rng([seed, 32])
    battery = int(rng.integers(3, 9))
    return Errand(
        weight=rng.uniform(0.5, 4, 2).tolist(),
        success=rng.uniform(0.3, 1, 2).tolist(),
        energy=rng.integers(1, 3, 2).tolist(),
        slots=int(rng.integers(5, 16)),
        battery=battery,
        hazard=float(rng.choice([0, 0.002, 0.05, 0.2])),
        fine=float(rng.choice([0, 20, 300])),
        ends_when_empty=bool(rng.random() < 0.4),
        first_ages=int(rng.integers(1, 4)),
    )


def random_system(seed):
    rng = np.random.default_rng([seed, 34])
    if seed % 4 == 0:
        return Drone(rng.uniform(1, 8, 3), rng.uniform(0.6, 1, 3), rng.uniform(0, 2.5, (3, 2)))
    if seed % 4 == 1:
        overlap = np.maximum(np.eye(5), rng.choice([0, 0, 0.5], (5, 5)))
        deadlines = [{"family": "deadline", "after": int(after)} for after in rng.integers(2, 6, 5)]
        return Overlap(overlap, rng.uniform(1, 3, 5), rng.uniform(0.6, 0.95, 5), deadlines)
    if seed % 4 == 2:
        return random_errand(1000 + seed)
    field = random_field(1000 + seed)
    return replace(field, masks=NO_MASKS, harvest=0.0, budget=np.inf * field.budget)


def above_optimum(seed):
    system = random_system(seed)
    least = aoi_gym.oracle.causal_optimum(system).cost
    return aoi_gym.evaluate(Lookahead(system), precision=0.007).cost / least - 1 if least else 0.0


def random(count=30):
    shares = np.array([above_optimum(seed) for seed in range(int(count))])
    print(f"above the optimum: {np.median(shares):.1%} in the median, {shares.max():.1%} at worst")


if __name__ == "__main__":
    {"presets": presets, "random": random}[sys.argv[1]](*sys.argv[2:])
