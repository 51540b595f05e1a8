"""Plan in one system: choose what to try in each state, within a budget of work."""

import math
from functools import cached_property

import numpy as np

from aoi_gym.oracle.mdp.errors import Unsolvable
from aoi_gym.oracle.statespace.enumeration import all_actions
from aoi_gym.planning.choosing import (
    MOST_LISTED,
    MOST_SAMPLES,
    OUTLOOK,
    Choosing,
    choose_each,
    choose_seen,
)
from aoi_gym.planning.tables import Tables, new_tables
from aoi_gym.scenario.problem import Problem
from aoi_gym.scenario.stepping import Stepping
from aoi_gym.systems.policies.simple import columns_shown
from aoi_gym.systems.runtime.decisions import CompiledPolicy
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


def _listed_actions(stepping: Stepping) -> np.ndarray:
    """List (A, components) the actions to try; none, if they are to be searched by component."""
    scenario = stepping.system
    actions, none = scenario.actions, np.zeros((0, scenario.actions.size))
    if actions.size == 1:  # on a shared channel, resting wins a tie
        options = actions.low + np.arange(actions.options[0], dtype=float)[:, None]
        return np.roll(options, int(scenario.is_shared), axis=0)
    if stepping.has_channels and not scenario.is_shared:
        return none  # ``all_actions`` would have the same senders in every order
    try:
        every = all_actions(scenario).astype(float)
    except Unsolvable:
        return none
    return every if len(every) <= MOST_JOINT else none


def _draws(stepping: Stepping) -> tuple[float, bool]:
    """Return roughly how many outcomes a step's discrete draws have, and whether it makes any others."""
    scenario, rng = stepping.system, np.random.default_rng(0)
    counts = [
        stepping.count_draws(scenario.rows(values[None]), scenario.actions.sample(rng, 1))
        for values in scenario.pilot.values[::8]
    ]
    return float(np.median([2.0**count for count, _ in counts])), counts[-1][1]


def stepping_of(problem: Problem) -> Stepping:
    """Make a new stepper for a problem that is known to offer one."""
    stepping = problem.stepping()
    assert stepping
    return stepping


class Planner:
    """Chooses actions in one system, by some tables of values. Two threads must not share one.

    Attributes:
        decision_work: roughly that of one choice, by one step of look-ahead.
    """

    def __init__(self, problem: Problem, effort: float = 1, tables: Tables | None = None) -> None:
        self.stepping = stepping = stepping_of(problem)
        self.scenario: SystemScenario = (scenario := stepping.system)
        self.tables = tables = tables or new_tables(scenario, has_guesses=False)
        actions, tallies, listed = scenario.actions, scenario.tallies, _listed_actions(stepping)
        # A step copies and checks each number, and then the tables are read.
        step = 40 + 20 * len(scenario.members) + 8 * scenario.columns.size + 3 * len(tables.pairs)
        step += 0 if scenario.is_compiled else PLAIN_STEP * len(scenario.members)
        changes = 1 if stepping.has_channels else 1 + math.sqrt(actions.size)
        tried = len(listed) or changes * int(np.sum(actions.options - 1))
        affordable = np.clip(WORK * effort / WANTED_DECISIONS / tried / step, 1, MOST_SAMPLES)
        outcomes, has_other_draws = _draws(stepping_of(problem))
        is_listed = outcomes <= max(2 * affordable, 16)
        outcomes = outcomes if is_listed else 1
        samples = max(1, int(affordable / outcomes)) if has_other_draws or not is_listed else 1
        outlook = np.zeros(1, OUTLOOK)
        outlook["is_listed"] = is_listed
        outlook["samples"] = min(samples, stepping.most_samples) if is_listed else samples
        outlook["is_interchangeable"] = stepping.has_channels
        self.step_work, self.decision_work = step, tried * step * outcomes * samples
        # Two steps would chase favourable samples, so they need every action and every outcome listed.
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

    @cached_property
    def compiled(self) -> CompiledPolicy:
        """The greedy policy as compiled loops call it, at the prices in ``choosing``."""
        made = CompiledPolicy(self.scenario.actions, [columns_shown(self.scenario)])
        return made.running(choose_seen, (self.stepping.args, self.tables, self.choosing))

    def best(
        self, values: np.ndarray, prices: np.ndarray, key: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the best actions and their Q-values, for (L, W) states and (L, K) prices of the limits."""
        out = np.zeros((len(values), self.scenario.actions.size), np.int64)
        rows, q_values = self.scenario.rows(values), np.zeros(len(values))
        prices = np.array(prices, float, order="C")
        choose_each(self.compiled.deciding, self.choosing, rows, prices, key, out, q_values)
        self.stepping.raise_if_stopped()
        return out, q_values

    def actions(self, values: np.ndarray, prices: np.ndarray, key: int) -> np.ndarray:
        """Return the actions of ``best``, as the stepper's ``system`` takes them."""
        scenario, out = self.scenario, self.best(values, prices, key)[0]
        if scenario.has_masks and not (len(self.choosing.actions) or scenario.is_shared):
            # The search took each forbidden value for the first allowed one, as the system does.
            scores = scenario.action_masks(scenario.layout.observe(values)).astype(float)
            chosen = scenario.actions.mask_starts + out - scenario.actions.low
            scores[np.arange(len(out))[:, None], chosen] *= 2
            return scenario.actions.best(scores)
        return out.reshape(len(out), *scenario.actions.shape)
