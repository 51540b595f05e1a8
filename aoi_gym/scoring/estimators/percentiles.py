"""Percentiles of each source's age. The lanes of a finished score run on, and their ages are counted."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aoi_gym._support.time_limit import seconds_left
from aoi_gym.errors import InputError, check_number
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.estimators.accumulators import JITTER
from aoi_gym.scoring.estimators.intervals import Margin, half_width
from aoi_gym.scoring.score import Score

GROUPS = 16
"""The lanes are counted in so many groups, whose spread gives the intervals."""
MOST_CELLS, MOST_PENDING = 4_000_000, 1_000_000
MOST_PERCENTILES = 20
FEWEST_STEPS = 4000
"""The tail needs more data than the mean, so a shorter run is followed by one of about this length."""


def checked_percentiles(percentiles: Any) -> list[float]:
    """Check the percentiles and return them sorted.

    Whole ones become integers, so 95 and 95.0 share a name.
    """
    given = np.ravel(np.array(() if percentiles is None else percentiles, object)).tolist()
    if len(given) > MOST_PERCENTILES:
        raise InputError(f"give at most {MOST_PERCENTILES} percentiles")
    found = sorted({check_number("a percentile", each, 0.001, 99.999) for each in given})
    return [int(each) if each.is_integer() else each for each in found]


def _levels(count: int, mean_ages: np.ndarray, is_whole: bool) -> np.ndarray:
    """Return the ages at which shares are measured: a geometric grid, after unit steps for whole ages."""
    highest = 1000 * mean_ages.max()
    if is_whole:
        dense = count // 2
        sparse = np.geomspace(dense, max(highest, 2 * dense), dense).round()
        return np.union1d(np.arange(dense), sparse)
    return np.append(0, np.geomspace(mean_ages.min() / 1000, highest, count - 1))


class _AgeCounts:
    """For how long each group's ages of some sources were below each level.

    In a step an age covers the span from a to b. Below the level x it spends (x − a)⁺ − (x − b)⁺,
    so it is enough to count the two ends, and to add them up, between each two levels.
    """

    def __init__(self, lanes: int, mean_ages: np.ndarray, is_whole: bool) -> None:
        groups, sources = min(GROUPS, lanes), mean_ages.size
        count = int(np.clip(MOST_CELLS // (groups * sources), 256, 8192))
        self.levels, self.is_whole = _levels(count, mean_ages, is_whole), is_whole
        self.shape = groups, sources, self.levels.size + 1
        rows = np.arange(lanes)[:, None] % groups * sources + np.arange(sources)
        self.firsts = rows * self.shape[2]
        self.counts, self.sums = np.zeros((2, np.prod(self.shape)))
        self.pending: list[np.ndarray] = []
        self.oldest = np.zeros(sources)

    def add(self, firsts: np.ndarray, lasts: np.ndarray) -> None:
        self.pending.append(np.array([firsts, lasts]))
        if len(self.pending) * firsts.size > MOST_PENDING:
            self._count_pending()

    def _count_pending(self) -> None:
        firsts, lasts = np.swapaxes(self.pending, 0, 1)
        self.oldest = np.maximum(self.oldest, np.max(lasts * (lasts > firsts), axis=(0, 1)))
        for sign, ends in ((1, firsts), (-1, lasts)):
            cells = (self.firsts + np.searchsorted(self.levels, ends)).ravel()
            self.counts += sign * np.bincount(cells, minlength=self.counts.size)
            self.sums += sign * np.bincount(cells, ends.ravel(), self.counts.size)
        self.pending = []

    def shares(self) -> np.ndarray:
        """Return the (groups, sources, levels) share of time that an age was below each level."""
        if self.pending:
            self._count_pending()
        counts, sums = (
            each.reshape(self.shape).cumsum(axis=2) for each in (self.counts, self.sums)
        )
        below, time = self.levels * counts[..., :-1] - sums[..., :-1], -sums[..., -1:]
        relative_time = time / time.mean(axis=0)
        return below / time.mean(axis=0) + (1 - relative_time) * below.sum(0) / time.sum(0)

    def reaching(self, shares: np.ndarray, share: float) -> np.ndarray:
        """Find the least age at which each source's (levels,) ``shares`` reach ``share``; infinity if never.

        Returns (3, sources): that age by interpolation, and the two levels between which it lies.
        """
        rising = np.maximum.accumulate(shares, axis=1)
        ages, below, above = np.transpose([self._crossing(row, share - 1e-12) for row in rising])
        # A whole age a is counted as the span from a to a + 1.
        return np.array(
            [np.ceil(ages) - 1, below, above - 1] if self.is_whole else [ages, below, above]
        )

    def _crossing(self, shares: np.ndarray, share: float) -> tuple[float, float, float]:
        if (above := int(np.searchsorted(shares, share))) == shares.size:
            return np.inf, np.inf, np.inf
        pair = slice(max(above - 1, 0), above + 1)
        age = float(np.interp(share, shares[pair], self.levels[pair]))
        return age, self.levels[pair.start], self.levels[above]


class AgePercentiles:
    """Counts the ages of the sources whose ``mean_ages`` are known, and not NaN."""

    def __init__(self, simulator: Any, mean_ages: np.ndarray) -> None:
        self.scenario, is_known = simulator.scenario, ~np.isnan(mean_ages)
        self.mean_ages = np.fmax(mean_ages, 1e-6 * self.scenario.pace)
        self.counts = []
        for is_whole in (False, True):
            if (sources := np.flatnonzero(is_known & (simulator.whole_ages == is_whole))).size:
                counts = _AgeCounts(simulator.lanes, self.mean_ages[sources], is_whole)
                self.counts.append((sources, counts))

    def add(self, firsts: np.ndarray, lasts: np.ndarray) -> None:
        """Count a stretch of time in each lane, in which (L, N) ages rose from ``firsts`` to ``lasts``."""
        for sources, count in self.counts:
            count.add(firsts[:, sources], lasts[:, sources])

    def fields(
        self,
        percentiles: Sequence[float],
        time: float,
        tails: Callable[[np.ndarray, float], Margin],
    ) -> dict[str, Any]:
        """Return the percentiles' fields of ``Score``, after ``time`` has been counted over all lanes.

        ``tails`` is the function of that name in ``Blind``.
        """
        found = np.full((len(percentiles), 3, len(self.scenario)), np.nan)
        for sources, count in self.counts if time else ():
            shares = count.shares()
            mean, sampled = shares.mean(axis=0), half_width(shares)
            for row, share in zip(found, np.divide(percentiles, 100), strict=True):
                highest = count.oldest - count.is_whole
                row[0, sources] = np.minimum(count.reaching(mean, share)[0], highest)
                # Beside the rare events that are known, three spells of a mean age may have been missed.
                margin = tails(row[0], time).plus(Margin(0, 3 * self.mean_ages / time))
                noise, unseen = (part[sources, None] for part in np.broadcast_arrays(*margin))
                error = Margin(noise, unseen).widen(sampled)
                row[1, sources] = count.reaching(mean + error, share)[1]
                row[2, sources] = count.reaching(mean - error, share)[2]
        found = np.minimum(found, self.scenario.age_ceilings)

        def plain(ages: np.ndarray) -> tuple[float | None, ...]:
            return tuple(age if np.isfinite(age) else None for age in ages.tolist())

        rows = dict(zip(percentiles, found, strict=True))
        return {
            "age_percentiles": {key: plain(row[0]) for key, row in rows.items()},
            "age_percentiles_ci95": {
                key: tuple(plain(ends[1:]) if np.isfinite(ends[0]) else None for ends in row.T)
                for key, row in rows.items()
            },
        }


def sure_mean_ages(score: Score) -> np.ndarray:
    """Return each source's mean age, or NaN where it is not given or its interval has no upper end."""
    pairs = zip(score.age, score.age_ci95, strict=True)
    return np.array([age if ends and None not in ends else None for age, ends in pairs], float)


