"""Scoring the long run: lengthening one endless episode in each lane until its cost is known well enough."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.scoring import checks
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.budget import PACKETS_PER_STEP
from aoi_gym.scoring.diagnosis import ClearBreach, Request, Verdict
from aoi_gym.scoring.estimators.accumulators import FIRST_WINDOW, PARTS, Ledger, Window
from aoi_gym.scoring.estimators.percentiles import count_ages
from aoi_gym.scoring.rare_events.probing import LongRunStage
from aoi_gym.scoring.score import Score
from aoi_gym.scoring.status import UNBIASED, Limit
from aoi_gym.systems.runtime.forcing import Forcing

SETTLED_MARK = FIRST_WINDOW + 4
"""The mark, at 16 warm-ups, from which a run may be given up or begun again with new lanes."""
FEWEST_STEPS = 256
"""However fast its time passes, a policy is watched for so many steps before it is believed."""
GROSS_BREACH = 0.25
"""From the end of the shortest warm-up on, a limit that is broken by this share counts as broken."""


class LongRunScorer:
    """One policy's runs."""

    def __init__(
        self,
        driver: Driver,
        request: Request,
        began: float,
        seconds: float,
        progress: Callable[[float], object] | None,
    ) -> None:
        self.request, self.budget, self.precision = request, request.budget, request.precision
        self.driver, self.meter, self.seed = driver, request.meter, driver.seed
        self.progress, self.seconds, self.began = progress, seconds, began
        self.meter.stop_at = began + seconds
        self.steps, self.step_time = 0, 1.0

    def run(self, percentiles: Sequence[float]) -> Score:
        """Return the score.

        The first run shows which outcomes the system's draws can have, and the rare ones are then
        tried. Where the score no longer converges once it allows for them, the run begins again.
        """
        meter, driver = self.meter, self.driver
        forcing = meter.attach(driver.simulator)
        meter.study(driver, self.budget.warm_up, self.precision, self.seed)
        try:
            verdict, limit = self._converge()
        except ClearBreach:
            if not forcing:
                raise
            # Rare events, such as long outages, may yet keep the limit. If not, this raises again.
            self._with_rare_events(self.last_verdict, forcing)
            verdict, limit = self._converge()
        score = verdict.score(limit or Limit.STEPS)
        counts = count_ages(driver, score, self.steps) if percentiles else None
        if forcing and score.status in UNBIASED:
            verdict = self._with_rare_events(verdict, forcing)
            if verdict.faults and not limit and time.monotonic() > meter.stop_at:
                limit = Limit.SECONDS
            if verdict.faults and not limit and self.steps < verdict.give_up_after:
                verdict, limit = self._converge()
                counts = counts and count_ages(driver, verdict.score(), self.steps)
            score = verdict.score(limit or Limit.STEPS)
        if not counts:
            return score
        return replace(score, **counts[0].fields(percentiles, counts[1], verdict.blind.tails))

    def _with_rare_events(self, verdict: Verdict, forcing: Forcing) -> Verdict:
        """Force rare events in the lanes as they are, and judge the same window again."""
        stop_at = time.monotonic() + self.seconds / 2 + 1  # it takes less, unless some effect lasts
        watched = ~verdict.neglect.found[: len(self.meter.scenario)]
        stage = LongRunStage(self.driver, forcing, self.steps, self.step_time, stop_at, watched)
        self.meter.probe(stage, self.seed)
        return self._judge(verdict.window, verdict.lanes_are_alike)

    def _begin(self, number: int) -> Ledger:
        self.driver.overrides.lanes = None
        seed = [self.seed, number]
        ledger = Ledger(self.meter, self.driver, self.budget.warm_up, seed, self.request.deadline)
        self.driver.overrides.lanes = ledger.starts == 0
        return ledger

    def _share_spent(self, step: int, simulated: float) -> float:
        """Of the budget of steps, or that of packets if more."""
        packets = simulated * self.budget.events
        return max(step, packets / PACKETS_PER_STEP) / self.budget.steps

    def _judge(self, window: Window, lanes_are_alike: bool) -> Verdict:
        self.last_verdict = verdict = Verdict(self.request, window, lanes_are_alike)
        # The first window that ends with the warm-up begins a quarter of the way through it.
        is_telling = self.request.stops_at_breach and window.start > 0.2 * self.budget.warm_up
        if (
            is_telling
            and verdict.tallies.clear_breaches(GROSS_BREACH * (not verdict.is_warm)).any()
        ):
            raise ClearBreach
        return verdict

    def _converge(self) -> tuple[Verdict, Limit | None]:
        """Lengthen a run until its score converges. Also return the limit that ended it, if one did.

        Where each lane keeps a cost of its own, as nearly periodic sources keep their phases,
        length does not help. Then further runs of the same length add their lanes to it.
        """
        clocks = self.driver.simulator.clocks
        ledger, runs, earlier_time = self._begin(0), 1, 0.0
        due = FIRST_WINDOW - PARTS * self.request.stops_at_breach
        earlier: Window | None = None
        goal, verdict, late, are_alike = 1.4 * ledger.times[FIRST_WINDOW], None, False, True

        for step in range(1, self.budget.steps + 1):
            self.meter.step(self.driver)
            self.steps = step
            if step % 8:
                continue
            if are_alike:
                seen = self.driver.lanes.plain.reshape(clocks.size, -1)[ledger.starts == 0]
                are_alike = bool(np.all(seen == seen[0]))
            simulated = earlier_time + clocks.sum()
            self.step_time = simulated / clocks.size / step
            spent, elapsed = self._share_spent(step, simulated), time.monotonic() - self.began
            late = elapsed > self.seconds and ledger.last_mark() > 0
            if spent >= 1 or late:
                break
            if self.progress:
                done = simulated / clocks.size / goal
                self.progress(min(1.0, max(done, spent, elapsed / max(self.seconds, 1e-9))))
            while ledger.last_mark() >= due:  # every mark in turn, however fast they are passed
                window = ledger.window(due)
                if earlier is not None:
                    window = earlier.beside(window)
                verdict = self._judge(window, are_alike)
                if _is_final(verdict, step, due):
                    self.driver.overrides.lanes = None
                    return verdict, None
                shortfall = verdict.error / max(verdict.tolerance, 1e-100)
                if verdict.is_warm:
                    goal = simulated / clocks.size * max(1.4, shortfall**2)
                if verdict.needs_lanes and due >= SETTLED_MARK and step >= FEWEST_STEPS:
                    earlier, earlier_time = window, simulated
                    ledger, runs = self._begin(runs), runs + 1
                else:
                    earlier, due = None, due + 1

        self.driver.overrides.lanes = None
        if verdict is None or (earlier is None and ledger.last_mark() >= due):
            if ledger.last_mark() < 1:
                raise InputError(
                    f"almost no time passed in {step} steps; raise max_steps or max_wait"
                )
            verdict = self._judge(ledger.window(ledger.last_mark()), are_alike)
        return verdict, Limit.SECONDS if late else Limit.STEPS


def _is_final(verdict: Verdict, step: int, mark: int) -> bool:
    """Whether the score has converged, or has a fault that is not worth waiting out."""
    if not verdict.faults:
        return step >= FEWEST_STEPS
    has_had_time = mark >= SETTLED_MARK or verdict.give_up_after == checks.LATE
    return step >= verdict.give_up_after and has_had_time
