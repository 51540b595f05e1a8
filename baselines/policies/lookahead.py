"""``lookahead``: one step of look-ahead on values that are learned in seconds."""

import logging
import math
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym import InputError, Scenario
from aoi_gym._support.cache import Memo
from aoi_gym.errors import check_integer, check_number
from aoi_gym.oracle.bounds import EFFORTS
from aoi_gym.planning.learning import Values, learn, planner_with
from aoi_gym.planning.planner import Planner
from aoi_gym.planning.slotted import SlottedSystem, hides_something
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.problem import Problem
from aoi_gym.systems.scenario import SystemScenario
from baselines.policies.base import Policy

USUAL_WORK = 1e5
"""With more for one decision, a score would not fit the time of ``compare``."""
BATCH_WORK = 3e5
"""For one decision in every lane of a score."""
MOST_NUMBERS = 5000
"""In one state."""


@lru_cache(maxsize=8)
def _as_system(scenario: Problem) -> SystemScenario:
    if isinstance(scenario, Scenario):
        return SystemScenario(SlottedSystem(scenario))
    assert isinstance(scenario, SystemScenario)
    return scenario


@lru_cache(maxsize=8)
def _decision_work(scenario: Problem) -> float:
    """It is kept, since one command lists the baselines several times."""
    return Planner(_as_system(scenario)).decision_work


def _values(system: SystemScenario, effort: float, seed: int) -> tuple[Values, bool]:
    """What ``learn`` gives. It is kept on disk."""
    memo = Memo("lookahead", [system.fingerprint, effort, seed])
    if (saved := memo.read()) and (arrays := memo.read_arrays()):
        return Values(entries=arrays["entries"], prices=arrays["prices"], **saved[0]), saved[1]
    values, is_sound = learn(system, effort, seed)
    arrays = {"entries": values.entries, "prices": values.prices}
    memo.write_arrays(arrays)
    memo.write(
        [{key: part for key, part in values._asdict().items() if key not in arrays}, is_sound]
    )
    return values, is_sound


class Lookahead(Policy):
    """Takes the action with the least cost plus learned value, by trying each on the system's own step."""

    # A debt of this credit doubles its limit's price.
    credit, ceiling = 16.0, 64.0

    def __init__(self, scenario: ScenarioLike, effort: float = 1, seed: int = 0) -> None:
        super().__init__(scenario)
        if why := self.why_not(self.scenario):
            raise InputError(f"lookahead does not suit a scenario that is {why}")
        self.effort = check_number("effort", effort, *EFFORTS)
        self.system = _as_system(self.scenario)
        self.values, is_sound = _values(self.system, self.effort, check_integer("seed", seed, 0))
        if not is_sound:
            logging.getLogger(__name__).warning(
                "lookahead learned nothing better than random actions on %s; try a higher effort",
                self.scenario.name,
            )
        self.planner = planner_with(self.system, self.effort, self.values)
        # One choice now, so that compiling it takes none of a score's time.
        self.planner.actions(self.system.pilot.values[:1], self._prices(1), 0)

    @property
    def most_lanes(self) -> float:
        """Every lane of a score must warm up, which takes long where decisions are slow."""
        return (
            math.inf
            if self.scenario.is_mission
            else max(31, BATCH_WORK / self.planner.decision_work)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "planner"}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self.planner = planner_with(self.system, self.effort, self.values)

    @classmethod
    def lacks(cls, scenario: Problem) -> str:
        is_slotted = isinstance(scenario, Scenario) and scenario.rules.has_chains(scenario)
        if is_slotted or isinstance(scenario, SystemScenario):
            return ""
        return f"{scenario.model}, without a step that can be tried from any state"

    @classmethod
    def obstacle(cls, scenario: Problem) -> str:
        if scenario.actions.options is None:
            return "of continuous actions"
        is_hidden = (
            hides_something(scenario)
            if isinstance(scenario, Scenario)
            else _as_system(scenario).has_hidden_fields
        )
        if scenario.agents or is_hidden:
            return "partly hidden from the scheduler"
        return f"of over {MOST_NUMBERS:,} numbers" if scenario.layout.size > MOST_NUMBERS else ""

    @classmethod
    def slowness(cls, scenario: Problem) -> str:
        if isinstance(scenario, Scenario):  # this spares compiling it
            return "of over 12 sources" if len(scenario) > 12 else ""
        if not scenario.is_compiled:
            return "not compiled"
        return "of many actions and fields" if _decision_work(scenario) > USUAL_WORK else ""

    def _prices(self, lanes: int) -> np.ndarray:
        """A debt raises its limit's price, and a saving lowers it."""
        prices = self.values.prices
        if not self.queues:
            return np.tile(prices, (lanes, 1))
        sizes = np.abs(self.scenario.tallies.values).clip(1e-9)
        scales = prices + 0.05 * self.scenario.cost_size / sizes / sizes.size
        return np.maximum(prices + scales * self.queues.amounts / self.credit, 0)

    def act(self, seen: Any) -> np.ndarray:
        scenario, system = self.scenario, self.system
        if isinstance(system.system, SlottedSystem):
            values = system.system.values(seen, scenario.time_scale)
        else:
            values = system.layout.values(seen._observation)
        actions = self.planner.actions(
            values, self._prices(len(values)), int(self.rng.integers(2**62))
        )
        if isinstance(system.system, SlottedSystem):  # an attempt that cannot be made is a wait
            actions = (actions - 1) % (self.wait + 1)
            is_ready = np.pad(self.ready(seen), [(0, 0), (0, 1)])[
                np.arange(len(actions))[:, None], actions
            ]
            return scenario.serving(np.where(is_ready, actions, self.wait))
        return actions
