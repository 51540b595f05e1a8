"""Find a delimited file's schema (its delimiter, header and column names) from its first lines."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from aoi_gym.errors import InputError
from aoi_gym.logs.roles import is_named_a_time

_DELIMITERS = "\t;|,"
_ONE_COLUMN = "\x1f"
_VALUE = re.compile(r"[-+]?[.,]?\d[\d\s.,:'/+TZE-]*[a-z ]{0,4}|.*\d:\d\d.*", re.IGNORECASE)
_BYTE = r"(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_ADDRESS = re.compile(  # IPv4, perhaps with a port; a MAC or IPv6 in full; IPv6 in short
    rf"{_BYTE}(\.{_BYTE}){{3}}([.:/]\d+)?|[\da-f]{{1,4}}((:[\da-f]{{1,4}}){{5}}|(:[\da-f]{{1,4}}){{7}})"
    r"|\[?[\da-f:]*::[\da-f:.]*(%\w+)?(\]:\d+)?",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"(#+|%+|//+)( ?(fields|columns):?)?", re.IGNORECASE)
"""A cell that only opens a comment, as ``numpy.savetxt`` writes before its header."""
_UNIT = re.compile(r"\(\S*\),?|\[\S*\],?")
DATE = re.compile(r"\d{1,4}([-/.])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}([ T]00:00(:00)?)?")
CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d([.,:]\d+)?)?( ?[AaPp][Mm])?( ?(Z|UTC|[A-Z]{2,3}T|[-+]\d\d:?\d\d))?"
)
_ONE_TIME = re.compile(  # a line that has spaces, and yet is one date or one number
    rf"([A-Za-z]+,? )?(\S+|\w+ \w+,? \d{{2,4}},?) +{CLOCK.pattern}"
    rf"|\w+ \w+,? \d{{4}}|\d{{1,3}}( \d{{3}})+([.,]\d+)?"
)


class Schema(NamedTuple):
    delimiter: str
    header: int | None  # its place among the lines
    names: list[str]
    comment: str = ""  # what opens the header, if that is a comment
    is_padded: bool = False  # whether a run of tabs is one delimiter


def is_address(cell: str) -> bool:
    """Return whether a cell is an IP or MAC address, whose digits name a source."""
    return len(cell) < 64 and _ADDRESS.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Return whether a cell looks like a number or a date, rather than a name or an address."""
    return len(cell) < 64 and bool(_VALUE.fullmatch(cell)) and not is_address(cell)


def without_padding(line: str) -> str:
    """Replace each run of tabs by one."""
    return re.sub(r"\t[\t ]*", "\t", line.lstrip("\t "))


