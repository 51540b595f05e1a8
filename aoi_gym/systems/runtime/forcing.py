"""Count the outcomes that a system's discrete draws could have had, and force unlikely ones.

This is the sampler behind the importance sampling in ``scoring/rare_events/probing.py``. Each time a
draw could give some outcome is one *opportunity* for it. A draw has no name, so outcomes are sorted into
*kinds* by the draw's place in its step, the outcome's number, and its probability's order of magnitude.

A lane that is *armed* forces its kind at a chosen opportunity. It then forces the same outcome again
and again, of that draw or of every draw, until the −log probability of the streak reaches a chosen *depth*.
"""

import math
from typing import Any

import numpy as np

from aoi_gym._jit.compiler import helper, inlined
from aoi_gym._jit.intrinsics import number_at, set_number_at

PLACES, OUTCOMES, SIZES = 16, 4, 8
"""A kind is one of each. Places and outcomes wrap around, and odd places are those of ``start``."""
KINDS = PLACES * OUTCOMES * SIZES
RARE = 1 / 16
"""An outcome is rare if it is less likely than this. Each size of probability spans this factor."""
USUAL = 0.999
"""A likelier outcome is never forced: a streak of it would have to be very long to be unlikely."""
_MODE, _KIND, _COUNTDOWN, _DEPTH, _ANYWHERE, _PLACE, _OUTCOME, _REACHED, _LAST, _FLIPS = range(10)
"""A lane's row. ``_REACHED`` is the −log probability of all that was forced, and ``_LAST`` the
probability of the last outcome. There follow the counts of flips with no rare outcome, at each place, and
the other counts of all kinds."""
_COUNTS = _FLIPS + PLACES
ROW = _COUNTS + KINDS
_OFF, _COUNTING, _ARMED, _FORCING = range(4)
IS_RARE = np.arange(KINDS) % SIZES > 0
IS_OF_START = np.arange(KINDS) // (OUTCOMES * SIZES) % 2 == 1


@inlined
def flip_counters(row: int, spare: int) -> int:
    """Return the address at which a lane counts its common flips, by place; 0 if it may force one.

    ``row`` is the address of the lane's row, or 0. Counts that are not wanted go to ``spare``.
    """
    mode = number_at(row, _MODE) if row else _OFF
    return spare if mode == _OFF else (row + 8 * _FLIPS) * (mode == _COUNTING)


@helper
def is_forced(row: int, place: int, outcome: int, probability: float) -> bool:
    """Note an opportunity in the lane's row at this address. Return whether the draw must give it."""
    mode = number_at(row, _MODE)
    if mode == _OFF or not 0 < probability <= USUAL:
        return False
    if mode == _FORCING:
        is_elsewhere = place != number_at(row, _PLACE) and not number_at(row, _ANYWHERE)
        if is_elsewhere or outcome != number_at(row, _OUTCOME):
            return False
    else:
        size = 0 if probability >= RARE else int(math.log(probability) / math.log(RARE))
        kind = (place % PLACES * OUTCOMES + outcome % OUTCOMES) * SIZES + min(size, SIZES - 1)
        if mode == _COUNTING:
            set_number_at(row, _COUNTS + kind, number_at(row, _COUNTS + kind) + 1)
            return False
        countdown = number_at(row, _COUNTDOWN) - (kind == number_at(row, _KIND))
        set_number_at(row, _COUNTDOWN, countdown)
        if countdown > 0:
            return False
    reached = number_at(row, _REACHED) - math.log(probability)
    set_number_at(row, _MODE, _FORCING if reached < number_at(row, _DEPTH) else _OFF)
    set_number_at(row, _PLACE, place)
    set_number_at(row, _OUTCOME, outcome)
    set_number_at(row, _REACHED, reached)
    set_number_at(row, _LAST, probability)
    return True


class Forcing:
    """Controls the rows of L lanes. They begin by counting."""

    def __init__(self, lanes: int) -> None:
        self.rows = np.zeros((lanes, ROW))
        self.count_anew()

    @property
    def counts(self) -> np.ndarray:
        """A view of the (L, KINDS) opportunities that each lane has had."""
        common = _COUNTS + np.arange(PLACES) * OUTCOMES * SIZES
        for outcome in range(2):
            self.rows[:, common + outcome * SIZES] += self.rows[:, _FLIPS:_COUNTS]
        self.rows[:, _FLIPS:_COUNTS] = 0
        return self.rows[:, _COUNTS:]

    def count_anew(self) -> None:
        """Clear the counts, and make every lane count."""
        self.rows[:] = 0
        self.rows[:, _MODE] = _COUNTING

    def arm(self, kinds: np.ndarray, countdowns: np.ndarray, depths: Any, anywhere: Any) -> None:
        """Make each lane force its kind at the opportunity of this number, from 1, down to its depth.

        Where ``anywhere`` is true, its streak goes on in every draw, and not only in that one.
        """
        self.rows[:, :_FLIPS] = 0
        self.rows[:, _MODE], self.rows[:, _KIND] = _ARMED, kinds
        self.rows[:, _ANYWHERE] = anywhere
        self.rows[:, _COUNTDOWN], self.rows[:, _DEPTH] = countdowns, depths

    def stop(self, lanes: Any = slice(None)) -> None:
        """Make some lanes, or all, neither count nor force any more."""
        self.rows[lanes, _MODE] = _OFF

    def forced(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each lane's −log probability of all that it forced, and the last outcome's probability.

        Both are 0 in a lane that forced nothing.
        """
        return self.rows[:, _REACHED].copy(), self.rows[:, _LAST].copy()
