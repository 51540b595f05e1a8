"""A log's column of times, whether dates, epoch counts or plain numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.columns import UNITS
from aoi_gym.logs.dates import parse_dates

_EPOCH = 9.4e8, 4.1e9
"""Seconds from 1970 to the years 2000 and 2100."""
_COMPACT_DATE = r"^(19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d$"


@dataclass(frozen=True)
class Clock:
    """Times in seconds, or if ``unit`` is None in the log's own unit, whatever that is."""

    origin: float
    offsets: pl.Series  # from the origin; null where a cell is no time
    unit: str | None
    day_first: bool | None
    timezone: str | None

    def offset_of(self, moment: object, option: str) -> float:
        """The offset of a date, or of a number in the unit of the log's times."""
        cell = pl.Series([str(moment).strip()])
        if (number := cell.cast(pl.Float64, strict=False)[0]) is not None:
            return number * UNITS[self.unit or "s"] - self.origin
        date = parse_dates(cell, self.day_first, self.timezone, absolute=True)[0]
        if date is None or self.origin < 1e8:
            raise InputError(f"{option} must be written like the log's times, not {moment!r}")
        return date / 1e9 - self.origin


def read_clock(
    cells: pl.Series,
    as_numbers: Callable[[pl.Series], pl.Series],
    unit: str | None,
    day_first: bool | None,
    timezone: str | None,
    absolute: bool,
    notes: list[str],
) -> Clock:
    dated = cells.str.contains(
        rf"\d:\d\d|^\d+[-/]\w+[-/]\d|^\d\d?\.\d\d?\.\d{{4}}|^\d{{8}}T|{_COMPACT_DATE}"
    )
    if dated.sum() > cells.str.contains(r"\d").sum() / 2:
        ticks, unit, size = parse_dates(cells, day_first, timezone, absolute), "s", 1e-9
    else:
        text = as_numbers(cells)
        rough = text.cast(pl.Float64, strict=False)
        usable = (rough.abs() < 1e27).fill_null(False)
        typical = rough.filter(usable).median()
        for epoch in ("s", "ms", "us", "ns"):
            if (
                isinstance(typical, float)
                and _EPOCH[0] < typical * UNITS[epoch] < _EPOCH[1]
                and unit in (None, epoch)
            ):
                if unit is None:
                    notes.append(
                        f"Guessed that times count {epoch} since 1970; --time-unit overrides that."
                    )
                unit = epoch
                usable &= (
                    (rough * UNITS[epoch]).is_between(_EPOCH[0] / 10, _EPOCH[1]).fill_null(False)
                )
                _check_digits(text)
        # Decimals, since a float cannot hold the nanoseconds of an epoch.
        ticks = text.set(~usable, None).cast(pl.Decimal(38, 10), strict=False)
        size = UNITS[unit or "s"]
    first = ticks.drop_nulls().sort().head(1)
    if first.is_empty():
        return Clock(0, ticks, unit, day_first, timezone)
    return Clock(
        float(first[0]) * size, (ticks - first).cast(pl.Float64) * size, unit, day_first, timezone
    )


def _check_digits(text: pl.Series) -> None:
    rounded = text.str.contains(r"^\d(\.\d{0,6})?[eE]")
    if rounded.sum() > len(text) / 2:
        raise InputError(
            f"times such as {text.filter(rounded)[0]!r} have lost their last digits, as happens in "
            "a spreadsheet; export the column again as text"
        )
