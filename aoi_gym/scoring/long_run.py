"""Estimates the long-run average cost from independent replications, with sequential stopping.

Each lane runs one endless episode, which is lengthened until the cost is known well enough.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from aoi_gym._support.progress import report_progress
from aoi_gym._support.time_limit import seconds_left
from aoi_gym.errors import InputError
from aoi_gym.scoring import checks
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.budget import PACKETS_PER_STEP
from aoi_gym.scoring.diagnosis import ClearBreach, Diagnosis, Request
from aoi_gym.scoring.estimators.accumulators import FIRST_WINDOW, PARTS, Accumulators, Window
from aoi_gym.scoring.estimators.percentiles import count_ages
from aoi_gym.scoring.rare_events.probing import LongRunStage
from aoi_gym.scoring.score import Score
from aoi_gym.scoring.status import UNBIASED, Limit
from aoi_gym.systems.runtime.forcing import Forcing

SETTLED_CHECKPOINT = FIRST_WINDOW + 4
"""The checkpoint, at 16 warm-ups, from which a run may be abandoned or begun again with new lanes."""
FEWEST_STEPS = 256
"""However fast its time passes, a policy is watched for so many steps before it is believed."""
GROSS_BREACH = 0.25
"""From the end of the shortest warm-up on, a limit that is broken by this share counts as broken."""


class LongRunScorer:
    """Runs one policy until its long-run score converges, or its budget ends."""

    def __init__(self, driver: Driver, request: Request) -> None:
        self.request, self.budget, self.precision = request, request.budget, request.precision
        self.driver, self.estimator, self.seed = driver, request.estimator, driver.seed
        self.steps, self.step_time = 0, 1.0

    def run(self, percentiles: Sequence[float]) -> Score:
        """Return the score.

        The first run shows which outcomes the system's draws can have, and the rare ones are then
        tried. Where the score no longer converges once it allows for them, the run begins again.
        """
        estimator, driver = self.estimator, self.driver
        forcing = estimator.attach(driver.simulator)
        estimator.study(driver, self.budget.warm_up, self.precision, self.seed)
        try:
            diagnosis, limit = self._converge()
        except ClearBreach:
            if not forcing:
                raise
            # Rare events, such as long outages, may yet keep the limit. If not, this raises again.
            self._with_rare_events(self.last_diagnosis, forcing)
            diagnosis, limit = self._converge()
        score = diagnosis.score(limit or Limit.STEPS)
        counts = count_ages(driver, score, self.steps) if percentiles else None
        if forcing and score.status in UNBIASED:
            diagnosis = self._with_rare_events(diagnosis, forcing)
            if diagnosis.faults and not limit and not seconds_left():
                limit = Limit.SECONDS
            if diagnosis.faults and not limit and self.steps < diagnosis.give_up_after:
                diagnosis, limit = self._converge()
                counts = counts and count_ages(driver, diagnosis.score(), self.steps)
            score = diagnosis.score(limit or Limit.STEPS)
        if estimator.is_cut_short or (counts and not seconds_left()):
            score = score.out_of_time()
        if not counts:
            return score
        return replace(score, **counts[0].fields(percentiles, counts[1], diagnosis.blind.tails))

    def _with_rare_events(self, diagnosis: Diagnosis, forcing: Forcing) -> Diagnosis:
        """Force rare events in the lanes as they are, and return a new diagnosis of the same window."""
        watched = ~diagnosis.neglect.found[: len(self.estimator.scenario)]
        stage = LongRunStage(
            self.driver, forcing, self.steps, self.step_time, self.budget.warm_up, watched
        )
        self.estimator.probe(stage, self.seed)
        return self._judge(diagnosis.window, diagnosis.lanes_agree)

    def _begin(self, number: int) -> Accumulators:
        self.driver.overrides.lanes = None
        warm_up, seed, deadline = self.budget.warm_up, [self.seed, number], self.request.deadline
        accumulators = Accumulators(self.estimator, self.driver, warm_up, seed, deadline)
        self.driver.overrides.lanes = accumulators.starts == 0
        return accumulators

    def _share_spent(self, step: int, simulated: float) -> float:
        """Return the share spent of the budget of steps, or of the budget of packets if that is more."""
        packets = simulated * self.budget.events
        return max(step, packets / PACKETS_PER_STEP) / self.budget.steps

    def _judge(self, window: Window, lanes_agree: bool) -> Diagnosis:
        """Diagnose a window.

        Raise ``ClearBreach`` if it clearly breaks a limit, and the request stops at that.
        """
        self.last_diagnosis = diagnosis = Diagnosis(self.request, window, lanes_agree)
        # The first window that ends with the warm-up begins a quarter of the way through it.
        is_telling = self.request.stops_at_breach and window.start > 0.2 * self.budget.warm_up
        share = GROSS_BREACH * (not diagnosis.is_warm)
        if is_telling and diagnosis.tallies.clear_breaches(share).any():
            raise ClearBreach
        return diagnosis

    def _converge(self) -> tuple[Diagnosis, Limit | None]:
        """Lengthen a run until its score converges. Also return the limit that ended it, if one did.

        If the lanes mix slowly, as when nearly periodic sources keep their phases, length does not help.
        Then further runs of the same length add their lanes as more replications.
        """
        clocks = self.driver.simulator.clocks
        accumulators, runs, earlier_time = self._begin(0), 1, 0.0
        due = FIRST_WINDOW - PARTS * self.request.stops_at_breach
        earlier: Window | None = None
        goal = 1.4 * accumulators.times[FIRST_WINDOW]
        diagnosis, late, lanes_agree = None, False, True
        is_wide = self.estimator.may_widen

        step = 0
        while step < self.budget.steps:
            stride = min(self.driver.stride(step), self.budget.steps - step)
            self.steps = step = step + self.estimator.advance(self.driver, stride, due)
            if lanes_agree:
                seen = self.driver.plain_observations().reshape(clocks.size, -1)[
                    accumulators.starts == 0
                ]
                lanes_agree = bool(np.all(seen == seen[0]))
            simulated = earlier_time + clocks.sum()
            self.step_time = simulated / clocks.size / step
            spent = self._share_spent(step, simulated)
            late = self.request.is_late() and accumulators.last_checkpoint() > 0
            if spent >= 1 or late:
                break
            done = simulated / clocks.size / goal
            report_progress(min(1.0, max(done, spent)))
            while accumulators.last_checkpoint() >= due:  # each in turn, however fast they pass
                window = accumulators.window(due, is_wide)
                if earlier is not None:
                    window = earlier.beside(window)
                diagnosis = self._judge(window, lanes_agree)
                if is_wide and due >= SETTLED_CHECKPOINT and not diagnosis.is_stationary:
                    is_wide = False
                    continue
                if _is_final(diagnosis, step, due):
                    self.driver.overrides.lanes = None
                    return diagnosis, None
                shortfall = diagnosis.error / max(diagnosis.tolerance, 1e-100)
                if diagnosis.is_warm:
                    goal = simulated / clocks.size * max(1.4, shortfall**2)
                if diagnosis.needs_lanes and due >= SETTLED_CHECKPOINT and step >= FEWEST_STEPS:
                    earlier, earlier_time = window, simulated
                    accumulators, runs = self._begin(runs), runs + 1
                else:
                    # The error falls by a sixth from one checkpoint to the next, and judging takes time.
                    is_far = (
                        shortfall > 2
                        and diagnosis.is_stationary
                        and not self.request.stops_at_breach
                    )
                    earlier, due = None, due + 1 + (is_far and self.driver.compiled is not None)

        self.driver.overrides.lanes = None
        if diagnosis is None or (earlier is None and accumulators.last_checkpoint() >= due):
            if accumulators.last_checkpoint() < 1:
                raise InputError(
                    f"almost no time passed in {step} steps; raise max_steps or max_wait"
                )
            diagnosis = self._judge(
                accumulators.window(accumulators.last_checkpoint()), lanes_agree
            )
        return diagnosis, Limit.SECONDS if late else Limit.STEPS


def _is_final(diagnosis: Diagnosis, step: int, checkpoint: int) -> bool:
    """Return whether the score has converged, or has a fault that a longer run is unlikely to mend."""
    if not diagnosis.faults:
        return step >= FEWEST_STEPS
    has_had_time = checkpoint >= SETTLED_CHECKPOINT or diagnosis.give_up_after == checks.LATE
    return step >= diagnosis.give_up_after and has_had_time
