"""The kinds of field that a system's state is made of."""

import math
from typing import Any

import numpy as np

from aoi_gym.errors import InputError, check_integer, check_number, unknown

LARGEST_WHOLE, LARGEST_REAL = 2.0**53, 1e30
MOST_ENTRIES = 20_000
"""The most entries in one tally."""
SEEN = "all", "none", "own"
Shape = int | tuple[int, ...]


def _checked_shape(kind: str, shape: Shape) -> tuple[int, ...]:
    sizes: Any = shape if isinstance(shape, tuple | list) or np.ndim(shape) else (shape,)
    return tuple(check_integer(f"{kind}'s shape", size, 1) for size in sizes)


def _checked_separate(kind: str, separate: Any, shape: tuple[int, ...]) -> bool:
    if not isinstance(separate, bool | np.bool_):
        raise InputError(f"{kind}'s separate must be True or False, not {separate!r:.60}")
    if separate and not shape:
        raise InputError(
            f"{kind} is separate, so give it a shape whose first axis runs over the sources"
        )
    return bool(separate)


class Field:
    """A number, or an array of numbers, from ``low`` to ``high``.

    ``separate=True`` says that its first axis runs over sources that affect neither one another, nor
    the other fields, nor the duration, and whose costs add up.
    """

    ceiling = math.inf
    """Where an ``Age`` stops."""

    def __init__(
        self,
        low: float,
        high: float,
        whole: bool,
        shape: Shape,
        start: Any,
        seen: str,
        separate: bool,
    ) -> None:
        kind = type(self).__name__
        self.shape = _checked_shape(kind, shape)
        self.separate = _checked_separate(kind, separate, self.shape)
        self.low, self.high, self.whole, self.seen = low, high, whole, seen
        if seen not in SEEN:
            raise unknown(f"{kind}'s seen", seen, SEEN)
        try:
            self.start = np.broadcast_to(np.asarray(start, float), self.shape)
        except (TypeError, ValueError):
            raise InputError(
                f"{kind}'s start must be one number or an array of shape {self.shape}"
            ) from None
        fits = (low <= self.start) & (self.start <= high)
        if not fits.all() or (whole and np.any(self.start % 1)):
            raise InputError(f"{kind}'s start must be {self.range}, not {start!r}")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def range(self) -> str:
        """The values that it may take, in words."""
        number = "a whole number" if self.whole else "a finite number"
        if self.high < LARGEST_WHOLE:
            return f"{number} from {self.low:g} to {self.high:g}"
        return f"{number} of at least {self.low:g}" if self.low > -LARGEST_REAL else number


class Age(Field):
    """Grows with time, and falls only at the end of a step.

    Args:
        slots: whether it is whole, and holds for all of a slot. If not, it rises steadily.
        least: its lowest value: by default 1 in slots, and otherwise 0.
        most: if given, it stops there: a step that leaves it higher leaves it at that value.
        start: by default, ``least``.
    """

    def __init__(
        self,
        shape: Shape = (),
        slots: bool = True,
        *,
        least: int | None = None,
        most: float | None = None,
        start: Any = None,
        seen: str = "all",
        separate: bool = False,
    ) -> None:
        low = int(slots) if least is None else check_integer("Age's least", least, 0)
        high = LARGEST_WHOLE if slots else LARGEST_REAL
        if most is not None:
            check = check_integer if slots else check_number
            high = self.ceiling = check("Age's most", most, low, LARGEST_WHOLE / 2)
        start = low if start is None else start
        super().__init__(low, high, bool(slots), shape, start, seen, separate)


class Count(Field):
    """A whole number from 0 to ``high``."""

    def __init__(
        self,
        high: int,
        shape: Shape = (),
        start: Any = 0,
        seen: str = "all",
        *,
        separate: bool = False,
    ) -> None:
        high = check_integer("Count's high", high, 0, LARGEST_WHOLE)
        super().__init__(0, high, True, shape, start, seen, separate)


class Choice(Field):
    """A categorical value: one of ``options`` unordered values, which are numbered from 0."""

    def __init__(
        self,
        options: int,
        shape: Shape = (),
        start: Any = 0,
        seen: str = "all",
        *,
        separate: bool = False,
    ) -> None:
        self.options = check_integer("Choice's options", options, 1, 2**16)
        super().__init__(0, self.options - 1, True, shape, start, seen, separate)


class Real(Field):
    """Any number."""

    def __init__(
        self, shape: Shape = (), start: Any = 0, seen: str = "all", *, separate: bool = False
    ) -> None:
        super().__init__(-LARGEST_REAL, LARGEST_REAL, False, shape, start, seen, separate)


class Tally:
    """An auxiliary cost, which is not observed: real numbers that start each step at 0, and that it adds to.

    Args:
        at_most: a constraint on the long-run amount per unit time: one number, or one for each entry.
            An entry of None or infinity has no limit.
        at_least: a lower limit, in the same form.
        separate: may be given, as for a field. Whether a tally is a sum over sources is tested anyway.
    """

    def __init__(
        self,
        shape: Shape = (),
        at_most: Any = None,
        at_least: Any = None,
        *,
        separate: bool = False,
    ) -> None:
        self.shape = _checked_shape("Tally", shape)
        _checked_separate("Tally", separate, self.shape)
        self.size = check_integer("Tally's size", math.prod(self.shape), 1, MOST_ENTRIES)
        self.at_most = self._limits("at_most", at_most, math.inf)
        self.at_least = self._limits("at_least", at_least, -math.inf)
        if np.any(self.at_least > self.at_most):
            raise InputError("Tally's at_least is above its at_most, which no policy can meet")

    def _limits(self, name: str, given: Any, none: float) -> np.ndarray:
        try:
            items = np.broadcast_to(np.array(given, object), self.shape)
            if any(isinstance(item, str | bool) for item in items.flat):
                raise TypeError
            limits = np.array([none if item is None else item for item in items.flat], float)
        except (TypeError, ValueError):
            limits = np.array(np.nan)
        if not np.all((np.abs(limits) <= LARGEST_REAL) | (limits == none)):
            raise InputError(
                f"Tally's {name} must be a number, or an array of shape {self.shape}, not {given!r:.60}"
            )
        return limits.reshape(self.shape)
