"""Adapters for multi-agent systems, in which each agent's policy gets only its own observation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.envs.wrappers import of_steps
from aoi_gym.errors import InputError
from aoi_gym.scenario.problem import Problem


def seating(policy: Any, scenario: Problem, central: bool | None) -> tuple[list[Any], bool]:
    """Return the list of policies, and whether they act for single agents rather than centrally.

    Policies for single agents are either one that all share, or one for each agent.
    """
    if not scenario.agents:
        return [policy], False
    if isinstance(policy, Mapping):
        if set(policy) != set(scenario.policy_view.agent_names):
            first, last = scenario.policy_view.agent_names[0], scenario.policy_view.agent_names[-1]
            raise InputError(f"a dict of policies needs one for each agent, from {first} to {last}")
        policy = [policy[name] for name in scenario.policy_view.agent_names]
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
        view: Any = env.scenario.policy_view  # an ``AgentView``
        self.env, self.scenario, self.horizon = env, env.scenario, env.horizon
        self.single_observation_space, self.single_action_space = view.spaces()
        self.num_envs, self.masks_for = env.num_envs * env.scenario.agents, view.masks_in

    def reset(self, seed: int | None) -> tuple[np.ndarray, dict[str, Any]]:
        """Start a new episode in every lane, and return each agent's observation."""
        return self.scenario.policy_view.split(self.env.reset(seed=seed)[0]), {}

    def step(self, actions: Any) -> tuple:
        """Step every lane. Observations, rewards and durations are by agent; the rest stays by lane."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        agents = self.scenario.agents
        durations = np.repeat(of_steps(info, "duration", (self.env.num_envs,)), agents)
        seen, rewards = self.scenario.policy_view.split(observations), np.repeat(rewards, agents)
        return seen, rewards, terminated, truncated, info | {"duration": durations}
