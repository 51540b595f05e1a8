"""What the single and the vector environment share."""

import dataclasses
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded

from aoi_gym.engine.batch import Batch
from aoi_gym.envs import rendering
from aoi_gym.envs.kinds import recorder_for, simulator_for
from aoi_gym.envs.recording import Memory
from aoi_gym.errors import InputError, unknown
from aoi_gym.scenario import Marking, ScenarioLike, load_scenario
from aoi_gym.scenario.files import as_argument
from aoi_gym.scenario.marking import MarkingLike
from aoi_gym.scenario.problem import Problem

METADATA: dict[str, Any] = {"render_modes": ["rgb_array", "ansi", "human"], "render_fps": 10}


def _plain(value: Any) -> Any:
    """Convert an argument to data that JSON can hold."""
    if isinstance(value, Marking):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, np.ndarray | np.generic | range):
        return np.asarray(value).tolist()
    return value


def _read_only(name: str) -> Any:
    def refuse(self: "Lanes", _value: Any) -> None:
        fix = "make a new one"
        if name in ("scenario", "horizon"):
            fix = f'use reset(options={{"{name}": ...}})'
        raise InputError(f"an environment's {name} cannot be assigned; {fix}")

    return property(lambda self: getattr(self.simulator, name), refuse)


def checked_generator(rng: Any) -> np.random.Generator:
    """Return a generator that is seeded by a draw from the one that a user assigns as ``np_random``."""
    if not isinstance(rng, np.random.Generator | np.random.RandomState):
        raise InputError(
            f"np_random must be a generator, as from np.random.default_rng(0), not {rng!r:.60}"
        )
    return np.random.default_rng(int.from_bytes(rng.bytes(16)))


class PlainSpec:
    """Keeps plain data in an environment's ``spec``, so that its JSON can rebuild the environment."""

    @property
    def spec(self) -> Any:
        return vars(self).get("spec")

    @spec.setter
    def spec(self, spec: Any) -> None:
        if spec is not None:
            kwargs = {key: _plain(value) for key, value in spec.kwargs.items()}
            if "scenario" in kwargs:
                kwargs["scenario"] = as_argument(spec.kwargs["scenario"])
            if isinstance(kwargs.get("scenarios"), list | tuple):
                kwargs["scenarios"] = list(map(as_argument, kwargs["scenarios"]))
            spec = dataclasses.replace(spec, kwargs=kwargs)
        vars(self)["spec"] = spec


class Lanes(PlainSpec):
    """The base of both environments: a simulator of some lanes (sub-environments), and its recorder.

    See ``AoIEnv`` for the arguments.
    """

    scenario: Problem = _read_only("scenario")
    horizon: float | None = _read_only("horizon")
    marking: Marking | None = _read_only("marking")
    max_wait: float | None = _read_only("max_wait")
    # Environments from earlier versions are unpickled without these.
    full_info = False
    scenarios: Any = None
    _given: Mapping[str, Any] | None = None

    def __init__(
        self,
        lanes: int,
        scenario: ScenarioLike = "paper",
        *,
        horizon: float | None = None,
        marking: MarkingLike = None,
        max_wait: float | None = None,
        random_start: bool = False,
        full_info: bool = False,
        render_mode: str | None = None,
        model: str | None = None,
    ) -> None:
        scenario = load_scenario(scenario)
        if model not in (None, scenario.model):
            raise InputError(
                f"scenario {scenario.name!r} is {scenario.model}, not {model}; "
                f"use {scenario.env_id}, or change the scenario's model"
            )
        if render_mode not in (None, *METADATA["render_modes"]):
            raise unknown("render_mode", render_mode, METADATA["render_modes"])
        self.render_mode, self.full_info = render_mode, bool(full_info)
        self._given = {"horizon": horizon, "marking": marking, "max_wait": max_wait}
        self.simulator: Batch = simulator_for(
            scenario, lanes, **self._given, random_start=random_start
        )
        self.recorder = recorder_for(self.simulator) if render_mode else None
        self._running = False

    @property
    def np_random(self) -> np.random.Generator:
        """Assign a generator to draw the whole future from it, even in mid-episode."""
        return super().np_random  # type: ignore[misc]

    @np_random.setter
    def np_random(self, rng: np.random.Generator) -> None:
        (self.recorder or self.simulator).redraw(checked_generator(rng))
        self._np_random: Any = rng
        self._np_random_seed: int | None = -1  # Gymnasium's value for an unknown seed

    def _check_same_spaces(self, scenario: Problem) -> None:
        if scenario.outline != self.scenario.outline:
            raise InputError(
                f"scenario {scenario.name!r} has other spaces than {self.scenario.name!r}; give one "
                "with the same model, number of sources, channels and fields, or make a new environment"
            )

    def _change(self, options: Mapping[str, Any]) -> None:
        """Go on with another scenario or horizon, and the same seeds."""
        for key in options.keys() - {"scenario", "horizon"}:
            raise unknown("reset option", key, ["scenario", "horizon"])
        old, scenario = self.simulator, load_scenario(options.get("scenario", self.scenario))
        self._check_same_spaces(scenario)
        current = {key: getattr(old, key) for key in ("horizon", "marking", "max_wait")}
        given = dict(self._given or current)
        given["horizon"] = options.get("horizon", given["horizon"])
        self.simulator = simulator_for(scenario, old.lanes, **given, random_start=old.random_start)
        self.simulator.take_seeds(old)
        self._given = given
        if self.recorder:
            self.recorder.simulator = self.simulator
        if self.spec and self.scenarios is None:
            self.spec = dataclasses.replace(self.spec, kwargs=self.spec.kwargs | dict(options))

    def _reset(self, seed: Any, options: Mapping[str, Any] | None, mask: Any = None) -> np.ndarray:
        """Begin new episodes: in all lanes, or in those of the mask."""
        if options:
            self._change(options)
        if seed is not None:
            self.simulator.seed(seed, mask)
        self._running = True
        observations = self.simulator.reset(mask)
        if self.recorder:
            if mask is None:
                self.recorder.clear()
            self._record(self.recorder)
        return observations

    def costs_so_far(self) -> np.ndarray:
        """Return each lane's cost so far in its episode: per unit time or, for a mission, in total."""
        clocks = self.simulator.clocks
        divisors = 1 if self.scenario.is_mission else np.where(clocks > 0, clocks, 1)
        return self.simulator.episode_costs / divisors

    def _full_info(
        self, durations: Any = 0, before: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """Return all lanes' full info: for a step from the snapshot ``before``, or else for a reset."""
        return {
            "duration": np.zeros(self.simulator.lanes) + durations,
            "weighted_sum_cost": self.costs_so_far(),
            **self.simulator.details(before),
        }

    def _first_info(self) -> dict[str, np.ndarray]:
        """Return all lanes' info for a reset. Its quantities are 0, so that every info has them."""
        lanes, shapes = self.simulator.lanes, self.simulator.shapes
        zeros = {name: np.zeros((lanes, *shape)) for name, shape in shapes.items()}
        return self._full_info() | zeros if self.full_info else zeros

    def _record(self, recorder: Memory) -> None:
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

    def masks_for(self, observation: np.ndarray) -> np.ndarray:
        """Return the action masks for any observation of this environment, or a batch."""
        return self.scenario.action_masks(observation)

    def _masks(self) -> np.ndarray:
        if not self.simulator.whole_actions:
            raise InputError(
                f"{self.scenario.model} has a continuous action, and so no masks; use plain PPO"
            )
        if not self.simulator.has_begun:
            raise self._not_running()
        return self.masks_for(self.simulator.observe())
