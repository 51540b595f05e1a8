"""Numbers and users' names as text."""

import math
import unicodedata


def printable(text: str) -> str:
    """The text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def with_error(value: float, error: float) -> str:
    """``value ± error``, to the error's second digit; the value alone if that is negligible."""
    if error <= 2e-6 * abs(value):
        return f"{value:.6g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"
