"""Tabulate each action's regret: its advantage under the values of a solved system, as a cost.

Any policy's long-run cost is the least cost plus its regret per unit time. The values hold what rare
events and slow drains will cost, so this sum knows of them even if a run has met none.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.oracle.exact.system_optimum import solve_truncated
from aoi_gym.oracle.mdp.process import Process
from aoi_gym.oracle.relaxation.shared import lone_sources, soft_levels, try_to_relax
from aoi_gym.oracle.statespace.finder import StateFinder
from aoi_gym.systems.scenario import SystemScenario

MOST_BYTES = 1e7
"""For the states of a compiled system, about 40,000; a fifth of that in plain Python."""
OPERATIONS = 5e9
"""For solving those. The limit on size nearly always comes first."""
MOST_KINDS = 12
"""Of different sources on a shared channel."""


def _tables(process: Process, values: np.ndarray, least: float) -> np.ndarray:
    """Return (S, A, 2) each action's regret and duration. A forbidden one counts as the first allowed."""
    regrets = process.costs - least * process.durations + process.rises(values)
    tables, allowed = np.stack([regrets, process.durations], axis=2), np.isfinite(regrets)
    instead = tables[np.arange(process.size), allowed.argmax(axis=1)]
    return np.where(allowed[..., None], tables, instead[:, None])


@dataclass
class Regrets:
    """Looks up regrets. Those of the truncated process differ once an age passes its level.

    Attributes:
        least: the least cost, on top of which they come.
        is_exact: whether that is the system's optimum.
        is_bound: whether no policy can beat it. Regrets past the levels are then too low, if anything.
        soft_levels: (W,) the levels of the ages that matter past them.
        price: on a shared channel, that of the relaxed bound.
    """

    scenario: SystemScenario
    index: StateFinder
    tables: np.ndarray
    least: float
    is_exact: bool
    is_bound: bool
    soft_levels: np.ndarray
    price: float = 0.0

    def __call__(self, rows: np.ndarray, actions: np.ndarray) -> tuple[Any, Any, bool]:
        """Return each step's regret and mean duration, and whether any state lay beyond the levels."""
        scenario, states, actions = self.scenario, self.index(rows), actions.astype(int)
        is_beyond = bool(states.min() < 0 or np.any(scenario.values(rows) > self.soft_levels))
        if scenario.is_shared:
            sends = (actions[:, :, None] == np.arange(states.shape[1])).any(axis=1)
            regrets = np.where(states >= 0, self.tables[states, sends.astype(int), 0], 0)
            unused = self.price * (scenario.channels - sends.sum(axis=1))
            return (regrets.sum(axis=1) + unused) / states.shape[1], np.ones(len(rows)), is_beyond
        numbers = np.ravel_multi_index((actions - scenario.actions.low).T, scenario.actions.options)
        regrets, durations = self.tables[states[:, 0], numbers].T
        return np.where(states[:, 0] >= 0, regrets, 0), durations, is_beyond


def _of_sources(scenario: SystemScenario) -> Regrets | None:
    has_many_kinds = len(set(scenario.lone_sources)) > MOST_KINDS
    if has_many_kinds or scenario.tallies.limits:
        return None
    if isinstance(found := try_to_relax(scenario), str):
        return None
    sources, index = lone_sources(scenario)
    tables = []
    for source in sources:
        may_not_rest, may_not_send = np.isinf(source.process.costs[:, :2]).T
        if may_not_rest.any():  # it then takes a channel from another, which no table shows
            return None
        least = source.least_cost(found.price)
        tables.append(_tables(source.priced(found.price), source.values, least)[:, :2])
        tables[-1][may_not_send, 1, 0] += found.price  # a forbidden attempt pays no price
    is_bound = not any(source.truncated.has_variants for source in sources)
    levels = soft_levels(sources, index)
    return Regrets(
        scenario, index, np.concatenate(tables), found.bound, False, is_bound, levels, found.price
    )


@lru_cache(maxsize=4)
def regrets_of(scenario: SystemScenario) -> Regrets | None:
    """Tabulate the regrets of a system that is quick to solve, whole or source by source; else None."""
    if scenario.is_shared:
        return _of_sources(scenario)
    most_bytes = MOST_BYTES / (1 if scenario.is_compiled else 5)
    finding, found = solve_truncated(scenario, WorkBudget(OPERATIONS), most_bytes)
    if found is None:
        return None
    tables = _tables(found.truncated.process, found.values, found.cost)
    levels = np.where(found.truncated.matters, found.truncated.levels, np.inf)
    return Regrets(
        scenario, found.finder, tables, found.cost, not finding.why_not, found.is_bound, levels
    )
