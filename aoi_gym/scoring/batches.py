"""Running whole episodes in *batches* of one for each lane, and adding up what happens in each.

A batch counts only once all of its episodes have ended, or else short ones would count for more.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym._support.time_limit import seconds_left
from aoi_gym.engine.state import AGE_AREA, DELIVERIES, LATE
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.estimators.base import Estimator
from aoi_gym.scoring.estimators.percentiles import AgePercentiles
from aoi_gym.scoring.rare_events.margins import Sums
from aoi_gym.scoring.rare_events.probing import OUT_OF_TIME, Followed, GivenUp
from aoi_gym.scoring.status import Fault, Limit, Status
from aoi_gym.systems.runtime.accumulators import ANOMALIES, NOW, SPENT
from aoi_gym.systems.runtime.forcing import KINDS, Forcing

STRAGGLING = 4
"""An episode is abandoned once it has run this many times as long as the last one that ended."""
_MOST_TOGETHER = 2**17
"""The most numbers in the observations of batches that run side by side."""
_FIRST_FORCED = 2**32
"""Batches with forced outcomes are numbered from here, so that no other has their seeds."""


class Unfinished(Exception):
    """A batch was abandoned before all its episodes had ended."""

    def __init__(self, fault: Fault, limit: Limit) -> None:
        self.fault, self.limit = fault, limit


class _StepwiseSums:
    """Adds up one batch from what each step shows. This serves built-in models, and can count percentiles."""

    anomalies = False

    def __init__(self, batches: "Batches") -> None:
        self.driver, self.horizon, self.percentiles = (
            batches.driver,
            batches.horizon,
            batches.percentiles,
        )
        simulator, scenario = batches.simulator, batches.scenario
        self.slots, self.ceilings = (
            simulator.whole_ages + np.zeros(len(scenario)),
            scenario.age_ceilings,
        )
        deadline = np.where(self.slots, np.floor(batches.deadline) + 1, batches.deadline)
        self.late_from = np.where(deadline < self.ceilings + self.slots, deadline, np.inf)
        self.times, self.costs = np.zeros((2, simulator.lanes))
        self.tallies = np.zeros((simulator.lanes, scenario.tallies.size))
        self.areas, self.updates, self.late = np.zeros((3, simulator.lanes, len(scenario)))
        self.ages, self.largest_amounts = (
            simulator.details(None)["age"],
            np.zeros(scenario.tallies.size),
        )

    def _add_ageing(self, times: np.ndarray) -> None:
        """Add the area under the ages, and their time past the deadline, over the next (L, 1) times."""
        ages = self.ages
        rising = np.minimum(times, self.ceilings - ages)  # and then it is held
        self.areas += rising * (ages + (rising - self.slots) / 2) + (times - rising) * (
            ages + rising
        )
        self.late += np.clip(ages + times - self.late_from, 0, times)
        if self.percentiles:
            self.percentiles.add(ages, ages + times)

    def advance(self, running: np.ndarray, _steps: int) -> np.ndarray:
        """Take one step, add it in the ``running`` lanes, and return which lanes have ended."""
        driver, simulator = self.driver, self.driver.simulator
        before, ended = simulator.snapshot(), driver.advance()
        rewards, durations = (part[:: len(part) // ended.size] for part in driver.lanes.outcome)
        # A step that passes the horizon counts in proportion.
        counted = running * np.minimum(durations, self.horizon - self.times)
        shares = np.where(counted < durations, counted / durations.clip(1e-300), running)
        amounts = shares[:, None] * simulator.scenario.tallies.in_rows(
            driver.lanes.info, ended.size
        )
        after = simulator.details(before)
        self.times += counted
        self.costs -= shares * rewards
        self.tallies += amounts
        self.updates += after.get("sent", after["delivered"]) * (shares[:, None] > 1 - 1e-9)
        self._add_ageing(counted[:, None])
        self.largest_amounts = np.maximum(self.largest_amounts, np.abs(amounts).max(axis=0))
        self.ages = after["age"]
        return ended

    def sums(self) -> tuple[np.ndarray, ...]:
        """Return the fields of ``Sums`` from ``times`` to ``late``."""
        return self.times, self.costs, self.tallies, self.areas, self.updates, self.late


class _AccumulatedSums:
    """Reads one batch from a ``System``'s accumulators, whose only checkpoint is the horizon."""

    def __init__(self, batches: "Batches", driver: Driver) -> None:
        self.driver, self.horizon, self.count = driver, batches.horizon, len(batches.scenario)
        simulator: Any = driver.simulator
        simulator.keep_accumulators(np.full((simulator.lanes, 1), self.horizon), batches.deadline)
        self.simulator: Any = simulator
        self.largest_amounts = simulator.totals.largest

    @property
    def anomalies(self) -> np.ndarray:
        return self.simulator.totals.anomalies()[: self.count]

    def advance(self, _running: np.ndarray, steps: int) -> np.ndarray:
        return self.driver.advance(steps)

    def sums(self) -> tuple[np.ndarray, ...]:
        run = self.simulator.totals
        times, costs, tallies, entries = (
            run.running[:, NOW],
            run.running[:, SPENT],
            run.tallied,
            run.of_ages(),
        )
        # A step that passes the horizon by more than rounding counts in proportion.
        if (cut := times > self.horizon * (1 + 1e-12)).any():
            costs[cut], tallies[cut], entries[cut] = (
                run.costs[cut, 0],
                run.tallies[cut, 0],
                run.entries[cut, 0],
            )
        parts = (entries[:, : self.count, entry].copy() for entry in (AGE_AREA, DELIVERIES, LATE))
        return np.minimum(times, self.horizon), costs.copy(), tallies, *parts


