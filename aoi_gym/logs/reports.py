"""From a log's cells to clean reports: a source, a time and perhaps a delay."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs import columns
from aoi_gym.logs.numbers import count_unread, is_missing, plain_numbers
from aoi_gym.logs.table import Table
from aoi_gym.logs.times import read_clock


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a log. Whatever is None is guessed, if only one guess fits.

    Attributes:
        source: the column of source names, by name or by number from 1; "none" for one source.
        time: the column of generation times.
        delay: the column of transmission times.
        time_unit: of numeric times: ns, us, ms, s, min, h or d.
        delay_unit: likewise, of delays or of ``service_mean``.
        since: the first time to use, as a date or in the unit of the log's times.
        until: the last.
        day_first: whether 01/02/2026 is in February.
        timezone: of dates that have none, as in Europe/London. By default they are taken as UTC.
        decimal: the decimal mark, "." or ",".
        delimiter: the character between cells.
        encoding: the file's, as in cp1251.
    """

    source: str | int | None = None
    time: str | int | None = None
    delay: str | int | None = None
    time_unit: str | None = None
    delay_unit: str | None = None
    since: str | float | None = None
    until: str | float | None = None
    day_first: bool | None = None
    timezone: str | None = None
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None


def _places(table: Table, reading: Reading, with_delay: bool, notes: list[str]) -> dict[str, int]:
    wanted = {"delay": reading.delay, "time": reading.time, "source": reading.source}
    if not with_delay:
        del wanted["delay"]
    if reading.source == "none" and "none" not in table.names:
        del wanted["source"]
    places = {
        role: columns.find(table, name, role) for role, name in wanted.items() if name is not None
    }
    if len(set(places.values())) < len(places):
        raise InputError("--source, --time and --delay must name different columns")
    for role in [role for role in wanted if role not in places]:
        if (place := columns.guess(table, role, list(places.values()), notes)) is not None:
            places[role] = place
        elif role == "source":
            notes.append(
                "Found no column of sources, so all rows are one source; --source names one."
            )
        else:
            other = ", or give --service-mean" * (role == "delay")
            raise InputError(
                f"name the column of {role}s with --{role}{other}. Columns: {', '.join(table.names[:50])}"
            )
    return places


def read_reports(
    path: Path, reading: Reading, with_delay: bool, notes: list[str]
) -> tuple[pl.DataFrame, str | None, float]:
    """The reports, sorted; the unit of their times, if known; and the size of a delay's unit."""
    table = Table(path, reading.encoding, reading.delimiter, notes)
    places = _places(table, reading, with_delay, notes)
    frame = table.read(places)
    sample = pl.Series([cell for cells in table.sample for cell in cells], dtype=pl.String)

    def as_numbers(cells: pl.Series) -> pl.Series:
        return plain_numbers(
            cells, sample, reading.decimal, "," if table.delimiter == ";" else None
        )

    windowed = reading.since is not None or reading.until is not None
    unit = columns.unit_of(table.names[places["time"]], reading.time_unit, "--time-unit", notes)
    clock = read_clock(
        frame["time"], as_numbers, unit, reading.day_first, reading.timezone, windowed, notes
    )
    count_unread(frame["time"], clock.offsets, frame["line"], "time", "Dropped", notes)
    frame = frame.with_columns(time=clock.offsets).drop_nulls("time")
    if "source" in places:
        names = frame["source"].set(is_missing(frame["source"]), None)
        count_unread(frame["source"], names, frame["line"], "source", "Dropped", notes)
        frame = frame.with_columns(
            source=names.str.normalize("NFC").str.replace_all("\xa0", " ")
        ).drop_nulls("source")
    else:
        frame = frame.with_columns(source=pl.lit("source"))
    if windowed:
        slack = 1e-15 * abs(clock.origin)
        start = -1.0 if reading.since is None else clock.offset_of(reading.since, "--since") - slack
        end = 1e300 if reading.until is None else clock.offset_of(reading.until, "--until") + slack
        inside = frame["time"].is_between(start, end)
        if not inside.any():
            raise InputError("no row lies between --since and --until; widen the window")
        notes.append(f"Dropped {(~inside).sum():,} row(s) outside the window.")
        frame = frame.filter(inside)

    name = table.names[places["delay"]] if with_delay else ""
    delay_unit = columns.unit_of(name, reading.delay_unit, "--delay-unit", notes)
    if delay_unit and not clock.unit:
        raise InputError(
            f"delays are in {delay_unit}, but the times' unit is unknown; give --time-unit"
        )
    if with_delay and clock.unit and not delay_unit:
        raise InputError(f"the unit of {name!r} is unknown; give --delay-unit (s, ms, us or ns)")
    if not clock.unit:
        notes.append(
            "Times and delays are taken to be in one unit, the log's own; see --time-unit."
        )
    size = columns.UNITS[delay_unit or "s"]
    if with_delay:
        delays = as_numbers(frame["delay"]).cast(pl.Float64, strict=False)
        delays = delays.set(~delays.is_between(0, 1e30).fill_null(False), None)
        count_unread(frame["delay"], delays, frame["line"], "delay", "Kept only the time of", notes)
        frame = frame.with_columns(delay=(delays * size).round_sig_figs(14))
    return frame.drop("line").sort(["source", "time", *["delay"] * with_delay]), clock.unit, size
