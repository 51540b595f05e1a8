"""Looking ahead in one system: what is tried in each state, and how much work that is."""

import math

import numpy as np

from aoi_gym.oracle.mdp.errors import Unsolvable
from aoi_gym.oracle.statespace.enumeration import all_actions
from aoi_gym.planning.choosing import MOST_LISTED, MOST_SAMPLES, OUTLOOK, Choosing, choose_each
from aoi_gym.planning.slotted import SlottedSystem
from aoi_gym.planning.tables import Tables, new_tables
from aoi_gym.systems.runtime.kernels import STEP
from aoi_gym.systems.scenario import SystemScenario

WORK = 5e9
"""For learning, at an effort of 1. A unit of work takes one or two nanoseconds."""
WANTED_DECISIONS = 100_000
"""Samples are cut down, if need be, so that learning has about so many."""
PLAIN_STEP = 30_000
"""The work of a step in plain Python."""
MOST_JOINT = 64
"""With more actions than this, one with several components is searched a component at a time."""
TWO_STEP_WORK = 1e5
"""The most for one decision that looks two steps ahead, at an effort of 1."""


def _listed_actions(scenario: SystemScenario) -> np.ndarray:
    actions, none = scenario.actions, np.zeros((0, scenario.actions.size))
    if actions.size == 1:  # on a shared channel, resting wins a tie
        options = actions.low + np.arange(actions.options[0], dtype=float)[:, None]
        return np.roll(options, int(scenario.is_shared), axis=0)
    try:
        every = all_actions(scenario).astype(float)
    except Unsolvable:
        return none
    # A slotted system's list would have the same senders in every order.
    is_slotted = isinstance(scenario.system, SlottedSystem)
    return every if len(every) <= MOST_JOINT and not is_slotted else none


def _draws(scenario: SystemScenario) -> tuple[float, bool]:
    """Roughly the outcomes of a step's discrete draws; and whether it makes any others."""
    stepper, rng, outcomes = scenario.stepping(), np.random.default_rng(0), []
    stream = stepper.args.stream
    stream["scripted"], stream["strata"] = True, 1
    for values in scenario.pilot.values[::8]:
        stream["length"] = 0
        stepper.run(STEP, scenario.rows(values[None]), scenario.actions.sample(rng, 1))
        outcomes.append(2.0 ** int(stream["depth"][0]))
    return float(np.median(outcomes)), bool(stream["used"][0])


class Planner:
    """Chooses actions in one system, by some tables of values. Two threads must not share one.

    Attributes:
        decision_work: roughly that of one choice, by one step of look-ahead.
    """

    def __init__(
        self, scenario: SystemScenario, effort: float = 1, tables: Tables | None = None
    ) -> None:
        self.scenario, self.stepper = scenario, scenario.stepping()
        self.tables = tables = tables or new_tables(scenario, has_guesses=False)
        actions, tallies, listed = scenario.actions, scenario.tallies, _listed_actions(scenario)
        # A step copies and checks each number, and then the tables are read.
        step = 40 + 20 * len(scenario.members) + 8 * scenario.columns.size + 3 * len(tables.pairs)
        step += 0 if scenario.is_compiled else PLAIN_STEP * len(scenario.members)
        has_channels = scenario.is_shared or isinstance(scenario.system, SlottedSystem)
        changes = 1 if has_channels else 1 + math.sqrt(actions.size)
        tried = len(listed) or changes * int(np.sum(actions.options - 1))
        affordable = np.clip(WORK * effort / WANTED_DECISIONS / tried / step, 1, MOST_SAMPLES)
        outcomes, has_other_draws = _draws(scenario)
        is_listed = outcomes <= max(2 * affordable, 16)
        outcomes = outcomes if is_listed else 1
        samples = max(1, int(affordable / outcomes)) if has_other_draws or not is_listed else 1
        if is_listed and isinstance(scenario.system, SlottedSystem):
            samples = min(samples, 2)  # its sampled draws hardly bear on the choice
        outlook = np.zeros(1, OUTLOOK)
        outlook["is_listed"] = is_listed
        outlook["samples"] = samples
        outlook["is_interchangeable"] = has_channels
        self.step_work, self.decision_work = step, tried * step * outcomes * samples
        # Two steps would chase lucky samples, so they need every action and every outcome listed.
        is_exact = len(listed) and is_listed and not has_other_draws
        self.affords_two_steps = bool(
            is_exact and self.decision_work * tried * outcomes <= effort * TWO_STEP_WORK
        )
        self.choosing = Choosing(
            outlook,
            listed,
            np.array([actions.low, actions.high], float),
            np.array(tallies.entries, int),
            tallies.signs,
            tallies.values,
            prices=np.zeros(tallies.limits),
            row=np.zeros(scenario.columns.size, np.int64),
            action=np.zeros(actions.size),
            later=np.zeros((MOST_LISTED, scenario.columns.size), np.int64),
            later_weights=np.zeros(MOST_LISTED),
        )

    def best(
        self, values: np.ndarray, prices: np.ndarray, key: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best actions and their worths, for (L, W) states and (L, K) prices of the limits."""
        out = np.zeros((len(values), self.scenario.actions.size), np.int64)
        rows, q_values = self.scenario.rows(values), np.zeros(len(values))
        prices = np.array(prices, float, order="C")
        choose_each(self.stepper.args, self.tables, self.choosing, rows, prices, key, out, q_values)
        self.stepper.raise_if_stopped()
        return out, q_values

    def actions(self, values: np.ndarray, prices: np.ndarray, key: int) -> np.ndarray:
        """Those of ``best``, as the system takes them."""
        scenario, out = self.scenario, self.best(values, prices, key)[0]
        if scenario.has_masks and not (len(self.choosing.actions) or scenario.is_shared):
            # The search took each forbidden value for the first allowed one, as the system does.
            scores = scenario.action_masks(scenario.layout.observe(values)).astype(float)
            scores[
                np.arange(len(out))[:, None],
                scenario.actions.mask_starts + out - scenario.actions.low,
            ] *= 2
            return scenario.actions.best(scores)
        return out.reshape(len(out), *scenario.actions.shape)
