"""From a window of a run to a score, and whether that score can be trusted."""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym.engine.state import DELAYS, DELIVERIES, LATE, PENALTY_AREA
from aoi_gym.scenario import Scenario
from aoi_gym.scoring.budget import Budget
from aoi_gym.scoring.intervals import (
    RARE,
    Allowance,
    Hazards,
    edge_errors,
    half_width,
    sampling_error,
)
from aoi_gym.scoring.ledger import PARTS, Window
from aoi_gym.scoring.score import Score

FEWEST_UPDATES = 6
"""The warm-up must hold about so many updates of every source."""
_EARLY, _LATE = slice(PARTS // 2), slice(PARTS // 2, None)


class Verdict(NamedTuple):
    score: Score
    growing: bool  # some age rises without end, in all lanes or in a few
    needs_lanes: bool  # only precision is lacking, and longer lanes would not bring it


def _intervals(values: np.ndarray, errors: np.ndarray, most: float = np.inf) -> tuple:
    lows, highs = (
        np.maximum(values - errors, 0).tolist(),
        np.minimum(values + errors, most).tolist(),
    )
    return tuple(
        (low, high if high < np.inf else None) for low, high in zip(lows, highs, strict=True)
    )


class Judge:
    """Scores the windows of one policy's runs."""

    def __init__(
        self,
        scenario: Scenario,
        budget: Budget,
        precision: float,
        cost_error: float,
        deadline: float | None,
    ) -> None:
        self.scenario, self.budget, self.precision = scenario, budget, precision
        self.cost_error, self.deadline, self.hazards = cost_error, deadline, Hazards(scenario)
        self.sits_through = True
        """Whether the policy lets a very long service hold the channel to its end."""
        self.is_linear = np.array([source.penalty is None for source in scenario.sources])
        self.is_bounded = np.array(
            [source.age_penalty.after is not None for source in scenario.sources]
        )
        """A source with a deadline costs no more than its weight, even if it is given up."""

    def tolerance(self, cost: float) -> float:
        """The widest error that is precise enough. A cost of missed deadlines may be 0."""
        return self.precision * max(cost, 0.01 * np.mean(self.scenario.weight * self.is_bounded))

    def _neglect(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Which sources' ages rise in all lanes together, and in how many lanes each has stalled."""
        rise = window.mean(window.lags, _LATE) - 1.1 * window.mean(window.lags, _EARLY)
        stalled = (
            window.lags[:, -1] > window.lengths[:, -1:]
        )  # packets came, and none was delivered
        return rise.mean(axis=0) > 2 * half_width(rise) + self.scenario.resolution, stalled.sum(
            axis=0
        )

    def _unsettled(
        self, window: Window, periods: np.ndarray, draw_rates: np.ndarray
    ) -> tuple[str, bool]:
        """Why the ages cannot be trusted yet, if so, and whether one grows by the policy's doing."""
        if window.start < self.budget.warm_up * (1 - 1e-9):
            return "the budget ended during the warm-up, before the cost could settle", False
        names = self.scenario.names
        growing, stalled = (found * ~self.is_bounded for found in self._neglect(window))
        longest = self.hazards.longest_service(draw_rates * window.lengths.sum())
        is_own_doing = bool(longest < window.lengths[:, -1].min() / 2)
        if growing.any():
            return (
                f"the age of {names[growing.argmax()]} keeps growing, and the cost with it",
                is_own_doing,
            )
        if stalled.any():
            return (
                f"in {stalled.max()} of {len(window.lengths)} lanes the age of {names[stalled.argmax()]} "
                "keeps growing; if the policy has given it up there, the cost is infinite"
            ), is_own_doing
        if FEWEST_UPDATES * periods.max() > window.start:
            return (
                f"the budget ended before {names[periods.argmax()]} had been updated often enough",
                False,
            )
        return "", False

    def _penalty_tails(self, window: Window, penalties: np.ndarray, rates: np.ndarray) -> float:
        """What the cost may owe to stalls too rare to have been met, where penalties are not linear."""
        time, total = window.lengths.sum(), 0.0
        for index in np.flatnonzero(~self.is_linear):
            source = self.scenario.sources[index]
            total += source.weight * 3 / time * self.is_bounded[index]
            if (base := source.age_penalty.base) and source.stall_rate > 0:
                power = 1 + np.log(base) / np.log(source.stall_rate)
                total += (
                    source.weight
                    * penalties[index]
                    * (RARE / max(rates[index] * time, RARE)) ** power
                )
        return total / len(self.scenario)

    def _peaks(self, window: Window, edges: np.ndarray) -> dict[str, Any]:
        """Peaks add up to the time that passes plus the packets' ages on delivery."""
        deliveries, totals = window.means[..., DELIVERIES], 1 + window.means[..., DELAYS]
        rates = window.mean(deliveries).mean(axis=0)
        per_delivery = 1 / np.maximum(rates, 1e-100)
        peaks = window.mean(totals).mean(axis=0) * per_delivery
        sampled = sampling_error(window, (totals - peaks * deliveries) * per_delivery)
        allowance = self.hazards.of_gaps(window, peaks).plus(
            Allowance(0, edges * peaks * per_delivery)
        )
        intervals = _intervals(peaks, allowance.widen(sampled) + 1e-6 * peaks)
        return {
            "peak_age": tuple(p if r else None for p, r in zip(peaks.tolist(), rates, strict=True)),
            "peak_age_ci95": tuple(i if r else None for i, r in zip(intervals, rates, strict=True)),
        }

    def _lateness(
        self, window: Window, edges: np.ndarray, draw_rates: np.ndarray
    ) -> dict[str, Any]:
        if self.deadline is None:
            return {}
        late, time = window.means[..., LATE], window.lengths.sum()
        allowance = self.hazards.of_gaps(window, np.ones(len(self.scenario)))
        allowance = allowance.plus(self.hazards.of_stalls(window.start, time, draw_rates, power=1))
        allowance = allowance.plus(Allowance(0, (3 / time + edges) * self.scenario.cycle))
        shares = np.minimum(window.mean(late).mean(axis=0), 1)
        intervals = _intervals(shares, allowance.widen(sampling_error(window, late)), 1)
        return {
            "deadline": self.deadline,
            "late_share": tuple(shares.tolist()),
            "late_share_ci95": intervals,
        }

    def __call__(self, window: Window, named_rates: np.ndarray) -> Verdict:
        """``named_rates`` says how often the policy names each source, to send or to idle."""
        scenario, hazards = self.scenario, self.hazards
        # No policy affects the time since a source's last packet, and its mean is known.
        # Using that mean in place of the measured one removes most of the noise of long gaps.
        ages = window.lags + scenario.covering_gap / 2
        penalties = np.where(self.is_linear, ages, window.means[..., PENALTY_AREA])
        costs = (penalties * scenario.weight + window.rates * scenario.cost).mean(axis=2)
        lane_costs = window.mean(costs)
        cost, tolerance = float(lane_costs.mean()), self.tolerance(float(lane_costs.mean()))
        age, penalty, lags, rates = (
            np.maximum(window.mean(values).mean(axis=0), 0)
            for values in (ages, penalties, window.lags, window.rates)
        )

        draw_rates = np.maximum(rates, named_rates) * self.sits_through
        periods = np.maximum(lags, 1 / np.maximum(rates, 1 / window.lengths.sum()))
        periods = np.where(self.is_bounded, np.minimum(periods, scenario.cycle), periods)
        edges = edge_errors(window, periods)
        age_edges = (
            edges * np.minimum(np.minimum(periods, window.duration), 2 * lags) ** 2 / (2 * np.pi)
        )
        stalls = hazards.of_stalls(window.start, window.lengths.sum(), draw_rates)
        slopes = (
            scenario.weight * penalty / np.maximum(age, 1e-300)
        )  # the cost of a unit more of age
        stakes = (slopes * lags + scenario.cost * rates) / len(scenario)
        unseen = np.mean(slopes * age_edges + scenario.cost * edges) + self._penalty_tails(
            window, penalty, rates
        )
        for_cost = (
            hazards.of_gaps(window, stakes, pooled=True)
            .plus(stalls, slopes.mean())
            .plus(Allowance(0, unseen))
        )
        for_ages = hazards.of_gaps(window, lags).plus(stalls).plus(Allowance(0, age_edges))

        drift, persists, given_up = 0.0, False, np.zeros(len(scenario), bool)
        if window.start >= self.budget.warm_up * (1 - 1e-9):
            early, late = window.mean(costs, _EARLY), window.mean(costs, _LATE)
            if abs(np.mean(late - early)) > 1.5 * half_width(late - early):
                drift = abs(float(np.mean(late - early)))
            persists = np.var(late - early) < np.var(late + early) / 4
            given_up = self.is_bounded & np.logical_or(*self._neglect(window))
        # Instants a millionth apart count as one, so no cost is known better than that.
        bias = self.cost_error + drift + 1e-6 * cost
        error = float(for_cost.widen(sampling_error(window, costs))) + bias
        age_errors = for_ages.widen(sampling_error(window, ages)) + age * bias / max(
            cost, tolerance
        )

        note, growing = self._unsettled(window, periods, draw_rates)
        if not note and drift > tolerance:
            note = "the budget ended while the cost was still drifting"
        needs_lanes = not note and persists and for_cost.unseen + bias < tolerance / 2
        if not note and error > tolerance:
            note = f"the budget ended at a precision of {error / tolerance * self.precision:.2%}"
        score = Score(
            cost=cost,
            ci95=(max(0.0, cost - error), cost + error),
            age=tuple(age.tolist()),
            tx_rate=tuple(rates.tolist()),
            converged=not note,
            note=note,
            duration=window.duration,
            lane_costs=tuple(lane_costs.reshape(-1, self.budget.lanes).mean(axis=0).tolist()),
            scenario=scenario,
            age_ci95=_intervals(age, np.where(given_up, np.inf, age_errors)),
            unseen_error=float(for_cost.widen(0)) + bias,
            **self._peaks(window, edges),
            **self._lateness(window, edges, draw_rates),
        )
        return Verdict(score, growing, bool(needs_lanes))
