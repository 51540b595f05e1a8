"""Lagrangian relaxation of independent sources under limits, and their advantages at other prices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.oracle.mdp.column_generation import Part, mix
from aoi_gym.oracle.mdp.errors import Impossible
from aoi_gym.oracle.relaxation.dual import TOLERANCE
from aoi_gym.oracle.relaxation.single_source import SingleSource
from aoi_gym.oracle.statespace.refinement import raise_levels

RUNGS = np.array([-1, -0.4, -0.2, -0.1, 0, 0.1, 0.2, 0.4, 1, 4])
"""Advantages are tabulated with each price raised by these multiples of its scale."""


class PricedBound(NamedTuple):
    """The relaxed bound, and the prices that give it."""

    bound: float
    channel: float
    own: list[np.ndarray]  # for each kind of source, those of its limits


def relax_under_limits(
    kinds: list[Any],
    counts: Sequence[int],
    channels: int,
    guess: np.ndarray,
    labels: Sequence[str],
    budget: WorkBudget,
) -> PricedBound:
    """Maximise the Lagrangian dual over the prices of a channel and of all limits.

    Args:
        kinds: a ``SingleSource`` for each of the ``counts``. Larger ones replace them in the list.
        guess: the price of a channel, and then those of each kind's limits in turn.
        labels: for those limits.
    """
    sizes = [kind.process.excess.shape[2] for kind in kinds]
    own_rows = np.split(1 + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def part_of(kind: SingleSource, number: int) -> Part:
        return kind.as_part([0, *own_rows[number]], counts[number], channels / sum(counts))

    def enlarge(number: int, prices: np.ndarray) -> bool:
        """Raise a kind's truncation levels while its cost at these prices rises. Return whether it did."""

        def larger(lower: tuple) -> tuple | None:
            if not (kind := lower[0].larger()):
                return None
            return kind, (part := part_of(kind, number)), part.solve(prices, budget).low

        def agree(lower: tuple, higher: tuple) -> bool:
            return higher[2] <= lower[2] + TOLERANCE * abs(lower[2])

        first = kinds[number], parts[number], parts[number].respond(prices, budget)
        kinds[number], parts[number], _ = raise_levels(first, larger, agree)[0]
        return kinds[number] is not first[0]

    parts = [part_of(kind, number) for number, kind in enumerate(kinds)]
    for attempt in range(20, -1, -1):
        mixture = mix(parts, guess, 1.2, budget)
        if mixture.conflict is not None:
            names = ["the number of channels", *labels]
            raise Impossible([names[row] for row in np.flatnonzero(mixture.conflict)])
        guess = mixture.prices
        if not attempt or budget.is_over:
            break
        if not sum(enlarge(k, guess[part.rows]) for k, part in enumerate(parts)):
            break
    own = [guess[rows] for rows in own_rows]
    return PricedBound(mixture.low / sum(counts), float(guess[0]), own)


class PriceLadder:
    """How each state's advantage changes with the price of one of its source's limits."""

    def __init__(self, changes: Sequence[np.ndarray], limit_numbers: Sequence[np.ndarray]) -> None:
        """Take ``changes_of`` each kind of source, in the order of their states' numbers.

        ``limit_numbers`` has, for each source, those of its own limits among the problem's.
        """
        most = max(map(len, changes))
        padded = [np.pad(each, [(0, most - len(each)), (0, 0), (0, 0)]) for each in changes]
        # The last state stands for any that no search found.
        self.changes = np.pad(np.concatenate(padded, axis=2), [(0, 0), (0, 0), (0, 1)])
        self.numbers = np.array([np.pad(own, (0, most - own.size)) for own in limit_numbers], int).T

    def __call__(self, states: np.ndarray, raised: np.ndarray) -> np.ndarray:
        """Return the changes in (L, N) states, when the prices are ``raised`` by (L, K) of their scales."""
        places = np.interp(raised, RUNGS, np.arange(RUNGS.size))
        total = np.zeros(states.shape)
        for table, numbers in zip(self.changes, self.numbers, strict=True):
            place = places[:, numbers]
            below = np.minimum(place.astype(int), RUNGS.size - 2)
            lower, upper = table[below, states], table[below + 1, states]
            total += lower + (place - below) * (upper - lower)
        return total


def changes_of(
    advantages_at: Callable[[np.ndarray], np.ndarray], prices: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    """Tabulate (own limits, rungs, S) how one source's advantages change with each of its prices."""
    usual = advantages_at(prices)
    changes = np.zeros((prices.size, RUNGS.size, usual.size))
    for limit, rung in np.ndindex(changes.shape[:2]):
        changed = prices.copy()
        changed[limit] = max(0, prices[limit] + RUNGS[rung] * scales[limit])
        if changed[limit] != prices[limit]:
            changes[limit, rung] = advantages_at(changed) - usual
    return changes
