"""Settle times that only the order of the rows can: days without dates, and a repeated hour."""

import polars as pl

_DAY, _HOUR = 86400, 3600


def _in_time_order(frame: pl.DataFrame) -> pl.DataFrame:
    """Reverse a log that has its newest row first."""
    steps = frame.select(pl.col("time").diff().over("source").sign().sum()).item()
    return frame.reverse() if steps and steps < 0 else frame


def unwrap_days(frame: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """Put each time of day on the day that brings it nearest to its source's previous row."""
    days = (-pl.col("time").diff() / _DAY).round().fill_null(0).cum_sum().over("source")
    notes.append(
        "The times have no dates, so rows are taken to be in order and under 12 hours apart; "
        "--time DATE+TIME adds a column of dates."
    )
    frame = frame.with_columns(time=pl.col("time") + days * _DAY)
    return frame.with_columns(time=pl.col("time") - pl.col("time").min())


def place_repeated_hour(frame: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """Move a time in the repeated hour later by its ``repeat``, once its source's clock has gone back."""
    frame, time = _in_time_order(frame), pl.col("time")
    night = ["source", (time / _DAY / 90).floor(), pl.col("repeat") > 0]
    is_back = (time.diff() < 0) | ((time.diff() == 0) & (pl.len() == 2))
    went_back = is_back.fill_null(False).cum_max()
    notes.append(
        f"{(frame['repeat'] > 0).sum():,} row(s) lie in the hour that the clocks repeat, and are "
        "placed by their order in the file."
    )
    return frame.with_columns(time=time + pl.col("repeat") * went_back.over(night))


def note_repeated_hour(frame: pl.DataFrame, notes: list[str]) -> None:
    """Add a note if rows that are otherwise in order go back by most of an hour."""
    frame = _in_time_order(frame)
    steps = frame.select(pl.col("time").diff().over("source")).to_series()
    back = steps.is_between(-_HOUR, -_HOUR / 2).fill_null(False)
    if back.any() and (steps < 0).sum() == back.sum() < len(frame) / 10:
        notes.append(
            f"The clock goes back by up to an hour on line {frame['line'].filter(back)[0]}. If that "
            "is the repeated hour in autumn, give --timezone."
        )
