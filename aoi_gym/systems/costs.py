"""Weighted age penalties, the heuristics that rank sources by them, and a linear-programming lower bound."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from aoi_gym.errors import InputError
from aoi_gym.scenario.network import LARGEST_PENALTY, Penalty
from aoi_gym.systems.parameters import checked, numbers
from aoi_gym.systems.policies.declaring import Rule


def age_cost(table: np.ndarray, source: int, age: int) -> float:
    """Return what one slot costs at a source's age, given ``AgeCosts.table``. It is for use in a ``step``."""
    weight, exponent = table[source, 0], table[source, 1]
    base, after = table[source, 2], table[source, 3]
    if after >= 0:
        return weight if age > after else 0.0
    if base:
        return weight * math.exp(min(age * math.log(base), math.log(LARGEST_PENALTY)))
    return weight * (age if exponent == 1 else float(age) ** exponent)


def age_saving(
    table: np.ndarray, source: int, age: int, growth: float = 0, late: float = 0
) -> float:
    """Estimate what an update would save at a source's age, given ``AgeCosts.table``. It is for a ``policy``.

    This is max-weight's estimate or, with a ``growth`` above 0, earliest-deadline's: see ``AgeCosts.haste``.
    """
    weight, after = table[source, 0], table[source, 3]
    if growth:
        past = min(age - after, late) if age > after else age - after
        return weight * float(growth) ** max(past, -400) * (1 + 1e-3 / (after + 1))
    if after >= 0:
        return weight * (age / max(after, 1)) ** 2
    return age * age_cost(table, source, age + 2)


