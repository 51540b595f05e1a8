"""Read a log's column of times, whether they are dates, epoch counts or plain numbers."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.dates import parse_dates
from aoi_gym.logs.options import Reading
from aoi_gym.logs.questions import Question
from aoi_gym.logs.schema import CLOCK
from aoi_gym.logs.spellings import ask_about_digits, by_format, with_milliseconds
from aoi_gym.logs.units import FRACTION_DIGITS, UNITS, parse_unit, split_units, words

_EPOCH = 9.4e8, 4.1e9
"""Seconds from 1970 to the years 2000 and 2100."""
ZONED = r"(?i)(Z|UTC|GMT|:\d\d.*[-+]\d\d(:?\d\d)?)$"
_ANY_DAY = "2000-01-10 "
_COMPACT_DATE = r"^(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d$"


@dataclass(frozen=True)
class Clock:
    """Times in seconds, or if ``unit`` is None in the log's own unit, whatever that is."""

    origin: float
    offsets: pl.Series  # from the origin; null where a cell is no time
    repeats: pl.Series  # how much later each may be, if it is in an hour that the clocks repeat
    unit: str | None
    reading: Reading
    is_time_of_day: bool = False  # the times have no dates
    is_local: bool = False  # they are dates in no known zone

    def offset_of(self, moment: object, option: str) -> float:
        """Return the offset of a date, or of a number in the unit of the log's times."""
        cell = pl.Series([str(moment).strip()])
        if self.reading.time_format:
            with suppress(InputError):  # an ISO date will do as well
                cell = by_format(cell, self.reading.time_format)
        if (number := cell.cast(pl.Float64, strict=False)[0]) is not None:
            return number * UNITS[self.unit or "s"] - self.origin
        dated = _ANY_DAY + cell if self.is_time_of_day else cell
        date = parse_dates(dated, self.reading, [])["time"][0]
        if date is None or self.origin < 1e8:
            raise InputError(f"{option} must be written like the log's times, not {moment!r}")
        return date / 1e9 - self.origin


def join_parts(
    parts: list[pl.Series], names: list[str], time_format: str | None
) -> tuple[pl.Series, str | None]:
    """Join several columns into one of times. Return it, and its unit if joining them settles that."""
    digits = FRACTION_DIGITS.get(parse_unit("".join(words(names[-1])[-1:])) or "", 0)
    is_day = parts[0].str.contains(r"^(\d{6}|\d{8})?$").all()
    is_clock = is_day and parts[-1].str.contains(r"^\d{0,6}$").all()
    if len(parts) == 2 and is_clock and not digits:  # a clock may have lost its leading zeros
        width = parts[1].str.len_chars().sort()[-1]
        parts = [parts[0], parts[1].set(parts[1] == "", "?").str.zfill(width + width % 2)]
    if len(parts) != 2 or time_format or (is_clock and not digits):
        return pl.select(pl.concat_str(parts, separator=" ")).to_series(), None
    if parts[0].str.contains(":").sum() > parts[1].str.contains(":").sum():
        parts = parts[::-1]
    first, second = parts
    if second.str.contains(":").any():
        day = first.str.replace(r"[ T]00:00(:00(\.0+)?)?$", "")
        return day + " " + second.set(second == "", "?"), None
    if not digits or second.str.contains(rf"^\d{{{digits + 1}}}").any():
        raise InputError(
            f"{names[1]!r} is neither a time of day nor a fraction of a second; a column of "
            "fractions must have a name that ends in ms, us or ns. Or give --time-format"
        )
    return first + "." + second.set(second == "", "?").str.zfill(digits), "s"


def read_clock(
    cells: pl.Series,
    as_numbers: Callable[[pl.Series], pl.Series],
    unit: str | None,
    reading: Reading,
    notes: list[str],
) -> Clock:
    """Parse a column of times, guessing their form and unit. Each guess is added to ``notes``."""
    cells = with_milliseconds(cells)
    if reading.time_format:
        cells = by_format(cells, reading.time_format)
    elif unit is None:
        ask_about_digits(cells)
    dated = cells.str.contains(
        rf"\d:\d\d|^\d+[-/]\w+[-/]\d|^\d\d?\.\d\d?\.\d{{4}}|^\d{{8}}[T ]\d{{6}}|{_COMPACT_DATE}"
    )
    repeats, is_time_of_day, is_local = pl.zeros(len(cells), eager=True), False, False
    if dated.sum() > cells.str.contains(r"\d").sum() / 2:
        is_time_of_day = cells.str.contains(f"^{CLOCK.pattern}$").sum() > dated.sum() / 2
        is_local = not (reading.timezone or cells.str.contains(ZONED).any())
        ticks, later = parse_dates(_ANY_DAY + cells if is_time_of_day else cells, reading, notes)
        repeats, unit, size = ((later - ticks) / 1e9).fill_null(0), "s", 1e-9
    else:
        bare, written = split_units(cells)
        if written.drop_nulls().n_unique() == 1:
            cells, unit = bare, written.drop_nulls()[0]
        text = as_numbers(cells)
        rough = text.cast(pl.Float64, strict=False)
        usable = (rough.abs() < 1e27).fill_null(False)
        typical = rough.filter(usable).median()
        for epoch in ("s", "ms", "us", "ns"):
            fits = isinstance(typical, float) and _EPOCH[0] < typical * UNITS[epoch] < _EPOCH[1]
            if fits and unit in (None, epoch):
                if unit is None:
                    _ask_unless_plausible(rough.filter(usable) * UNITS[epoch], epoch)
                    notes.append(
                        f"Guessed that times count {epoch} since 1970; --time-unit overrides that."
                    )
                unit = epoch
                in_seconds = rough * UNITS[epoch]
                usable &= in_seconds.is_between(_EPOCH[0] / 10, _EPOCH[1]).fill_null(False)
                _check_digits(text)
        # Decimals, since a float cannot hold the nanoseconds of an epoch.
        ticks = text.set(~usable, None).cast(pl.Decimal(38, 10), strict=False)
        size = UNITS[unit or "s"]
    first = ticks.drop_nulls().sort().head(1)
    if first.is_empty():
        return Clock(0, ticks.cast(pl.Float64), repeats, unit, reading)
    origin, offsets = float(first[0]) * size, (ticks - first).cast(pl.Float64) * size
    return Clock(origin, offsets, repeats, unit, reading, is_time_of_day, is_local)


def _ask_unless_plausible(seconds: pl.Series, epoch: str) -> None:
    """Raise a ``Question`` if times that have the size of an epoch may be an uptime in a finer unit.

    Read as an epoch, such an uptime lies in the future, or has odd, huge gaps.
    """
    gaps = seconds.unique().sort().diff().drop_nulls().to_numpy()
    is_days_apart = gaps.size and np.median(gaps) > 86400
    is_sparse = epoch != "s" and is_days_apart and np.median(gaps % 3600) > 60
    if is_sparse or np.median(seconds.to_numpy()) > time.time() + 2 * 365 * 86400:
        raise Question(
            f"the times may count {epoch} since 1970, or a finer unit since a start; give --time-unit",
            time_unit="us" if epoch == "s" else "ns",
        )


def _check_digits(text: pl.Series) -> None:
    rounded = text.str.contains(r"^\d(\.\d{0,6})?[eE]")
    if rounded.sum() > len(text) / 2:
        raise InputError(
            f"times such as {text.filter(rounded)[0]!r} have lost their last digits, as happens in "
            "a spreadsheet; export the column again as text"
        )
