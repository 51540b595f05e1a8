"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym.engine.state import DURATION, EPISODE_COST, REWARD, TRUNCATED
from aoi_gym.envs.base import METADATA, Lanes
from aoi_gym.scenario import ScenarioLike


class AoIVectorEnv(Lanes, VectorEnv):
    """``num_envs`` independent copies of ``AoIEnv`` in one compiled call.

    A lane whose episode has ended restarts on its next step, which ignores the action and has
    reward 0 and duration 0. Under one seed lane 0 is the single environment; under a list of
    seeds each lane is the single environment with its seed.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(self, num_envs: int = 1, scenario: ScenarioLike = "paper", **kwargs: Any) -> None:
        super().__init__(num_envs, scenario, **kwargs)
        self.num_envs = self.simulator.lanes
        self.single_observation_space, self.single_action_space = self._spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observations = self._reset(seed, options)
        super().reset(seed=seed if isinstance(seed, int) else None)
        return observations, {}

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if not self._running:
            raise self._not_running()
        observations, results, ended = self.simulator.step(self._checked(actions))
        if self.recorder:
            self._record(self.recorder)
        never = np.zeros(self.num_envs, bool)
        truncated = results[TRUNCATED] != 0 if ended else never.copy()
        info = {"duration": results[DURATION], "_duration": ~never}
        if ended:
            info["weighted_sum_cost"] = results[EPISODE_COST] * truncated
            info["_weighted_sum_cost"] = truncated.copy()
        return observations, results[REWARD], never, truncated, info

    def restart_ended(self) -> np.ndarray:
        """Restart now, not on the next step, the lanes that have ended. Returns all observations."""
        observations = self.simulator.restart_ended()
        if self.recorder:
            self._record(self.recorder)
        return observations

    def render(self) -> Any:
        """A frame for each lane. The window of ``human`` shows lane 0."""
        if self.render_mode == "human":
            return self._render(0)
        return tuple(self._render(row) for row in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        self._close()

    def action_masks(self) -> np.ndarray:
        """Which actions are useful now in each lane. All are legal."""
        return self._masks()
