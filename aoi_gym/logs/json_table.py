"""Read logs in JSON or JSON Lines."""

import itertools
import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.logs import series
from aoi_gym.logs.roles import WORDS
from aoi_gym.logs.table import SAMPLE
from aoi_gym.logs.text_tables import Rows, RowTable
from aoi_gym.logs.units import words

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_ARRAY = re.compile(r"\[\s*(?=\{)")
_BETWEEN = re.compile(r"[\s,]*")
_LAST_COMMA = re.compile(r",\s*\}")
_READ_WHOLE = 16 * 2**20
"""A longer text that has a list of objects is read item by item, to save memory."""


def is_json(text: str) -> bool:
    """Return whether a text looks like JSON: it begins with an object, or most of its lines do."""
    lines = [line for line in text[:200_000].split("\n")[:SAMPLE] if line.strip()]
    begins = re.match(r'(\s*(```|//|#).*\n){0,20}\s*(\[\s*)?\{\s*"', text) is not None
    return begins or sum(line.lstrip().startswith("{") for line in lines) > len(lines) / 2


def _is_one_record(text: str) -> bool:
    """Return whether a lone object is itself a record, and does not just wrap its first list of objects."""
    if len(text) > _READ_WHOLE or not (whole := _as_object(text)):
        return False
    if not (path := series.find_series([whole])):
        return series.has_clock(whole)
    return path[: path.index(series.EACH) + 1] != series.first_list_of_objects(whole)


class JsonTable(RowTable):
    """Objects one to a line, one after another, or in an array. A nested value has a dotted name.

    If the objects hold a series, reading any column of that gives a row for each of its items.
    """

    def __init__(self, text: str, notes: list[str]) -> None:
        super().__init__(text, notes)
        self._text = ""
        by_line = sum(bool(_as_object(line)) for _, line in self._first)
        if by_line < 2 or by_line <= len(self._first) / 2 or re.search(r"(?m)^\[", text[:999]):
            self._text, self._data = text, b""
        self._array = _ARRAY.search(self._text, 0, 100_000)  # which may lie within one outer object
        has_loose_objects = re.search(r"\}\s*\{\s*\"", self._text[:100_000])
        self._is_in_array = self._array and not has_loose_objects and not _is_one_record(self._text)
        records = [item for _, item in itertools.islice(self._objects(), SAMPLE)]
        self._series = series.find_series(records)
        self._paths = self._columns(records)[:5000]
        self.names = list(map(series.name_of, self._paths))
        if not self.names:
            raise InputError("this JSON holds no objects; give one for each report")
        self._take_sample()

    def _columns(self, records: list[Any]) -> list[series.Path]:
        own = dict.fromkeys(path for record in records for path in series.leaves(record))
        inner = series.series_columns(records, self._series)
        names = (words(series.name_of(path[-1:])) for path in inner)
        if any(series.KEY in path for path in inner) and WORDS["source"] & set().union(*names):
            raise InputError(  # its keys are then no sources, and may be anything
                "this JSON has more than one list of reports; keep only one"
            )
        stems = {path[: path.index(series.EACH)] for path in inner}
        return [*(path for path in own if not any(path[: len(s)] == s for s in stems)), *inner]

    def _objects(self) -> Iterator[tuple[int, Any]]:
        if not self._text:
            lines = enumerate(self._lines(), start=1)
            yield from ((number, _as_object(line)) for number, line in lines if line.strip())
            return
        text, line, counted = self._text, 1, 0
        array = self._array
        place = array.end() if array and self._is_in_array else text.index("{")
        while text.startswith("{", place):
            line, counted = line + text.count("\n", counted, place), place
            try:
                item, place = _DECODER.raw_decode(text, place)
            except (ValueError, RecursionError):
                end = text.find("}", place) + 1
                if not end:  # the file was cut short
                    yield line, {}
                    return
                if not (item := _as_object(text[place:end])):
                    raise InputError(f"line {line}: this is not valid JSON; mend it") from None
                place = end
            yield line, item
            place = _BETWEEN.match(text, place).end()  # type: ignore[union-attr]
            if array and (more := re.compile(r"\]\s*,?\s*\[\s*").match(text, place)):
                place = more.end()
        if _ARRAY.search(text, place) or (place < len(text) and text[place] not in "]`"):
            raise InputError(
                f"after line {line} comes more than one list of reports; keep only one"
            )

    def _rows(self, places: Sequence[int]) -> Rows:
        paths = [self._paths[place] for place in places]
        forks = max((path.count(series.EACH) for path in paths), default=0)
        ends = [0, *(k + 1 for k, key in enumerate(self._series) if key is series.EACH)]
        along = self._series[: ends[forks]]
        for line, record in self._objects():
            for turns in series.turns_along(record, along) if along else [()]:
                yield line, [series.cell_at(record, path, turns) for path in paths]


def _as_object(line: str) -> dict[str, object]:
    """Parse a line of JSON, keeping its numbers as text. A broken line gives an empty object."""
    line = line.strip().rstrip(",")
    try:
        try:
            found = _DECODER.decode(line)
        except ValueError:
            found = _DECODER.decode(_LAST_COMMA.sub("}", line))
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}
