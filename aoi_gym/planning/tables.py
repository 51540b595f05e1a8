"""The value of a state as a sum of small tables: one for each number, and one for some pairs of numbers.

A table has an entry at some values of its number, called *knots*, and is interpolated between them. Past
its last knot an age that still matters goes on in a straight line, so that no source is ever forgotten.
"""

from typing import Any, NamedTuple

import numpy as np

from aoi_gym._jit.compiler import inlined
from aoi_gym.planning.pairs import Pair, Terms, counterparts, has_random_instance, pairs_of
from aoi_gym.systems import Age, Choice
from aoi_gym.systems.fields import Field
from aoi_gym.systems.runtime.kernels import value_of
from aoi_gym.systems.scenario import SystemScenario
from aoi_gym.systems.separate import SHARED

KNOTS = 22
"""A number with more values than this is interpolated."""
INSTANCE_KNOTS = 12
"""Those of an age, in a mission with a random instance."""
LOOKED_UP = 512
"""The places of whole numbers below this are kept in a list."""


class Tables(NamedTuple):
    """For C numbers of the state and P pairs of them."""

    columns: np.ndarray  # (C,)
    firsts: np.ndarray  # (C + 1,) where each one's knots, and its own entries, begin
    knots: np.ndarray
    goes_on: np.ndarray  # (C,) whether its table goes on past its last knot
    # (C, LOOKED_UP) for each whole value: its knot's number, plus its share of the way to the next
    places: np.ndarray
    pairs: np.ndarray  # (P, 4) its two numbers, where its entries begin, and their rows' length
    entries: np.ndarray
    shares: np.ndarray  # (C + 1,) of a correction: for each single table, and for each pair
    below: np.ndarray  # (C,) scratch space: the knot below each number of a state
    beyond: np.ndarray  # (C,) and its share of the way to the next


@inlined
def _place(tables: Any, number: int, value: float) -> float:
    low, high = tables.firsts[number], tables.firsts[number + 1] - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if tables.knots[middle] <= value else (low, middle)
    share = max((value - tables.knots[low]) / (tables.knots[high] - tables.knots[low]), 0.0)
    return low - tables.firsts[number] + (share if tables.goes_on[number] else min(share, 1.0))


@inlined
def locate(args: Any, tables: Any, row: np.ndarray) -> float:
    """Set ``below`` and ``beyond`` for a state. Returns the largest of the latter."""
    furthest = 0.0
    for number in range(np.uint64(tables.columns.size)):
        column = np.uint64(tables.columns[number])
        if np.uint64(row[column]) < LOOKED_UP and not args.columns[column].real:
            place = tables.places[number, np.uint64(row[column])]
        else:
            place = _place(tables, np.int64(number), value_of(args, row, column))
        below = min(int(place), tables.firsts[number + np.uint64(1)] - tables.firsts[number] - 2)
        tables.below[number], tables.beyond[number] = below, place - below
        furthest = max(furthest, place - below)
    return furthest


@inlined
def _between(entries: np.ndarray, entry: int, share: float) -> float:
    first = entries[np.uint64(entry)]
    return first + share * (entries[np.uint64(entry + 1)] - first)


@inlined
def value(tables: Any) -> float:
    """Return the value of the state last located. Only single tables go on past their last knots."""
    entries, below, beyond, total = tables.entries, tables.below, tables.beyond, 0.0
    for number in range(np.uint64(below.size)):
        total += _between(entries, tables.firsts[number] + below[number], beyond[number])
        beyond[number] = min(beyond[number], 1.0)
    for pair in range(np.uint64(len(tables.pairs))):
        first, second = np.uint64(tables.pairs[pair, 0]), np.uint64(tables.pairs[pair, 1])
        entry = tables.pairs[pair, 2] + below[first] * tables.pairs[pair, 3] + below[second]
        lower = _between(entries, entry, beyond[second])
        if beyond[first]:
            upper = _between(entries, entry + tables.pairs[pair, 3], beyond[second])
            lower += beyond[first] * (upper - lower)
        total += lower
    return total


@inlined
def correct(tables: Any, amount: float) -> None:
    """Raise the value of the state that was last located."""
    entries, below, beyond = tables.entries, tables.below, tables.beyond
    for number in range(below.size):
        beyond[number] = min(beyond[number], 1.0)
        entry = tables.firsts[number] + below[number]
        entries[entry] += amount * tables.shares[number] * (1 - beyond[number])
        entries[entry + 1] += amount * tables.shares[number] * beyond[number]
    each = amount * tables.shares[below.size]
    for pair in range(len(tables.pairs)):
        first, second, width = tables.pairs[pair, 0], tables.pairs[pair, 1], tables.pairs[pair, 3]
        entry = tables.pairs[pair, 2] + below[first] * width + below[second]
        for side in range(2):
            share = each * (beyond[first] if side else 1 - beyond[first])
            entries[entry + side * width] += share * (1 - beyond[second])
            entries[entry + side * width + 1] += share * beyond[second]


