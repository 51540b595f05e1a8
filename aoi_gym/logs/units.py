"""Units of time: as options, at the end of a column's name, and inside cells."""

import re

import polars as pl

from aoi_gym.errors import unknown

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
FRACTION_DIGITS = {"ms": 3, "us": 6, "ns": 9}
_SPELLINGS = {
    "ns": "nsecs?|nanos|nanosecs?|nanoseconds?",
    "us": "[µμ]s|usecs?|micros|microsecs?|microseconds?",
    "ms": "msecs?|millis|millisecs?|milliseconds?",
    "s": "secs?|seconds?",
    "min": "minutes?",
    "h": "hours?",
    "d": "days?",
}
_IN_CELL = rf"(?i)^(.*\d)\s*({'|'.join([*UNITS, *_SPELLINGS.values()])})$"


def words(name: str) -> list[str]:
    """Split a column's name into lower-case words, at punctuation and at camelCase."""
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def parse_unit(word: str) -> str | None:
    """Return the key of ``UNITS`` that a word spells, or None."""
    word = word.strip().lower()
    units = (unit for unit, rest in _SPELLINGS.items() if re.fullmatch(f"{unit}|{rest}", word))
    return next(units, None)


def unit_of(name: str, given: str | None, option: str, notes: list[str]) -> str | None:
    """Return the unit that the user gave, or else the one that ends a column's name."""
    if given is not None:
        if (unit := parse_unit(given)) is None:
            raise unknown(option, given, UNITS)
        return unit
    parts = words(name)
    if len(parts) < 2 or parts[-1] in ("min", "d"):  # delay_min may be a minimum
        return None
    if unit := parse_unit(parts[-1]):
        notes.append(f"Guessed from its name that {name!r} is in {unit}; {option} overrides that.")
    return unit


def split_units(cells: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Return the cells without any unit at their ends, and those units: null where there is none."""
    if not cells.str.contains(r"\d\s*\pL+$").any():
        return cells, pl.Series([None], dtype=pl.String).new_from_index(0, len(cells))
    numbers, written = cells.str.extract_groups(_IN_CELL).struct.unnest()
    units = {word: parse_unit(word) for word in written.drop_nulls().unique()}
    return numbers.fill_null(cells), written.replace(units)
