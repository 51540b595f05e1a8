"""Whittle indices: for each state of a source, the price of sending at which resting becomes as good.

A source is *indexable* if, as the price rises, no state in which it is best to rest ever goes back to
sending. The indices are found in rising order: under the policy that is best at the last index, each
state's gain from resting is linear in the price, and the next index is where the first reaches 0.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym._support.text import html_table
from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.oracle.mdp.errors import Unsolvable
from aoi_gym.oracle.mdp.iteration import factoring_operations
from aoi_gym.oracle.mdp.process import Process, closed_classes

MOST_STATES = 20_000
_SLIGHT = 1e-11
"""A discount for each step, which only keeps the equations solvable."""
_DISCOUNTS = 2e-5, 1e-5, 5e-6
"""For a source with several closed classes. They are as small as rounding allows."""


@dataclass(frozen=True)
class Indices:
    """One source's table of Whittle indices.

    Attributes:
        indexable: whether it has one. If not, the rest is empty.
        states: for each field, its value in each row of the table.
        indices: each row's index. It is infinite where no price changes what is best.
    """

    indexable: bool
    states: dict[str, np.ndarray]
    indices: np.ndarray

    def rows(self) -> list[dict[str, Any]]:
        """Return the table as plain data."""
        columns = {name: values.tolist() for name, values in self.states.items()}
        return [
            {name: values[row] for name, values in columns.items()} | {"whittle index": index}
            for row, index in enumerate(self.indices.tolist())
        ]

    def _repr_html_(self) -> str:
        return html_table("Whittle indices" if self.indexable else "not indexable", self.rows())


class _Savings:
    """Solves the equations of one policy after another, each of which differs from the last in few states.

    Factoring them takes far longer than solving. So the factors of an earlier policy serve, corrected for
    the states that have changed since (Woodbury's identity), for as long as the residual stays small.
    """

    MOST_CHANGES, RESIDUAL = 64, 1e-12

    def __init__(self, process: Process, discount: float, budget: WorkBudget) -> None:
        from scipy import sparse

        self.process, self.discount, self.budget = process, discount, budget
        # A row for each state and action. The first state's value is 0, so its column serves for the gain.
        rows = (
            sparse.kron(sparse.eye_array(process.size), np.ones((2, 1)))
            - (1 - discount) * process.moves
        )
        ones = sparse.csc_array(np.ones((2 * process.size, 1)))
        self.rows = sparse.hstack([ones, rows.tocsc()[:, 1:]], "csr")
        self.totals = np.column_stack([process.costs.ravel(), np.tile([0, 1], process.size)])
        self.factored: np.ndarray | None = None

    def _factor(self, pairs: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import splu

        self.factors, self.factored = splu(self.rows[pairs].tocsc()), pairs
        self.budget.spend(factoring_operations(self.factors))
        self.changed: list[int] = []
        self.columns = np.empty((self.MOST_CHANGES, len(pairs)))  # of the inverse, for those states
        self.solution = self.factors.solve(self.totals[pairs])
        return self.solution.copy()

    def _corrected(self, pairs: np.ndarray) -> np.ndarray | None:
        """Return the solution from the earlier factors, unless they no longer serve."""
        if self.factored is None:
            return None
        new = np.setdiff1d(np.flatnonzero(pairs != self.factored), self.changed)
        if len(self.changed) + new.size > self.MOST_CHANGES:
            return None
        for state in new.tolist():
            self.columns[len(self.changed)] = self.factors.solve(np.eye(1, len(pairs), state)[0])
            self.changed.append(state)
        self.budget.spend(3 * new.size * self.factors.nnz)
        columns, own = self.columns[: len(self.changed)].T, pairs[self.changed]
        # Only the changed states' equations are not yet met, and these columns disturb no others.
        missed = self.totals[own] - self.rows[own] @ self.solution
        values = (
            self.solution
            + columns @ np.linalg.lstsq(self.rows[own] @ columns, missed, rcond=None)[0]
        )
        residual = (self.rows @ values - self.totals)[pairs]
        return (
            values
            if np.all(np.abs(residual) <= self.RESIDUAL * np.abs(values).max(axis=0))
            else None
        )

    def __call__(self, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each state's (saving, work): resting beats sending by price · work − saving."""
        process, pairs = self.process, 2 * np.arange(policy.size) + policy
        # With a discount that matters the equations are nearly singular, and a small residual proves little.
        values = self._corrected(pairs) if self.discount == _SLIGHT else None
        values = self._factor(pairs) if values is None else values
        values[0] = 0
        ahead = (1 - self.discount) * (process.moves @ values).reshape(-1, 2, 2)
        difference = ahead[:, 1] - ahead[:, 0]
        return process.costs[:, 0] - process.costs[:, 1] - difference[:, 0], 1 + difference[:, 1]


class _NeedsDiscount(Exception):
    """The long-run cost alone does not tell when to rest, as for a source that is frozen while it rests."""


def _is_ambiguous(process: Process, policy: np.ndarray, work: np.ndarray) -> bool:
    """Return whether a policy has several closed classes, or a send that only saves a later one."""
    classes = closed_classes(process.under(policy)[0])
    return np.unique(classes[classes >= 0]).size > 1 or bool(np.any(np.abs(work) <= 1e-9))


def _discounted_indices(
    process: Process, wanted: np.ndarray, budget: WorkBudget, discount: float
) -> np.ndarray | None:
    may_rest, may_send = np.isfinite(process.costs).T
    sends, free, price = may_send.astype(int), may_rest & may_send, -np.inf
    indices = np.where(may_send, np.inf, -np.inf)
    savings_under = _Savings(process, discount, budget)
    tied, may_group = np.zeros(process.size, bool), True
    while np.any(wanted & free & (sends == 1)) or tied.sum() > 1:  # a group must be checked
        budget.spend(1e6 + 10 * process.sweep_operations, f"indices up to {price:.4g}")
        if budget.is_over:
            raise Unsolvable("its indices outgrow the budget of work")
        savings, work = savings_under(sends)
        if discount == _SLIGHT and _is_ambiguous(process, sends, work[free]):
            raise _NeedsDiscount
        if tied.sum() > 1 and np.any(work[tied] <= 1e-9):  # they interact, so take them singly
            sends[tied], tied[:], may_group = 1, False, False
            indices[sends == 1] = np.inf
            continue
        if not np.any(wanted & free & (sends == 1)):
            break
        rising = free & (sends == 1) & (work > 1e-9)
        crossings = np.where(rising, savings / np.where(rising, work, 1), np.inf)
        following = max(price, crossings.min())
        margin = 1e-7 * (np.abs(savings) + abs(following) if rising.any() else 1)
        resting = free & (sends == 0)
        returns = work < -1e-9 if not rising.any() else following * work - savings < -margin
        if np.any(resting & returns):
            return None
        if not rising.any():  # the rest send at any price
            break
        price = following
        # States with the same index come to rest together, which saves a solution for each.
        tied = (crossings <= price + 1e-9 * abs(price)) & may_group
        tied[crossings.argmin()] = True
        indices[tied], sends[tied] = price, 0
    return indices


def agree(first: np.ndarray, second: np.ndarray, share: float) -> bool:
    """Return whether two tables agree to a share of each index or, near 0, of the usual index."""
    sizes = np.abs(first[np.isfinite(first) & (first != 0)])
    return np.allclose(first, second, share, 1e-2 * share * np.median(sizes) if sizes.size else 0)


@np.errstate(invalid="ignore", divide="ignore")
def _limit(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Extrapolate indices under a discount and under half of it to no discount (Richardson's method).

    An index that doubles has no finite limit.
    """
    doubles = np.abs(second / first - 2) < 0.05
    finite = np.where(first == second, second, 2 * second - first)
    return np.where(doubles, np.inf * np.sign(second), finite)


def indices_of(process: Process, wanted: np.ndarray, budget: WorkBudget) -> np.ndarray | None:
    """Return the indices, at least of the ``wanted`` states; None if the source is not indexable up to them.

    Where the long-run cost does not settle them, they are the limit as a discount vanishes.
    """
    try:
        return _discounted_indices(process, wanted, budget, _SLIGHT)
    except _NeedsDiscount:
        found = [_discounted_indices(process, wanted, budget, each) for each in _DISCOUNTS]
    tables = [table for table in found if table is not None]
    if not tables:
        return None
    if len(tables) == len(found):
        rough, fine = (_limit(*pair) for pair in itertools.pairwise(tables))
        if agree(fine[wanted], rough[wanted], 1e-4):
            return fine
    raise Unsolvable(
        "it has several closed classes, and its indices have no limit without a discount"
    )