def _run_on(driver: Driver, duration: float, most_steps: int, counts: AgePercentiles) -> bool:
    """Count each lane's ages for about ``duration`` more. Return whether all lanes got that far."""
    simulator, rng = driver.simulator, np.random.default_rng([driver.seed, 8])
    round_up = simulator.scenario.round_up
    begin, end = round_up(JITTER * duration * rng.beta(3, 3, (2, simulator.lanes)))
    begin += simulator.clocks.max()
    end += simulator.clocks.max() + round_up(duration)
    for _ in range(most_steps):
        before, ages = simulator.clocks.copy(), simulator.details(None)["age"]
        if np.all(before >= end):
            return True
        if not seconds_left():
            break
        driver.advance()
        since, until = (np.clip(now, begin, end) - before for now in (before, simulator.clocks))
        counts.add(ages + since[:, None], ages + until[:, None])
    return False


def count_ages(driver: Driver, score: Score, steps: int) -> tuple[AgePercentiles, float]:
    """Run on from a long-run score that took so many steps. Return the counts, and the time they cover."""
    counts = AgePercentiles(driver.simulator, sure_mean_ages(score))
    duration = score.duration * max(1, FEWEST_STEPS / steps)
    most_steps = 10 * max(steps, FEWEST_STEPS)
    is_countable = bool(counts.counts) and score.warmed_up
    has_run = is_countable and _run_on(driver, duration, most_steps, counts)
    return counts, has_run * driver.simulator.lanes * duration
