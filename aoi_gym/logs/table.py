"""Reading a log's cells as text: CSV, TSV or JSON Lines, gzipped or not."""

import csv
import gzip
import io
import itertools
import json
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from aoi_gym.errors import InputError
from aoi_gym.logs.layout import find_layout
from aoi_gym.storage import decode

MAX_BYTES = 512 * 2**20
"""Also after unzipping."""
_SAMPLE = 200


def _read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError("there is no such file; check the path")
    too_large = InputError(f"a log may hold {MAX_BYTES >> 20} MiB, unzipped; fit a part of it")
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.open(io.BytesIO(data)) as file:
            file.seek(MAX_BYTES)  # measures it without holding it
            if file.read(1):
                raise too_large
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"the gzip file is damaged or cut short ({error}); copy it again"
        ) from None


class Table:
    """A log's column ``names``, a ``sample`` of its first rows, and a way to read whole columns."""

    def __init__(
        self, path: Path, encoding: str | None, delimiter: str | None, notes: list[str]
    ) -> None:
        text, assumed = decode(_read_bytes(path), encoding)
        if assumed:
            notes.append("Guessed the encoding Windows-1252; if names look wrong, give --encoding.")
        if re.match(r"\s*\[\s*\{", text):
            raise InputError("this is one JSON array; save it as JSON Lines, one object to a line")
        self._data, self._notes = text.encode(), notes
        lines = list(
            itertools.islice(
                ((n, line) for n, line in enumerate(self._lines()) if line.strip()), _SAMPLE
            )
        )
        if not lines:
            raise InputError("the file is empty")
        self.delimiter: str | None = None
        if sum(line.lstrip().startswith("{") for _, line in lines) > len(lines) / 2:
            objects = [_as_object(line) for _, line in lines]
            self.names = list(dict.fromkeys(key for each in objects for key in each))
            self._skip = 0
        else:
            self.delimiter, header, self.names = find_layout([line for _, line in lines], delimiter)
            self._skip = 0 if header is None else lines[header][0] + 1
            if header is None:
                notes.append("Found no header, so the columns are named 1, 2 and so on.")
            elif header:
                notes.append(f"Skipped {header} line(s) above the header.")
        rows = [cells for _, cells in itertools.islice(self._rows(), _SAMPLE)]
        self.sample = [
            [row[k].strip() for row in rows if k < len(row)] for k in range(len(self.names))
        ]

    def _lines(self) -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="\n")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, with the number of its line."""
        lines = itertools.islice(self._lines(), self._skip, None)
        if self.delimiter is None:
            for number, line in enumerate(lines, start=1):
                if line.strip():
                    found = _as_object(line)
                    yield number, [_as_text(found.get(name)) for name in self.names]
            return
        reader, last = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True), 0
        try:
            for cells in reader:
                if reader.line_num > last + 1 and any(map(self._holds_rows, cells)):
                    raise csv.Error("a quote is never closed")
                last = reader.line_num
                if "".join(cells).strip():
                    yield self._skip + last, cells
        except csv.Error as error:
            raise InputError(
                f"line {self._skip + last + 1}: {error}; mend that line's quotes"
            ) from None

    def _holds_rows(self, cell: str) -> bool:
        return any(
            line.count(str(self.delimiter)) >= len(self.names) - 1 for line in cell.split("\n")[1:]
        )

    def read(self, columns: dict[str, int]) -> pl.DataFrame:
        """The columns at the given places as trimmed text, with each row's ``line``."""
        rows, width, chunks, long = self._rows(), len(self.names), [], []
        while chunk := list(itertools.islice(rows, 20_000)):
            long += [
                line
                for line, cells in chunk
                if len(cells) > width and "".join(cells[width:]).strip()
            ]
            data = {
                key: [cells[k] if k < len(cells) else "" for _, cells in chunk]
                for key, k in columns.items()
            }
            frame = pl.DataFrame(data).select(pl.all().str.strip_chars())
            chunks.append(frame.with_columns(line=pl.Series([line for line, _ in chunk])))
        if not chunks:
            raise InputError("the file has a header but no rows")
        frame = pl.concat(chunks)
        if len(long) > len(frame) / 2:
            raise InputError(
                f"line {long[0]} and most others have more cells than the header; if numbers have "
                "decimal commas, quote them or separate the cells by semicolons"
            )
        if long:
            self._notes.append(
                f"Ignored extra cells in {len(long):,} row(s), first on line {long[0]}."
            )
        return frame


_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def _as_object(line: str) -> dict[str, object]:
    """A line of JSON with its numbers as written. A broken line has no cells."""
    try:
        found = _DECODER.decode(re.sub(r",\s*\}$", "}", line.strip().rstrip(",")))
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def _as_text(value: object) -> str:
    return "" if value is None else str(value).encode(errors="replace").decode()
