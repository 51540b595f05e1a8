"""The optimal policy of a ``System``: a table from its exact states to their actions.

Observations have 32 bits, so states such as 0.2 and 0.19999999999999998 look the same, though a step may
tell them apart. Where they need different actions, the policy follows the exact state from step to step:
it is the one successor of the last state and action that looks like the observation.
"""

from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym.engine.randomness import uniform
from aoi_gym.oracle.mdp.finding import Arrays
from aoi_gym.oracle.mdp.process import Process
from aoi_gym.oracle.mdp.randomising import drawn
from aoi_gym.oracle.statespace.enumeration import all_actions
from aoi_gym.oracle.statespace.finder import StateFinder, number_of
from aoi_gym.overrides import Override, report
from aoi_gym.systems.policies.simple import columns_shown
from aoi_gym.systems.runtime.decisions import UNABLE, CompiledPolicy
from aoi_gym.systems.runtime.kernels import FINE, value_of
from aoi_gym.systems.scenario import SystemScenario

LOST_SHARE = 0.3
"""Far past a level, this share of the policy's actions are drawn at random, so that it cannot stay stuck."""
AT_START, UNSURE = -1, -2
"""In place of the number of a lane's last pair of a state and an action."""


def _finder(scenario: SystemScenario, arrays: Arrays) -> StateFinder:
    return StateFinder.of_observed(scenario, [(scenario, arrays["levels"], arrays["rows"])])


def successor_arrays(scenario: SystemScenario, arrays: Arrays, process: Process) -> Arrays:
    """Return what the policy needs to follow the exact state; nothing if observations are enough.

    A state's *look* is the number of the state that stands for all those with its observation.
    """
    values = scenario.values(arrays["rows"])
    if np.array_equal(values, values.astype(np.float32)):
        return {}
    observed = scenario.rows(values.astype(np.float32))
    looks, size = _finder(scenario, arrays)(observed)[:, 0], process.size
    choices = arrays.get("probabilities", arrays["policy"][:, None])
    differs = np.any(choices != choices[looks], axis=1)
    if not differs.any():
        return {}
    moves, starts = process.moves.tocoo(), np.flatnonzero(process.starts)
    pairs = np.append(np.full(starts.size, AT_START), moves.row).astype(np.int64)
    targets = np.append(starts, moves.col)
    steps = np.unique(np.column_stack([pairs * size + looks[targets], targets]), axis=0)
    keys, firsts, counts = np.unique(steps[:, 0], return_index=True, return_counts=True)
    return {
        "successor_keys": keys,
        "successors": np.where(counts == 1, steps[firsts, 1], UNSURE),
        "is_alone": np.bincount(looks, minlength=size) == 1,
        "is_mixed": np.bincount(looks, differs, size) > 0,
    }


@inlined
def _by_table(table: Any, deciding: Any) -> int:
    """Act as ``TablePolicy`` does in a state that its table has."""
    (search, policy, probabilities, far, choices), key = table, deciding.stream[0].key
    state = number_of(search, deciding.seen, 0)
    if state < 0:
        return UNABLE
    number, is_lost = policy[state], False
    if len(probabilities):
        left, deciding.stream[0].used = uniform(key, 0), True
        for action in range(probabilities.shape[1]):
            number = action if left >= 0 and probabilities[state, action] > 0 else number
            left -= probabilities[state, action]
    for column in range(far.size):
        is_lost |= value_of(search[0], deciding.seen, column) > far[column]
    if is_lost and uniform(key, 1) < LOST_SHARE:
        number = policy[int(uniform(key, 2) * policy.size)]
    for component in range(deciding.answers.size):
        deciding.answers[component] = choices[number, component]
    return FINE


class TablePolicy:
    """Looks up each state's action in the optimum's arrays. A state that they lack gets the nearest one's.

    Attributes:
        has_memory: whether it follows the exact state. If so, set ``last_pairs`` before each call.
        last_pairs: (L,) each lane's last pair of a state and an action, or ``AT_START`` or ``UNSURE``.
    """

    def __init__(self, scenario: SystemScenario, arrays: Arrays) -> None:
        self.scenario, self.arrays, self.finder = scenario, arrays, _finder(scenario, arrays)
        self.choices = all_actions(scenario).reshape(-1, *scenario.actions.shape)
        self.has_memory, self.last_pairs = "successors" in arrays, np.zeros(0, int)

    def compiled(self) -> CompiledPolicy | None:
        """Return the form that the compiled loop calls, unless the policy must follow the exact state."""
        if self.has_memory:
            return None
        arrays, scenario = self.arrays, self.scenario
        shares = arrays.get("probabilities", np.zeros((0, 1)))
        shares = shares / shares.sum(axis=1, keepdims=True)
        far = np.broadcast_to(arrays["far"], scenario.columns.size)
        reals = shares, far, self.choices.reshape(len(self.choices), -1)
        table = (
            np.array(arrays["policy"], int),
            *(np.array(each, float, order="C") for each in reals),
        )
        made = CompiledPolicy(scenario.actions, [columns_shown(scenario)])
        return made.running(_by_table, (self.finder.search(), *table))

    @cached_property
    def _neighbours(self) -> tuple[Any, np.ndarray]:
        """A k-d tree of the states, and the units in which it has their numbers."""
        from scipy.spatial import KDTree

        values = self.scenario.values(self.arrays["rows"])
        units = np.where(np.ptp(values, axis=0) > 0, np.ptp(values, axis=0), 1)
        return KDTree(values / units), units

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        tree, units = self._neighbours
        return tree.query(np.clip(values / units, tree.mins, tree.maxes), p=1)[1]

    def _exact(self, looks: np.ndarray) -> np.ndarray:
        """Return the exact states, or ``UNSURE``."""
        arrays, keys = self.arrays, self.arrays["successor_keys"]
        found = np.where(arrays["is_alone"][looks], looks, UNSURE)
        # A caller may have begun a new episode without saying so.
        for pairs in (np.where(self.last_pairs == UNSURE, UNSURE, AT_START), self.last_pairs):
            wanted = pairs * len(arrays["rows"]) + looks
            places = np.searchsorted(keys, wanted).clip(max=keys.size - 1)
            found = np.where(keys[places] == wanted, arrays["successors"][places], found)
        return found

    def __call__(self, seen: Any, rng: np.random.Generator) -> np.ndarray:
        arrays, values = self.arrays, self.scenario.layout.values(seen._observation)
        states = self.finder(self.scenario.rows(values))[:, 0]
        report(Override.OUTSIDE_TABLE, is_outside := states < 0)
        if is_outside.any():
            states[is_outside] = self._nearest(values[is_outside])
        if self.has_memory:
            exact = np.where(is_outside, UNSURE, self._exact(states))
            report(Override.AMBIGUOUS, (exact == UNSURE) & arrays["is_mixed"][states])
            states = np.where(exact == UNSURE, states, exact)
        numbers = arrays["policy"][states]
        if "probabilities" in arrays:
            numbers = drawn(arrays["probabilities"][states], rng)
        if (is_lost := (values > arrays["far"]).any(axis=1)).any():
            is_lost &= rng.random(len(values)) < LOST_SHARE
            numbers[is_lost] = rng.choice(arrays["policy"], is_lost.sum())
        if self.has_memory:
            pairs = states * len(self.choices) + numbers
            self.last_pairs = np.where(exact == UNSURE, UNSURE, pairs)
        return self.choices[numbers]
