"""A batch of lanes of one scenario."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from aoi_gym.engine import kernels, observation, state
from aoi_gym.engine.arrivals import fill_draws
from aoi_gym.engine.sampling import pack
from aoi_gym.engine.upgrade import upgrade_state
from aoi_gym.errors import InputError, check_integer, check_number
from aoi_gym.scenario import Law, Scenario, ScenarioLike, load_scenario
from aoi_gym.scenario.marking import MarkingLike, resolve_marking

MAX_HORIZON = 1e15
"""In time scales. No number in an observation can be larger."""
MAX_SIZE = 2**22
"""The most lanes times sources."""

_MODELS = {
    "nonpreemptive": (kernels.NONPREEMPTIVE, observation.PLAIN),
    "preemptive": (kernels.PREEMPTIVE, observation.PREEMPTIVE),
    "slotted": (kernels.SLOTTED, observation.SLOTTED),
    "update-or-wait": (kernels.UPDATE_OR_WAIT, observation.PLAIN),
}


def sample(law: Law, size: int, seed: int | Sequence[int]) -> np.ndarray:
    """Independent draws from a law, by the engine's own samplers."""
    out = np.empty(size)
    fill_draws(*pack([law]), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0], out)
    return out


def default_max_wait(scenario: Scenario) -> Any:
    """In update-or-wait, twice the most that the optimal threshold can be. Otherwise None."""
    if scenario.model != "update-or-wait":
        return None
    (source,) = scenario.sources
    return 2 * math.sqrt(source.service_law.second_moment + 2 * source.cost / source.weight)


