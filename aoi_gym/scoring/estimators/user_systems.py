"""The estimator for user-defined systems, whose traps and rare events must be found by simulation."""

import math
from typing import Any

import numpy as np

from aoi_gym._support.time_limit import OutOfTime, seconds_left, within_share
from aoi_gym.engine.state import AGE_AREA, DELIVERIES
from aoi_gym.errors import InputError
from aoi_gym.oracle.exact.regret import regrets_of
from aoi_gym.scoring.estimators.accumulators import Window
from aoi_gym.scoring.estimators.base import (
    EARLY_FALL,
    UNKNOWN_COURSE,
    UNKNOWN_UPDATES,
    Demands,
    Doubt,
    Doubts,
    Estimator,
)
from aoi_gym.scoring.estimators.intervals import Margin, half_width
from aoi_gym.scoring.rare_events.margins import Blind, Sums
from aoi_gym.scoring.rare_events.probing import Findings, Stage, probe, sums_of
from aoi_gym.systems import Count
from aoi_gym.systems.runtime import accumulators
from aoi_gym.systems.runtime.forcing import IS_OF_START, Forcing
from aoi_gym.systems.runtime.kernels import STEP
from aoi_gym.systems.scenario import SystemScenario

OWN, FEW_FLIPS, MANY_FLIPS, ONE_ACTION = range(4)
"""The kinds of start. The last three are overdispersed.

In two the policy first runs under biased sampling: flips come up one time in ten, or nine times in ten,
whatever their probabilities. In the last, one action is taken over and over.
"""
_STARTS = np.array([OWN, FEW_FLIPS, MANY_FLIPS, OWN, ONE_ACTION])
_BIASES = np.array([0, 0.1, 0.9, 0])


