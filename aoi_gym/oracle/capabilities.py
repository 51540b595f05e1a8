"""What an oracle offers: bounds for any problem, and two capabilities that only some have."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym._support.cache import Memo
from aoi_gym._support.time_budget import TimeBudget
from aoi_gym.errors import InputError
from aoi_gym.oracle.groups.group import Grouping
from aoi_gym.oracle.index_tables import Indices
from aoi_gym.oracle.mdp.finding import Arrays, Finding
from aoi_gym.oracle.relaxation.dual import Relaxation
from aoi_gym.scenario.problem import Problem

Decider = Callable[[Any, np.random.Generator], np.ndarray]
"""From the named fields of a batch, and a generator, to the actions."""
_recent: OrderedDict[Any, Arrays] = OrderedDict()
"""The arrays of the last two optima, in case they cannot be written to disk."""


class Claim(NamedTuple):
    """A lower bound."""

    name: str
    value: float
    error: float = 0.0  # half of a 95% interval, if it is sampled


class GroupBound(NamedTuple):
    value: float | None = None
    largest: int = 0  # the most sources in one of its groups
    why_not: str = ""  # why there is no value, as the end of a sentence about the system

    def claims(self) -> list[Claim]:
        return [] if self.value is None else [Claim("groups", self.value)]


class ExactSolution:
    """The best causal policy, by solving the whole problem. What is found is kept on disk."""

    def __init__(self, scenario: Problem) -> None:
        self.name, self.memo = scenario.name, Memo("optimum", scenario.fingerprint)

    def solve(self, budget: TimeBudget) -> tuple[Finding, Arrays]:
        raise NotImplementedError

    def decider(self) -> Decider:
        raise NotImplementedError

    @property
    def is_worth_trying(self) -> bool:
        """If not, reports do not even say why there is no optimum."""
        return True

    def foreseen_obstacle(self) -> str:
        """Why there will be no optimum, as far as a quick look tells; or nothing."""
        raise NotImplementedError

    def likely_obstacle(self) -> str:
        """The same or, if it has been tried, what was found then."""
        return self.known().why_not if self.memo.read() else self.foreseen_obstacle()

    def _solve_and_keep(self, budget: TimeBudget) -> Finding:
        finding, arrays = self.solve(budget)
        self.memo.write([finding, budget.seconds if budget.ran_out else None])
        if arrays:
            self.memo.write_arrays(arrays)
            _recent[self.memo.path] = arrays
            while len(_recent) > 2:
                _recent.popitem(last=False)
        return finding

    def known(self) -> Finding:
        """What an earlier solution found, if there has been one."""
        saved = self.memo.read()
        return Finding(*saved[0]) if saved else Finding("it has not been solved")

    def finding(self) -> Finding:
        """Solve it, unless that has been done, or has been tried for as long as is now allowed."""
        budget, saved = TimeBudget(), self.memo.read()
        if saved and (saved[1] is None or saved[1] >= budget.seconds):
            return Finding(*saved[0])
        return self._solve_and_keep(budget)

    def arrays(self) -> Arrays:
        """Those of the optimum. Raises an ``InputError`` that says why, if there is none."""
        if not (finding := self.finding()).why_not:
            if arrays := _recent.get(self.memo.path) or self.memo.read_arrays():
                return arrays
            finding = self._solve_and_keep(TimeBudget())
        if finding.why_not:
            known = "" if finding.low is None else f" It is at least {finding.low:.6g}."
            raise InputError(f"{self.name!r} has no exact optimum, as {finding.why_not}.{known}")
        return _recent[self.memo.path]


class AttemptAdvantages(Protocol):
    """From the named fields of a batch, to (L, N) what each source's attempt is worth."""

    price: float
    """That of a channel, at which the worths were found."""

    def __call__(self, seen: Any, raised: np.ndarray | None = None) -> np.ndarray:
        """Each limit's price may be ``raised``, in each lane, by (L, K) times its own scale."""


class IndependentSources:
    """Sources that are tied only by the channels that they share, so that each can be solved alone."""

    def obstacle(self) -> str:
        """What the problem is, that no policy can act on their solutions; or nothing."""
        raise NotImplementedError

    def likely_obstacle(self) -> str:
        """The same, as far as can be told without solving."""
        return self.obstacle()

    def relaxation(self) -> Relaxation | None:
        """The relaxed bound and its price, unless a source cannot be solved."""
        raise NotImplementedError

    def grouping(self) -> Grouping:
        """What makes groups of them, if they have a relaxation."""
        raise NotImplementedError

    def advantages(self) -> AttemptAdvantages:
        raise NotImplementedError

    def indices(self, oldest: int) -> list[Indices]:
        """Each source's table, up to an age. Equal sources share one."""
        raise NotImplementedError


class Oracle:
    """All that is known of one problem without running a policy."""

    senders: int
    exact: ExactSolution | None = None
    sources: IndependentSources | None = None

    def bounds(self, effort: float) -> list[Claim]:
        raise NotImplementedError

    def known_bounds(self) -> list[Claim]:
        """The proved ones that need no work: those that are on disk, or have a formula."""
        raise NotImplementedError

    def prices(self) -> Sequence[float]:
        """For each limit, by how much loosening it by a unit would lower the optimum, or else the bound.

        There are none where neither is known.
        """
        if self.exact and self.exact.is_worth_trying and (found := self.exact.finding().prices):
            return found
        relaxation = self.sources and self.sources.relaxation()
        return [price / self.senders for price in relaxation.prices] if relaxation else ()

    def groups(self, effort: float) -> GroupBound:
        """The bound ``groups``, or why there is none. It has neither where it is not meant to serve."""
        return GroupBound()

    def conflict(self) -> str:
        """A sentence that says which limits no policy can keep, if that is known."""
        return ""

    def facts(self) -> dict[str, Any]:
        """The rest of a report, as plain data."""
        return {"load": None, "paper_upper_bounds": {}, "guarantees": {}}
