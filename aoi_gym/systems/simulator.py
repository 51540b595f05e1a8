"""The simulator of a user-defined system: a batch of its lanes (sub-environments)."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.engine import state
from aoi_gym.engine.batch import Batch
from aoi_gym.engine.kernels import ACT, INVALID
from aoi_gym.engine.record import StepRecord, table_rows
from aoi_gym.errors import InputError, check_integer, check_number
from aoi_gym.systems.runtime import kernels
from aoi_gym.systems.runtime import lanes as memory
from aoi_gym.systems.runtime.accumulators import enter_step, new_totals
from aoi_gym.systems.runtime.forcing import ROW, Forcing
from aoi_gym.systems.runtime.stepper import Stepper
from aoi_gym.systems.scenario import SystemScenario

LAYOUT = 2
"""The format version of a pickle. 2 added what ``start`` adds to the tallies."""
MISSION_STEPS = 1e6
"""The steps after which a mission's episode is truncated if it has no horizon, so that no loop hangs."""
MAX_SIZE = 2**27
"""The most lanes times numbers in a state and its observation."""


class SystemSimulator(Batch[memory.SystemLanes]):
    """Independent lanes of one user-defined system. See ``AoIEnv`` for the arguments.

    No step is cut short: an episode ends with a whole one.
    """

    scenario: SystemScenario

    def __init__(
        self,
        scenario: SystemScenario,
        lanes: int,
        horizon: float | None = None,
        marking: None = None,
        max_wait: None = None,
        random_start: bool = False,
    ) -> None:
        for name, value in (("marking", marking), ("max_wait", max_wait)):
            if value is not None:
                raise InputError(f"{name} belongs to the built-in models; put it in your step")
        self.scenario, self.marking, self.max_wait = scenario, None, None
        width, layout, actions = scenario.columns.size, scenario.layout, scenario.actions
        self.lanes = lanes = check_integer("num_envs", lanes, 1, MAX_SIZE // (width + layout.size))
        self.random_start, self.seeded = bool(random_start), False
        usual = 100.0 * max(10, scenario.declared_ages.size)
        self.horizon: Any = usual if scenario.has_slots else None  # other units of time are unknown
        if scenario.is_mission:
            self.horizon, usual = None, MISSION_STEPS
        if horizon is not None:
            self.horizon = check_number("horizon", horizon, 1e-30)
        slack = 1e-6 * (actions.high - actions.low) if actions.options is None else 0
        self.stepper = Stepper(scenario)
        self.state = memory.SystemLanes(
            self.horizon or math.inf,
            math.inf if self.horizon else usual,
            np.array([actions.low - slack, actions.high + slack], float),
            np.array([layout.columns, layout.options]),
            biases=np.zeros(lanes),
            forcing=np.zeros((0, ROW)),
            rows=np.zeros((lanes, width), np.int64),
            from_start=np.zeros((lanes, scenario.tallies.size)),
            clockwork=np.zeros((len(memory.CLOCKWORK), lanes)),
            counters=np.zeros((len(state.COUNTERS), lanes), np.int64),
        )
        self.totals: Any = None
        self.shapes = scenario.tallies.shapes
        self.plan_records(layout.size, table_rows(self.shapes))
        self.whole_actions, self.action_size = actions.options is not None, actions.size
        self.last_actions = np.zeros((lanes, actions.size))

    def __getstate__(self) -> dict[str, Any]:
        arguments = self.scenario, self.lanes, self.horizon, None, None, self.random_start
        arrays = {name: getattr(self.state, name) for name in memory.LASTING}
        return {"layout": LAYOUT, "arguments": arguments, "state": arrays, "seeded": self.seeded}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.check_format_version(saved["layout"], LAYOUT)
        SystemSimulator.__init__(self, *saved["arguments"])
        if saved["state"]["rows"].shape != self.state.rows.shape:
            raise InputError(f"{self.scenario.model}.state() has changed since this was pickled")
        arrays: Any = {name: np.array(array) for name, array in saved["state"].items()}
        self.state, self.seeded = self.state._replace(**arrays), saved["seeded"]

    @property
    def clocks(self) -> np.ndarray:
        return self.state.clockwork[memory.NOW]

    @property
    def ended(self) -> np.ndarray:
        return self.state.clockwork[memory.ENDED]

    @property
    def episode_costs(self) -> np.ndarray:
        return self.state.clockwork[memory.COST]

    def spaces(self) -> tuple[spaces.Box, spaces.Space]:
        scenario = self.scenario
        own = scenario.actions.space if scenario.agents else scenario.own_space()
        return scenario.layout.space(scenario.columns), own

    def flat_actions(self, actions: Any) -> np.ndarray:
        array = np.asarray(actions).reshape(self.last_actions.shape)
        return array.astype(np.int8) if array.dtype == bool else array

    def ages(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return (L, N) the reported ages, or the ages in the given columns."""
        columns = self.scenario.reported_ages if columns is None else columns
        words = self.state.rows.take(columns, axis=1)
        return np.where(self.scenario.columns["real"][columns], words.view(float), words)

    def snapshot(self) -> np.ndarray:
        """Return (L, 1 + N) the clock and the reported ages."""
        return np.column_stack([self.clocks, self.ages()])

    def details(self, before: np.ndarray | None) -> dict[str, np.ndarray]:
        scenario, ages, clocks = self.scenario, self.ages(), self.clocks[:, None]
        if before is None:
            return {"age": ages, "delivered": np.zeros(ages.shape, bool)}
        behaviour, durations = scenario.pilot.behaviour, clocks - before[:, :1]
        updates = behaviour.updates(before[:, 1:], ages, durations, clocks, scenario.age_ceilings)
        return {"age": ages, "delivered": updates}

    def keep_accumulators(self, checkpoints: np.ndarray, deadline: Any = math.inf) -> None:
        scenario, watched = self.scenario, self.scenario.watched_ages
        deadlines = np.full(watched.size, np.inf)
        deadlines[: len(scenario)] = deadline
        slots, ceilings = scenario.columns["real"][watched] == 0, scenario.ceilings[watched]
        self.totals = new_totals(checkpoints, slots, deadlines, ceilings, scenario.tallies.size)

    def allow_forcing(self) -> Forcing:
        """Count the outcomes of the discrete draws from now on. Return what can also force them."""
        forcing = Forcing(self.lanes)
        self.state = self.state._replace(forcing=forcing.rows)
        return forcing

    @property
    def whole_ages(self) -> np.ndarray:
        return self.scenario.columns["real"][self.scenario.reported_ages] == 0

    @property
    def accumulators(self) -> np.ndarray:
        return self.totals.entries

    def step(self, actions: Any, mode: int = ACT) -> StepRecord:
        self.last_actions[...] = actions
        observations = self.new_observations()
        results = np.zeros(self.table_shape)
        before = self.ages(self.scenario.watched_ages) if self.totals else None
        ended = memory.step_lanes(
            self.stepper.args, self.state, self.last_actions, observations, results, mode
        )
        if ended == INVALID:
            raise self.bad_action(actions)
        if ended < 0:
            failed = kernels.START if ended == memory.FAULTY_START else kernels.STEP
            raise self.stepper.fault(failed)
        if self.totals and mode == ACT:
            after = self.ages(self.scenario.watched_ages)
            enter_step(self.totals, self.counter(state.CHECKPOINTS_PASSED), before, after, results)
        return StepRecord(observations, results, ended, self.shapes)

    @property
    def wanted_action(self) -> str:
        return f"in {self.scenario.actions.space}"
