"""Rewrite times in a spelling that ``dates`` reads: by a format, with a year, and with an offset."""

import re
from datetime import datetime

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.questions import Question

_WINTER = {"WET": 0, "CET": 1, "MEZ": 1, "EET": 2, "MSK": 3, "JST": 9, "AEST": 10, "NZST": 12}
_WINTER |= {"UTC": 0, "GMT": 0, "EST": -5, "CST": -6, "MST": -7, "PST": -8}
_SUMMER = {"WEST": 1, "BST": 1, "CEST": 2, "MESZ": 2, "EEST": 3, "AEDT": 11, "NZDT": 13}
_HOURS = _WINTER | _SUMMER | {"EDT": -4, "CDT": -5, "MDT": -6, "PDT": -7}
_ZONE = r"(:\d\d[\d.,]*(?: [AP]M)?) ([A-Z]{2,4}[TZCK])( \d{4})?$"
_DIGITS = "%Y%m%d%H%M", "%Y%m%d%H", "%Y%m%d", "%H%M%S", "%y%m%d", "%H%M"
_DIGITS_APART = "%Y%m%d %H%M", "%Y%m%d %H", "%y%m%d %H%M%S", "%d%m%y %H%M%S", "%y%m%d %H%M"


def with_offsets(text: pl.Series, timezone: str | None) -> pl.Series:
    """Replace time zones' names by offsets. An unknown name that all times share changes no gap."""
    names = set(text.str.extract(_ZONE, 2).drop_nulls().unique())
    if len(names) > 1 and names - _HOURS.keys() and not timezone:
        raise Question(f"the zones {sorted(names)} are unknown; give --timezone", timezone="UTC")
    for name in names:
        is_known = name in _HOURS and (not timezone or name in ("UTC", "GMT"))
        offset = f" {_HOURS[name]:+03}:00" if is_known else ""
        text = text.str.replace(rf" {name}\b", offset)
    return text


def with_years(text: pl.Series, notes: list[str]) -> pl.Series:
    """Add years to syslog's dates. A month that is over six before the last row's begins a new year."""
    in_a_leap_year = "2004 " + text.str.extract(r"^([A-Z]{3} +\d\d?) \d\d?:")
    days = in_a_leap_year.str.to_date("%Y %b %d", strict=False)
    if days.is_null().all():
        return text
    years = (-days.dt.month().forward_fill().diff() / 12.5).round().fill_null(0).cum_sum()
    leaps = years.filter(days.dt.ordinal_day() == 60)  # 29 February
    years = (years + (2004 - leaps[0] if len(leaps) else 2001 - years.sort()[0])).cast(pl.Int32)
    notes.append(
        "The dates have no year. It is taken to be a leap year only if 29 February occurs."
    )
    dated = years.cast(pl.String) + days.dt.to_string("-%m-%d") + text.str.extract(r"\d( .*)")
    return dated.fill_null(text)


def with_milliseconds(cells: pl.Series) -> pl.Series:
    """Pad a clock's fourth number to three digits, if it counts milliseconds.

    In 7:5:1:40 beside 7:5:3:540 it does, and is no decimal fraction.
    """
    if not cells.str.contains(r"\d:\d\d?:\d\d?:\d{3}$").any():
        return cells
    padded = cells.str.replace(r"(\d:\d\d?:\d\d?:)(\d\d?)$", "${1}00${2}")
    return padded.str.replace(r"(\d:\d\d?:\d\d?:)0(\d{3})$", "${1}${2}")


def by_format(cells: pl.Series, codes: str) -> pl.Series:
    """Respell the cells that ``strptime`` reads with these codes in a standard way, and others as "?"."""
    if "%Z" in codes:
        cells, codes = with_offsets(cells, None), codes.replace("%Z", "%z")
        codes = codes if cells.str.contains(r"\d [-+]\d\d:00").any() else codes.replace(" %z", "")
    spelling, prefix = "%Y-%m-%d %H:%M:%S.%f%z", ""
    if not re.search("%[YyGcx]", codes):
        has_day = re.search("%[dj]", codes)
        spelling = spelling.replace("%Y-%m-%d ", "%b %d " if has_day else "")
        prefix, codes = "2004 ", f"%Y {codes}"  # a leap year, so that every day exists

    def spelt(cell: str) -> str:
        try:
            moment = datetime.strptime(prefix + re.sub(r"(\.\d{6})\d+", r"\1", cell), codes)
        except (ValueError, re.error):
            return "?"
        return moment.strftime(spelling)

    if all(spelt(cell) == "?" for cell in cells.head(200)):
        raise InputError(f"--time-format does not fit {cells[0]!r}; use the codes of strptime")
    return cells.replace_strict({cell: spelt(cell) for cell in cells.unique()})


def ask_about_digits(cells: pl.Series) -> None:
    """Raise a ``Question`` if digits could all be dates or clocks as well as plain numbers.

    Short ones that step evenly are taken to be numbers.
    """
    cells = cells.filter(cells.str.contains(r"\d")).unique().sort()
    if cells.is_empty() or not cells.str.contains(r"^\d{4,12}( \d+)?$").all():
        return
    steps = cells.cast(pl.Int64, strict=False).diff().drop_nulls()
    for codes in (*_DIGITS, *_DIGITS_APART):
        is_short = len(codes) <= 6 and "%Y" not in codes
        if is_short and (steps.n_unique() < 2 or len(cells) < 6):
            continue
        if (cells.str.len_chars() == len(datetime(2001, 1, 1).strftime(codes))).all():
            whole = codes + "%M" if codes.endswith("%H") else codes  # Polars needs the minutes
            text = cells + "00" if codes.endswith("%H") else cells
            read = text.str.strptime(pl.Datetime if "%d" in codes else pl.Time, whole, strict=False)
            if not read.has_nulls() and ("%Y" not in codes or "19" < cells[0] <= cells[-1] < "21"):
                raise Question(
                    f"{cells[0]!r} may be a date or a clock; if so give --time-format, and if it "
                    "is a number, --time-unit",
                    time_format=codes,
                )
