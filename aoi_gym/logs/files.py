"""Open logs: detect each file's format, and limit their size."""

import gzip
import io
import zlib
from collections.abc import Sequence
from pathlib import Path

from aoi_gym._support.storage import decode
from aoi_gym.errors import InputError
from aoi_gym.logs.json_table import JsonTable, is_json
from aoi_gym.logs.table import JoinedTable, LogTable, parquet_table, pattern_table
from aoi_gym.logs.text_tables import DelimitedTable

MAX_BYTES = 512 * 2**20
"""The most bytes in all the files together, unzipped; for Parquet, as it would be in text."""
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def _check_size(size: int, room: int) -> None:
    if size > room:
        raise InputError(f"a log may hold {MAX_BYTES >> 20} MiB, unzipped; fit a part of it")


def _unzipped(data: bytes, room: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(data)) as file:
            _check_size(file.seek(room + 1), room)  # measures it without holding it
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"the gzip file is damaged or cut short ({error}); copy it again"
        ) from None


def _open(
    path: Path, room: int, encoding: str | None, delimiter: str | None, pattern: str | None
) -> LogTable:
    if not path.is_file():
        raise InputError("there is no such file; check the path")
    _check_size(path.stat().st_size, room)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in _WORKBOOKS:
        raise InputError(
            "this is a workbook or a zip archive, which are binary; save its sheet as CSV "
            "(File, Save As, CSV UTF-8) or unpack it, and fit that"
        )
    if magic == b"PAR1":
        table = parquet_table(path)
        _check_size(table.size, room)
        return table
    data = path.read_bytes()
    data = _unzipped(data, room) if magic.startswith(b"\x1f\x8b") else data
    size, (text, assumed) = len(data), decode(data, encoding)
    del data
    guess = "Guessed the encoding Windows-1252; if names look wrong, give --encoding."
    notes = [guess] if assumed else []
    if pattern is not None:
        table = pattern_table(text, pattern, notes)
    else:
        table = JsonTable(text, notes) if is_json(text) else DelimitedTable(text, delimiter, notes)
    table.size = size
    return table


def open_table(
    paths: Sequence[Path], encoding: str | None, delimiter: str | None, pattern: str | None
) -> LogTable:
    """Open one or more log files as a single table."""
    tables: list[LogTable] = []
    for path in paths:
        try:
            room = MAX_BYTES - sum(table.size for table in tables)
            tables.append(_open(path, room, encoding, delimiter, pattern))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    return tables[0] if len(tables) == 1 else JoinedTable(paths, tables)
