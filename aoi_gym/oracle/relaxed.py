"""The ``relaxed`` bound of a slotted system, and the worth of an attempt that comes with it.

Each source decides alone, and pays a price for a channel. For any price, the sources' least costs
less the price of all the channels are a lower bound on the cost of any causal policy.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_gym.cache import Memo
from aoi_gym.errors import InputError
from aoi_gym.oracle.chains import Chain, state_count, usual_caps
from aoi_gym.scenario import Scenario, Source
from aoi_gym.scenario.files import fingerprint

MOST_STATES, MOST_WORK = 300_000, 1e8
"""Of one source; and the sum, over different sources, of their states times their largest ages."""
_RARITY, _TOLERANCE = 1e-3, 1e-4


class Relaxation(NamedTuple):
    bound: float
    price: float
    caps: list[int]  # for each source


class _Alone:
    """A source's least cost at a price, by relative value iteration from its last solution."""

    def __init__(self, source: Source, polled: bool, cap: int) -> None:
        self.chain = Chain(source, polled, cap)
        self.values = np.zeros(self.chain.slot_costs.size)

    def least_cost(self, price: float) -> float:
        chain, charges = self.chain, self.chain.charges + price
        for _ in range(200 * chain.cap + 5000):
            waiting, attempting = chain.outcomes(self.values)
            step = chain.slot_costs + np.minimum(waiting, attempting + charges) - self.values
            low, high = step.min(), step.max()  # the least cost lies between these, at every sweep
            if high - low <= _TOLERANCE * (high + 1e-3 * chain.source.weight):
                break
            self.values += 0.8 * (step - step[0])  # damped, since the best policy may be periodic
        return float(low)


def _kinds(scenario: Scenario) -> list[Source]:
    return [dataclasses.replace(source, name=None) for source in scenario.sources]


def excess_size(scenario: Scenario) -> str:
    """What is too large for the relaxation, if anything is."""
    caps = dict(zip(_kinds(scenario), usual_caps(scenario, _RARITY).tolist(), strict=True))
    counts = {source: state_count(source, scenario.polled, cap) for source, cap in caps.items()}
    if (most := max(counts.values())) > MOST_STATES:
        return f"a source has {most:,} states, and the limit is {MOST_STATES:,}"
    if (work := sum(counts[source] * caps[source] for source in caps)) > MOST_WORK:
        return (
            f"states times ages sum to {work:.2g} over its sources, and the limit is {MOST_WORK:g}"
        )
    return ""


def _best_price(total: Callable[[float], float], guess: float) -> float:
    """Where a concave function of the price is highest."""
    from scipy.optimize import minimize_scalar

    low, middle = 0.0, guess
    for _ in range(60):
        if total(middle / 3) > total(middle) and middle > 1e-4 * guess:
            middle /= 3
        elif total(3 * middle) > total(middle) * (1 + _TOLERANCE) > 0:
            middle *= 3
        else:
            low = middle / 3
            break
    found = minimize_scalar(
        lambda p: -total(p), bounds=(low, 3 * middle), options={"xatol": 0.01 * middle}
    )
    return max(0.0, middle, float(found.x), key=total)


def _relax(scenario: Scenario) -> Relaxation:
    kinds, polled = _kinds(scenario), scenario.polled
    counts, caps = Counter(kinds), usual_caps(scenario, _RARITY).tolist()
    alone = {
        kind: _Alone(kind, polled, cap) for kind, cap in dict(zip(kinds, caps, strict=True)).items()
    }

    @lru_cache
    def total(price: float) -> float:
        costs = sum(count * alone[kind].least_cost(price) for kind, count in counts.items())
        return costs - price * scenario.channels

    def raise_caps(price: float) -> bool:
        """Raise each cap for as long as that matters. Returns whether any mattered much."""
        before = total(price)
        for kind in counts:
            while kind.age_penalty.after is None:
                cap = alone[kind].chain.cap * 3 // 2
                if state_count(kind, polled, cap) > MOST_STATES or kind.age_penalty(cap) > 1e11:
                    break
                cost, larger = alone[kind].least_cost(price), _Alone(kind, polled, cap)
                if larger.least_cost(price) < cost * (1 + 3 * _TOLERANCE):
                    break
                alone[kind] = larger
        total.cache_clear()
        return total(price) > 1.01 * before

    price = scenario.typical_cost * len(scenario) / scenario.channels / 2
    for _ in range(8):
        price = _best_price(total, price or scenario.typical_cost)
        if not raise_caps(price):
            break
    bound = total(price) / len(scenario)
    bound *= bound > 1e-6 * scenario.weight.min()  # or it is the rounding of 0
    return Relaxation(bound, price, [alone[kind].chain.cap for kind in kinds])


def relax(scenario: Scenario) -> Relaxation:
    """The bound, with the price and the caps on ages that give it. It is kept on disk."""
    if excess := excess_size(scenario):
        raise InputError(
            f"scenario {scenario.name!r} is too large to solve source by source: {excess}. Use "
            "fewer states of links, smaller batteries, more channels or more frequent packets"
        )
    return Relaxation(*Memo("relaxed", fingerprint(scenario)).answer(lambda: _relax(scenario)))


@lru_cache(maxsize=8)
def attempt_worths(scenario: Scenario) -> list[tuple[Chain, np.ndarray]]:
    """For each source: its chain, and ``Chain.worths`` at the best price."""
    _, price, caps = relax(scenario)
    kinds, found = _kinds(scenario), {}
    for kind, cap in dict(zip(kinds, caps, strict=True)).items():
        alone = _Alone(kind, scenario.polled, cap)
        alone.least_cost(price)
        found[kind] = alone.chain, alone.chain.worths(alone.values)
    return [found[kind] for kind in kinds]
