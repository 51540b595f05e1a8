"""Running whole episodes in *batches* of one for each lane, and adding up what happens in each.

A batch counts only once all of its episodes have ended, or else short ones would count for more.
"""

import math
import time
from typing import Any

import numpy as np

from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.estimators.base import Estimator
from aoi_gym.scoring.estimators.percentiles import AgePercentiles
from aoi_gym.scoring.rare_events.margins import Sums
from aoi_gym.scoring.rare_events.probing import OUT_OF_TIME, Followed, GivenUp
from aoi_gym.scoring.status import Fault, Limit, Status
from aoi_gym.systems.runtime.accumulators import ANOMALIES, note_anomalies
from aoi_gym.systems.runtime.forcing import KINDS, Forcing

STRAGGLING = 4
"""An episode is abandoned once it has run this many times as long as the last one that ended."""
_FIRST_FORCED = 2**32
"""Batches with forced outcomes are numbered from here, so that no other has their seeds."""


class Unfinished(Exception):
    """A batch was abandoned before all its episodes had ended."""

    def __init__(self, fault: Fault, limit: Limit) -> None:
        self.fault, self.limit = fault, limit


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
        deadline = np.array(math.inf if deadline is None else deadline)
        self.slots = self.simulator.whole_ages + np.zeros(len(self.scenario))
        self.ceilings = self.scenario.age_ceilings
        deadline = np.where(self.slots, np.floor(deadline) + 1, deadline)
        self.late_from = np.where(deadline < self.ceilings + self.slots, deadline, np.inf)
        self.steps = 0
        self.largest_amounts = np.zeros(self.scenario.tallies.size)
        self.anomalies = np.zeros((len(self.scenario), len(ANOMALIES)), bool)
        self.percentiles: AgePercentiles | None = None

    def _ageing(self, ages: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the area under (L, N) ages, and their time past the deadline, over the next (L, 1) times."""
        rising = np.minimum(times, self.ceilings - ages)  # and then it is held
        areas = rising * (ages + (rising - self.slots) / 2) + (times - rising) * (ages + rising)
        if self.percentiles:
            self.percentiles.add(ages, ages + times)
        return areas, np.clip(ages + times - self.late_from, 0, times)

    def run(self, number: int, forced_steps: float = math.inf) -> Sums:
        """Return the sums of each episode of the batch of this number.

        Outcomes are forced for at most ``forced_steps``, and the batch is cut off at a few times that.
        """
        driver, simulator, scenario = self.driver, self.simulator, self.scenario
        lanes, is_real = simulator.lanes, number < _FIRST_FORCED
        rng = np.random.default_rng([driver.seed, 10, number])
        rng.random(lanes)  # unused, but a seed must keep giving the episodes that it gave in 0.3.0
        driver.reset(int(rng.integers(2**62)) if number else driver.seed)
        (times, costs), tallies = np.zeros((2, lanes)), np.zeros((lanes, scenario.tallies.size))
        areas, updates, late, peaks = np.zeros((4, lanes, len(scenario)))
        ages, running = simulator.details(None)["age"], np.ones(lanes, bool)
        driver.overrides.lanes = running if is_real else None
        step = last_end = 0
        while running.any() and step < STRAGGLING * forced_steps:
            self._check_progress(step, last_end, running, math.isfinite(forced_steps))
            before, ended = simulator.snapshot(), driver.step()
            rewards, durations = (part[:: len(part) // lanes] for part in driver.lanes.outcome)
            # A step that passes the horizon counts in proportion.
            counted = running * np.minimum(durations, self.horizon - times)
            shares = np.where(counted < durations, counted / durations.clip(1e-300), running)
            amounts = shares[:, None] * scenario.tallies.in_rows(driver.lanes.info, lanes)
            after = simulator.details(before)
            times += counted
            costs -= shares * rewards
            tallies += amounts
            updates += after.get("sent", after["delivered"]) * (shares[:, None] > 1 - 1e-9)
            added_areas, added_late = self._ageing(ages, counted[:, None])
            areas += added_areas
            late += added_late
            if is_real:
                seen = (part[running].astype(float) for part in (ages, after["age"], durations))
                note_anomalies(self.anomalies, *seen, self.slots, self.ceilings)
                self.largest_amounts = np.maximum(self.largest_amounts, np.abs(amounts).max(axis=0))
            ages, step = after["age"], step + 1
            last_end = step if np.any(running & ended) else last_end
            running &= ~ended
            if self.forcing:
                self.forcing.stop(ended | (step >= forced_steps))
        self.steps += step * is_real
        spans = np.ones(lanes) if scenario.is_mission else np.full(lanes, self.horizon)
        return Sums(spans, times, costs, tallies, areas, updates, late, peaks)

    def _check_progress(self, step: int, last_end: int, running: np.ndarray, is_cut: bool) -> None:
        """Raise ``Unfinished`` if the episodes have run for too many steps, or time is up."""
        if step >= max(self.most_steps, STRAGGLING * last_end) and not is_cut:
            words = f"{running.sum()} of {running.size} episodes had not ended after {step:,} steps"
            raise Unfinished(Fault(Status.UNENDING, words), Limit.STEPS)
        if time.monotonic() > self.estimator.stop_at:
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
