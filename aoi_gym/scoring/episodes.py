"""Scoring whole episodes: those of a mission, or the first stretch of time of any other system.

Episodes are independent, so there is no warm-up. Batches of them are added until the score converges.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from aoi_gym._support.progress import report_progress
from aoi_gym.scoring import checks
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.batches import Batches, EpisodeStage, Unfinished
from aoi_gym.scoring.diagnosis import LOPSIDED, ClearBreach, Request
from aoi_gym.scoring.estimators.intervals import (
    RESOLUTION,
    Margin,
    Moments,
    half_width,
    rests_on_few_lanes,
)
from aoi_gym.scoring.estimators.limits import TallyEstimate
from aoi_gym.scoring.estimators.percentiles import AgePercentiles, sure_mean_ages
from aoi_gym.scoring.estimators.statistics import Estimate, score_fields
from aoi_gym.scoring.rare_events.margins import Blind, Sums
from aoi_gym.scoring.score import Score, no_score
from aoi_gym.scoring.status import Fault, Limit, Status

FEWEST_BATCHES = 4
MOST_EPISODES = 2_000_000
_NO_PEAKS = "an episode's end cuts each source's last peak short"


def _per_unit_time(totals: np.ndarray, times: np.ndarray, margin: Margin) -> Estimate:
    """Estimate (L, N) totals per unit time.

    By the delta method, the error is that of totals − ratio × times.
    """
    time = max(times.mean(), 1e-300)
    values = totals.mean(axis=0) / time
    errors = margin.widen(half_width(totals - values * times[:, None]) / time)
    return Estimate(values, errors + RESOLUTION * values)


class EpisodeScorer:
    """Scores one policy on batches of episodes. ``horizon`` is None for a mission.

    Attributes:
        sums: each lane's, over all the batches so far.
        costs: for each of those batches, its episodes' costs. ``lengths`` has their lengths.
        amounts: the moments of the episodes' tallies, which may be too many to keep.
    """

    def __init__(
        self,
        driver: Driver,
        request: Request,
        horizon: float | None,
        most_steps: int,
    ) -> None:
        """Prepare a run in which one episode may take ``most_steps``."""
        self.request, self.estimator = request, request.estimator
        self.scenario = request.estimator.scenario
        self.horizon = horizon
        self.batches = Batches(driver, self.estimator, request.deadline, horizon, most_steps)

    def _begin(self, first: Sums) -> None:
        self.sums, self.amounts = first, Moments(first.tallies / first.spans[:, None])
        self.costs, self.lengths = [first.costs / first.spans], [first.times]
        if forcing := self.batches.forcing:
            stage = EpisodeStage(self.batches, forcing, first)
            self.estimator.probe(stage, self.batches.driver.seed)

    def _add(self, some: Sums) -> None:
        """Add the episodes of one batch, or of several in a row."""
        lanes = self.batches.simulator.lanes
        by_batch = (part.reshape(len(part) // lanes, lanes, *part.shape[1:]) for part in some)
        self.sums = self.sums.plus(Sums(*(part.sum(axis=0) for part in by_batch)))
        self.amounts.add(some.tallies / some.spans[:, None])
        self.costs += [*(some.costs / some.spans).reshape(-1, lanes)]
        self.lengths += [*some.times.reshape(-1, lanes)]

    def run(self, percentiles: Sequence[float]) -> Score:
        """Add batches until the score converges or the budget ends, and return the score."""
        batches, lanes, due = self.batches, self.batches.simulator.lanes, FEWEST_BATCHES
        try:
            self._begin(batches.run(0))
        except Unfinished as stop:
            return self._no_score(stop)
        while True:
            count = len(self.costs)
            spent = max(batches.steps / self.request.budget.steps, count * lanes / MOST_EPISODES)
            if count >= due or spent >= 1:
                score, fault = self._score(Limit.STEPS)
                if not fault or spent >= 1 or batches.steps >= fault.give_up_after:
                    return self._with_percentiles(score, percentiles)
                due = math.ceil(1.3 * count)
            if self.request.is_late():  # without the limit, the run would not have stopped here
                score = self._score(Limit.SECONDS)[0].out_of_time()
                return self._with_percentiles(score, percentiles)
            report_progress(spent)
            try:
                self._add(
                    batches.run(count, count=batches.together if count >= batches.together else 1)
                )
            except Unfinished as stop:  # if time is up, the next turn gives the score
                if stop.limit is Limit.STEPS:
                    return self._no_score(stop)

    def _no_score(self, stop: Unfinished) -> Score:
        return no_score(
            self.scenario, stop.fault, stop.limit, self.batches.simulator.lanes, self.horizon
        )

    def _blind_spots(self) -> Blind:
        blind = self.estimator.blind_spots_of_episodes(self.sums.total(), self.batches.horizon)
        largest = np.maximum(blind.largest_amounts, self.batches.largest_amounts)
        return blind._replace(largest_amounts=largest)

    def _statistics(self, blind: Blind) -> dict[str, Any]:
        """Return the fields of ``Score`` that have a number for each source."""
        sums, nothing = self.sums, (None,) * len(self.scenario)
        missed = Margin(0, 3 / self.amounts.count)  # three episodes may have been late throughout
        late = _per_unit_time(sums.late, sums.times, blind.lateness.plus(missed))
        missed = Margin(0, 3 / sums.times.sum().clip(1e-300))
        estimates = {
            "age": _per_unit_time(sums.areas, sums.times, blind.ages),
            "tx_rate": _per_unit_time(sums.updates, sums.times, blind.rates.plus(missed)),
            "late_share": None if self.request.deadline is None else late._replace(most=1),
        }
        fields = score_fields(estimates, self.estimator.doubts(self.batches.anomalies))
        fields["omitted"]["peak_age"] = _NO_PEAKS
        return fields | {"peak_age": nothing, "peak_age_ci95": nothing}

    def _is_certain(self, costs: np.ndarray) -> bool:
        """Return whether the cost is 0 in every episode that there can be."""
        lanes_agree = not np.ptp(self.sums.areas, axis=0).any()
        return not costs.any() and lanes_agree and not self.estimator.has_used_chance()

    def _score(self, limit: Limit) -> tuple[Score, Fault | None]:
        costs, lengths = np.hstack(self.costs), np.hstack(self.lengths)
        precision = self.request.precision_for(float(costs.mean()))
        blind, is_certain = self._blind_spots(), self._is_certain(costs)
        missed = 3 / self.sums.spans.sum()
        tallies = TallyEstimate(
            self.scenario.tallies, self.amounts, self.amounts.half_width(), blind, missed, 0.0
        )
        if self.request.stops_at_breach and tallies.clear_breaches().any():
            raise ClearBreach
        cost, sampled = float(costs.mean()), half_width(costs)
        is_lopsided = rests_on_few_lanes(costs)
        margin = Margin(0, 0) if is_certain else blind.cost
        bias, tolerance = RESOLUTION * abs(cost) + self.request.cost_error, precision * abs(cost)
        error = float(margin.widen(sampled * (LOPSIDED if is_lopsided else 1))) + bias
        lacks_rare = is_lopsided or margin.unseen > max(sampled, tolerance)
        fault = (
            self.estimator.fault
            or checks.check_costly_events(costs, is_certain)
            or checks.check_precision(error, cost, tolerance, lacks_rare)
            or tallies.check(precision)
        )
        if not fault and len(self.costs) < FEWEST_BATCHES:
            fault = Fault(Status.TOO_SHORT, "after too few episodes", needs_time=True)
        length, length_error = float(lengths.mean()), float(blind.length.widen(half_width(lengths)))
        if self.horizon:
            length_error = 0.0
        score = Score(
            cost,
            (cost - error if costs.min() < 0 else max(0.0, cost - error), cost + error),
            converged=fault is None,
            note=fault.note(limit) if fault else "",
            duration=length,
            lane_costs=tuple((self.sums.costs / self.sums.spans).tolist()),
            scenario=self.scenario,
            unseen_error=float(margin.widen(0)),
            deadline=self.request.deadline,
            status=fault.status if fault else Status.CONVERGED,
            stopped_by=limit if fault and fault.needs_time else None,
            horizon=self.horizon,
            episodes=costs.size,
            length=length,
            length_ci95=(max(0.0, length - length_error), length + length_error),
            **self._statistics(blind),
            **tallies.fields(precision),
        )
        return score, fault

    def _with_percentiles(self, score: Score, percentiles: Sequence[float]) -> Score:
        """Add percentiles to a score by replaying its episodes, now that the sizes of the ages are known."""
        if not percentiles:
            return score
        counts = AgePercentiles(self.batches.simulator, sure_mean_ages(score))
        self.batches.percentiles = counts
        try:
            time = sum(self.batches.run(number).times.sum() for number in range(len(self.costs)))
        except Unfinished as stop:
            time, score = 0.0, score.out_of_time() if stop.limit is Limit.SECONDS else score
        return replace(score, **counts.fields(percentiles, time, self._blind_spots().tails))
