"""Rewards that a learner which discounts per step can use."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.errors import InputError, check_number


class Centering:
    """A running estimate g of the cost per unit time, and rewards measured against it."""

    def __init__(self, env: Any, memory: float = 2000, normalize: bool = True) -> None:
        if (scenario := getattr(env.unwrapped, "scenario", None)) is None:
            raise InputError(f"{env} is not an aoi-gym environment, so it cannot be centred")
        self.memory = check_number("memory", memory, 1) * scenario.time_scale
        typical = float(np.mean(scenario.weight * scenario.cycle)) * scenario.time_scale
        self.unit = typical if normalize else 1.0
        self.cost = self.time = 0.0

    @property
    def rate(self) -> float:
        return self.cost / self.time if self.time else 0.0

    def __call__(self, rewards: Any, durations: Any) -> Any:
        cost, time = -rewards, durations
        if isinstance(time, np.ndarray):
            cost, time = float(cost.sum()), float(time.sum())
        kept = math.exp(-time / self.memory)
        self.cost, self.time = kept * self.cost + cost, kept * self.time + time
        return (rewards + self.rate * durations) / self.unit


class CenteredReward(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Replaces the reward by −(cost − g·duration), with g a running estimate of the cost rate.

    Steps differ in length, so a learner that discounts per step minimises the plain reward's cost
    per decision, not per unit time. Centring removes that. Given a vector environment, this
    returns a ``VectorCenteredReward``.

    Args:
        memory: how much simulated time g averages over, in units of ``scenario.time_scale``.
        normalize: also divide by a constant of the scenario that brings rewards near 1.
    """

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorCenteredReward(env, *args, **kwargs)
        return super().__new__(cls)

    def __init__(self, env: gym.Env, memory: float = 2000, normalize: bool = True) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, memory=memory, normalize=normalize)
        super().__init__(env)
        self.centering = Centering(env, memory, normalize)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, self.centering(reward, info["duration"]), terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        return self.env.get_wrapper_attr("action_masks")()


class VectorCenteredReward(gym.vector.VectorWrapper):
    """``CenteredReward`` for a vector environment. All lanes share one estimate."""

    def __init__(
        self, env: gym.vector.VectorEnv, memory: float = 2000, normalize: bool = True
    ) -> None:
        super().__init__(env)
        self.centering = Centering(env, memory, normalize)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        return observations, self.centering(rewards, info["duration"]), terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        return self.unwrapped.action_masks()  # type: ignore[attr-defined]
