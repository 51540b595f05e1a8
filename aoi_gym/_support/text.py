"""Format numbers, tables and users' names as text."""

import html
import math
import sys
import unicodedata
from functools import cache
from typing import Any


def printable(text: str) -> str:
    """Return the text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


@cache
def say_once(notice: str) -> None:
    """Print a notice on standard error, unless this process has printed it already."""
    print(notice, file=sys.stderr)


def exact(value: float) -> str:
    """Write a user's number with all the digits that it has, so that no two read alike."""
    short = f"{value:g}"
    return short if float(short) == value else str(value).removesuffix(".0")


def with_error(value: float, error: float) -> str:
    """Format ``value ± error`` to the error's second digit, or the value alone if that is negligible."""
    if error == math.inf:
        return f"over {value:.3g}"
    if error <= 2e-6 * abs(value):
        return f"{value:.6g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def html_table(caption: str, rows: list[dict[str, Any]], most: int = 40) -> str:
    """Return an HTML table for a notebook, with a column for each key. Users' text is escaped."""

    def cell(tag: str, value: Any) -> str:
        text = f"{value:.6g}" if isinstance(value, float) else printable(str(value))
        text = html.escape(text if len(text) <= 200 else text[:199] + "…")
        return f"<{tag}>{text.replace('$', '<span>$</span>')}</{tag}>"  # or a $ would begin maths

    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = ["".join(cell("th", key) for key in keys)]
    lines += ["".join(cell("td", row.get(key, "")) for key in keys) for row in rows[:most]]
    if len(rows) > most:
        lines.append(cell("td", f"and {len(rows) - most} more"))
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table>{cell('caption', caption)}{body}</table>"


def some_of_many(items: list[str], shown: int = 3) -> str:
    """Join the first ``shown`` items with commas, and say how many more there are."""
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + more
