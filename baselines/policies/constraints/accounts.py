"""What a policy can know, from observations alone, of what its actions add to the tallies."""

from typing import Any, Protocol

import numpy as np

from aoi_gym import Scenario
from aoi_gym.scenario import load_built_in
from aoi_gym.scenario.problem import Problem
from aoi_gym.scenario.stepping import Steps
from aoi_gym.systems.scenario import SystemScenario
from aoi_gym.tallies import Tallies

SEED = 2**42
"""Far from any seed that a policy is scored on."""
MARGIN = 1e-3
"""Policies aim so far inside each limit, as a share of it."""
_PILOT_WORK = 3e7
"""How many numbers of state may be written in measuring the levers' effects."""


class Account(Protocol):
    """Estimates what actions add to the virtual queues.

    An action has *levers*: its sources, or else the options or continuous components that it sets.

    Attributes:
        units: (K,) the most that one lever changes each limit's excess. Queues are in these units.
        by_source: whether the levers are sources, which send or do not.
    """

    units: np.ndarray
    by_source: bool

    def by_lever(self, queues: np.ndarray) -> np.ndarray:
        """Return (L, levers) what using each would add to (L, K) queues, weighted by their lengths."""

    def lag(self, observations: np.ndarray) -> Any:
        """Return the (L, K) excess that has come about since each limit was last charged."""

    def charge(self, observations: np.ndarray, actions: np.ndarray, rng: Any) -> tuple[Any, Any]:
        """Return the (L, K) excess of a step, and whether it brings each limit up to date."""


class RateAccount:
    """The account for ``max_rate``.

    A source is charged when it begins to send, for the time since it last began.
    """

    by_source = True

    def __init__(self, scenario: Scenario, tallies: Tallies) -> None:
        self.scenario, limited = scenario, scenario.tallies.entries
        self.sources: Any = slice(None) if limited.size == len(scenario) else limited
        self.units = np.ones(limited.size)
        self.rates = (1 - MARGIN) * tallies.values
        self.columns = scenario.layout.entries()["since_start"][0][limited]

    def by_lever(self, queues: np.ndarray) -> np.ndarray:
        found = np.zeros((len(queues), len(self.scenario)))
        found[:, self.sources] = queues
        return found

    def lag(self, observations: np.ndarray) -> np.ndarray:
        return observations.take(self.columns, axis=1) * (-self.rates * self.scenario.time_scale)

    def charge(self, observations: np.ndarray, actions: np.ndarray, _rng: Any) -> tuple[Any, Any]:
        scenario, actions = self.scenario, actions.reshape(len(observations), -1)
        if scenario.rules.at_will:  # it begins after its wait, which ``ConstrainedPolicy`` adds
            return 1.0, True
        is_named = np.zeros((len(actions), scenario.actions.options[0]), bool)
        is_named[np.arange(len(actions))[:, None], actions] = True
        ready = scenario.policy_view.ready(scenario.read(observations))
        return 1.0, (is_named[:, : len(scenario)] & ready)[:, self.sources]


def _effects_of(system: SystemScenario) -> np.ndarray:
    """Estimate each lever's (levers, K) effect on the excesses, in the pilot run's states.

    It compares steps that differ in one component of the action alone, under common random numbers.
    """
    actions, stepper, tallies = system.actions, system.stepping(), system.tallies
    if actions.options is None:
        components = np.arange(actions.size).repeat(2)
        values = np.ravel([actions.low, actions.high], "F")
    else:
        components = np.arange(actions.size).repeat(actions.options)
        values = np.arange(components.size) + (actions.low - actions.mask_starts)[components]
    work = _PILOT_WORK / (1 if system.is_compiled else 100) / components.size / system.columns.size
    rng, count = np.random.default_rng(SEED), int(np.clip(work, 4, 1024))
    rows = system.rows(rng.choice(system.pilot.values, count))
    usual, means = actions.sample(rng, count).reshape(count, -1), []
    for component, value in zip(components, values, strict=True):
        changed = usual.copy()
        changed[:, component] = value
        steps = stepper.step(rows.copy(), changed, SEED)
        durations = steps.durations * (not system.is_mission)
        means.append(tallies.excess(steps.tallies, durations).mean(axis=0))
    effects = np.array(means)
    if actions.options is None:
        return effects[1::2] - effects[::2]
    return effects - effects[actions.mask_starts[components]]


class TallyAccount:
    """The account for a ``System``.

    It replays each step on the policy's own random stream, to see what it adds.

    That is right on average. Hidden fields are given the values that they have at some start.
    """

    def __init__(self, scenario: SystemScenario, tallies: Tallies) -> None:
        from scipy import sparse

        self.scenario, self.stepper = scenario, scenario.stepping()
        self.by_source = scenario.is_shared
        self.start = scenario.values(self.stepper.starts(1, SEED))
        self.shown = np.unique(scenario.layout.columns)
        if scenario.is_shared:
            own = {
                source: _effects_of(source)[1] for source in dict.fromkeys(scenario.lone_sources)
            }
            effects = sparse.lil_array((scenario.senders, scenario.tallies.limits))
            for number, source in enumerate(scenario.lone_sources):
                effects[[number], scenario.limit_numbers[number]] = own[source]
        else:
            effects = sparse.csc_array(_effects_of(scenario))
        sizes, self.tallies = abs(effects.tocsc()).max(axis=0).toarray().ravel(), tallies
        # An action may matter to a tally only later, as it does to one that counts late slots.
        self.units = np.where(sizes > 0, sizes, scenario.pilot.largest_amounts[tallies.entries])
        self.units[self.units == 0] = 1
        self.effects = (effects.tocsc() @ sparse.diags_array(1 / self.units)).tocsr()
        self.margins = MARGIN * np.abs(tallies.values)

    def by_lever(self, queues: np.ndarray) -> np.ndarray:
        return (self.effects @ queues.T).T

    def lag(self, _observations: np.ndarray) -> float:
        return 0.0

    def replayed(self, observations: np.ndarray, actions: np.ndarray, rng: Any) -> Steps:
        """Simulate one step from the states that the observations show, and return it."""
        scenario, values = self.scenario, self.start.repeat(len(observations), axis=0)
        values[:, self.shown] = scenario.layout.values(observations)
        rows = scenario.rows(values)
        if scenario.has_hidden_fields:
            self.stepper.refresh_masks(rows)
        return self.stepper.step(rows, actions, int(rng.integers(2**62)))

    def charge(self, observations: np.ndarray, actions: np.ndarray, rng: Any) -> tuple[Any, Any]:
        steps = self.replayed(observations, actions, rng)
        excess = self.tallies.excess(steps.tallies, steps.durations)
        return (excess + self.margins * steps.durations[:, None]) / self.units, True


def account_for(scenario: Problem, tallies: Tallies) -> Account:
    """Make the account for a scenario, with the values that its limits have in ``tallies``."""
    # A test of kind: a built-in model's observations show its rates, and a System's steps are replayed.
    if isinstance(scenario, SystemScenario):
        return TallyAccount(scenario, tallies)
    return RateAccount(load_built_in(scenario), tallies)
