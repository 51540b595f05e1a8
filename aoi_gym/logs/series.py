"""Find a series in JSON: a list inside a record, each of whose items is a report.

A *path* is the keys that lead to a value. In it, ``EACH`` stands for every item of a list, or for every
key of an object that has a series for each source.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from aoi_gym.errors import InputError
from aoi_gym.logs.roles import is_named_a_time

EACH, KEY = ..., None
"""``KEY`` ends the path to the key that the last ``EACH`` stands for."""
DEEPEST = 8
_LOOKED_AT = 50
"""How many items of a list are looked at, to tell what it holds."""
_LONG = 16
"""A list with more times than this is no list of the gateways that heard one report."""
_WHOLE_SECOND = re.compile(r".{0,40}?\d:\d\d(:\d\d)?|1\d{9}(?=(\d{3})*(\.\d*)?$)")
"""The start of a date or an epoch time."""
Path = tuple[Any, ...]


def leaves(value: Any, path: Path = (), items: int = 3) -> Iterator[Path]:
    """Yield the paths to an object's plain values. Of a list, only the first few ``items`` count."""
    if isinstance(value, dict | list) and len(path) < DEEPEST:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value[:items]):
            yield from leaves(item, (*path, key), items)
    elif path:
        yield path


def _follow(value: Any, path: Path, turns: tuple) -> Any:
    """Return the value at a path, or None. ``turns`` has the index or key for each ``EACH`` in it."""
    try:
        taken = 0
        for key in path:
            if key is KEY:
                return turns[taken - 1]
            if key is EACH:
                key, taken = turns[taken], taken + 1
            value = None if isinstance(value, str) else value[key]
    except (LookupError, TypeError):
        return None
    return value


def cell_at(value: Any, path: Path, turns: tuple = ()) -> str:
    """Return the value at a path as text, or "" if it is missing or is no plain value."""
    value = _follow(value, path, turns)
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    return str(value) if isinstance(value, bool) else ""


def turns_along(record: Any, series: Path, turns: tuple = ()) -> Iterator[tuple]:
    """Yield, for each report of the series, the indices and keys that lead to it."""
    forks = [place for place, key in enumerate(series) if key is EACH]
    if len(turns) == len(forks):
        yield turns
    elif isinstance(inner := _follow(record, series[: forks[len(turns)]], turns), dict | list):
        for key in inner if isinstance(inner, dict) else range(len(inner)):
            yield from turns_along(record, series, (*turns, key))


def _own_leaves(item: Any) -> Iterator[Path]:
    """Return the paths to the plain values of a list's item: an object, a row of cells, or one cell."""
    if isinstance(item, list):
        cells = enumerate(item[:_LOOKED_AT])
        return ((k,) for k, cell in cells if not isinstance(cell, dict | list))
    return leaves(item) if isinstance(item, dict) else iter([()])


def has_clock(record: Any) -> bool:
    """Return whether any value of a record looks like a date, a time of day or an epoch time."""
    return any(_WHOLE_SECOND.match(cell_at(record, path)) for path in leaves(record))


def _runs_on(cells: list[str], name: str) -> bool:
    """Return whether these are the times of several reports, and not of one that several gateways heard."""
    seconds = [found[0] for cell in cells if (found := _WHOLE_SECOND.match(cell))]
    if len(seconds) > 0.9 * len(cells):
        return len(set(seconds)) > 2 or len(set(cells)) > _LONG
    if not (is_named_a_time(name) and all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in cells)):
        return False
    numbers = list(map(float, cells))
    return len(set(numbers)) > (2 if numbers == sorted(numbers) else _LONG)


def _is_series(items: list, name: str) -> bool:
    for path in dict.fromkeys(path for item in items[:3] for path in _own_leaves(item)):
        if any(isinstance(key, int) for key in path[1:]):
            continue  # it lies in a further list
        cells = list(filter(None, (cell_at(item, path) for item in items)))
        if _runs_on(cells, str(path[-1]) if path else name):
            return True
    return False


def _lists(value: Any, path: Path = ()) -> Iterator[tuple[Path, list]]:
    if len(path) >= DEEPEST:
        return
    if isinstance(value, list):
        yield (*path, EACH), value
        for item in value[:_LOOKED_AT]:
            yield from _lists(item, (*path, EACH))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _lists(item, (*path, key))


def first_list_of_objects(record: Any) -> Path:
    """Return the path to a record's first list of objects, cut after its first ``EACH``; or ()."""
    paths = (path for path, items in _lists(record) if items and isinstance(items[0], dict))
    return next((path[: path.index(EACH) + 1] for path in paths), ())


def _with_keys_joined(paths: list[Path]) -> Path:
    """Merge the paths of series that differ in one key into one path, with ``EACH`` for that key."""
    differing = [k for k, keys in enumerate(zip(*paths, strict=False)) if len(set(keys)) > 1]
    if len(differing) > 1 or len(set(map(len, paths))) > 1:
        names = " and ".join(map(name_of, paths[:2]))
        raise InputError(f"{names} are more than one list of reports; keep only one")
    return tuple(EACH if k in differing else key for k, key in enumerate(paths[0]))


def find_series(records: list[Any]) -> Path:
    """Return the path to the items of the records' series. It is empty if they have none."""
    votes: dict[Path, int] = defaultdict(int)
    for path, items in itertools.chain.from_iterable(map(_lists, records)):
        votes[path] += len(items) * (1 if _is_series(items[:_LOOKED_AT], name_of(path)) else -1)
    found = [path for path, vote in votes.items() if vote > 0]
    innermost = [p for p in found if not any(q != p and q[: len(p)] == p for q in found)]
    named = [path for path in innermost if is_named_a_time(name_of(path))]
    if named and all(path[:-2] == named[0][:-2] for path in innermost):
        return named[0]  # the others are further columns, such as the times of receipt
    return _with_keys_joined(innermost) if innermost else ()


def series_columns(records: list[Any], series: Path) -> list[Path]:
    """Return the paths to the values that belong to a series' reports, from the outside in."""
    found: dict[Path, None] = {}
    for end in (place + 1 for place, key in enumerate(series) if key is EACH):
        stem, is_last = series[:end], end == len(series)
        for record in records:
            for turns in itertools.islice(turns_along(record, stem), _LOOKED_AT):
                item = _follow(record, stem, turns)
                if isinstance(turns[-1], str):
                    found[*stem, KEY] = None
                if is_last or isinstance(item, dict):
                    inner = _own_leaves(item) if is_last else leaves(item, items=0)
                    found |= dict.fromkeys((*stem, *path) for path in inner)
                if is_last and not isinstance(item, dict | list):
                    found |= dict.fromkeys(_lists_beside(record, series, turns))
    return list(found)


def _lists_beside(record: Any, series: Path, turns: tuple) -> Iterator[Path]:
    """Yield the paths of the lists beside a plain list of times that have its length. Each is a column."""
    parent = _follow(record, series[:-2], turns)
    if isinstance(parent, dict) and series[-2] is not EACH:
        for key, other in parent.items():
            if isinstance(other, list) and len(other) == len(parent[series[-2]]):
                yield (*series[:-2], key, EACH)


def name_of(path: Path) -> str:
    """Return the dotted column name for a path."""
    keys = ("key" if key is KEY else str(key) for key in path if key is not EACH)
    return ".".join(keys).encode(errors="replace").decode() or "value"
