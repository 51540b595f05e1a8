"""An episode ends at its horizon, however the sum of its durations was rounded."""

from dataclasses import dataclass

import pytest
from gymnasium import spaces
from helpers import clockwork

import aoi_gym
from aoi_gym.engine.state import DRAWN
from aoi_gym.systems import Age


@dataclass
class Metronome(aoi_gym.System):
    beat: float

    def state(self):
        return {"age": Age(slots=False)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        state.age = 0.0 if action == 1 else state.age + self.beat
        return 1.0, self.beat


def steps_left(env):
    return next(count for count in range(1, 100) if env.step(0)[3])


def clock_after(steps, beat):
    now = 0.0
    for _ in range(steps):
        now += beat
    return now


@pytest.mark.parametrize(
    ("beat", "horizon", "steps"),
    [(0.1, 0.8, 8), (0.7, 2.1, 3), (0.1, 0.800001, 9), (1e-9, 3e-8, 30)],
)
def test_a_system_ends_with_the_step_that_reaches_the_horizon(beat, horizon, steps):
    env = aoi_gym.make(Metronome(beat), horizon=horizon)
    env.reset(seed=0)
    assert steps_left(env) == steps


@pytest.mark.parametrize(("beat", "horizon"), [(0.1, 4e5), (0.3, 1.2e6), (0.7, 2.8e6)])
@pytest.mark.parametrize("is_built_in", [False, True])
def test_rounding_over_millions_of_steps_adds_none(beat, horizon, is_built_in):
    problem = clockwork((1, 0, 1e3, beat)) if is_built_in else Metronome(beat)
    env = aoi_gym.make(problem, horizon=horizon)
    env.reset(seed=0)
    simulator, taken = env.unwrapped.simulator, 4_000_000 - 5
    simulator.clocks[0], simulator.counter(DRAWN)[0] = clock_after(taken, beat), taken
    assert steps_left(env) == 5
