"""Find which columns of a log hold the source, the time, the delay and the time of receipt."""

import itertools
import re
from collections import Counter
from collections.abc import Callable

import polars as pl

from aoi_gym.errors import InputError, unknown
from aoi_gym.logs.questions import Question
from aoi_gym.logs.roles import WEAKER_WORDS, WORDS
from aoi_gym.logs.schema import CLOCK, DATE, is_address, is_value
from aoi_gym.logs.table import SAMPLE, JoinedTable, LogTable
from aoi_gym.logs.units import FRACTION_DIGITS, parse_unit, words

_MONTH = re.compile("(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec")
_CLOCK_OR_EPOCH = re.compile(r"\d:\d\d|^\d{10}")
_STATE_NAMES = {"state", "status", "value", "field", "level", "unit", "mode", "result"}
_STATES = {"on", "off", "true", "false", "yes", "no", "open", "closed"}
_STATES |= {"unavailable", "unknown", ""}
_TICKS = {"x", "*", "✓", "✔"}
_READING = re.compile(r"(?i)[\[(<>~'$€£]? ?[-+−]?[.,]?\d[-+\d\s.,;'’e]*(\S{0,8})|0x[\da-f]+")


def find(table: LogTable, wanted: str | int, role: str) -> int:
    """Return the place of the column with this name (in any case or spacing) or number (from 1)."""
    wanted = str(wanted)
    places = [k for k, name in enumerate(table.names) if name == wanted]
    places = places or [k for k, name in enumerate(table.names) if words(name) == words(wanted)]
    if len(places) > 1:
        raise InputError(
            f"{len(places)} columns are named {wanted!r}; give --{role} a number from 1"
        )
    if places:
        return places[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    if inside := [name for name in table.names if name.startswith(f"{wanted}.")]:
        raise Question(
            f"{wanted!r} is an object; give --{role} one of {', '.join(inside[:9])}",
            **{role: inside[0]},
        )
    raise InputError(f"{unknown(f'--{role} column', wanted, table.names[:50])}.{how_split(table)}")


def how_split(table: LogTable) -> str:
    """Return a hint, for errors, on how the first row was split; or "" if the log has no delimiter."""
    first = [cells[0][:30] for cells in table.sample[:20]]
    advice = f" The first row was split as {first}; if that is wrong, give --delimiter,"
    return f"{advice} or --pattern for lines that are no table." if table.delimiter else ""


def _mostly(cells: list[str], matches: Callable[[str], object] = is_value) -> bool:
    return sum(bool(matches(cell)) for cell in cells) > sum(map(bool, cells)) / 2


def _named(table: LogTable, places: list[int], wanted: set[str]) -> list[int]:
    """Return the places whose names have a wanted word, preferably in the last part of a dotted name."""
    last = [k for k in places if wanted & set(words(table.names[k].rpartition(".")[2]))]
    return last or [k for k in places if wanted & set(words(table.names[k]))]


def with_other_half(table: LogTable, place: int) -> tuple[int, ...]:
    """Return a time's columns: a date and its time of day, or seconds and their fraction, or just one."""
    everywhere = range(len(table.names))
    dates = [k for k in everywhere if _mostly(table.sample[k], DATE.fullmatch)]
    clocks = [k for k in everywhere if _mostly(table.sample[k], CLOCK.fullmatch)]
    pairs: list[tuple[int, ...]] = [(k - 1, k) for k in clocks if k - 1 in dates]
    for k in (k for k in clocks if k > 1 and _mostly(table.sample[k - 2], _MONTH.fullmatch)):
        pairs.append((k - 2, k - 1, k))  # as in syslog
    for k in everywhere[:-1]:  # both may be bare digits
        is_named = [*words(table.names[k]), *words(table.names[k + 1])] == ["date", "time"]
        if is_named and _has_digits(table.sample[k], 8) and _has_digits(table.sample[k + 1], 6):
            pairs.append((k, k + 1))
    if not pairs and len(dates) == len(clocks) == 1:
        is_related = clocks[0] + 1 == dates[0] or _named(table, clocks, WORDS["time"])
        pairs = [(dates[0], clocks[0])] if is_related else []
    stems = [words(name)[:-1] for name in table.names]
    units = [parse_unit("".join(words(name)[-1:])) for name in table.names]
    for whole in (k for k in everywhere if units[k] == "s" and _has_digits(table.sample[k], 12)):
        namesakes = (k for k in everywhere if stems[k] == stems[whole])
        for part in (k for k in namesakes if units[k] in FRACTION_DIGITS):
            # With more digits it would be the same time again, in a finer unit.
            if _has_digits(table.sample[part], FRACTION_DIGITS[str(units[part])]):
                pairs.append((whole, part))
    return next((pair for pair in pairs if place in pair), (place,))


def _has_digits(cells: list[str], most: int) -> bool:
    return all(cell.isdecimal() and len(cell) <= most for cell in cells if cell[:1].isdecimal())


def find_time(table: LogTable, wanted: str | int, role: str, notes: list[str]) -> tuple[int, ...]:
    """Return the places of a time's columns. A+B names several, and half a time is given its other half."""
    if "+" in str(wanted) and wanted not in table.names:
        return tuple(find(table, part.strip(), role) for part in str(wanted).split("+"))
    places = with_other_half(table, find(table, wanted, role))
    if len(places) > 1:
        notes.append(
            f"{wanted!r} is half a time, so it is read as --{role} {label(table, places)}."
        )
    return places


def label(table: LogTable, places: tuple[int, ...]) -> str:
    """Return what a user would type for these columns."""
    names = table.names
    return "+".join(str(k + 1) if names.count(names[k]) > 1 else names[k] for k in places)


def _time_candidates(table: LogTable, free: list[int]) -> list[int]:
    dated = [k for k in free if any(map(_CLOCK_OR_EPOCH.search, table.sample[k]))]
    halves = [k for k in free if len(with_other_half(table, k)) > 1] if len(free) < 100 else []
    weaker = _named(table, free, WEAKER_WORDS["time"])
    named = _named(table, free, WORDS["time"])
    # A name such as run_time_today may be a measurement's, so real clocks are candidates too.
    if all(k not in dated + halves and len(words(table.names[k])) > 1 for k in named):
        named = named and [k for k in dated if CLOCK.search(table.sample[k][0])] + named
    rest = sorted(free, key=lambda k: _is_like_a_clock(table.sample[k]), reverse=True)
    return named or [k for k in weaker if k in dated] or dated or halves or weaker or rest


def _is_like_a_clock(cells: list[str]) -> tuple[bool, bool]:
    """Return whether a column's numbers rise, and whether they have fractions, which counters lack."""
    values = [float(cell) for cell in cells if re.fullmatch(r"\d+(\.\d+)?", cell)]
    rises = values == sorted(values) and len(set(values)) > 1
    return rises, any(value % 1 for value in values)


def names_a_sent_time(table: LogTable, received: tuple[int, ...]) -> bool:
    """Return whether, besides these columns, the name of one says that it is a time."""
    others = [k for k in range(len(table.names)) if k not in received and _mostly(table.sample[k])]
    return bool(_named(table, others, WORDS["time"] | WEAKER_WORDS["time"]))


def _groupings(table: LogTable, places: list[int], times: list[int]) -> dict[int, pl.Series]:
    """Return, for each column, a group number for each report: equal where their cells are equal."""
    frame = table.read([*places, *times]).with_row_index("row")
    return {k: frame.select(pl.col("row").min().over(str(k))).to_series() for k in places}


def _labels(table: LogTable, places: list[int], notes: list[str]) -> list[int]:
    """Return the columns, among these, that do not hold states such as on and off."""
    found = []
    for k in places:
        is_named_a_state = set(words(table.names[k])[-1:]) & _STATE_NAMES
        cells = table.read([k])[str(k)].unique().str.to_lowercase()
        if is_named_a_state or cells.is_in(_STATES).all():
            notes.append(
                f"Took {table.names[k]!r} to hold states, not sources; --source overrides that."
            )
        else:
            found.append(k)
    return found


def _source_candidates(table: LogTable, free: list[int], notes: list[str]) -> list[int]:
    """Return the columns that may name sources, likeliest first. Of equivalent ones, one is kept."""
    taken = [k for k in range(len(table.names)) if k not in free]
    are_files_sources = isinstance(table, JoinedTable) and not table.has_a_report_a_file
    if isinstance(table, JoinedTable):
        free = [k for k in free if k < len(table.names) - 1 and table.all_have(k)]
    named = _named(table, free, WORDS["source"])
    if are_files_sources:
        texts = []
    else:
        texts = [k for k in free if not _mostly(table.sample[k]) or "id" in words(table.names[k])]
    looked_at = named if len(named) == 1 and _varies(table.sample[named[0]]) else [*named, *texts]
    groupings = _groupings(table, sorted(set(looked_at)), taken)
    counts = {k: groups.n_unique() for k, groups in groupings.items()}
    repeating = [k for k in texts if k in counts and 1 < counts[k] <= len(groupings[k]) / 2]
    identifiers = _named(table, repeating, WEAKER_WORDS["source"])
    found = [k for k in named if 1 < counts[k] < len(groupings[k])]
    if are_files_sources and not found:
        return [len(table.names) - 1]
    if named and not found:  # it may name the one source, or the site that all share
        return [*identifiers, named[0]]
    found = found or _labels(table, list(dict.fromkeys([*identifiers, *repeating])), notes)
    found.sort(key=lambda k: len(named) > 1 and -counts[k])
    return [
        k
        for place, k in enumerate(found)
        if not any(groupings[k].equals(groupings[other]) for other in found[:place])
    ]


def holds_readings(cells: pl.Series) -> bool:
    """Return whether most of some filled cells are numbers, states such as on and off, or ticks.

    A number may have a unit or stand in a list. Names, remarks, addresses and dates do not count.
    """

    def is_reading(cell: str) -> bool:
        if DATE.match(cell) or CLOCK.search(cell) or is_address(cell):
            return False
        return cell.lower() in _STATES | _TICKS or _READING.fullmatch(cell) is not None

    return _mostly(cells.gather_every(len(cells) // SAMPLE + 1).to_list(), is_reading)


def _varies(cells: list[str]) -> bool:
    return len(set(filter(None, cells))) > 1


def ask_about_identifiers(table: LogTable, taken: list[int]) -> None:
    """Raise a ``Question`` if a column of integers may name sources.

    That is so if a few values keep coming back, and are long or take even turns.
    """
    for k, column in enumerate(table.sample):
        cells = list(filter(is_value, column)) if _mostly(column) else []
        counts = Counter(cells)
        if k in taken or not 1 < len(counts) <= len(cells) / 3 or not "".join(counts).isdecimal():
            continue
        turns = sum(a != b for a, b in itertools.pairwise(cells)) > 0.45 * len(cells)
        is_even = turns and max(counts.values()) <= 1.5 * min(counts.values())
        if (is_even or min(map(len, counts)) > 4) and not set(words(table.names[k])) & _STATE_NAMES:
            raise Question(
                f"column {table.names[k]!r} may tell sources apart; give it as --source, or --source none",
                source=label(table, (k,)),
            )


def _may_be_times(table: LogTable, place: int) -> bool:
    """Return whether a column can hold times: it must vary, unless it is half of a time."""
    if _varies(table.sample[place]) or len(with_other_half(table, place)) > 1:
        return True
    return table.read([place])[str(place)].n_unique() > 1


def guess(table: LogTable, role: str, taken: list[int], notes: list[str]) -> tuple[int, ...]:
    """Return the only columns that can have this role, or (). Raise a ``Question`` if there is a choice.

    Only a time may take more than one column.
    """
    free = [k for k in range(len(table.names)) if k not in taken]
    values = [k for k in free if _mostly(table.sample[k])]
    if role == "source":
        places = _source_candidates(table, free, notes)
    elif role == "time":
        places = _time_candidates(table, values)
        places = [k for k in places if _may_be_times(table, k)] or places
    else:
        places = _named(table, values, WORDS[role])
        places = places or _named(table, values, WEAKER_WORDS.get(role, set()))
    is_time = role in ("time", "received")
    wholes = (with_other_half(table, k) if is_time else (k,) for k in places[:20])
    choices = list(dict.fromkeys(wholes))
    if len(choices) > 1:
        names = " or ".join(repr(label(table, choice)) for choice in choices)
        alone = " (--source none if there is only one)" if role == "source" else ""
        if table.delimiter == " ":
            alone += ", or if the lines are no table describe them with --pattern"
        raise Question(
            f"the {role} could be in {names}; name its column with --{role}{alone}",
            **{role: label(table, choices[0])},
        )
    if choices:
        what = "time of receipt" if role == "received" else role
        notes.append(
            f"Guessed that the {what} is in column {label(table, choices[0])!r}; --{role} overrides that."
        )
    return choices[0] if choices else ()
