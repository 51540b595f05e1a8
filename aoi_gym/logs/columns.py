"""Which column is which, and what its name says of its unit."""

import re

import polars as pl

from aoi_gym.errors import InputError, unknown
from aoi_gym.logs.layout import is_value
from aoi_gym.logs.table import Table

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": "nsec|nanos|nanoseconds?",
    "us": "[µμ]s|usec|micros|microseconds?",
    "ms": "msecs?|millis|milliseconds?",
    "s": "secs?|seconds?",
    "min": "minutes?",
    "h": "hours?",
    "d": "days?",
}
_WORDS = {
    "time": {"time", "timestamp", "datetime", "date", "ts", "t", "epoch"},
    "delay": {"delay", "latency", "rtt"},
    "source": {"source", "sensor", "device", "node", "vehicle", "station", "host", "sender"},
}


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower())


def parse_unit(word: str) -> str | None:
    word = word.strip().lower()
    return next(
        (unit for unit, rest in _SPELLINGS.items() if re.fullmatch(f"{unit}|{rest}", word)), None
    )


def unit_of(name: str, given: str | None, option: str, notes: list[str]) -> str | None:
    """The unit that the user gave, or else the one that ends a column's name."""
    if given is not None:
        if (unit := parse_unit(given)) is None:
            raise unknown(option, given, UNITS)
        return unit
    words = _words(name)
    if len(words) < 2 or words[-1] in ("min", "d"):  # delay_min may be a minimum
        return None
    if unit := parse_unit(words[-1]):
        notes.append(f"Guessed from its name that {name!r} is in {unit}; {option} overrides that.")
    return unit


def find(table: Table, wanted: str | int, role: str) -> int:
    """The place of the column with this name (in any case or spacing) or number (from 1)."""
    wanted = str(wanted)
    places = [k for k, name in enumerate(table.names) if name == wanted]
    places = places or [k for k, name in enumerate(table.names) if _words(name) == _words(wanted)]
    if len(places) > 1:
        raise InputError(
            f"{len(places)} columns are named {wanted!r}; give --{role} a number from 1"
        )
    if places:
        return places[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    raise unknown(f"--{role} column", wanted, table.names[:50])


def _holds_values(cells: list[str]) -> bool:
    return sum(map(is_value, cells)) > sum(map(bool, cells)) / 2


def guess(table: Table, role: str, taken: list[int], notes: list[str]) -> int | None:
    """The one column that can have this role, or None if none can."""
    free = [k for k in range(len(table.names)) if k not in taken]
    if role != "source":
        free = [k for k in free if _holds_values(table.sample[k])]
    places = [k for k in free if _WORDS[role] & set(_words(table.names[k]))]
    if role == "time" and not places:
        dated = [
            k for k in free if any(re.search(r"\d:\d\d|^\d{10}", cell) for cell in table.sample[k])
        ]
        places = dated or free
    if role == "source" and not places:
        labels = [
            k for k in free if not _holds_values(table.sample[k]) or "id" in _words(table.names[k])
        ]
        frame = table.read({str(k): k for k in labels}) if labels else pl.DataFrame()
        places = [k for k in labels if 1 < frame[str(k)].n_unique() <= len(frame) / 2]
    if len(places) > 1:
        names = " or ".join(repr(table.names[k]) for k in places)
        alone = " (--source none if there is only one)" * (role == "source")
        raise InputError(f"the {role} could be in {names}; name its column with --{role}{alone}")
    if places:
        notes.append(f"Guessed that the {role} is in column {table.names[places[0]]!r}.")
    return places[0] if places else None
