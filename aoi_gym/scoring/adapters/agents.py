"""Scoring agents, each of which is given only what it sees."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.envs.wrappers import of_steps
from aoi_gym.errors import InputError
from aoi_gym.scenario.problem import Problem
from aoi_gym.systems.scenario import SystemScenario


def seating(policy: Any, scenario: Problem, central: bool | None) -> tuple[list[Any], bool]:
    """The policies, and whether they act for single agents. Then there is one for all, or one each."""
    if not (isinstance(scenario, SystemScenario) and scenario.agents):
        return [policy], False
    if isinstance(policy, Mapping):
        if set(policy) != set(scenario.agent_names):
            first, last = scenario.agent_names[0], scenario.agent_names[-1]
            raise InputError(f"a dict of policies needs one for each agent, from {first} to {last}")
        policy = [policy[name] for name in scenario.agent_names]
    if isinstance(policy, list | tuple):
        if len(policy) != scenario.agents:
            raise InputError(f"give one policy, or {scenario.agents}: one for each agent")
        return list(policy), True
    if central is None:
        has_joint_actions = getattr(policy, "action_space", None) == scenario.actions.space
        central = getattr(policy, "central", has_joint_actions)
    return [policy], not central


class AgentsAsLanes:
    """A vector environment in which each agent of each lane appears as a lane of its own."""

    def __init__(self, env: AoIVectorEnv) -> None:
        assert isinstance(env.scenario, SystemScenario)
        self.env, self.scenario, self.horizon = env, env.scenario, env.horizon
        self.single_observation_space, self.single_action_space = env.scenario.agent_spaces()
        self.num_envs, self.masks_for = env.num_envs * env.scenario.agents, env.scenario.agent_masks

    def reset(self, seed: int | None) -> tuple[np.ndarray, dict[str, Any]]:
        return self.scenario.by_policy(self.env.reset(seed=seed)[0]), {}

    def step(self, actions: Any) -> tuple:
        """The endings and the tallies are given by lane, and not by agent."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        rewards = np.repeat(rewards, self.scenario.agents)
        durations = np.repeat(
            of_steps(info, "duration", (self.env.num_envs,)), self.scenario.agents
        )
        return (
            self.scenario.by_policy(observations),
            rewards,
            terminated,
            truncated,
            info | {"duration": durations},
        )
