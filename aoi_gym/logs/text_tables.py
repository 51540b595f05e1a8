"""Logs that are read row by row: delimited text, and what JSON shares with it."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.schema import find_schema, without_padding
from aoi_gym.logs.table import PREVIEW, SAMPLE, LogTable

Rows = Iterator[tuple[int, list[str]]]
"""The number of a line, and some of its cells."""
_ANNOTATIONS = "#group,", "#datatype,", "#default,"
"""InfluxDB writes these before each header."""
_FOR_EXTRA_CELLS = {
    ",": "if numbers have decimal commas, quote them or separate the cells by semicolons",
    "\t": "name every column, and put exactly one tab between cells",
}


class RowTable(LogTable):
    """A log whose text is parsed one row at a time."""

    def __init__(self, text: str, notes: list[str]) -> None:
        self._data, self.notes = text.encode(), notes
        filled = ((number, line) for number, line in enumerate(self._lines()) if line.strip())
        self._first = list(itertools.islice(filled, SAMPLE))
        if not self._first:
            raise InputError("the file is empty")
        self.preview = [line[:200].rstrip().expandtabs() for _, line in self._first[: PREVIEW + 1]]

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="\n")

    def _rows(self, places: Sequence[int]) -> Rows:
        raise NotImplementedError

    def _take_sample(self) -> None:
        rows = [cells for _, cells in itertools.islice(self._rows(range(len(self.names))), SAMPLE)]
        if not rows:
            raise InputError("the file has a header but no rows")
        self.sample = [[row[place].strip() for row in rows] for place in range(len(self.names))]

    def read(self, places: Sequence[int]) -> pl.DataFrame:
        rows, chunks = self._rows(places), []
        while chunk := list(itertools.islice(rows, 100_000 // max(5, len(places)) + 1)):
            lines, cells = zip(*chunk, strict=True)
            frame = pl.DataFrame(dict(zip(map(str, places), zip(*cells, strict=True), strict=True)))
            trimmed = frame.select(pl.all().str.strip_chars())
            chunks.append(trimmed.with_columns(line=pl.Series(lines)))
        return pl.concat(chunks)


class DelimitedTable(RowTable):
    """A log in CSV, or with another delimiter."""

    delimiter: str

    def __init__(self, text: str, delimiter: str | None, notes: list[str]) -> None:
        super().__init__(text, notes)
        lines = [entry for entry in self._first if not entry[1].startswith(_ANNOTATIONS)]
        lines = lines or self._first
        self._is_annotated = len(lines) < len(self._first)
        self._schema = find_schema([line for _, line in lines], delimiter)
        self.delimiter, header, self.names, *_ = self._schema
        self._skip = 0 if header is None else lines[header][0] + 1
        if len(lines) == 1 and not re.search(r"\d\d", lines[0][1]):
            raise InputError("the file has a header but no rows")
        if header is None:
            notes.append("Found no header, so the columns are named 1, 2 and so on.")
        elif header:
            notes.append(f"Skipped {header} line(s) above the header.")
        if self._schema.is_padded:
            notes.append("Took each run of tabs for one delimiter, since they line the cells up.")
        self._take_sample()

    def _rows(self, places: Sequence[int]) -> Rows:
        lines: Iterator[str] = itertools.islice(self._lines(), self._skip, None)
        if self._is_annotated:  # each further table repeats the annotations and the header
            lines = ("" if line.startswith((*_ANNOTATIONS, ",result,")) else line for line in lines)
        if self._schema.is_padded:
            lines = map(without_padding, lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        width, last, count, long = len(self.names), 0, 0, []
        comment, short, comments = self._schema.comment, [], []
        hides_gaps = self._schema.is_padded or (self.delimiter == " " and self._skip > 0)
        try:
            for cells in reader:
                if reader.line_num > last + 1 and any(map(self._holds_rows, cells)):
                    raise csv.Error("a quote is never closed")
                last = reader.line_num
                if comment and cells and set(cells[0].partition(" ")[0]) == {comment}:
                    comments.append(self._skip + last)
                    continue
                if hides_gaps and 0 < sum(map(bool, cells)) < width:
                    short.append(self._skip + last)
                if len(cells) < width:
                    cells += [""] * (width - len(cells))
                elif len(cells) > width and "".join(cells[width:]).strip():
                    long.append(self._skip + last)
                if "".join(cells).strip():
                    count += 1
                    yield self._skip + last, [cells[place] for place in places]
        except csv.Error as error:
            raise InputError(
                f"line {self._skip + last + 1}: {error}; mend that line's quotes"
            ) from None
        if len(long) > count / 2:
            fix = _FOR_EXTRA_CELLS.get(self.delimiter, "name every column, or give --delimiter")
            raise InputError(
                f"line {long[0]} and most others have more cells than the header; {fix}"
            )
        self._note("Ignored extra cells in {} row(s)", long)
        self._note("Skipped {} comment(s)", comments)
        self._note("Took the last cells to be the missing ones in {} short row(s)", short)

    def _note(self, what: str, lines: list[int]) -> None:
        if lines:
            self.notes.append(f"{what.format(f'{len(lines):,}')}, first on line {lines[0]}.")

    def _holds_rows(self, cell: str) -> bool:
        later_lines = cell.split("\n")[1:]
        return any(line.count(self.delimiter) >= len(self.names) - 1 for line in later_lines)