class Simulator:
    """Independent lanes of one scenario, stepped together. See ``AoIEnv`` for the arguments."""

    def __init__(
        self,
        scenario: ScenarioLike,
        lanes: int,
        horizon: float | None = None,
        marking: MarkingLike = None,
        max_wait: float | None = None,
        random_start: bool = False,
    ) -> None:
        self.scenario = scenario = load_scenario(scenario)
        count = len(scenario)
        self.lanes = check_integer("num_envs", lanes, 1, MAX_SIZE // count)
        self.marking = resolve_marking(marking, scenario)
        self.horizon = self._check_horizon(horizon)
        self.max_wait = self._check_max_wait(max_wait)
        model, layout = _MODELS[scenario.model]
        self.observation_size = observation.observation_size(layout, count)
        self.actions = {kernels.PREEMPTIVE: 2 * count + 2, kernels.UPDATE_OR_WAIT: 0}.get(
            model, count + 1
        )  # 0 where the action is continuous

        parameters = np.zeros(count, state.PARAMETERS)
        parameters["weight"], parameters["cost"] = scenario.weight / count, scenario.cost / count
        parameters["keep_probability"] = self.marking.probability
        parameters["least_gap"] = self.marking.least_gap
        parameters["success"] = [source.success_probability or 1 for source in scenario.sources]
        values = {
            "lowest_action": 0 if self.actions else -1 - 1e-6,
            "highest_action": self.actions - 1 if self.actions else 1 + 1e-6,
            "horizon": self.horizon,
            "max_wait": self.max_wait or math.inf,
            "tie": scenario.resolution,
            "per_scale": 1 / scenario.time_scale,
            "total_weight": parameters["weight"].sum(),
            "slots": model == kernels.SLOTTED,
            "marking": self.marking != resolve_marking(None, scenario),
            "at_will": model == kernels.UPDATE_OR_WAIT,
            "random_start": bool(random_start),
        }
        settings = np.zeros(1, state.SETTINGS)
        for name, value in values.items():
            settings[name] = value
        laws = [source.gap_law for source in scenario.sources]
        laws += [source.service_law for source in scenario.sources]
        self.state = state.allocate(settings, parameters, *pack(laws), lanes)
        self._actions = np.zeros(lanes)
        self._model = model
        self._step: Any = None
        self.seeded = False

    def _check_horizon(self, horizon: float | None) -> float:
        scenario = self.scenario
        if horizon is None:
            return scenario.round_up(100 * float(scenario.cycle.max()))
        least, most = 100 * scenario.resolution, MAX_HORIZON * scenario.time_scale
        horizon = check_number("horizon", horizon, least, most)
        if scenario.model == "slotted" and horizon % 1:
            raise InputError(f"horizon must be a whole number of slots, not {horizon}")
        return horizon

    def _check_max_wait(self, max_wait: float | None) -> float | None:
        scenario = self.scenario
        if max_wait is None:
            return default_max_wait(scenario)
        if scenario.model == "slotted":
            raise InputError("a wait in the slotted model lasts one slot; remove max_wait")
        return check_number("max_wait", max_wait, 100 * scenario.resolution)

    @property
    def clocks(self) -> np.ndarray:
        """A view of each lane's simulated time."""
        return self.state.lanes[state.NOW, : self.lanes]

    def counter(self, which: int) -> np.ndarray:
        """A view of one of ``state.COUNTERS`` in each lane."""
        return self.state.counters[which, : self.lanes]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step": None, "state": self.state._asdict(), "layout": state.LAYOUT}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        layout = saved.pop("layout", 1)
        if layout > state.LAYOUT:
            raise InputError("a newer aoi-gym pickled this environment; upgrade aoi-gym to load it")
        vars(self).update(saved)
        self.state = upgrade_state(saved["state"]) if layout == 1 else state.State(**saved["state"])

    def seed(self, seed: int | Sequence[int | None] | None) -> None:
        """Seed all lanes from one number, or each as a single lane would be from its own."""

        def keys(seed: int | None, count: int) -> np.ndarray:
            entropy = None if seed is None else check_integer("seed", seed, 0)
            return np.random.SeedSequence(entropy).generate_state(count, np.uint64)

        seeds = self.counter(state.SEED).view(np.uint64)
        if not isinstance(seed, Sequence | np.ndarray):
            seeds[:] = keys(seed, self.lanes)
        elif len(seed) == self.lanes:
            first_key = cache(lambda seed: keys(seed, 1)[0])
            seeds[:] = [keys(s, 1)[0] if s is None else first_key(s) for s in seed]
        else:
            raise InputError(f"seed must be one number, or {self.lanes}: one for each lane")
        self.counter(state.EPISODE)[:] = 0
        self.seeded = True

    def twin(self, row: int, marking: MarkingLike) -> "Simulator":
        """One lane at the start of the same arrivals as this lane's current episode."""
        random_start = bool(self.state.settings["random_start"][0])
        twin = Simulator(self.scenario, 1, self.horizon, marking, random_start=random_start)
        twin.counter(state.SEED)[0], twin.seeded = self.counter(state.SEED)[row], True
        twin.counter(state.EPISODE)[0] = self.counter(state.EPISODE)[row] - 1
        twin.reset()
        return twin

    def keep_ledger(self, marks: np.ndarray) -> None:
        """From the next reset on, record each lane's totals at its row of the (L, K) times."""
        self.state = self.state._replace(
            marks=np.pad(marks, [(0, 0), (0, 1)], constant_values=np.inf),
            ledger=np.zeros((*marks.shape, len(self.scenario), 3)),
        )

    def open_with(self, openings: np.ndarray) -> None:
        """From the next reset on, begin with every source somewhere within a gap.

        For each source and lane, the (N, L, 2) array gives the time since its last packet, and
        then the length of that gap or, for a replay, the point of its period.
        """
        self.state = self.state._replace(openings=openings)

    def times_named(self) -> np.ndarray:
        """In how many lanes the last step named each source, to send or to idle."""
        count = len(self.scenario)
        return np.bincount(self._actions.astype(np.intp), minlength=count)[:count]

    def reset(self) -> np.ndarray:
        """Start the next episode in every lane."""
        if not self.seeded:
            self.seed(None)
        self.clocks[:] = self.horizon
        return self.restart_ended()

    def restart_ended(self) -> np.ndarray:
        """Start the next episode in the lanes that have ended. Returns all observations."""
        return self.step(0, kernels.RESTART)[0]

    def observe(self) -> np.ndarray:
        return self.step(0, kernels.OBSERVE)[0]

    def step(self, actions: Any, mode: int = kernels.ACT) -> tuple[np.ndarray, np.ndarray, int]:
        """Run ``kernels.step``. Returns new arrays of observations and results, and lanes ended."""
        self._actions[:] = actions
        observations = np.empty((self.lanes, self.observation_size), np.float32)
        results = np.empty((len(state.RESULTS), self.lanes))
        arguments = self.state, self._actions, observations, results, mode
        if self._step is None:
            self._step = kernels.step_kernel(self._model, tuple(map(numba.typeof, arguments)))
        ended = self._step(*arguments)
        if ended == kernels.INVALID:
            raise self.bad_action(actions)
        return observations, results, ended

    def bad_action(self, action: Any) -> InputError:
        wanted = f"an integer from 0 to {self.actions - 1}" if self.actions else "from -1 to 1"
        lanes = f" for each of {self.lanes} lanes" if self.lanes > 1 else ""
        with np.printoptions(threshold=8):
            return InputError(f"action must be {wanted}{lanes}, not {action!r}")
