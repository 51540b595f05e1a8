"""Laws on a grid of time.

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
    step: float
    safe: bool


class Duration(NamedTuple):
    """A law of whole steps: chances for the first few, and geometric tails from the last of those."""

    probabilities: np.ndarray
    tails: dict[float, float]  # the chance of each decay per step

    @property
    def mean(self) -> float:
        last = self.probabilities.size - 1
        tails = sum(chance * (last + q / (1 - q)) for q, chance in self.tails.items())
        return float(self.probabilities @ np.arange(last + 1) + tails)


def lies_on(law: Law, step: float) -> bool:
    """Whether every time that the law gives is a whole number of steps."""
    values = np.append(law.times, law.period) if isinstance(law, Replay) else law.atoms[0]
    return law.is_discrete and np.abs(values / step - np.round(values / step)).max() < _TIE


def is_smooth(law: Law, step: float) -> bool:
    """Whether, beyond the first step, no stretch of one step holds much of the law."""
    values, _ = law.atoms
    starts = np.maximum(values * (1 - _TIE), step / 2)
    return bool(np.max(law.excess(starts, 0) - law.excess(starts + step, 0)) <= 0.4)


def _survival(laws: tuple[Law, ...], grid: Grid, steps: np.ndarray) -> np.ndarray:
    """The chance of taking over so many steps, for a law that is no longer than any of these."""
    times = steps * grid.step
    if grid.safe:
        probabilities = [law.excess(times + grid.step * (1 - _TIE), 0) for law in laws]
    else:  # each time is split between the steps on either side of it
        probabilities = [
            (law.excess(times, 1) - law.excess(times + grid.step, 1)) / grid.step for law in laws
        ]
    return np.clip(np.min(probabilities, axis=0), 0, 1)


def _with_tails(survival: np.ndarray, tails: dict[float, float]) -> Duration:
    """From the chances of taking over 0, 1, ... steps. The tails begin at the step after those."""
    probabilities = np.maximum(-np.diff(survival, prepend=1, append=sum(tails.values())), 0)
    probabilities[probabilities < 1e-9] = 0
    probabilities[probabilities.argmax()] += 1 - probabilities.sum() - sum(tails.values())
    return Duration(probabilities if tails else np.trim_zeros(probabilities, "b"), tails)


@lru_cache(maxsize=256)
def on_grid(laws: tuple[Law, ...], grid: Grid) -> Duration:
    """A duration in steps that is no longer, in distribution, than any of the laws."""
    if all(law.is_exponential for law in laws):
        survival = _survival(laws, grid, np.zeros(1))
        decay = math.exp(-grid.step / max(min(law.mean for law in laws), 1e-300))
        return _with_tails(survival, {decay: survival[0]} if decay > 1e-9 else {})
    longest = min(law.atoms[0][-1] for law in laws) / grid.step + 2
    steps = np.unique(np.geomspace(1, max(8 * longest, 1024), 200) // 1 - 1)
    survival = _survival(laws, grid, steps)
    weight_of_age = np.gradient(steps) * (steps + 1)  # a chance's part in the second moment
    total = survival @ weight_of_age
    for head in _HEADS:
        first = _survival(laws, grid, np.arange(head))
        rest = steps >= head
        if (survival[rest] @ weight_of_age[rest]) <= 1e-4 * total:
            needed = np.cumsum((first * np.arange(1, head + 1))[::-1])[::-1] > 1e-4 * total
            return _with_tails(first[: max(1, needed.sum())], {})
        tails, lost = _fit_tails(
            steps[rest] - head + 1, survival[rest], weight_of_age[rest], first[-1], grid.safe
        )
        if lost <= (0.003 if grid.safe else 0.03) * total:
            break
    return _with_tails(first, tails)


def _fit_tails(
    steps: np.ndarray, survival: np.ndarray, weight_of_age: np.ndarray, most: float, safe: bool
) -> tuple[dict[float, float], float]:
    """A mixture of geometric tails that is close to a law's, and the ``weight_of_age`` by which it is off.

    Neither its mean nor its second moment is above the law's. If ``safe``, nor is its chance of
    outlasting any step, but for a negligible amount where the law has all but ended.
    """
    from scipy.optimize import nnls

    lengths = _TAIL_RATIO ** np.arange(1.0, 30)
    decays = np.exp(-1 / lengths[lengths <= max(2, steps[survival > 0].max(initial=0))])
    tails, moments = decays ** steps[:, None], np.array([np.gradient(steps), weight_of_age])
    weights = np.sqrt(
        weight_of_age
        / (survival + 0.01 * (survival @ weight_of_age) / (weight_of_age * steps.size))
    )
    rows = np.vstack(
        [
            np.diag(weights) / np.sqrt(survival @ weight_of_age),
            10 * moments / (moments @ survival)[:, None],
        ]
    )
    probabilities = nnls(rows @ tails, rows @ survival, maxiter=1000)[0]
    probabilities[probabilities * (weight_of_age @ tails) < 1e-3 * (survival @ weight_of_age)] = (
        0  # not worth their work
    )
    fitted = tails @ probabilities + 1e-300
    limits = [
        1,
        most / max(probabilities.sum(), 1e-300),
        *(moments @ survival / (moments @ fitted)),
    ]
    if safe:
        limits.append(
            np.min(
                (survival + 1e-3 * (survival @ weight_of_age) / (weight_of_age * steps.size))
                / fitted
            )
        )
    probabilities *= min(limits)
    off = np.abs(survival - tails @ probabilities) @ weight_of_age
    return {float(q): float(p) for q, p in zip(decays, probabilities, strict=True) if p}, float(off)
