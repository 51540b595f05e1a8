"""The single environment: a batch of one lane."""

from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.engine.state import DURATION, EPISODE_COST, REWARD
from aoi_gym.envs.base import METADATA, Lanes
from aoi_gym.scenario import ScenarioLike

_INTEGERS = {int, np.int64, np.int32}


class AoIEnv(Lanes, gym.Env):
    """N sources share a channel. One step is one decision, and time jumps from event to event.

    ## Action Space

    - `AoI/Scheduling-v0`, `Discrete(N + 1)`: i sends source i's fresh packet, or with none idles
      for one of its service times; N waits for the next kept packet.
    - `AoI/Preemptive-v0`, `Discrete(2N + 2)`: i as above, suspending what is on the channel;
      N carries on; N + 1 + i resumes i's suspended packet; 2N + 1 suspends and waits.
    - `AoI/Slotted-v0`, `Discrete(N + 1)`: i attempts source i's packet; N leaves the slot empty.
    - `AoI/UpdateOrWait-v0`, `Box(-1, 1, (1,))`: a wait from 0 to `max_wait` before the next packet.

    ## Observation Space

    A flat float32 `Box` in units of `scenario.time_scale`. Read it with `aoi_gym.features`.

    ## Rewards

    Minus the step's cost: −(Σ ρ ∫ age dt + c if a transmission began)/N.
    `info["duration"]` is the step's length.

    ## Episode End

    Truncated exactly at `horizon`, and never terminated. The last `info` has `weighted_sum_cost`.

    ## Arguments

    - `scenario`: a preset's name, a file, a dict or a `Scenario`.
    - `horizon`: an episode's simulated time. The default is 100 cycles of the slowest source.
    - `marking`: a `Marking`, by which sources discard packets. By default all are kept.
    - `max_wait`: the longest wait before the next decision, in simulated time.
    - `random_start`: begin each episode at a random point of a replayed log, not at its start.
    - `render_mode`: `rgb_array`, `ansi` or `human`.
    """

    metadata = METADATA

    def __init__(self, scenario: ScenarioLike = "paper", **kwargs: Any) -> None:
        super().__init__(1, scenario, **kwargs)
        self.observation_space, self.action_space = self._spaces()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation = self._reset(seed, options)[0]
        super().reset(seed=None if seed is None else int(seed))
        return observation, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise self._not_running()
        if type(action) not in _INTEGERS:
            action = self._checked(action).item()
        observations, results, ended = self.simulator.step(action)
        if self.recorder:
            self._record(self.recorder)
        info = {"duration": results.item(DURATION)}
        if ended:
            info["weighted_sum_cost"] = results.item(EPISODE_COST)
            self._running = False
        return observations[0], results.item(REWARD), False, ended > 0, info

    def render(self) -> Any:
        return self._render(0)

    def close(self) -> None:
        self._close()

    def action_masks(self) -> np.ndarray:
        """Which actions are useful now. All are legal."""
        return self._masks()[0]
