"""The policies of update-or-wait: each sends once the age reaches its threshold."""

from typing import Any

import numpy as np

from aoi_gym import InputError, Scenario
from aoi_gym.observations import Features
from aoi_gym.oracle import optimal_threshold
from aoi_gym.scenario import load_built_in
from aoi_gym.scenario.problem import Problem, Trait
from baselines.policies.base import BuiltInPolicy


class ZeroWait(BuiltInPolicy):
    """Sends again as soon as the last packet is delivered."""

    needs = (Trait.WAIT,)

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.max_wait = scenario.rules.default_max_wait(scenario)
        self.threshold = self.choose_threshold()

    @classmethod
    def obstacle(cls, scenario: Problem) -> str:
        if load_built_in(scenario).mean_service.any():
            return ""
        return "without service time, so that it would send for ever at one instant"

    def choose_threshold(self) -> float:
        """Return the age at which the policy sends."""
        return 0.0

    def act(self, seen: Features) -> np.ndarray:
        wait = np.maximum(0, self.threshold - seen.age * self.scenario.time_scale)
        return (2 * wait / self.max_wait - 1).astype(np.float32)

    def check_fit(self, env: Any) -> None:
        """Check the environment, and adopt its ``max_wait``, which gives an action its meaning."""
        super().check_fit(env)
        if env.max_wait < self.threshold:
            raise InputError(f"this policy waits up to {self.threshold:g}; raise max_wait to that")
        self.max_wait = env.max_wait


class StationaryDeterministic(ZeroWait):
    """The paper's π_sd: sends once the age reaches the mean service time."""

    def choose_threshold(self) -> float:
        return float(self.scenario.mean_service[0])


class OptimalWait(ZeroWait):
    """The optimal policy of Sun and others: sends once the age reaches β."""

    keeps_limits = True

    @classmethod
    def obstacle(cls, scenario: Problem) -> str:
        return ""

    def choose_threshold(self) -> float:
        return optimal_threshold(self.scenario)
