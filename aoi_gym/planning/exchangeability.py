"""Test whether a system's sources are exchangeable: permuting them leaves a state as good as it was.

Such sources can share their tables, so that each learns from all. The test is no proof, and nothing
rests on it but how well they learn.
"""

import numpy as np

from aoi_gym.planning.pairs import Terms, source_columns
from aoi_gym.planning.planner import Planner
from aoi_gym.planning.tables import new_tables
from aoi_gym.systems.scenario import SystemScenario

STATES, REPEATS = 32, 64
"""So many states are tried, each on so many random streams."""
ERRORS = 6
"""A difference counts if it is so many standard errors."""


def _ignores_order(planner: Planner) -> bool:
    """Return whether each state's least Q-value is the same, within its error, after a permutation."""
    scenario = planner.scenario
    states = scenario.pilot.varied_values[:STATES].repeat(REPEATS, axis=0)
    columns, moved = source_columns(scenario), states.copy()
    moved[:, columns] = states[:, np.roll(columns, 1, axis=0)]
    prices = np.zeros((len(states), scenario.tallies.limits))
    before, after = (planner.best(values, prices, 0)[1] for values in (states, moved))
    if not np.array_equal(np.isinf(before), np.isinf(after)):
        return False
    changes = (np.nan_to_num(after) - np.nan_to_num(before)).reshape(-1, REPEATS)
    errors = changes.std(axis=1) / np.sqrt(REPEATS - 1)
    rounding = 1e-6 * scenario.typical_cost
    return bool(np.all(np.abs(changes.mean(axis=1)) <= ERRORS * errors + rounding))


def has_exchangeable_sources(scenario: SystemScenario) -> bool:
    """Return whether the least Q-value ignores the order of the sources, under tables they share.

    Such tables ignore the order themselves, so any difference comes from the system's step.
    Tables of zeros test its costs. Tables of random numbers also test how it moves the state.
    """
    tables = new_tables(scenario, Terms.EXCHANGEABLE, has_guesses=False)
    planner = Planner(scenario, tables=tables)
    planner.choosing.outlook["horizon"] = np.inf
    if not len(tables.pairs) or not _ignores_order(planner):
        return False
    shared = tables.entries[tables.firsts[-1] :]
    shared[:] = np.random.default_rng(0).normal(0, scenario.typical_cost, shared.size)
    return _ignores_order(planner)
