"""Discretise distributions on a grid of time.

There are two roundings. *Safe* rounding shortens services to whole steps and lets a packet be sent
from the step before it appears, which provably lowers the optimum, by a term of the order of the
step. *Nearest* rounding keeps the means, and errs by the order of the step's square, but may err
upwards where a law has heavy atoms off the grid.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_gym.scenario import Law, Replay

_TIE = 1e-6
"""In steps."""
_HEADS = 4, 16, 48, 160, 512, 1600, 5000
"""How many steps of a law may be kept one by one, before geometric tails take over."""
_TAIL_RATIO = 1.7


class Grid(NamedTuple):
    """A grid's step of time, and whether its rounding is safe."""

    step: float
    safe: bool


class Duration(NamedTuple):
    """A law of whole steps: probabilities for the first few, and geometric tails from the last of those."""

    probabilities: np.ndarray
    tails: dict[float, float]  # the probability of each decay per step

    @property
    def mean(self) -> float:
        last = self.probabilities.size - 1
        tails = sum(chance * (last + q / (1 - q)) for q, chance in self.tails.items())
        return float(self.probabilities @ np.arange(last + 1) + tails)


def lies_on(law: Law, step: float) -> bool:
    """Return whether every time that the law gives is a whole number of steps."""
    values = np.append(law.times, law.period) if isinstance(law, Replay) else law.atoms[0]
    return law.is_discrete and np.abs(values / step - np.round(values / step)).max() < _TIE


def is_smooth(law: Law, step: float) -> bool:
    """Return whether, beyond the first step, no stretch of one step holds much of the law."""
    values, _ = law.atoms
    starts = np.maximum(values * (1 - _TIE), step / 2)
    return bool(np.max(law.excess(starts, 0) - law.excess(starts + step, 0)) <= 0.4)


def _survival(laws: tuple[Law, ...], grid: Grid, steps: np.ndarray) -> np.ndarray:
    """Return the probability of taking over so many steps, for a law that is no longer than any of these."""
    times = steps * grid.step
    if grid.safe:
        probabilities = [law.excess(times + grid.step * (1 - _TIE), 0) for law in laws]
    else:  # each time is split between the steps on either side of it
        probabilities = [
            (law.excess(times, 1) - law.excess(times + grid.step, 1)) / grid.step for law in laws
        ]
    return np.clip(np.min(probabilities, axis=0), 0, 1)


def _with_tails(survival: np.ndarray, tails: dict[float, float]) -> Duration:
    """Make a duration from its survival function at 0, 1, ... steps, and the tails that follow."""
    probabilities = np.maximum(-np.diff(survival, prepend=1, append=sum(tails.values())), 0)
    probabilities[probabilities < 1e-9] = 0
    probabilities[probabilities.argmax()] += 1 - probabilities.sum() - sum(tails.values())
    return Duration(probabilities if tails else np.trim_zeros(probabilities, "b"), tails)


@lru_cache(maxsize=256)
def on_grid(laws: tuple[Law, ...], grid: Grid) -> Duration:
    """Return a duration in steps that is no longer, in distribution, than any of the laws."""
    if all(law.is_exponential for law in laws):
        survival = _survival(laws, grid, np.zeros(1))
        decay = math.exp(-grid.step / max(min(law.mean for law in laws), 1e-300))
        return _with_tails(survival, {decay: survival[0]} if decay > 1e-9 else {})
    longest = min(law.atoms[0][-1] for law in laws) / grid.step + 2
    steps = np.unique(np.geomspace(1, max(8 * longest, 1024), 200) // 1 - 1)
    survival = _survival(laws, grid, steps)
    leverage = np.gradient(steps) * (steps + 1)  # a probability's part in the second moment
    total = survival @ leverage
    for head in _HEADS:
        first = _survival(laws, grid, np.arange(head))
        rest = steps >= head
        if (survival[rest] @ leverage[rest]) <= 1e-4 * total:
            needed = np.cumsum((first * np.arange(1, head + 1))[::-1])[::-1] > 1e-4 * total
            return _with_tails(first[: max(1, needed.sum())], {})
        later = steps[rest] - head + 1
        tails, lost = _fit_tails(later, survival[rest], leverage[rest], first[-1], grid.safe)
        if lost <= (0.003 if grid.safe else 0.03) * total:
            break
    return _with_tails(first, tails)


def _fit_tails(
    steps: np.ndarray, survival: np.ndarray, leverage: np.ndarray, most: float, safe: bool
) -> tuple[dict[float, float], float]:
    """Return a mixture of geometric tails that is close to a law's, and the ``leverage`` by which it is off.

    Neither its mean nor its second moment is above the law's. If ``safe``, nor is its probability of
    outlasting any step, but for a negligible amount where the law has all but ended.
    """
    from scipy.optimize import nnls

    lengths = _TAIL_RATIO ** np.arange(1.0, 30)
    decays = np.exp(-1 / lengths[lengths <= max(2, steps[survival > 0].max(initial=0))])
    tails, moments = decays ** steps[:, None], np.array([np.gradient(steps), leverage])
    total = survival @ leverage
    weights = np.sqrt(leverage / (survival + 0.01 * total / (leverage * steps.size)))
    of_moments = 10 * moments / (moments @ survival)[:, None]
    rows = np.vstack([np.diag(weights) / np.sqrt(total), of_moments])
    probabilities = nnls(rows @ tails, rows @ survival, maxiter=1000)[0]
    # A tail that adds so little is not worth its work.
    probabilities[probabilities * (leverage @ tails) < 1e-3 * total] = 0
    fitted = tails @ probabilities + 1e-300
    limits = [1, most / max(probabilities.sum(), 1e-300)]
    limits += [*(moments @ survival / (moments @ fitted))]
    if safe:
        limits.append(np.min((survival + 1e-3 * total / (leverage * steps.size)) / fitted))
    probabilities *= min(limits)
    off = np.abs(survival - tails @ probabilities) @ leverage
    return {float(q): float(p) for q, p in zip(decays, probabilities, strict=True) if p}, float(off)