def find_schema(lines: list[str], delimiter: str | None) -> Schema:
    """Return the schema under which the lines agree best with each other and with a header."""
    if declared := re.fullmatch(r'"?sep=(.)"?\n?', lines[0], re.IGNORECASE):
        delimiter = delimiter or declared[1]
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(str(delimiter), delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(
            f"delimiter must be one character or the word tab or space, not {delimiter!r}"
        )
    used = [mark for mark in _DELIMITERS if sum(mark in line for line in lines) >= len(lines) / 2]
    tries = [_try(lines, mark) for mark in ([delimiter] if delimiter else [*used, _ONE_COLUMN])]
    best = max(tries, key=lambda found: found[0])[1]
    if "\t" in (delimiter or used) and best.delimiter in ("\t", _ONE_COLUMN):
        unpadded = _try(list(map(without_padding, lines)), "\t")[1]
        if _is_padded(lines[unpadded.header or 0 :], unpadded.header is not None):
            return unpadded._replace(is_padded=True)
    if not delimiter and best.delimiter == "," and _has_decimal_commas(lines):
        return _try(lines, " ")[1]
    if delimiter or best.delimiter != _ONE_COLUMN:
        return best
    cells = [line.strip().strip('"') for line in lines]
    if best.header is None or any(mark in lines[best.header] for mark in used):
        for found, schema in tries[:-1]:  # rows so ragged that one of them passed for a header
            if best.header is not None and found[0]:
                return schema
    spaced = sum(" " in cell and not _is_one_time(cell) for cell in cells)
    return _try(lines, " ")[1] if spaced > len(lines) / 2 else best


def _is_padded(lines: list[str], has_header: bool) -> bool:
    """Return whether repeated tabs line the cells up, rather than stand for empty cells.

    Most lines must have as many filled cells as the first, but after other numbers of tabs. They must
    also line up in an editor, or else have a header that differs in length or has such runs too.
    """

    def starts(line: str, tab_width: int) -> tuple[int, ...]:
        cells = re.finditer(r"[^\t\s][^\t]*", line)
        return tuple(len(line[: cell.start()].expandtabs(tab_width)) for cell in cells)

    full = [line for line in lines if len(starts(line, 1)) == len(starts(lines[0], 1))]
    places = {tuple(k for k, cell in enumerate(line.split("\t")) if cell.strip()) for line in full}
    has_runs = [re.search(r"\t *\t", line.strip()) is not None for line in full]
    if len(full) <= len(lines) / 2 or len(places) == 1 or not any(has_runs):
        return False
    lines_up = any(len({starts(line, width) for line in full}) == 1 for width in (4, 8))
    is_uneven = all(has_runs) or len({line.count("\t") for line in full}) > 1
    return lines_up or (has_header and is_uneven)


def _has_decimal_commas(lines: list[str]) -> bool:
    """Return whether spaces part the cells, and each comma lies within one plain number."""
    rows = [line.split() for line in lines[1:] or lines]
    commas = (cell for row in rows for cell in row if "," in cell)
    is_even = len(rows[0]) > 1 and len(set(map(len, rows))) == 1
    return is_even and all(re.fullmatch(r"[-+]?\d+,\d+", cell) for cell in commas)


def _is_one_time(cell: str) -> bool:
    has_date = re.search(r"\d[-/.]\w+[-/.]\d|\d{4}", cell) is not None
    return len(cell) < 64 and has_date and _ONE_TIME.fullmatch(cell) is not None


def _unnamed_column(
    names: list[str], rows: list[list[str]], line: str, delimiter: str
) -> int | None:
    """Return where a header lacks one name, if it does: at R's row names, or a time of day after a date."""
    if not rows or any(len(row) != len(names) + 1 or not row[-1] for row in rows[:20]):
        return None
    if delimiter == " ":
        for place, (date, clock) in enumerate(itertools.pairwise(rows[0]), start=1):
            if DATE.fullmatch(date) and CLOCK.fullmatch(clock):
                return place
    is_unique = len({row[0] for row in rows}) == len(rows)
    return 0 if is_unique and (line.startswith('"') or (delimiter != "," and names[1:])) else None


def _as_names(cells: list[str], rows: list[list[str]], delimiter: str) -> list[str]:
    """Return the names that a line would give to the rows' columns.

    A leading # opens a comment, unless it stands over a column of its own, such as a row's number.
    Between spaces, a unit in brackets belongs to the name before it.
    """
    names: list[str] = []
    for cell in cells:
        if delimiter == " " and names and _UNIT.fullmatch(cell):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    if not (names and _COMMENT.fullmatch(names[0])):
        return names
    is_numbered = delimiter != " " or all(row[0].isdecimal() for row in rows)
    return names if is_numbered and len(names) <= max(map(len, rows)) else names[1:]


def _find_header(above: list[list[str]], lines: list[str], row: list[str]) -> int | None:
    """Return which of the lines above the first typical ``row`` is the header, given their names.

    Titles are shorter than the header, and a row of units comes after it. But a comment may be of
    any length, so among comments the last that fits the row and names a time is preferred.
    """
    width, sizes = sum(map(bool, row)), [sum(map(bool, names)) for names in above]
    if not sizes or max(sizes) <= width / 2:
        return None
    fitting = [k for k, size in enumerate(sizes) if size == width]
    if fitting and _COMMENT.match(lines[sizes.index(max(sizes))]):
        timed = [k for k in fitting if any(map(is_named_a_time, above[k]))]
        return (timed or fitting)[-1]
    longest = [k for k, size in enumerate(sizes) if size == max(sizes)]
    return longest[-1] if width == 1 else longest[0]


def _try(lines: list[str], delimiter: str) -> tuple[tuple[bool, ...], Schema]:
    """Return how convincing a delimiter is, and the schema that it gives."""
    try:
        texts = (line.strip() if delimiter == " " else line for line in lines)
        split = (next(csv.reader([t], delimiter=delimiter, skipinitialspace=True)) for t in texts)
        rows = [[cell.strip() for cell in cells] for cells in split]
    except csv.Error as error:
        raise InputError(
            f"this is not a table ({error}); describe its lines with --pattern"
        ) from None
    patterns = [tuple(k for k, cell in enumerate(row) if is_value(cell)) for row in rows]
    common = Counter(filter(None, patterns)).most_common(1)
    first = patterns.index(common[0][0]) if common else len(rows) - 1  # the first typical row
    typical = [row for k, row in enumerate(rows) if k >= first and patterns[k] == patterns[first]]
    above = [[] if patterns[k] else _as_names(rows[k], typical, delimiter) for k in range(first)]
    header, comment = _find_header(above, lines, rows[first]), ""
    if header is not None:
        if (mark := _COMMENT.match(lines[header])) and not lines[first].startswith(mark[1][0]):
            comment = mark[1][0]
        names = [name.lstrip(f"# {comment}") or str(k) for k, name in enumerate(above[header], 1)]
        place = _unnamed_column(names, rows[header + 1 :], lines[first], delimiter)
        if place is not None:
            names.insert(place, "(time of day)" if place else "(row)")
    else:
        names = [str(k) for k in range(1, max(map(len, rows)) + 1)]
    matches = header is not None and len(names) >= len(rows[first])
    is_clean = not any(re.search(r"[\t;|]|,[A-Za-z]", rows[first][k]) for k in patterns[first])
    score = bool(common), is_clean, matches, len(names) > 1
    return score, Schema(delimiter, header, names, comment)
