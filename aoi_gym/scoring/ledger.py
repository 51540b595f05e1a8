"""Turning the lanes' recorded totals into a score."""

import numpy as np

from aoi_gym.engine.simulator import Simulator
from aoi_gym.engine.state import AGE_AREA, MARKS_PASSED, STARTS, WAIT_AREA
from aoi_gym.scoring.score import Score, half_width

EARLY = 5
"""Marks before the warm-up ends. They serve only if the budget ends first."""
WINDOW = 4
"""Marks grow by √2, and a score spans this many: the last three quarters of the run."""


class Ledger:
    """Has a simulator record its totals at growing times, and reads scores from them."""

    def __init__(self, simulator: Simulator, warm_up: float, seed: int, least_error: float) -> None:
        self.simulator, self.scenario = simulator, simulator.scenario
        self.least_error = least_error
        self.times = warm_up * np.r_[16.0 ** np.arange(-EARLY, 0), 2 ** (np.arange(40) / 2)]
        # Lanes start measuring at different times, or periodic ones would all share an error.
        offsets = np.random.default_rng([seed, 1]).uniform(0, warm_up, (simulator.lanes, 1))
        if self.scenario.model == "slotted":
            self.times, offsets = np.ceil(self.times), np.floor(offsets)
        simulator.keep_ledger(self.times + offsets * (np.arange(self.times.size) >= EARLY))

    def last_mark(self) -> int:
        """The last mark that every lane has passed."""
        return int(self.simulator.counter(MARKS_PASSED).min()) - 1

    def _rates(self, first: int | None, last: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each lane's ages (L, N), transmission rates (L, N) and cost between two marks."""
        scenario, entries = self.scenario, self.simulator.state.ledger
        if first is None:
            means = entries[:, last] / self.times[last]
            ages = means[..., AGE_AREA]
        else:
            means = (entries[:, last] - entries[:, first]) / (self.times[last] - self.times[first])
            # No policy affects the time since a source's last packet, and its mean is known.
            # Using that mean in place of the measured one removes the noise of rare long gaps.
            ages = means[..., AGE_AREA] - means[..., WAIT_AREA] + scenario.covering_gap / 2
        rates = means[..., STARTS]
        return ages, rates, (ages * scenario.weight + rates * scenario.cost).mean(axis=1)

    def _tail_error(self, rates: np.ndarray, duration: float) -> float:
        """The error due to service times so long and rare that the run may have met none."""
        scenario = self.scenario
        if scenario.model in ("preemptive", "slotted"):  # neither need sit through one
            return 0.0
        laws = [source.service_law for source in scenario.sources]
        tails = {law: float(law.excess(scenario.time_scale, 4)) for law in set(laws)}
        variance = rates.mean(axis=0) @ [tails[law] for law in laws] / 4 / (duration * len(rates))
        return float(1.96 * scenario.weight.mean() * np.sqrt(variance))

    def growing_source(self, last: int) -> int | None:
        """A source whose age is clearly higher in the later part of the window."""
        early = self._rates(last - WINDOW, last - WINDOW // 2)[0]
        rise = self._rates(last - WINDOW // 2, last)[0] - 1.1 * early
        growing = np.flatnonzero(rise.mean(axis=0) > 2 * half_width(rise))
        return int(growing[0]) if growing.size else None

    def score(self, last: int, precision: float) -> Score:
        """The score over the window that ends at a mark."""
        first, last = (
            (max(last - WINDOW, EARLY), last) if last > EARLY else (None, min(last, EARLY - 1))
        )
        duration = self.times[last] - (0 if first is None else self.times[first])
        ages, rates, costs = self._rates(first, last)
        cost = float(costs.mean())
        # Instants a millionth apart count as one, so no cost is known better than that.
        error = float(max(half_width(costs), self._tail_error(rates, duration), 1e-6 * cost))
        error += self.least_error
        note = ""
        if first is None:
            note = "the budget ended during the warm-up, so this is the cost of the first moments"
        elif last - first < WINDOW:
            note = (
                "the budget ended too soon after the warm-up to tell whether the cost had settled"
            )
        elif (source := self.growing_source(last)) is not None:
            note = f"the age of {self.scenario.names[source]} keeps growing, and the cost with it"
        else:
            middle = last - WINDOW // 2
            drift = self._rates(middle, last)[2] - self._rates(first, middle)[2]
            if abs(drift.mean()) > max(precision * cost, 1.5 * half_width(drift)):
                note = "the budget ended while the cost was still drifting"
            elif error > precision * cost:
                note = f"the budget ended at a precision of {error / cost:.2%}"
        return Score(
            cost=cost,
            ci95=(max(0.0, cost - error), cost + error),
            age=tuple(ages.mean(axis=0).tolist()),
            tx_rate=tuple(rates.mean(axis=0).tolist()),
            converged=not note,
            note=note,
            duration=float(duration),
            lane_costs=tuple(costs.tolist()),
            scenario=self.scenario,
        )
