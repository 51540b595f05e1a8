"""Finding a delimited file's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from aoi_gym.errors import InputError

_DELIMITERS = "\t;|,"
_ONE_COLUMN = "\x1f"
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:'/+TZE-]*[a-z ]{0,4}|.*\d:\d\d.*", re.IGNORECASE)


class Layout(NamedTuple):
    delimiter: str
    header: int | None  # its place among the lines
    names: list[str]


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a date, rather than a name."""
    return len(cell) < 64 and _VALUE.fullmatch(cell) is not None


def find_layout(lines: list[str], delimiter: str | None) -> Layout:
    """The layout under which the lines agree best with each other and with a header."""
    if declared := re.fullmatch(r'"?sep=(.)"?\n?', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
    delimiter = {"tab": "\t", r"\t": "\t"}.get(str(delimiter), delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"delimiter must be one character or the word tab, not {delimiter!r}")
    used = [mark for mark in _DELIMITERS if sum(mark in line for line in lines) >= len(lines) / 2]
    tries = [_try(lines, mark) for mark in ([delimiter] if delimiter else [*used, _ONE_COLUMN])]
    return max(tries, key=lambda found: found[0])[1]


def _try(lines: list[str], delimiter: str) -> tuple[tuple[bool, ...], Layout]:
    """How convincing a delimiter is, and the layout that it gives."""
    try:
        split = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for line in lines
        )
        rows = [[cell.strip() for cell in cells] for cells in split]
    except csv.Error as error:
        raise InputError(f"this is not a table ({error}); save it as CSV or JSON Lines") from None
    patterns = [tuple(k for k, cell in enumerate(row) if is_value(cell)) for row in rows]
    common = Counter(filter(None, patterns)).most_common(1)
    first = patterns.index(common[0][0]) if common else len(rows) - 1  # the first typical row
    width = sum(map(bool, rows[first]))
    # Titles are shorter than the header, and a row of units comes after it.
    sizes = [0 if patterns[k] else sum(map(bool, rows[k])) for k in range(first)]
    header = None
    if sizes and max(sizes) > width / 2:
        longest = [k for k, size in enumerate(sizes) if size == max(sizes)]
        header = longest[-1] if width == 1 else longest[0]
        names = [name.lstrip("# ") or str(k) for k, name in enumerate(rows[header], start=1)]
    else:
        names = [str(k) for k in range(1, max(map(len, rows)) + 1)]
    matches = header is not None and len(rows[header]) >= len(rows[first])
    return (bool(common), matches, len(names) > 1), Layout(delimiter, header, names)
