"""Stable-Baselines3's ``VecEnv`` over the native vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.envs.wrappers import Centering
from aoi_gym.errors import InputError
from aoi_gym.scenario import ScenarioLike


class AoIVecEnv(VecEnv):
    """Many lanes in one compiled call, with the masks that ``MaskablePPO`` asks for.

    Args:
        centered: give the reward of ``CenteredReward``, which learning needs, not the plain one.
        kwargs: those of ``aoi_gym.make``.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        num_envs: int = 128,
        *,
        centered: bool = True,
        **kwargs: Any,
    ) -> None:
        self.env = env = AoIVectorEnv(num_envs, scenario, **({"random_start": True} | kwargs))
        self.centering = Centering(env) if centered else None
        super().__init__(num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        # SB3 gives lane i the seed s + i, which would make runs s and s + 1 share lanes.
        observations, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, ended, info = self.env.step(self._actions)
        if self.centering:
            rewards = self.centering(rewards, info["duration"])
        infos = [{"duration": duration} for duration in info["duration"].tolist()]
        if ended.any():
            for lane in np.flatnonzero(ended):
                infos[lane]["terminal_observation"] = observations[lane].copy()
                infos[lane]["TimeLimit.truncated"] = True
                infos[lane]["weighted_sum_cost"] = info["weighted_sum_cost"][lane].item()
            observations = self.env.restart_ended()
        return observations, rewards.astype(np.float32), ended, infos

    def action_masks(self) -> np.ndarray:
        return self.env.action_masks()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.env, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"{attr_name} cannot be set on compiled lanes; make a new environment")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        results = getattr(self.env, method_name)(*args, **kwargs)
        by_lane = method_name in ("action_masks", "render")
        return [results[lane] if by_lane else results for lane in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def close(self) -> None:
        self.env.close()
