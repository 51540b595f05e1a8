"""From a window of a run to a score, and whether that score can be trusted."""

from typing import NamedTuple

import numpy as np

from aoi_gym.scenario import Scenario
from aoi_gym.scoring.intervals import Hazards, half_width, sampling_error, update_periods
from aoi_gym.scoring.ledger import PARTS, Window
from aoi_gym.scoring.score import Score

FEWEST_UPDATES = 6
"""The warm-up must hold about so many updates of every source."""
_EARLY, _LATE = slice(PARTS // 2), slice(PARTS // 2, None)


class Verdict(NamedTuple):
    score: Score
    growing: bool  # some age rises without end, in all lanes or in a few
    needs_lanes: bool  # only precision is lacking, and longer lanes would not bring it


class Judge:
    """Scores the windows of one policy's runs."""

    def __init__(
        self, scenario: Scenario, precision: float, warm_up: float, cost_error: float, lanes: int
    ) -> None:
        self.scenario, self.precision, self.warm_up = scenario, precision, warm_up
        self.cost_error, self.lanes = cost_error, lanes
        self.hazards = Hazards(scenario)
        self.sits_through = True
        """Whether the policy lets a very long service hold the channel to its end."""

    def _neglect(self, window: Window, draw_rates: np.ndarray) -> tuple[str, bool]:
        """A note if some source is being neglected, and whether it can only be the policy's doing."""
        names = self.scenario.names
        rise = window.mean(window.lags, _LATE) - 1.1 * window.mean(window.lags, _EARLY)
        growing = rise.mean(axis=0) > 2 * half_width(rise) + self.scenario.resolution
        length = window.lengths[:, -1]
        stalled = window.lags[:, -1] > length[:, None]  # packets came, and none was delivered
        longest = self.hazards.longest_service(draw_rates * window.lengths.sum())
        if growing.any():
            note = f"the age of {names[growing.argmax()]} keeps growing, and the cost with it"
        elif stalled.any():
            lanes = stalled.sum(axis=0)
            note = (
                f"in {lanes.max()} of {len(length)} lanes the age of {names[lanes.argmax()]} keeps "
                "growing; if the policy has given it up there, the cost is infinite"
            )
        else:
            return "", False
        return note, bool(longest < length.min() / 2)

    def __call__(self, window: Window, named_rates: np.ndarray) -> Verdict:
        """``named_rates`` says how often the policy names each source, to send or to idle."""
        scenario, precision = self.scenario, self.precision
        # No policy affects the time since a source's last packet, and its mean is known.
        # Using that mean in place of the measured one removes most of the noise of long gaps.
        ages = window.lags + scenario.covering_gap / 2
        costs = (ages * scenario.weight + window.rates * scenario.cost).mean(axis=2)
        lane_costs, age = window.mean(costs), window.mean(ages).mean(axis=0)
        cost, rates = float(lane_costs.mean()), window.mean(window.rates).mean(axis=0)
        draw_rates = np.maximum(rates, named_rates) * self.sits_through
        for_cost, for_ages = self.hazards.allowances(window, draw_rates)

        note, growing, drift, persists = "", False, 0.0, False
        if window.start < self.warm_up * (1 - 1e-9):
            note = "the budget ended during the warm-up, before the cost could settle"
        else:
            note, growing = self._neglect(window, draw_rates)
            early, late = window.mean(costs, _EARLY), window.mean(costs, _LATE)
            if abs(np.mean(late - early)) > 1.5 * half_width(late - early):
                drift = abs(float(np.mean(late - early)))
            persists = np.var(late - early) < np.var(late + early) / 4
        # Instants a millionth apart count as one, so no cost is known better than that.
        bias = self.cost_error + drift + 1e-6 * cost
        error = float(for_cost.widen(sampling_error(window, costs))) + bias
        age_errors = for_ages.widen(sampling_error(window, ages)) + bias * age / cost

        periods = update_periods(window)
        if not note and FEWEST_UPDATES * periods.max() > window.start:
            slowest = scenario.names[periods.argmax()]
            note = f"the budget ended before {slowest} had been updated often enough"
        if not note and drift > precision * cost:
            note = "the budget ended while the cost was still drifting"
        needs_lanes = not note and persists and for_cost.unseen + bias < precision * cost / 2
        if not note and error > precision * cost:
            note = f"the budget ended at a precision of {error / cost:.2%}"
        score = Score(
            cost=cost,
            ci95=(max(0.0, cost - error), cost + error),
            age=tuple(age.tolist()),
            tx_rate=tuple(rates.tolist()),
            converged=not note,
            note=note,
            duration=window.duration,
            lane_costs=tuple(lane_costs.reshape(-1, self.lanes).mean(axis=0).tolist()),
            scenario=scenario,
            age_ci95=tuple(
                zip(
                    np.maximum(0, age - age_errors).tolist(),
                    (age + age_errors).tolist(),
                    strict=True,
                )
            ),
            unseen_error=float(for_cost.widen(0)) + bias,
        )
        return Verdict(score, growing, bool(needs_lanes))
