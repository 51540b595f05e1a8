"""Parse dates and times of day into nanoseconds since 1970."""

from typing import Any

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.options import Reading
from aoi_gym.logs.questions import Question
from aoi_gym.logs.spellings import with_offsets, with_years

_ENDS: tuple[Any, Any] = "earliest", "latest"
_CLOCKS = " %H:%M:%S%.f", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p", ""
# What a cell must start with, and the formats of its date if the day or the month comes first.
_DATES = [
    (r"^(19|20)\d\d-", "%Y-%m-%d", "%Y-%m-%d"),
    (r"^\d\d?-\d\d?-(19|20)\d\d\b", "%d-%m-%Y", "%m-%d-%Y"),
    (r"^\d\d?-\d\d?-\d\d\b", "%d-%m-%y", "%m-%d-%y"),
    (r"^\d\d?-[A-Z]+-(19|20)\d\d\b", "%d-%B-%Y", "%d-%B-%Y"),
    (r"^\d\d?-[A-Z]+-\d\d\b", "%d-%B-%y", "%d-%B-%y"),
    (r"^[A-Z]+-\d\d?-(19|20)\d\d\b", "%B-%d-%Y", "%B-%d-%Y"),
]
_REWRITES = [
    (r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? ", ""),
    (r"^([A-Z]+ +\d\d?) (\d\d?:.*) (\d{4})$", "${1} ${3} ${2}"),  # ctime
    (r"^(\d{4})(\d\d)(\d\d)[-_ ](\d\d?:)", "${1}-${2}-${3} ${4}"),
    (r"^(\d{4})(\d\d)(\d\d)[T ]?(\d\d):?(\d\d):?(\d\d)", "${1}-${2}-${3} ${4}:${5}:${6}"),
    (r"(\d)T(\d)", "${1} ${2}"),
    (r"^(\d+[-/.]\w+[-/.]\d+)[-_:](\d\d?:\d\d)", "${1} ${2}"),
    (r"(\d:\d\d?:\d\d?):(\d{3}|\d{6}|\d{9})\b", "${1}.${2}"),
    (r"^(\w+)[-/. ]+(\w+)[-/., ]+(\d+),?", "${1}-${2}-${3}"),
    (r"(:\d\d),(\d)", "${1}.${2}"),
    (r"\s+", " "),
    (r" ?(Z|UTC|GMT)$", "+00:00"),
    (r" ?(?:UTC|GMT)?([-+]\d\d:?\d\d)$", "${1}"),
]


_SHORT = r"^\d\d-\d\d?-\d\d?\b"


def _in_zone(times: pl.Series, timezone: str) -> list[pl.Series]:
    """Return the earliest and latest that local times can be. One that the clocks skip is null."""
    try:
        localise = times.dt.replace_time_zone
        return [localise(timezone, ambiguous=end, non_existent="null") for end in _ENDS]
    except pl.exceptions.PolarsError:
        raise InputError(f"unknown --timezone {timezone!r}; try UTC or Europe/London") from None


def _parse(cells: pl.Series, month_first: bool, timezone: str | None) -> pl.DataFrame:
    nulls = pl.Series([None], dtype=pl.Int64)
    found = [nulls.new_from_index(0, len(cells)).alias(name) for name in ("time", "later")]
    zoning = {}
    for start, *dates in _DATES:
        places = cells.str.contains(start).arg_true()
        clocks = [(clock, zone) for clock in _CLOCKS for zone in ("", "%#z") if clock or not zone]
        for clock, zone in clocks:
            if places.is_empty():
                break
            codes = dates[month_first] + clock + zone
            times = cells[places].str.to_datetime(codes, time_unit="ns", strict=False, cache=False)
            read = times.is_not_null()
            if read.any():
                zoning[bool(zone)] = cells[places.filter(read)[0]]
            ends = _in_zone(times, timezone) if timezone and not zone else [times, times]
            for column, end in zip(found, ends, strict=True):
                column.scatter(places, end.dt.epoch("ns"))
            places = places.filter(~read)
    if len(zoning) == 2 and not timezone:
        raise Question(
            f"some times have a zone ({zoning[True]!r}) and some have none ({zoning[False]!r}); "
            "give the latter's with --timezone",
            timezone="UTC",
        )
    return pl.DataFrame(found)


def _span(dates: pl.DataFrame) -> float:
    return dates.select(pl.col("time").max() - pl.col("time").min()).item() or 0


def _year_first(text: pl.Series, timezone: str | None) -> pl.DataFrame:
    return _parse(("20" + text).zip_with(text.str.contains(_SHORT), text), False, timezone)


def parse_dates(cells: pl.Series, reading: Reading, notes: list[str]) -> pl.DataFrame:
    """Return each cell's ``time``, null if it is no date, and ``later``, which differs in a repeated hour."""
    day_first, timezone, text = reading.day_first, reading.timezone, cells.str.to_uppercase()
    if day_first is None and cells.str.contains(r"^\d\d?\.\d\d?\.\d{4}").any():
        day_first = True  # nobody writes the month first with dots
    text = with_years(with_offsets(text, timezone), notes)
    for pattern, replacement in _REWRITES:
        if text.str.contains(pattern).any():
            text = text.str.replace_all(pattern, replacement)
    if reading.year_first:
        return _year_first(text, timezone)
    doubtful = text.str.contains(r"^\d\d?-\d\d?-")
    if day_first is not None or not doubtful.any():
        return _parse(text, day_first is False, timezone)
    by_day, by_month = (_parse(text, month_first, timezone) for month_first in (False, True))
    fewer, more = sorted((by_day, by_month), key=lambda dates: dates["time"].null_count())
    example = cells.filter(doubtful)[0]
    if text.str.contains(_SHORT).any():  # a day taken for the year makes a log far longer
        by_year = _year_first(text, timezone)
        surplus = by_year["time"].null_count() - fewer["time"].null_count()
        if surplus <= 0 and (surplus < 0 or 5 * _span(by_year) < _span(fewer)):
            if not text.str.contains(":").any():
                raise Question(
                    f"{example!r} may have the year first; give --year-first, --day-first or --month-first",
                    year_first=True,
                )
            notes.append(
                f"Guessed that {example!r} has the year first; --day-first or --month-first overrides that."
            )
            return by_year
    if fewer["time"].null_count() != more["time"].null_count():
        if not (fewer["time"].is_null() & more["time"].is_not_null()).any():
            return fewer
    elif by_day.equals(by_month) or (
        reading.since is None  # without a window, only the differences between times matter
        and reading.until is None
        and (by_day["time"] - by_month["time"]).drop_nulls().n_unique() == 1
    ):
        return by_day
    raise Question(
        f"{example!r} may have the day or the month first; give --day-first or --month-first",
        day_first=_span(by_day) <= _span(by_month),
    )