class Batches:
    """Runs one batch after another. Each has its own seed, which all policies share (common random numbers).

    Attributes:
        steps: how many each lane has taken in the batches that count.
        largest_amounts: (Q,) the most that one of those steps added to each tally.
        anomalies: (N, ANOMALIES) the ways in which a ``System``'s ages did not simply grow with time.
        percentiles: if set, the ages are counted there.
    """

    def __init__(
        self,
        driver: Driver,
        estimator: Estimator,
        deadline: Any,
        horizon: float | None,
        most_steps: int,
    ) -> None:
        self.driver, self.simulator, self.estimator = driver, driver.simulator, estimator
        self.scenario, self.horizon = estimator.scenario, horizon or math.inf
        self.most_steps, self.forcing = most_steps, estimator.attach(self.simulator)
        self.deadline = np.array(math.inf if deadline is None else deadline)
        self.steps = 0
        self.largest_amounts = np.zeros(self.scenario.tallies.size)
        self.anomalies = np.zeros((len(self.scenario), len(ANOMALIES)), bool)
        self.percentiles: AgePercentiles | None = None

    def _seed(self, number: int) -> int:
        rng = np.random.default_rng([self.driver.seed, 10, number])
        # The first draws are unused, but a seed must keep giving the episodes that it gave in 0.3.0.
        rng.random(self.simulator.lanes)
        return int(rng.integers(2**62)) if number else self.driver.seed

    @cached_property
    def together(self) -> int:
        """How many batches may run side by side, which saves most of the work between them."""
        compiled, scenario = self.driver.compiled, self.scenario
        if not (compiled and compiled.is_compiled and scenario.is_compiled):
            return 1
        return int(np.clip(_MOST_TOGETHER // (self.simulator.lanes * scenario.layout.size), 1, 16))

    @cached_property
    def _wide_driver(self) -> Driver:
        return self.driver.widened(self.together)

    def run(self, number: int, forced_steps: float = math.inf, count: int = 1) -> Sums:
        """Return the sums of each episode of the batch of this number, or of ``together`` batches from it on.

        Outcomes are forced for at most ``forced_steps``, and the batch is cut off at a few times that.
        """
        driver, scenario = self.driver if count == 1 else self._wide_driver, self.scenario
        simulator: Any = driver.simulator
        lanes, is_real = simulator.lanes, number < _FIRST_FORCED
        if count == 1:
            driver.reset(self._seed(number))
        else:
            simulator.restart_blocks([self._seed(number + k) for k in range(count)])
        running, step, last_end = np.ones(lanes, bool), 0, 0
        driver.overrides.lanes = running if is_real else None
        is_stepwise = self.percentiles is not None or not simulator.runs_policies
        adding = _StepwiseSums(self) if is_stepwise else _AccumulatedSums(self, driver)
        while running.any() and step < STRAGGLING * forced_steps:
            self._check_progress(step, last_end, running, math.isfinite(forced_steps))
            stride = 1 if is_stepwise or not driver.compiled else driver.stride(max(2 * step, 256))
            # A stride must pass none of the steps at which something is to stop.
            ends = forced_steps, STRAGGLING * forced_steps, self.most_steps, STRAGGLING * last_end
            stride = int(min([stride, *(end - step for end in ends if end > step)]))
            ended, taken = adding.advance(running, stride), np.broadcast_to(driver.taken, lanes)
            if np.any(running & ended):
                last_end = step + int(taken[running & ended].max())
            step += int(taken[running].max())
            running &= ~ended
            if self.forcing and count == 1:
                self.forcing.stop(ended | (step >= forced_steps))
        if is_real:
            self.steps, self.anomalies = (
                self.steps + count * step,
                self.anomalies | adding.anomalies,
            )
            self.largest_amounts = np.maximum(self.largest_amounts, adding.largest_amounts)
        spans = np.ones(lanes) if scenario.is_mission else np.full(lanes, self.horizon)
        fields = (spans, *adding.sums(), np.zeros((lanes, len(scenario))))
        return Sums(*fields)

    def _check_progress(self, step: int, last_end: int, running: np.ndarray, is_cut: bool) -> None:
        """Raise ``Unfinished`` if the episodes have run for too many steps, or time is up."""
        if step >= max(self.most_steps, STRAGGLING * last_end) and not is_cut:
            words = f"{running.sum()} of {running.size} episodes had not ended after {step:,} steps"
            raise Unfinished(Fault(Status.UNENDING, words), Limit.STEPS)
        if not seconds_left():
            fault = Fault(Status.TOO_SHORT, "before its episodes ended", True)
            raise Unfinished(fault, Limit.SECONDS)


class EpisodeStage:
    """Forces rare events in further batches, one in each episode. See ``probing.Stage``."""

    def __init__(self, batches: Batches, forcing: Forcing, first: Sums) -> None:
        """Take the events' rates from ``forcing``, which counted opportunities in the ``first`` batch."""
        self.batches, self.number = batches, _FIRST_FORCED
        self.rates = forcing.counts.sum(axis=0) / first.spans.sum()
        self.reach = forcing.counts.max(axis=0).astype(int)

    def groups(self) -> list[np.ndarray]:
        return [np.ones(KINDS, bool)]

    def follow(self, kinds: np.ndarray, are_streaks: bool) -> Followed:
        """Run a batch with forced events. A streak could delay the end for long, so its steps are limited."""
        batches, self.number = self.batches, self.number + 1
        try:
            sums = batches.run(self.number, batches.steps if are_streaks else math.inf)
        except Unfinished as stop:
            if stop.limit is Limit.SECONDS:
                raise GivenUp(OUT_OF_TIME) from None
            words = f"after a rare outcome, {stop.fault.words}; a larger max_steps allows more"
            raise GivenUp(Fault(Status.RARE_EVENT, words, give_up_after=0)) from None
        return Followed(sums, sums, np.zeros(kinds.size))
