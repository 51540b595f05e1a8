"""The ``path`` bound: each source alone picks its best packets, paying a price for the channel."""

from collections import Counter
from functools import cached_property

import numpy as np

from aoi_gym._jit.compiler import kernel
from aoi_gym.engine.sampling import sample
from aoi_gym.oracle.renewal.program import bound_rates, delay_cost
from aoi_gym.scenario import Law, Replay, Scenario

PACKETS = 2**21
"""Sampled in all, over the distinct sources."""
BLOCKS = 64


@kernel
def _fill_costs(
    times: np.ndarray, price: float, costs: np.ndarray, hull: np.ndarray, takes_over: np.ndarray
) -> None:
    # Each earlier pick offers a parabola in time, and two such parabolas cross once. `hull` lists
    # those that are lowest somewhere ahead, and `takes_over` the time from which each is.
    costs[0], hull[0], takes_over[0] = 0.0, 0, -np.inf
    front = back = 0
    for k in range(1, times.size):
        if times[k] == times[k - 1]:
            costs[k] = costs[k - 1]
            continue
        while front < back and takes_over[front + 1] <= times[k]:
            front += 1
        costs[k] = costs[hull[front]] + (times[k] - times[hull[front]]) ** 2 / 2 + price
        while True:
            j = hull[back]
            crossing = (times[j] + times[k]) / 2 + (costs[k] - costs[j]) / (times[k] - times[j])
            if back == front or crossing > takes_over[back]:
                break
            back -= 1
        back += 1
        hull[back], takes_over[back] = k, crossing


def pick_costs(times: np.ndarray, price: float) -> np.ndarray:
    """Return each k's least Σ (T²/2 + price) over picks that lead from ``times[0]`` to ``times[k]``."""
    costs = np.empty(times.size)
    _fill_costs(times, price, costs, np.empty(times.size, np.int64), np.empty(times.size))
    return costs


class _Path:
    """One source's generation times: a sample of its law, or whole laps of its log."""

    def __init__(self, law: Law, size: int, seed: tuple[int, int]) -> None:
        self.law = law
        if isinstance(law, Replay):
            self.gaps = np.tile(law.gaps, -(-size // len(law.times)))
        else:
            self.gaps = sample(law, size, seed)
        self.times = np.concatenate([[0], np.cumsum(self.gaps)])

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Each block's mean gap less the true mean, and its Σ gap²/2.

        The first is of gaps truncated at a length that every block can expect to meet. With rarer
        ones in the true mean, correcting for it would extrapolate to gaps that the path lacks.
        """
        blocks = self.gaps.reshape(BLOCKS, -1)
        values, probabilities = self.law.atoms
        level = values[np.cumsum(probabilities[::-1])[::-1] >= 1 / blocks.shape[1]][-1]
        truncated_mean = self.law.mean - self.law.excess(level, 1)
        surplus = np.minimum(blocks, level).mean(axis=1) - truncated_mean
        return surplus, np.sum(blocks**2, axis=1) / 2

    def optimum(self, price: float) -> tuple[float, float]:
        """Return the least cost per unit time at weight 1, and the variance of that estimate."""
        law, costs = self.law, pick_costs(self.times, price)
        period = max(law.mean, np.sqrt(2 * price))
        even = period / 2 + price / period  # if packets came just when wanted
        refund = price  # the last pick was forced, which costs at most its price
        if isinstance(law, Replay):
            return max(even, (costs[-1] - refund) / self.times[-1]), 0.0
        # Σ gap²/2 and Σ gap have known means, and carry most of the noise: take them out.
        surplus, squares = self._blocks
        size = self.gaps.size // BLOCKS
        rest = (np.diff(costs[::size]) - squares - refund / BLOCKS) / (size * law.mean)
        if np.ptp(surplus) > 1e-9 * law.mean:
            centred = surplus - surplus.mean()
            rest -= surplus * (centred @ rest) / (centred @ centred)
        return max(even, law.covering_mean / 2 + rest.mean()), rest.var(ddof=2) / BLOCKS


def path_bound(scenario: Scenario) -> tuple[float, float]:
    """Return the bound, and the half-width of its 95% interval."""
    kinds = Counter(
        (source.gap_law, source.weight, cost, source.service_law)
        for source, cost in zip(scenario.sources, scenario.delivery_cost, strict=True)
    )

    def paths(share: int, seed: int) -> list[_Path]:
        size = max(PACKETS // max(len(kinds), 4), 2**13) // share // BLOCKS * BLOCKS
        return [_Path(kind[0], size, (seed, index)) for index, kind in enumerate(kinds)]

    def bound(price: float, paths: list[_Path]) -> tuple[float, float]:
        total, variance = -price, 0.0
        for ((_, weight, cost, service), count), path in zip(kinds.items(), paths, strict=True):
            charge = scenario.rules.delivery_price(service, cost, price)
            value, noise = path.optimum(charge / weight)
            total += count * weight * value
            variance += (count * weight) ** 2 * noise
        return total / len(scenario) + delay_cost(scenario), 1.96 * variance**0.5 / len(scenario)

    # Any price gives a bound. Choosing it on a pilot sample keeps the final estimate unbiased.
    price = bound_rates(scenario).price
    if price > 0:
        from scipy.optimize import minimize_scalar

        pilot = paths(16, 1)
        search = minimize_scalar(
            lambda share: -bound(share * price, pilot)[0], bounds=(0, 1.5), options={"xatol": 0.005}
        )
        price *= search.x if -search.fun > bound(0, pilot)[0] else 0
    return bound(price, paths(1, 0))
