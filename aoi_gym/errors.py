"""The error raised for a user's mistake, and the checks that several modules share."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message names the field and the fix."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among ``choices``, suggesting the nearest."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}")


def check_number(field: str, value: object, low: float, high: float = math.inf) -> float:
    """Return ``value`` as a float if it is a finite number in [low, high], or raise ``InputError``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and low <= number <= high:
            return number
    raise InputError(f"{field} must be a number {_span(low, high)}, not {value!r}")


def check_integer(field: str, value: object, low: int, high: float = math.inf) -> int:
    """Return ``value`` as an int if it is an integer in [low, high], or raise ``InputError``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise InputError(f"{field} must be a whole number {_span(low, high)}, not {value!r}")


def _span(low: float, high: float) -> str:
    return f"from {low:g} to {high:g}" if high < math.inf else f"of at least {low:g}"