class SystemEstimator(Estimator):
    scenario: SystemScenario
    may_widen = True

    def __init__(self, scenario: SystemScenario) -> None:
        super().__init__(scenario)
        self.pilot = pilot = scenario.pilot
        self.horizon = float(f"{1e14 * pilot.step_time:.0e}")
        others = scenario.watched_ages[len(scenario) :]
        self.watched_names = [*scenario.names, *map(scenario.label_of, others)]
        self.age_limits = self._watched(pilot.age_limits)

    def _watched(self, limits: np.ndarray) -> np.ndarray:
        """Return the watched ages' limits, given those of ``all_ages``.

        A limit of 0 excuses an age from the test of starvation: a ``Count`` cannot grow for ever, and a
        clock is meant to.
        """
        scenario, by_column = self.scenario, np.zeros(self.scenario.columns.size)
        by_column[scenario.all_ages] = limits
        limits = by_column[scenario.watched_ages]
        if scenario.watched_ages.size > len(scenario):
            limits[len(scenario) :][self.pilot.behaviour.never_falls[len(scenario) :]] = 0
        return limits

    def limits_of(self, neglected: np.ndarray) -> np.ndarray:
        """Raise ``age_limits`` where the lanes' states show that an age matters, and return them.

        An age may matter only in states that the pilot run never met, such as those of a late mode.
        """
        is_excused = np.any(neglected & np.isfinite(self.age_limits))
        if is_excused and not self.scenario.is_shared:
            states = self.scenario.values(self.simulator.state.rows[:16])
            found = self._watched(self.pilot.age_limits_in(states))
            self.age_limits = np.maximum(self.age_limits, found)
        return self.age_limits

    def doubts(self, anomalies: np.ndarray | None = None) -> Doubts:
        count = len(self.scenario)
        seen = self.simulator.totals.anomalies()[:count] if anomalies is None else anomalies
        is_held, is_long = seen[:, accumulators.STOOD], seen[:, accumulators.LONG_STEP]
        if is_held.any():
            pauses, has_ceiling, _ = (part[:count] for part in self.pilot.behaviour)
            is_held = (is_held & pauses) | (seen[:, accumulators.STOOD_HIGH] & has_ceiling)
        is_uneven = is_held | seen[:, accumulators.LEAPT]
        return Doubts(
            Doubt(is_uneven, UNKNOWN_UPDATES),
            Doubt(is_uneven & is_long, UNKNOWN_COURSE),
            Doubt(is_long & (is_long.any() and self.pilot.falls_early), EARLY_FALL),
        )

    def attach(self, simulator: Any) -> Forcing:
        self.simulator, self.forcing = simulator, simulator.allow_forcing()
        self.findings, self.fault, self.remark = Findings(), None, ""
        return self.forcing

    def probe(self, stage: Stage, seed: int) -> None:
        """Force the rare events, then restore the accumulators' record of anomalies and largest amounts."""
        totals = self.simulator.totals
        notes = [(each, each.copy()) for each in (totals.flags, totals.largest)]
        self.findings = probe(stage, self.forcing, seed)
        self.fault, self.remark = self.findings.fault, self.findings.remark
        for array, before in notes:
            array[:] = before

    def finish(self, simulator: Any) -> None:
        self.scenario.recheck(simulator.state.rows[simulator.ended == 0])

    def demands(self) -> Demands:
        rate = 1 / self.pilot.step_time
        # A distribution with rare, long draws keeps a system in one state for as long as those last.
        laws = (law for member in self.scenario.distinct_members for law in member.laws)
        memory = max([self.pilot.pace, *(law.covering_mean for law in laws)])
        return Demands(memory, rate, rate, np.inf if self.scenario.is_compiled else 31)

    def study(self, driver: Any, warm_up: float, precision: float, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 6])
        try:
            with within_share(0.5):
                self.regrets = regrets_of(self.scenario)
        except OutOfTime:
            self.regrets, self.is_cut_short = None, True

    def begin(
        self, driver: Any, checkpoints: np.ndarray, deadline: Any, seed: list[int]
    ) -> np.ndarray:
        simulator, (first_seed, number) = self.simulator, seed
        simulator.drop_accumulators()
        self.forcing.count_anew()
        driver.reset(None if number else first_seed)
        starts = self.scatter(driver, np.random.default_rng([*seed, 7]))
        simulator.stepper.args.stream["used"] = False
        self.forcing.counts[:, ~IS_OF_START] = 0
        simulator.keep_accumulators(checkpoints, deadline)
        self.own_lanes, self.steps = np.flatnonzero(starts == OWN), 0
        self.regret_sums, self.has_passed_levels = np.zeros((2, self.own_lanes.size)), False
        return starts

    def scatter(self, driver: Any, rng: np.random.Generator) -> np.ndarray:
        simulator = driver.simulator
        starts = np.resize(_STARTS, simulator.lanes)
        try:
            self._overdisperse(driver, starts, rng)
        except InputError:  # biased sampling can reach errors that a real run never would
            starts[:] = OWN
            driver.reset(None)
        simulator.state.biases[:] = simulator.clocks[:] = 0
        return starts

    def _overdisperse(self, driver: Any, starts: np.ndarray, rng: np.random.Generator) -> None:
        """Lead lanes to far-apart states. All are reached by real steps, so all are possible."""
        scenario, simulator, pilot = self.scenario, driver.simulator, self.pilot
        turn = pilot.pace / pilot.step_time
        # Past this cost for a step, a lane is left alone, or it might never come back.
        too_dear = 1e4 * pilot.typical_cost * pilot.step_time
        fields = (field for member in scenario.distinct_members for field in member.fields.values())
        fullest = max((field.high for field in fields if isinstance(field, Count)), default=0)
        simulator.state.biases[:] = _BIASES[starts]
        # Long enough for two turns of the sources, and to drain or fill any count.
        for _ in range(int(min(32 + 2 * turn + 2 * fullest, 2500))):
            if not seconds_left():
                return
            spent = simulator.episode_costs.copy()
            driver.advance()
            simulator.state.biases[np.abs(simulator.episode_costs - spent) > too_dear] = 0
        lanes = np.flatnonzero(starts == ONE_ACTION)
        rows, actions = simulator.state.rows[lanes], scenario.actions.sample(rng, lanes.size)
        actions[::2] = scenario.actions.low.reshape(scenario.actions.shape)
        for _ in range(int(3 * turn)):
            seed = int(rng.integers(2**62))
            costs, _, faults, *_ = simulator.stepper.run(STEP, rows, actions, seed)
            if faults.any():
                return
            if np.abs(costs).max() > too_dear:
                break
        simulator.state.rows[lanes] = rows

    def advance(self, driver: Any, steps: int, checkpoint: int) -> int:
        """Step every lane and, now and then, note the regret of the actions in those that began as usual."""
        if self.regrets is None:
            driver.advance(steps, checkpoint)
            return math.ceil(np.mean(driver.taken))
        # A look-up costs as much as many steps, so after the first 300 it is made in ever fewer.
        numbers, last = self.steps + np.arange(1, steps + 1), self.steps + steps
        for number in numbers[self.rng.random(steps) <= np.maximum(0.05, 300 / numbers)].tolist():
            if number > self.steps + 1:
                driver.advance(number - self.steps - 1)
            rows, self.steps = self.simulator.state.rows[self.own_lanes], number
            driver.advance()
            *found, is_beyond = self.regrets(rows, self.simulator.last_actions[self.own_lanes])
            self.regret_sums += np.array(found) * float(number) ** 2  # which forgets the start
            self.has_passed_levels |= is_beyond
        driver.advance(last - self.steps)
        self.steps = last
        return steps

    def read(
        self, simulator: Any, checkpoints: np.ndarray, lengths: np.ndarray, means: np.ndarray
    ) -> tuple:
        watched, means = means[..., AGE_AREA], means[:, :, : len(self.scenario)]
        ages = means[..., AGE_AREA]
        costs = np.diff(simulator.totals.costs[:, checkpoints]) / lengths
        tallies = np.diff(simulator.totals.tallies[:, checkpoints], axis=1) / lengths[..., None]
        return costs, ages, ages, means[..., DELIVERIES], means, watched, tallies

    def _unseen_cost(self, span: float) -> float:
        """Return what a run that cost nothing may have missed: three typical steps in all its span."""
        return 3 * self.pilot.typical_cost * self.pilot.step_time / span

    def blind_spots(self, window: Window, sampled_error: float, peaks: np.ndarray) -> Blind:
        """Return the margins for rare events, from importance sampling and from the actions' regrets.

        The optimal cost plus the mean regret is a second estimate of the cost, which allows for every
        rare event. Where it differs from the first, the run has missed one.
        """
        cost, missed = float(window.mean(window.costs).mean()), 0.0
        if self.regrets is not None and self.regret_sums[1].all():
            estimates = self.regrets.least + self.regret_sums[0] / self.regret_sums[1]
            gap = float(estimates.mean()) - cost
            if self.regrets.is_exact and not self.has_passed_levels:
                gap = abs(gap)
            elif self.has_passed_levels and not self.regrets.is_bound:
                gap = 0.0
            if gap > 1.3 * np.hypot(half_width(estimates), sampled_error):  # by chance, 1 in 100
                missed = gap
        if not window.costs.any():
            missed += self._unseen_cost(window.lengths.sum())
        largest = np.maximum(self.simulator.totals.largest, self.pilot.largest_amounts)
        lengths = window.lengths.sum(axis=1)
        means = (window.mean(part) for part in (window.costs, window.tallies, window.means))
        run = sums_of(lengths, *((lengths * part.T).T for part in means)).total()
        blind = self.findings.blind_spots(run)
        # Both may be for the same events, so they do not add up.
        of_cost = Margin(blind.cost.noise, max(blind.cost.unseen, missed))
        return blind._replace(cost=of_cost, largest_amounts=largest)

    def blind_spots_of_episodes(self, run: Sums, horizon: float) -> Blind:
        blind = self.findings.blind_spots(run)
        if not run.costs.any():
            missed = self._unseen_cost(run.spans.item())
            blind = blind._replace(cost=blind.cost.plus(Margin(0, missed)))
        return blind._replace(largest_amounts=self.pilot.largest_amounts)

    def has_used_chance(self) -> bool:
        return bool(self.simulator.stepper.args.stream["used"][0])
