"""Holding a learner's policy to the limits, in the same way whoever wrote the learner."""

from typing import Any

import numpy as np

from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.driver import Driver, owner_of
from aoi_gym.scoring.setting import setting_of
from baselines.policies.base import Policy
from baselines.policies.constraints.virtual_queues import ConstrainedPolicy, within_limits


class _Adopted(Policy):
    """Any policy that ``evaluate`` takes, behind its wrappers. It is told nothing of the limits."""

    knows_model = False

    def __init__(self, policy: Any, scenario: Problem) -> None:
        self.policy, self.setting = policy, setting_of(policy, scenario)
        super().__init__(scenario)
        self.marking = self.setting.marking  # type: ignore[assignment]

    def _without_queues(self) -> Any:
        return self.policy

    def reseed(self, seed: int) -> None:
        super().reseed(seed)
        if hasattr(self.policy, "reseed"):
            self.policy.reseed(seed)

    def check_fit(self, env: Any) -> None:
        self.driver = Driver(self.policy, env, self.setting.wrappers, 0)

    def predict(
        self,
        observation: np.ndarray,
        state: Any = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = True,
    ) -> tuple[np.ndarray, Any]:
        return self.driver.answer(observation, episode_start), None


def regulated(policy: Any, scenario: Problem) -> Any:
    """Return the policy in a form that ``evaluate`` holds to the limits if it clearly breaks one."""
    if not scenario.tallies.limits or scenario.agents or isinstance(policy, ConstrainedPolicy):
        return policy
    return within_limits(_Adopted(owner_of(policy), scenario))
