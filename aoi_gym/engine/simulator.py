"""A batch of lanes of one scenario."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from aoi_gym.engine import kernels, state
from aoi_gym.engine.sampling import pack
from aoi_gym.engine.upgrade import layout_2_from_1, resume_layout_2
from aoi_gym.errors import InputError, check_integer, check_number
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.marking import MarkingLike, resolve_marking

MAX_HORIZON = 1e15
"""In time scales. No number in an observation can be larger."""
MAX_SIZE = 2**22
"""The most lanes times sources."""
_ARGUMENTS = "scenario", "lanes", "horizon", "marking", "max_wait", "random_start"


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
        self.random_start = bool(random_start)
        self.actions = scenario.rules.action_count(scenario)  # 0 where the action is continuous
        self.observation_size = scenario.layout.size
        self.state = self._allocate()
        self._actions = np.zeros(scenario.channels * lanes)  # channel after channel
        self._step: Any = None
        self.seeded = False

    def _allocate(self) -> state.State:
        scenario, model, count = self.scenario, self.scenario.rules, len(self.scenario)
        parameters = np.zeros(count, state.PARAMETERS)
        parameters["weight"], parameters["cost"] = scenario.weight / count, scenario.cost / count
        parameters["keep_probability"] = self.marking.probability
        parameters["least_gap"] = self.marking.least_gap
        values = {
            "lanes": self.lanes,
            "lowest_action": 0 if self.actions else -1 - 1e-6,
            "highest_action": self.actions - 1 if self.actions else 1 + 1e-6,
            "horizon": self.horizon,
            "max_wait": self.max_wait or math.inf,
            "tie": scenario.resolution,
            "per_scale": 1 / scenario.time_scale,
            "slots": model.slots,
            "marking": self.marking != resolve_marking(None, scenario),
            "at_will": model.at_will,
            "random_start": self.random_start,
        }
        settings = np.zeros(1, state.SETTINGS)
        for name, value in values.items():
            settings[name] = value
        gaps = [source.gap_law for source in scenario.sources]
        laws = pack(gaps + [source.service_law for source in scenario.sources])
        traits = np.array(model.traits(scenario), float, order="C")
        return state.allocate(
            settings, parameters, traits, *laws, model.memory(scenario), self.observation_size
        )

    def _check_horizon(self, horizon: float | None) -> float:
        scenario = self.scenario
        if horizon is None:
            return scenario.round_up(100 * float(scenario.cycle.max()))
        least, most = 100 * scenario.resolution, MAX_HORIZON * scenario.time_scale
        horizon = check_number("horizon", horizon, least, most)
        if scenario.rules.slots and horizon % 1:
            raise InputError(f"horizon must be a whole number of slots, not {horizon}")
        return horizon

    def _check_max_wait(self, max_wait: float | None) -> float | None:
        scenario = self.scenario
        if max_wait is None:
            return scenario.rules.default_max_wait(scenario)
        if scenario.rules.slots:
            raise InputError("a wait in the slotted model lasts one slot; remove max_wait")
        return check_number("max_wait", max_wait, 100 * scenario.resolution)

    @property
    def clocks(self) -> np.ndarray:
        """A view of each lane's simulated time."""
        return self.state.lanes[state.NOW, : self.lanes]

    @property
    def ended(self) -> np.ndarray:
        """A view that is 1 for the lanes that the next step will restart."""
        return self.state.lanes[state.ENDED, : self.lanes]

    def counter(self, which: int) -> np.ndarray:
        """A view of one of ``state.COUNTERS`` in each lane."""
        return self.state.counters[which, : self.lanes]

    def __getstate__(self) -> dict[str, Any]:
        saved = {name: vars(self)[name] for name in (*_ARGUMENTS, "seeded")}
        arrays = {name: getattr(self.state, name) for name in state.LASTING}
        return saved | {"state": arrays, "layout": state.LAYOUT}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        layout, arrays = saved.get("layout", 1), saved["state"]
        if layout > state.LAYOUT:
            raise InputError("a newer aoi-gym pickled this environment; upgrade aoi-gym to load it")
        if layout == 1:
            arrays = layout_2_from_1(arrays)
        if layout <= 2:
            saved["random_start"] = arrays["settings"]["random_start"][0]
        Simulator.__init__(self, *(saved[name] for name in _ARGUMENTS))
        if layout > 2:
            self.state = self.state._replace(**arrays)
        elif saved["seeded"]:
            resume_layout_2(self, arrays)
        self.seeded = saved["seeded"]

    def seed(self, seed: int | Sequence[int | None] | None, mask: np.ndarray | None = None) -> None:
        """Seed all lanes from one number, or each as a single lane would be from its own.

        A lane that the mask leaves out, or whose own seed is None, keeps any stream that it has.
        """

        def keys(seed: int | None, count: int) -> np.ndarray:
            entropy = None if seed is None else check_integer("seed", seed, 0)
            return np.random.SeedSequence(entropy).generate_state(count, np.uint64)

        chosen = np.ones(self.lanes, bool) if mask is None else mask.copy()
        if not isinstance(seed, Sequence | np.ndarray):
            seeds = keys(seed, self.lanes)
        elif len(seed) == self.lanes:
            first_key = cache(lambda seed: keys(seed, 1)[0])
            seeds = np.array([keys(s, 1)[0] if s is None else first_key(s) for s in seed])
            chosen &= [s is not None or not self.seeded for s in seed]
        else:
            raise InputError(f"seed must be one number, or {self.lanes}: one for each lane")
        self.counter(state.SEED).view(np.uint64)[chosen] = seeds[chosen]
        self.counter(state.EPISODE)[chosen] = 0
        self.seeded = True

    def take_seeds(self, other: "Simulator") -> None:
        """Go on with the episodes that another simulator of as many lanes would run next."""
        for which in (state.SEED, state.EPISODE):
            self.counter(which)[:] = other.counter(which)
        self.seeded = other.seeded

    def twin(self, row: int, marking: MarkingLike) -> "Simulator":
        """One lane at the start of the same arrivals as this lane's current episode."""
        twin = Simulator(self.scenario, 1, self.horizon, marking, random_start=self.random_start)
        twin.counter(state.SEED)[0], twin.seeded = self.counter(state.SEED)[row], True
        twin.counter(state.EPISODE)[0] = self.counter(state.EPISODE)[row] - 1
        twin.reset()
        return twin

    def keep_ledger(self, marks: np.ndarray, deadline: float = math.inf) -> None:
        """From the next reset on, record each lane's totals at its row of the (L, K) times."""
        # In slots an age is a whole number, which holds for all of its slot.
        is_whole = self.scenario.rules.slots and deadline < math.inf
        self.state.settings["deadline"] = math.floor(deadline) + 1 if is_whole else deadline
        self.state = self.state._replace(
            marks=np.pad(marks, [(0, 0), (0, 1)], constant_values=np.inf),
            ledger=np.zeros((*marks.shape, len(self.scenario), len(state.ENTRY))),
            totals=state.aligned(state.TALLIED_DELIVERED + 1, *self.state.stamps.shape[1:]),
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
        if not self.actions or self.scenario.rules.slots:  # these models have no idle spells
            return np.zeros(count)
        return np.bincount(self._actions.astype(np.intp), minlength=count)[:count]

    def reset(self, mask: np.ndarray | None = None) -> np.ndarray:
        """Start the next episode in every lane, or in those of the mask."""
        if not self.seeded:
            self.seed(None)
        waiting = 0 if mask is None else self.ended * ~mask  # these restart in their own time
        self.ended[:] = True if mask is None else mask
        observations = self.restart_ended()
        self.ended[:] = waiting
        return observations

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
            self._step = kernels.step_kernel(
                self.scenario.model, self.scenario.rules.dynamics, arguments
            )
        ended = self._step(*arguments)
        if ended == kernels.INVALID:
            raise self.bad_action(actions)
        return observations, results, ended

    def bad_action(self, action: Any) -> InputError:
        wanted = f"an integer from 0 to {self.actions - 1}" if self.actions else "from -1 to 1"
        if (channels := self.scenario.channels) > 1:
            wanted = f"{channels} integers from 0 to {self.actions - 1}, one for each channel,"
        lanes = f" for each of {self.lanes} lanes" if self.lanes > 1 else ""
        with np.printoptions(threshold=8):
            return InputError(f"action must be {wanted}{lanes}, not {action!r}")
