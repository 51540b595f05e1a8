"""A log as a table of text, whatever its form, and the two forms that are read whole."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from aoi_gym.errors import InputError

SAMPLE = 200
"""How many rows are looked at to make guesses."""
PREVIEW = 4
FILE = "file"
"""The name of the column that says which of several files a row is from."""


class LogTable:
    """A log's column ``names``, a ``sample`` of each column's first cells, and a way to read the rest."""

    names: list[str]
    sample: list[list[str]]
    preview: list[str]  # the first lines, to show a person
    size: int  # in bytes, as text
    delimiter: str | None = None
    notes: list[str]

    def read(self, places: Sequence[int]) -> pl.DataFrame:
        """Return these columns as trimmed text, named by their places, and each row's ``line``."""
        raise NotImplementedError


class FrameTable(LogTable):
    """A log in a Polars frame whose columns are text, but for ``line``."""

    def __init__(self, frame: pl.LazyFrame, notes: list[str]) -> None:
        head = frame.head(SAMPLE).drop("line").collect().fill_null("")
        if head.is_empty():
            raise InputError("the file has no rows")
        self.frame, self.names, self.notes = frame, head.columns, notes
        self.sample = [column.to_list() for column in head]
        self.preview = [", ".join(row) for row in [head.columns, *head.head(PREVIEW).rows()]]

    def read(self, places: Sequence[int]) -> pl.DataFrame:
        columns = (pl.nth(k + 1).fill_null("").str.strip_chars().alias(str(k)) for k in places)
        return self.frame.select(*columns, "line").collect()


def _as_text(column: pl.Expr, kind: pl.DataType, name: str) -> Iterator[pl.Expr]:
    """Yield a column as text. A struct gives a column for each of its fields. Lists and bytes give none."""
    if isinstance(kind, pl.Struct):
        for field in kind.fields:
            yield from _as_text(column.struct[field.name], field.dtype, f"{name}.{field.name}")  # type: ignore[arg-type]
    elif isinstance(kind, pl.Duration):
        yield (column.dt.total_nanoseconds().cast(pl.String) + " ns").alias(name)
    elif isinstance(kind, pl.Time):
        yield column.dt.to_string("%H:%M:%S%.f").alias(name)
    elif not kind.is_nested() and kind != pl.Binary:
        yield column.cast(pl.String).alias("line_" if name == "line" else name)


def parquet_table(path: Path) -> LogTable:
    """Open a Parquet file as a table of text."""
    try:
        frame = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False)
        kinds = enumerate(frame.collect_schema().items())
        columns = [
            part for place, (name, kind) in kinds for part in _as_text(pl.nth(place), kind, name)
        ]
        table = FrameTable(frame.select(columns).with_row_index("line", 1), [])
        rows = frame.select(pl.len()).collect().item()
    except pl.exceptions.PolarsError as error:
        raise InputError(
            f"the Parquet file is damaged ({str(error)[:100]}); copy it again"
        ) from None
    sample_size = sum(len(cell) + 1 for cells in table.sample for cell in cells)
    table.size = rows * sample_size // len(table.sample[0])
    return table


def pattern_table(text: str, pattern: str, notes: list[str]) -> LogTable:
    """Return a table with a row for each line that matches. Polars' regexes take linear time."""
    lines = pl.Series([text])
    lines = lines.str.split("\n").explode(empty_as_null=False) if text else lines
    try:
        groups = lines.str.extract_groups(pattern).struct.unnest()
    except pl.exceptions.PolarsError as error:
        reason = str(error).split("error: ")[-1].splitlines()[0]
        raise InputError(
            f"--pattern is not valid ({reason}); it may not look around or refer back"
        ) from None
    if "time" not in groups.columns:
        raise InputError("--pattern needs a group named time, as in (?P<time>[\\d.]+)")
    roles = "time", "source", "delay", "received"
    groups = groups.select(name for name in groups.columns if name in roles)
    matched = groups["time"].is_not_null()
    skipped = ~matched & (lines.str.strip_chars() != "")
    if not matched.any():
        raise InputError(
            f"--pattern matches no line, such as {text.strip()[:80].partition(chr(10))[0]!r}"
        )
    if skipped.any():
        notes.append(
            f"Skipped {skipped.sum():,} line(s) that --pattern does not match, "
            f"first line {skipped.arg_true()[0] + 1}."
        )
    return FrameTable(groups.with_row_index("line", 1).filter(matched).lazy(), notes)


class JoinedTable(LogTable):
    """Several files with the same columns, and one more column for the file's name."""

    def __init__(self, paths: Sequence[Path], tables: Sequence[LogTable]) -> None:
        first, self.tables = tables[0], tables
        self.labels = [
            path.name.removesuffix(".gz").rpartition(".")[0] or path.name for path in paths
        ]
        if len(set(self.labels)) < len(paths):
            self.labels = list(map(str, paths))
        self.names, self.sample = [*first.names, FILE], [*first.sample, self.labels]
        self.preview, self.delimiter = first.preview, first.delimiter
        self.has_a_report_a_file = all(len(table.sample[0]) == 1 for table in tables)
        if self.has_a_report_a_file:
            rows = [dict(zip(each.names, each.sample, strict=True)) for each in tables[:SAMPLE]]
            self.sample[:-1] = [[row.get(name, [""])[0] for row in rows] for name in first.names]

    def all_have(self, place: int) -> bool:
        """Return whether every file has the column at this place."""
        return all(self.names[place] in table.names for table in self.tables)

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return list(dict.fromkeys(note for table in self.tables for note in table.notes))

    def read(self, places: Sequence[int]) -> pl.DataFrame:
        frames, own = [], [place for place in places if place < len(self.names) - 1]
        for label, table in zip(self.labels, self.tables, strict=True):
            for name in (self.names[k] for k in own if self.names[k] not in table.names):
                raise InputError(
                    f"{label} has no column {name!r}; give files with the same columns"
                )
            has_same_names = table.names == self.names[:-1]
            theirs = own if has_same_names else [table.names.index(self.names[k]) for k in own]
            frame = table.read(theirs)
            frame.columns = [*map(str, own), "line"]
            file = pl.lit(label).alias(str(len(self.names) - 1))
            frame = frame.with_columns(file, pl.col("line").cast(pl.Int64))
            frames.append(frame.select(*map(str, places), "line"))
        return pl.concat(frames)
