"""From a window of a run to a score: estimate the cost, run the checks, and add the statistics."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.scoring import checks
from aoi_gym.scoring.budget import Budget
from aoi_gym.scoring.estimators.accumulators import Window
from aoi_gym.scoring.estimators.base import Estimator
from aoi_gym.scoring.estimators.intervals import (
    RESOLUTION,
    Margin,
    measure_edges,
    rests_on_few_lanes,
    sampling_error,
)
from aoi_gym.scoring.estimators.limits import TallyEstimate
from aoi_gym.scoring.estimators.statistics import STATISTICS, Evidence, mean_peaks, score_fields
from aoi_gym.scoring.score import Score
from aoi_gym.scoring.status import Fault, Limit, Status

LOPSIDED = 3
"""A spread that comes from a handful of lanes is taken to be so many times as large."""
SHARE_OF_DISTANCE, ROUGHEST = 0.1, 0.05
"""A policy behind the best may have an error of that share of its distance, up to this of its cost."""


@dataclass(frozen=True)
class Request:
    """The settings of one evaluation."""

    estimator: Estimator
    budget: Budget
    precision: float
    cost_error: float  # by how much the policy says that a shortcut of its own may move the cost
    deadline: float | tuple[float, ...] | None
    stops_at_breach: bool = False  # whether to raise ``ClearBreach`` as soon as there is one
    best_cost: float = math.inf  # that of the best policy with which this one is compared
    ends: float = math.inf  # when, by ``time.monotonic``, the user's time limit ends the run
    is_held: bool = False  # whether virtual queues hold the policy to the limits

    def precision_for(self, cost: float) -> float:
        """Return the precision that a cost needs: less than was asked, if it is far above ``best_cost``."""
        distance = (cost - self.best_cost) / max(abs(cost), 1e-300)
        return max(self.precision, min(SHARE_OF_DISTANCE * distance, ROUGHEST))

    def is_late(self) -> bool:
        """Return whether the user's time limit has passed."""
        return time.monotonic() > self.ends


class ClearBreach(Exception):
    """The policy clearly breaks a limit, and so is to be scored again while it is held to it."""


