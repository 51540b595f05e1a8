"""Maximise the Lagrangian dual of the channel constraint (Whittle's relaxation): the bound ``relaxed``.

Each source decides alone, and pays a price for a channel. For any price, the sources' least costs
less the price of all the channels are a lower bound on the cost of any causal policy.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from aoi_gym.oracle.statespace.refinement import raise_levels

TOLERANCE = 1e-4


class Relaxation(NamedTuple):
    """The solution of the Lagrangian dual."""

    bound: float
    price: float  # of a channel
    levels: list[Any]  # the truncation levels of each source
    prices: Sequence[float] = ()  # the multiplier of each of the problem's limits


def _best_price(total: Callable[[float], float], guess: float) -> float:
    """Return the price at which a concave function is highest."""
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
    """Maximise the Lagrangian dual over the price of a channel. Return the bound and that price.

    ``kinds`` has a ``SingleSource`` for each of the ``counts``. Larger ones replace them in the list.
    """

    @lru_cache
    def total(price: float) -> float:
        costs = (count * kind.least_cost(price) for kind, count in zip(kinds, counts, strict=True))
        return sum(costs) - price * channels

    def agree(lower: Any, higher: Any) -> bool:
        cost = lower.least_cost(price)
        return higher.least_cost(price) <= cost + 3 * TOLERANCE * abs(cost)

    price = typical_cost * sum(counts) / channels / 2
    for _ in range(8):
        price = _best_price(total, price or typical_cost)
        before = total(price)
        kinds[:] = [raise_levels(kind, type(kind).larger, agree)[0] for kind in kinds]
        total.cache_clear()
        if not total(price) > before + 0.01 * abs(before):
            break
    return total(price) / sum(counts), price
