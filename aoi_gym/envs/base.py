"""What the single and the vector environment share."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from aoi_gym.engine.simulator import MAX_HORIZON, Simulator
from aoi_gym.envs import rendering
from aoi_gym.envs.recording import Recorder
from aoi_gym.errors import InputError, unknown
from aoi_gym.models import action_masks
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.marking import MarkingLike

METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "ansi", "human"], "render_fps": 10}


class Lanes:
    """A simulator with spaces. See ``AoIEnv`` for the arguments."""

    def __init__(
        self,
        lanes: int,
        scenario: ScenarioLike = "paper",
        *,
        horizon: float | None = None,
        marking: MarkingLike = None,
        max_wait: float | None = None,
        random_start: bool = False,
        render_mode: str | None = None,
        model: str | None = None,
    ) -> None:
        self.scenario = scenario = load_scenario(scenario)
        if model not in (None, scenario.model):
            raise InputError(
                f"scenario {scenario.name!r} is {scenario.model}, not {model}; "
                f"use {scenario.rules.env_id}, or change the scenario's model"
            )
        if render_mode not in (None, *METADATA["render_modes"]):
            raise unknown("render_mode", render_mode, METADATA["render_modes"])
        self.render_mode = render_mode
        self.simulator = simulator = Simulator(
            scenario, lanes, horizon, marking, max_wait, random_start
        )
        self.horizon, self.marking = simulator.horizon, simulator.marking
        self.max_wait = simulator.max_wait
        self.recorder = Recorder(simulator) if render_mode else None
        self._running = False

    def _spaces(self) -> tuple[spaces.Box, spaces.Space]:
        """One lane's observation and action spaces."""
        size, actions = self.simulator.observation_size, self.simulator.actions
        observations = spaces.Box(0, 2 * MAX_HORIZON, (size,), np.float32)
        return observations, spaces.Discrete(actions) if actions else spaces.Box(-1, 1, (1,))

    def _reset(self, seed: Any, options: dict[str, Any] | None) -> np.ndarray:
        if options:
            raise InputError(f"reset takes no options, not {options!r}; pass settings to make()")
        if seed is not None:
            self.simulator.seed(seed)
        self._running = True
        observations = self.simulator.reset()
        if self.recorder:
            self.recorder.clear()
            self._record(self.recorder)
        return observations

    def _record(self, recorder: Recorder) -> None:
        recorder.record()
        if self.render_mode == "human":
            self._render(0)

    def _render(self, row: int) -> Any:
        if not (self.recorder and self.render_mode):
            raise InputError('nothing was recorded; pass render_mode="rgb_array" to make()')
        if not self.recorder.steps:
            raise self._not_running()
        return rendering.render(self.recorder, row, self.render_mode, METADATA["render_fps"])

    def _close(self) -> None:
        if self.recorder and self.render_mode == "human":
            rendering.close_window(self.recorder)

    def _not_running(self) -> ResetNeeded:
        return ResetNeeded("no episode is under way; call reset() first")

    def _checked(self, actions: Any) -> np.ndarray:
        """The actions as one number for each lane. The kernel checks their range."""
        simulator = self.simulator
        try:
            array = np.asarray(actions).reshape(simulator.lanes)
        except (ValueError, TypeError):
            raise simulator.bad_action(actions) from None
        kind = array.dtype.kind
        if kind not in "iu" and (
            kind != "f" or (simulator.actions and np.any(array != array.round()))
        ):
            raise simulator.bad_action(actions)
        return array

    def _masks(self) -> np.ndarray:
        if not self.simulator.actions:
            raise InputError(
                f"{self.scenario.model} has a continuous action, and so no masks; use plain PPO"
            )
        if not self.simulator.seeded:
            raise self._not_running()
        return action_masks(self.simulator.observe(), self.scenario)
