"""The interface of an oracle: bounds for any problem, and two capabilities that only some have."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym._support.cache import Memo
from aoi_gym._support.work_budget import WorkBudget, solver_effort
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
    """The bound ``groups``, or why there is none."""

    value: float | None = None
    largest: int = 0  # the most sources in one of its groups
    why_not: str = ""  # why there is no value, as the end of a sentence about the system
    spent_budget: bool = False  # whether its budget of work held it back

    def claims(self) -> list[Claim]:
        """Return the bound as a list of one claim, or of none."""
        return [] if self.value is None else [Claim("groups", self.value)]


class ExactSolution:
    """The best causal policy, by solving the whole problem. What is found is kept on disk."""

    def __init__(self, scenario: Problem) -> None:
        self.name = scenario.name
        self.memo = Memo("optimum", [scenario.fingerprint, solver_effort()])

    def solve(self, budget: WorkBudget) -> tuple[Finding, Arrays]:
        """Solve the problem, and return the finding and the arrays of its policy."""
        raise NotImplementedError

    def decider(self) -> Decider:
        """Return the optimal policy, as a function."""
        raise NotImplementedError

    @property
    def is_worth_trying(self) -> bool:
        """Whether the solver should be run. If not, reports do not even say why there is no optimum."""
        return True

    def foreseen_obstacle(self) -> str:
        """Return why there will be no optimum, as far as a quick look tells; or ""."""
        raise NotImplementedError

    def likely_obstacle(self) -> str:
        """Return why an earlier solution failed or, if there was none, the ``foreseen_obstacle``."""
        return self.known().why_not if self.memo.read() else self.foreseen_obstacle()

    def _solve_and_keep(self) -> Finding:
        finding, arrays = self.solve(WorkBudget())
        self.memo.write(finding)
        if arrays:
            self.memo.write_arrays(arrays)
            _recent[self.memo.path] = arrays
            while len(_recent) > 2:
                _recent.popitem(last=False)
        return finding

    def known(self) -> Finding:
        """Return what an earlier solution found, if there has been one."""
        saved = self.memo.read()
        return Finding(*saved) if saved else Finding("it has not been solved")

    def finding(self) -> Finding:
        """Solve it, unless that has been tried with the same effort."""
        return self.known() if self.memo.read() else self._solve_and_keep()

    def arrays(self) -> Arrays:
        """Return the arrays of the optimum, or raise an ``InputError`` that says why there is none."""
        if not (finding := self.finding()).why_not:
            if arrays := _recent.get(self.memo.path) or self.memo.read_arrays():
                return arrays
            finding = self._solve_and_keep()
        if finding.why_not:
            known = "" if finding.low is None else f" It is at least {finding.low:.6g}."
            raise InputError(f"{self.name!r} has no exact optimum, as {finding.why_not}.{known}")
        return _recent[self.memo.path]


class AttemptAdvantages(Protocol):
    """A function from the named fields of a batch to (L, N) the advantage of sending each source."""

    price: float
    """That of a channel, at which the advantages were found."""

    def __call__(self, seen: Any, raised: np.ndarray | None = None) -> np.ndarray:
        """Return the advantages. Each limit's price may be ``raised`` by (L, K) times its own scale."""


class IndependentSources:
    """Sources that interact only through the channels, as the arms of a restless bandit do."""

    def obstacle(self) -> str:
        """Return why no policy can act on the sources' solutions, in words about the problem; or ""."""
        raise NotImplementedError

    def likely_obstacle(self) -> str:
        """Return the ``obstacle``, as far as can be told without solving."""
        return self.obstacle()

    def relaxation(self) -> Relaxation | None:
        """Return the relaxed bound and its price, unless a source cannot be solved."""
        raise NotImplementedError

    def grouping(self) -> Grouping:
        """Return the maker of groups of sources. They must have a relaxation."""
        raise NotImplementedError

    def advantages(self) -> AttemptAdvantages:
        """Return the advantages of sending at the relaxation's prices, by which ``whittle`` ranks."""
        raise NotImplementedError

    def indices(self, oldest: int) -> list[Indices]:
        """Return each source's table, up to an age. Equal sources share one."""
        raise NotImplementedError


class Oracle:
    """All that is known of one problem without running a policy."""

    senders: int
    has_groups = True
    exact: ExactSolution | None = None
    sources: IndependentSources | None = None

    def bounds(self, effort: float) -> list[Claim]:
        """Compute every lower bound that holds, but for ``groups``, or load it from the cache."""
        raise NotImplementedError

    def known_bounds(self, effort: float) -> list[Claim]:
        """Return the proved bounds that need no work: those that are on disk, or have a formula."""
        raise NotImplementedError

    def is_solved(self) -> bool:
        """Return whether the exact solver finds the optimum."""
        return bool(self.exact and self.exact.is_worth_trying and not self.exact.finding().why_not)

    def prices(self) -> Sequence[float]:
        """Return each limit's Lagrange multiplier: at the optimum, or else at the bound.

        There are none where neither is known.
        """
        if self.exact and self.exact.is_worth_trying and (found := self.exact.finding().prices):
            return found
        relaxation = self.sources and self.sources.relaxation()
        return [price / self.senders for price in relaxation.prices] if relaxation else ()

    def groups(self, effort: float) -> GroupBound:
        """Return the bound ``groups``, or why there is none; neither where it is not meant to serve."""
        return GroupBound()

    def conflict(self) -> str:
        """Return a sentence that says which limits no policy can keep, if that is known."""
        return ""

    def facts(self) -> dict[str, Any]:
        """Return the rest of a report, as plain data."""
        return {"load": None, "paper_upper_bounds": {}, "guarantees": {}}