def _knots_of(field: Field, met: np.ndarray, limit: float, usual_age: float) -> np.ndarray:
    """Place a number's knots by the values that random actions ``met``, and up to its ``limit``."""
    if field.whole and (isinstance(field, Choice) or limit - field.low < KNOTS + 4):
        return np.arange(field.low, limit + 1)
    if isinstance(field, Age):
        span = min(max(2.3 * usual_age, field.whole * (KNOTS - 3)), limit - field.low)
        knots = field.low + span * np.r_[np.linspace(0, 1, KNOTS - 2), 1.7, 4.5]
    elif field.whole:
        quantiles = np.quantile(met, np.linspace(0, 1, 7))
        knots = np.r_[0:4, np.linspace(0, limit, KNOTS // 2), quantiles]
    else:
        knots = np.unique(met)
        knots = knots if knots.size <= KNOTS else np.quantile(met, np.linspace(0, 1, KNOTS // 2))
    return np.unique(np.minimum(knots.round() if field.whole else knots, limit))


def _knots_in_instance(field: Field, met: np.ndarray, limit: float) -> np.ndarray:
    """Place an age's knots as high as the ages that were ``met``, since a source may be far away."""
    span = min(met.max(), limit) - field.low
    knots = field.low + span * np.linspace(0, 1, INSTANCE_KNOTS) ** 1.5
    return np.unique(knots.round() if field.whole else knots)


def _cost_of_age(scenario: SystemScenario, column: int, knots: np.ndarray) -> np.ndarray:
    """Guess one age's table: what it has cost to grow so old, in some of the pilot run's states."""
    states = scenario.pilot.values[:: len(scenario.pilot.values) // 8]
    stepper = scenario.stepping()
    values, streams = states.repeat(knots.size, axis=0), np.arange(len(states)).repeat(knots.size)
    values[:, column] = np.tile(knots, len(states))
    rows = scenario.rows(values)
    actions = scenario.actions.sample(np.random.default_rng(0), len(states))
    stepper.refresh_masks(rows)
    steps = stepper.step(rows, actions[streams], 0, streams)
    time = max(steps.durations.sum() / knots.size, 1e-300)
    costs = steps.costs.reshape(len(states), -1).sum(axis=0) / time
    rates = np.maximum.accumulate(costs) - costs[0]
    return np.append(0, np.cumsum(np.diff(knots) * (rates[1:] + rates[:-1]) / 2))


def _all_knots(
    scenario: SystemScenario, counterpart: np.ndarray, limits: np.ndarray
) -> dict[int, np.ndarray]:
    """Return the knots of each column that takes several values. Counterparts get the same."""
    declared = [field for member in scenario.members for field in member.fields.values()]
    fields = [field for field in declared for _ in range(field.size)]
    pilot, is_instance, found = scenario.pilot, has_random_instance(scenario), {}
    for column in np.flatnonzero(scenario.column_sources >= SHARED).tolist():
        same = counterpart == counterpart[column]
        field, limit = fields[column], limits[same].max()
        met = pilot.varied_values[:, same].ravel()
        knots = _knots_of(field, met, limit, pilot.pace)
        if is_instance and isinstance(field, Age) and min(met.max(), limit) > KNOTS:
            knots = _knots_in_instance(field, met, limit)
        if knots.size > 1:
            found[column] = knots.astype(float)
    return found


def _laid_out(
    pairs: list[Pair], sizes: np.ndarray, counterpart: np.ndarray, end: int
) -> tuple[np.ndarray, int]:
    """Give pairs their entries, from ``end`` on. Pairs with the same counterparts share them.

    Returns ``Tables.pairs``, and the new end.
    """
    starts: dict[Pair, int] = {}
    rows = []
    for first, second in pairs:
        kind = counterpart[first], counterpart[second]
        if kind not in starts:
            starts[kind] = end
            end += sizes[first] * sizes[second]
        rows.append([first, second, starts[kind], sizes[second]])
    return np.array(rows, int).reshape(-1, 4), end


def new_tables(
    scenario: SystemScenario, terms: Terms = Terms.PAIRS, has_guesses: bool = True
) -> Tables:
    """Make a system's tables: of zeros or, if it ``has_guesses``, with a guess for each age."""
    limits, counterpart = scenario.columns["high"].copy(), counterparts(scenario, terms)
    limits[scenario.all_ages] = np.minimum(limits[scenario.all_ages], scenario.pilot.age_limits)
    knots = _all_knots(scenario, counterpart, limits)
    columns, sizes = np.array([*knots], int), np.array([own.size for own in knots.values()], int)
    firsts, owners = np.append(0, np.cumsum(sizes)), scenario.likely_sources[columns]
    wanted = pairs_of(scenario, terms, owners, sizes)
    pairs, end = _laid_out(wanted, sizes, counterpart[columns], firsts[-1])
    is_age = np.isin(columns, scenario.all_ages)
    goes_on = is_age & np.array([own[-1] < limits[column] for column, own in knots.items()], bool)
    tables = Tables(
        columns,
        firsts,
        np.concatenate([np.zeros(0), *knots.values()]),
        goes_on,
        places=np.zeros((columns.size, LOOKED_UP)),
        pairs=pairs,
        entries=np.zeros(end),
        shares=np.zeros(columns.size + 1),
        below=np.zeros(columns.size, int),
        beyond=np.zeros(columns.size),
    )
    whole = np.arange(LOOKED_UP)
    for number, (column, own) in enumerate(knots.items()):
        past = goes_on[number] * np.maximum(whole - own[-1], 0) / (own[-1] - own[-2])
        tables.places[number] = np.interp(whole, own, np.arange(own.size)) + past
        if is_age[number] and has_guesses:
            guess = _cost_of_age(scenario, column, own)
            tables.entries[firsts[number] : firsts[number + 1]] = guess
    return tables