class Diagnosis:
    """The estimate of the cost from one window, and the convergence checks on it.

    Attributes:
        cost: its estimate.
        error: half of its 95% interval.
        tolerance: the error that was asked for.
    """

    def __init__(self, request: Request, window: Window, lanes_agree: bool) -> None:
        """Estimate the cost and its error, and measure what the checks need.

        ``lanes_agree`` says that all lanes of the usual start have been in the same states.
        """
        self.request, self.window, estimator = request, window, request.estimator
        self.lanes_agree, self.lane_costs = lanes_agree, window.mean(window.costs)
        self.cost = float(self.lane_costs.mean())
        self.precision = request.precision_for(self.cost)
        self.tolerance = self.precision * abs(self.cost)
        self.is_warm = bool(window.start >= request.budget.warm_up * (1 - 1e-9))

        # The sampling error, and margins for the errors that the spread of the lanes cannot show.
        self.sampled = float(sampling_error(window, window.costs))
        self.is_lopsided = rests_on_few_lanes(self.lane_costs)
        self.blind = estimator.blind_spots(window, self.sampled, mean_peaks(window))
        self.edges = measure_edges(window, estimator.longest_periods())
        self.margin = self.blind.cost.plus(Margin(0, abs(self.cost) * self.edges.share_of_cost))

        # The error that no number of lanes would remove.
        self.drift = checks.measure_drift(window) if self.is_warm else checks.Drift()
        self.start_gap = checks.measure_start_gap(window)
        self.bias = request.cost_error + max(self.drift.size, self.start_gap.size)
        self.bias += RESOLUTION * abs(self.cost)

        self.is_certain = not window.costs.any() and lanes_agree and not estimator.has_used_chance()
        spread = self.sampled * (LOPSIDED if self.is_lopsided else 1)
        self.error = 0.0 if self.is_certain else float(self.margin.widen(spread)) + self.bias

        neglect = checks.measure_neglect(window, estimator.resolution)
        self.neglect = neglect.only(np.array(self.is_warm))
        self.age_limits = estimator.limits_of(self.neglect.found)
        self.doubts = estimator.doubts()
        tallies = estimator.scenario.tallies
        self.tallies = TallyEstimate.of_window(
            tallies, window, self.blind, self.edges, request.is_held
        )

    def _check_starvation(self) -> Fault | None:
        window, limits = self.window, self.age_limits
        # An age that is past its limit all through the window costs no more if it grows.
        neglect = self.neglect.only(limits > window.start)
        may_be_noise = self.blind.longest_stall >= window.lengths[:, -1].min() / 2
        is_hopeless = bool(np.any(neglect.found & np.isinf(limits))) and not may_be_noise
        names, lanes = self.request.estimator.watched_names, len(window.lengths)
        return checks.check_starvation(neglect, names, lanes, is_hopeless)

    @cached_property
    def faults(self) -> list[Fault]:
        """The failed checks that the score's note reports: that the start matters, and the gravest other."""
        if fault := checks.check_warm_up(self.is_warm):
            return [fault]
        if self.request.estimator.fault:
            return [self.request.estimator.fault]
        window, names = self.window, self.request.estimator.scenario.names
        of_start = checks.check_start(self.start_gap, self.tolerance)
        of_ages = self._check_starvation()
        of_ages = of_ages or checks.check_updates(self.edges.periods, window.start, names)
        if of_start or of_ages:
            return [fault for fault in (of_start, of_ages) if fault]
        lacks_rare = self.is_lopsided or self.margin.unseen > max(self.sampled, self.tolerance)
        fault = (
            checks.check_drift(self.drift, self.cost, self.tolerance)
            or checks.check_costly_events(window.costs, self.is_certain)
            or checks.check_precision(self.error, self.cost, self.tolerance, lacks_rare)
            or self.tallies.check(self.precision)
        )
        return [fault] if fault else []

    @property
    def give_up_after(self) -> float:
        """The number of steps after which a run with these faults is abandoned."""
        return self.faults[-1].give_up_after if self.faults else checks.NEVER

    @property
    def is_stationary(self) -> bool:
        """Whether nothing hints at a slow transient or a rare event, and nothing but precision is lacking."""
        has_hints = (
            self.drift.size or self.drift.lanes_persist or self.start_gap.size or self.is_lopsided
        )
        lacks_more = any(fault.status is not Status.IMPRECISE for fault in self.faults)
        return not (has_hints or lacks_more or self.margin.unseen > self.sampled / 2)

    @property
    def needs_lanes(self) -> bool:
        """Whether only precision is lacking, and more lanes would bring it where longer ones would not."""
        lacks_little = all(
            fault.status in (Status.IMPRECISE, Status.NO_COSTLY_EVENT) for fault in self.faults
        )
        is_within_reach = self.margin.unseen + self.bias < self.tolerance / 2
        return bool(lacks_little and self.drift.lanes_persist and is_within_reach)

    def _statistics(self) -> dict[str, Any]:
        """Return the fields of ``Score`` for each statistic. One that is in doubt has no number."""
        scenario = self.request.estimator.scenario
        given_up = self.neglect.found & np.isfinite(self.age_limits)
        evidence = Evidence(
            self.window,
            self.blind,
            self.edges,
            bias=self.bias / max(abs(self.cost), self.bias, 1e-300),
            given_up=given_up[: len(scenario)],
            cycle=scenario.cycle,
            deadline=self.request.deadline,
        )
        estimates = {name: statistic.estimate(evidence) for name, statistic in STATISTICS.items()}
        return score_fields(estimates, self.doubts)

    def score(self, limit: Limit = Limit.STEPS) -> Score:
        """Return the score. ``limit`` is what ended the run; one that ran out of time never converges."""
        faults, cost, error = self.faults, self.cost, self.error
        if limit is Limit.SECONDS and not faults:
            faults = [Fault(Status.TOO_SHORT, "", needs_time=True)]
        by_lane = self.lane_costs.reshape(-1, self.request.budget.lanes).mean(axis=0)
        low = cost - error if self.window.costs.min() < 0 else max(0.0, cost - error)
        score = Score(
            cost=cost,
            ci95=(low, cost + error),
            converged=not faults,
            note="; ".join(fault.note(limit) for fault in faults),
            duration=self.window.duration,
            lane_costs=tuple(by_lane.tolist()),
            scenario=self.request.estimator.scenario,
            unseen_error=0.0 if self.is_certain else float(self.margin.widen(0)) + self.bias,
            deadline=self.request.deadline,
            warmed_up=self.is_warm,
            **self._statistics(),
            **self.tallies.fields(self.precision),
        )
        if not faults:
            return score
        is_cut_short = any(fault.needs_time for fault in faults)
        is_starved = any(fault.status is Status.STARVED for fault in faults)
        status = Status.STARVED if is_starved else faults[0].status
        return replace(score, status=status, stopped_by=limit if is_cut_short else None)
