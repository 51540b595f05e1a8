"""The groups of independent sources on shared channels: products of their own processes.

Which of its sources send is a group's own choice. That all groups together use no more channels than
there are is one more limit, with a price like the others.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.oracle.groups.group import Group, Grouping, Sources, without_dead_ends
from aoi_gym.oracle.mdp.process import Process, product
from aoi_gym.oracle.relaxation.dual import Relaxation


class Factor(NamedTuple):
    """One source alone, whose steps take a slot."""

    process: Process
    sends: np.ndarray  # (S, A) whether each choice takes a channel
    limits: np.ndarray  # for each of its excesses, the number of the limit


class IndependentGroups(Grouping):
    """Makes products of sources. The last limit is that on the channels, and costs are means."""

    names_senders = True

    def __init__(
        self, factors: Sequence[Factor], channels: int, relaxation: Relaxation, typical_cost: float
    ) -> None:
        self.factors, self.channels, self.count = factors, channels, len(factors)
        self.unit = max(abs(relaxation.bound), typical_cost / 10)
        self.first_prices = np.array([*relaxation.prices, relaxation.price]) / self.count

    def _choices(self, sources: Sources) -> list[tuple[int, ...]]:
        """Return the combinations of their own choices that fit on the channels in some state."""
        fewest = [self.factors[source].sends.min(axis=0) for source in sources]
        every = itertools.product(*(range(each.size) for each in fewest))
        return [own for own in every if sum(map(np.ndarray.item, fewest, own)) <= self.channels]

    def outcomes(self, sources: Sources) -> float:
        processes = [self.factors[source].process for source in sources]
        if math.prod(process.costs.shape[1] for process in processes) > 4096:
            return np.inf
        each = [process.moves.nnz / process.costs.shape[1] for process in processes]
        return len(self._choices(sources)) * math.prod(each)

    def group(self, sources: Sources, weight: float, share: float) -> Group:
        factors, choices = [self.factors[source] for source in sources], self._choices(sources)
        processes = [factor.process for factor in factors]
        own = np.indices([process.size for process in processes]).reshape(len(sources), -1).T
        columns = np.array(choices).T

        def each(tables: Sequence[np.ndarray]) -> list[np.ndarray]:
            """Return each source's (S, A, ...) table, for the states and choices of the group."""
            parts = zip(tables, own.T, columns, strict=True)
            return [table[states][:, its] for table, states, its in parts]

        sends = each([factor.sends for factor in factors])
        costs: Any = weight / self.count * sum(each([process.costs for process in processes]))
        costs[sum(sends) > self.channels] = np.inf
        of_channels = weight * sum(sends) - share * self.channels
        excess = np.dstack([*each([weight * p.excess for p in processes]), of_channels])
        limits = np.hstack([*(one.limits for one in factors), self.first_prices.size - 1])
        process = product(processes, choices, costs, excess)
        actions: Any = sum(part.astype(int) << place for place, part in enumerate(sends))
        if np.all(actions == actions[0]):
            actions = actions[:1]
        group = Group(sources, process, limits.astype(int), np.zeros_like(own[:, 0]), own, actions)
        # With few channels, many combinations of states never come about.
        return without_dead_ends(group.only(process.reached(process.links)))
