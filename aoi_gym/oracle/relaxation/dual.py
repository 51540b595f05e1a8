"""The ``relaxed`` bound of sources that share channels, whichever kind of system they belong to.

Each source decides alone, and pays a price for a channel. For any price, the sources' least costs
less the price of all the channels are a lower bound on the cost of any causal policy.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, Self

TOLERANCE = 1e-4


class Relaxation(NamedTuple):
    bound: float
    price: float
    levels: list[Any]  # for each source
    prices: Sequence[
        float
    ] = ()  # for each of the problem's limits, what its source pays for a unit


class Alone(Protocol):
    """One source, with its ages capped."""

    def least_cost(self, price: float) -> float:
        """A lower bound on its cost when each attempt is charged ``price`` as well."""

    def larger(self) -> Self | None:
        """The same with higher caps, unless those cannot matter or cannot be afforded."""


def _best_price(total: Callable[[float], float], guess: float) -> float:
    """Where a concave function of the price is highest."""
    from scipy.optimize import minimize_scalar

    low, middle = 0.0, guess
    for _ in range(200):
        gain = total(middle / 3) - total(middle)
        # Far below the guess the best price is most likely 0, so only a clear gain leads on.
        if gain > (0 if middle > 1e-4 * guess else TOLERANCE * abs(total(middle))):
            middle /= 3
        elif total(3 * middle) > total(middle) + TOLERANCE * abs(total(middle)):
            middle *= 3
        else:
            low = middle / 3
            break
    found = minimize_scalar(
        lambda p: -total(p), bounds=(low, 3 * middle), options={"xatol": 0.01 * middle}
    )
    return max(0.0, middle, float(found.x), key=total)


def highest_bound(
    kinds: list[Any], counts: Sequence[int], channels: int, typical_cost: float
) -> tuple[float, float]:
    """The bound and its price, for so many sources of each ``Alone``. Larger ones replace them."""

    @lru_cache
    def total(price: float) -> float:
        costs = (count * kind.least_cost(price) for kind, count in zip(kinds, counts, strict=True))
        return sum(costs) - price * channels

    def raise_levels(price: float) -> bool:
        """Raise each cap for as long as that matters. Returns whether any mattered much."""
        before = total(price)
        for number in range(len(kinds)):
            while larger := kinds[number].larger():
                cost = kinds[number].least_cost(price)
                if larger.least_cost(price) <= cost + 3 * TOLERANCE * abs(cost):
                    break
                kinds[number] = larger
        total.cache_clear()
        return total(price) > before + 0.01 * abs(before)

    price = typical_cost * sum(counts) / channels / 2
    for _ in range(8):
        price = _best_price(total, price or typical_cost)
        if not raise_levels(price):
            break
    return total(price) / sum(counts), price
