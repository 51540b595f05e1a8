"""The simulator of a user-defined system: a batch of its lanes (sub-environments)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym._jit.structs import Packed
from aoi_gym.engine import state
from aoi_gym.engine.batch import Batch, lane_keys
from aoi_gym.engine.kernels import ACT, INVALID, RESTART
from aoi_gym.engine.record import StepRecord, table_rows
from aoi_gym.errors import InputError, check_integer, check_number
from aoi_gym.systems.runtime import kernels
from aoi_gym.systems.runtime import lanes as memory
from aoi_gym.systems.runtime.accumulators import new_totals, no_totals
from aoi_gym.systems.runtime.decisions import CompiledPolicy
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
    runs_policies = True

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
        self.stepper = Stepper(scenario)
        self.state = memory.SystemLanes(
            self.horizon or math.inf,
            math.inf if self.horizon else usual,
            actions.accepted,
            np.array([layout.columns, layout.options]),
            biases=np.zeros(lanes),
            forcing=np.zeros((0, ROW)),
            rows=np.zeros((lanes, width), np.int64),
            from_start=np.zeros((lanes, scenario.tallies.size)),
            clockwork=np.zeros((len(memory.CLOCKWORK), lanes)),
            counters=np.zeros((len(state.COUNTERS), lanes), np.int64),
        )
        self.scoring = memory.new_scoring(lanes)
        self._score_with()
        self.shapes = scenario.tallies.shapes
        self.plan_records(layout.size, table_rows(self.shapes))
        self.whole_actions, self.action_size = actions.options is not None, actions.size
        self.last_actions = np.zeros((lanes, actions.size))

    def _score_with(self, **parts: Any) -> None:
        self.scoring = self.scoring._replace(**parts)
        self._packed = Packed(self.scoring)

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
        layout = scenario.columns, scenario.ceilings, watched, deadlines, scenario.tallies.size
        self._score_with(totals=new_totals(checkpoints, *layout))
        self.counter(state.CHECKPOINTS_PASSED)[:] = 0

    def drop_accumulators(self) -> None:
        """Record no totals from now on."""
        self._score_with(totals=no_totals())

    @property
    def totals(self) -> Any:
        """The accumulators' ``RunTotals``."""
        return self.scoring.totals

    def restart_blocks(self, seeds: Sequence[int]) -> None:
        """Start an episode in equal blocks of lanes, each as a simulator of its size would from its seed."""
        keys = [lane_keys(seed, self.lanes // len(seeds)) for seed in seeds]
        self.counter(state.SEED).view(np.uint64)[:] = np.concatenate(keys)
        self.counter(state.EPISODE)[:], self.ended[:], self.seeded = 0, True, True
        self._run(np.empty((0, 0), np.float32), RESTART)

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
        record = self._run(self.new_observations(), mode)
        if record.ended == INVALID:
            raise self.bad_action(actions)
        return record

    def run(self, decider: CompiledPolicy, steps: int, checkpoint: int = 2**62) -> StepRecord:
        """Take up to so many steps in each lane, in one compiled loop with a policy.

        A lane stops once its episode has ended, or it has passed the checkpoint of this number.
        The record has the sums over those steps, and no observations.
        """
        if self.scoring.deciding is not decider.deciding:
            self._score_with(deciding=decider.deciding)
            self._is_simple = (
                self.stepper.args.chosen.size
                == decider.deciding.answers.size
                == self.action_size
                == 1
            )
        self.scoring.limits[:] = steps, checkpoint
        record = self._run(np.empty((0, 0), np.float32), memory.DECIDE)
        if record.ended == memory.FAULTY_POLICY:
            raise decider.explain(int(self.stepper.args.rules["fault"][0]))
        return record

    def _run(self, observations: np.ndarray, mode: int) -> StepRecord:
        args, results = self.stepper.args, np.zeros(self.table_shape)
        shared = args, self.state, self._packed.address, self.last_actions
        if mode == memory.DECIDE and self._is_simple:
            ended = memory.decide_simply(*shared, results)
        else:
            ended = memory.step_lanes(*shared, observations, results, mode)
        if ended < 0 and ended in (memory.FAULTY_START, memory.FAULTY_STEP):
            raise self.stepper.fault(
                kernels.START if ended == memory.FAULTY_START else kernels.STEP
            )
        return StepRecord(observations, results, ended, self.shapes)

    @property
    def wanted_action(self) -> str:
        return f"in {self.scenario.actions.space}"