class AgeCosts:
    """Each source's weight times the penalty of its age.

    Args:
        weight: one for each source.
        penalty: a ``Penalty`` or its table, or a list with one for each source. None is linear.

    Attributes:
        table: what ``age_cost`` needs. Keep it as an attribute of the system.
        after: each source's deadline, or −1.
    """

    HASTE: ClassVar[dict[str, list[float]]] = {"growth": [2, 1.5, 4, 0], "late": [-0.5, -2, 0.5, 3]}
    """The candidate values for the parameters of ``haste``."""

    def __init__(self, weight: Any, penalty: Any = None) -> None:
        self.weight = numbers("weight", weight, (None,), 1e-30)
        if not isinstance(penalty, list | tuple):
            penalty = [checked("penalty", penalty, Penalty | None)] * self.weight.size
        if len(penalty) != self.weight.size:
            raise InputError(
                f"penalty must be one table, or {self.weight.size}: one for each source"
            )
        self.penalties = [p or Penalty() for p in checked("penalty", penalty, list[Penalty | None])]
        rows = [
            (p.exponent or 1, p.base or 0, -1 if p.after is None else p.after)
            for p in self.penalties
        ]
        self.table = np.column_stack([self.weight, rows])
        self.after = self.table[:, 3]
        self.has_deadlines = bool(np.all(self.after >= 0))

    def __call__(self, ages: Any) -> np.ndarray:
        """Return what a slot costs for each source, at (..., N) ages."""
        _, exponent, base, after = self.table.T
        smooth = np.asarray(ages, float)
        if np.any(exponent != 1):
            smooth = smooth**exponent
        if base.any():
            grown = np.exp(np.minimum(ages * np.log(np.maximum(base, 1)), np.log(LARGEST_PENALTY)))
            smooth = np.where(base > 0, grown, smooth)
        return self.weight * np.where(after >= 0, ages > after, smooth)

    def worth(self, ages: Any) -> np.ndarray:
        """Estimate each update's saving, as max-weight does. A deadline counts as a smooth rise."""
        nearness = self.weight * (ages / np.maximum(self.after, 1)) ** 2
        return np.where(self.after >= 0, nearness, ages * self(ages + 2))

    def haste(self, ages: Any, growth: float, late: float) -> np.ndarray:
        """Return earliest-deadline's priority, which grows by a factor ``growth`` a slot to the deadline.

        A source that is late ranks as one that is ``late`` slots past it. With a growth of 0, this
        is the age over the deadline, squared.
        """
        if not growth:
            return self.worth(ages)
        past = np.where(ages > self.after, np.minimum(ages - self.after, late), ages - self.after)
        return self.weight * float(growth) ** np.maximum(past, -400) * (1 + 1e-3 / (self.after + 1))

    def rules(
        self,
        choose: Callable[..., Any],
        lead: int = 0,
        scale: float = 1.0,
        **candidates: Sequence[Any],
    ) -> dict[str, Rule]:
        """Return the rule ``max-weight`` and, where every source has a deadline, ``earliest-deadline``.

        Args:
            choose: from the features, a function from ages to their updates' savings, and the
                numbers by name, to the actions. The two rules differ only in that function.
            lead: by how many slots an age grows before it is charged.
            scale: max-weight's savings are multiplied by this, which matters beside a charge.
            candidates: as for a ``Rule``.
        """

        def max_weight(seen: Any, **numbers: Any) -> Any:
            return choose(seen, lambda ages: scale * self.worth(ages), **numbers)

        def earliest_deadline(seen: Any, growth: float, late: float, **numbers: Any) -> Any:
            return choose(seen, lambda ages: self.haste(ages + lead, growth, late), **numbers)

        rules = {"max-weight": Rule(max_weight, **candidates)}
        if self.has_deadlines:
            rules["earliest-deadline"] = Rule(earliest_deadline, **candidates, **self.HASTE)
        return rules

    def lower_bound(
        self, updates: Any, charges: Any = 0.0, *, least_age: int = 1, counted: Any = 1.0
    ) -> float:
        """Return a lower bound on a slot's mean cost, if each can be used in one of K ways, or left unused.

        A source that is updated in a share r of the slots has each age in at most that share. So for
        every age a, its cost is at least that of a, less r times what the lower ages save. These
        lines make a linear program over the shares of the ways.

        Args:
            updates: (K, N) the probability that each way updates each source.
            charges: what each way costs, on top of the mean over the sources.
            least_age: the age that an update leaves at best.
            counted: the probability that a slot's age is charged for, if only an update can answer that.
        """
        updates, count = np.atleast_2d(updates), self.weight.size
        longest = 8 * count / updates.max(axis=0).clip(1e-6).min() + 8 * count
        ages = np.arange(least_age, least_age + int(min(max(longest, self.after.max() + 2), 1e5)))
        costs = self(ages[:, None])
        savings = np.arange(ages.size)[:, None] * costs - np.cumsum(costs, axis=0) + costs
        savings = counted * savings + (1 - counted) * (costs - costs[0])
        spread = np.r_[:40, np.geomspace(1, ages.size, 150).astype(int) - 1]
        past_deadlines = (self.after[self.after >= least_age] + 1 - least_age).astype(int)
        kept = np.unique(np.append(spread, past_deadlines).clip(0, ages.size - 1))
        # Each line is a source's cost at a rate of 0, and what a unit of its rate takes off that.
        # The weights are the program's unit, and lines too steep for it are left out.
        heights, slopes = counted * costs[kept], savings[kept]
        unit = float(costs[0].max() or self.weight.max())
        places, sources = np.nonzero(costs[kept] <= 1e9 * unit)
        lines = sources, heights[places, sources] / unit, slopes[places, sources] / unit
        return unit * _least_mean(updates, np.broadcast_to(charges, len(updates)) / unit, *lines)


def _least_mean(
    updates: np.ndarray,
    charges: np.ndarray,
    sources: np.ndarray,
    heights: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """Bound from below the charges plus the mean cost of the sources, each of which is above its lines.

    A linear program finds a dual weight for each line. The bound is computed from those weights, and
    holds for any (weak duality), so the program's tolerances cannot make it too high.
    """
    from scipy import optimize, sparse

    (ways, count), lines = updates.shape, np.arange(sources.size)
    of_source = sparse.csr_array((np.ones(lines.size), (lines, sources)), (lines.size, count))
    # The variables: the shares of the ways, the rates of the sources, and their costs.
    above_lines = [None, -sparse.diags_array(slopes) @ of_source, -of_source]
    rates = [-sparse.csr_array(updates.T), sparse.eye_array(count), None]
    solution = optimize.linprog(
        np.r_[charges, np.zeros(count), np.full(count, 1 / count)],
        sparse.block_array([above_lines, rates, [np.ones((1, ways)), None, None]]),
        np.r_[-heights, np.zeros(count), 1],
    )
    weights = np.zeros(lines.size)
    if solution.success:
        weights = np.maximum(-solution.ineqlin.marginals[: lines.size], 0)
        weights /= np.maximum(1, count * (weights @ of_source))[sources]  # each source's sum to 1/N
    best_way = np.min(charges - updates @ ((weights * slopes) @ of_source), initial=0)
    bound = float(weights @ heights + best_way)
    return max(bound - 1e-7 * abs(bound), float(charges.min(initial=0)))
