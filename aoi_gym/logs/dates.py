"""Dates and times of day, as nanoseconds since 1970."""

import polars as pl

from aoi_gym.errors import InputError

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
    (r"^(\d{4})(\d\d)(\d\d)[T ]?(\d\d):?(\d\d):?(\d\d)", "${1}-${2}-${3} ${4}:${5}:${6}"),
    (r"(\d)T(\d)", "${1} ${2}"),
    (r"^(\w+)[-/. ]+(\w+)[-/., ]+(\d+),?", "${1}-${2}-${3}"),
    (r"(:\d\d),(\d)", "${1}.${2}"),
    (r"\s+", " "),
    (r" ?(Z|UTC|GMT)$", "+00:00"),
    (r" ?(?:UTC|GMT)?([-+]\d\d:?\d\d)$", "${1}"),
]


def _parse(cells: pl.Series, month_first: bool, timezone: str | None) -> pl.Series:
    found = pl.Series([None] * len(cells), dtype=pl.Int64)
    zoning = {}
    for start, *dates in _DATES:
        places = cells.str.contains(start).arg_true()
        for clock, zone in (
            (clock, zone) for clock in _CLOCKS for zone in ("", "%#z") if clock or not zone
        ):
            if places.is_empty():
                break
            times = cells[places].str.to_datetime(
                dates[month_first] + clock + zone, time_unit="ns", strict=False, cache=False
            )
            read = times.is_not_null()
            if read.any():
                zoning[bool(zone)] = cells[places.filter(read)[0]]
            if timezone and not zone:
                try:  # an hour that the clocks skip or repeat cannot be placed
                    times = times.dt.replace_time_zone(
                        timezone, ambiguous="null", non_existent="null"
                    )
                except pl.exceptions.PolarsError:
                    raise InputError(
                        f"unknown --timezone {timezone!r}; try UTC or Europe/London"
                    ) from None
            found.scatter(places, times.dt.epoch("ns"))
            places = places.filter(~read)
    if len(zoning) == 2 and not timezone:
        raise InputError(
            f"some times have a zone ({zoning[True]!r}) and some have none ({zoning[False]!r}); "
            "give the latter's with --timezone"
        )
    return found


def parse_dates(
    cells: pl.Series, day_first: bool | None, timezone: str | None, absolute: bool
) -> pl.Series:
    """Null where a cell is no date. Unless ``absolute``, only differences need to be right."""
    if day_first is None and cells.str.contains(r"^\d\d?\.\d\d?\.\d{4}").any():
        day_first = True  # nobody writes the month first with dots
    text = cells.str.to_uppercase()
    for pattern, replacement in _REWRITES:
        if text.str.contains(pattern).any():
            text = text.str.replace_all(pattern, replacement)
    doubtful = text.str.contains(r"^\d\d?-\d\d?-")
    if day_first is not None or not doubtful.any():
        return _parse(text, day_first is False, timezone)
    by_day, by_month = (_parse(text, month_first, timezone) for month_first in (False, True))
    if by_day.null_count() != by_month.null_count():
        fewer, more = sorted((by_day, by_month), key=lambda times: times.null_count())
        if not (fewer.is_null() & more.is_not_null()).any():
            return fewer
    elif by_day.equals(by_month) or (
        not absolute and (by_day - by_month).drop_nulls().n_unique() == 1
    ):
        return by_day
    raise InputError(
        f"{cells.filter(doubtful)[0]!r} may have the day or the month first; "
        "give --day-first or --month-first"
    )
