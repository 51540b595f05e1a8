"""A Markov decision process as a table: for each state and action, its outcomes and their probabilities."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from aoi_gym._jit.compiler import kernel

MOST_SOLVED_SHARES = 3000
"""A chain with more states gets its long-run shares from sweeps, and not from its equations."""


@kernel
def _sweep(
    firsts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    costs: np.ndarray,
    durations: np.ndarray,
    values: np.ndarray,
    rates: np.ndarray,
    best: np.ndarray,
) -> None:
    for state in range(len(costs)):
        least, chosen = np.inf, 0
        for action in range(costs.shape[1]):
            pair, total = state * costs.shape[1] + action, costs[state, action]
            for outcome in range(np.uint64(firsts[pair]), np.uint64(firsts[pair + 1])):
                rise = values[np.uint32(targets[outcome])] - values[state]
                total += probabilities[outcome] * rise
            rate = total / durations[state, action]
            if rate < least:
                least, chosen = rate, action
        rates[state], best[state] = least, chosen


def closed_classes(moves: Any) -> np.ndarray:
    """Return, for each state of a chain, a number for its *closed class*, or −1 if it is in none.

    Such a class is a set of states that all lead to one another, and to no other.
    """
    from scipy.sparse.csgraph import connected_components

    moves.eliminate_zeros()
    _, labels = connected_components(moves, connection="strong")
    sources, targets = np.repeat(labels, np.diff(moves.indptr)), labels[moves.indices]
    return np.where(np.isin(labels, sources[sources != targets]), -1, labels)


def long_run_shares(moves: Any, classes: np.ndarray, is_exact: bool = False) -> np.ndarray:
    """Return each state's stationary probability within its closed class. Classes count from 0.

    Those of a large chain are rough, unless they must be exact.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    backwards, shares = moves.T.tocsr(), 1 / np.bincount(classes)[classes]
    is_large = classes.size > MOST_SOLVED_SHARES
    for _ in range(400 if is_large else 40):
        # Damped, since it may be periodic.
        shares, earlier = 0.2 * shares + 0.8 * (backwards @ shares), shares
        if is_large and is_exact and np.abs(shares - earlier).sum() < 1e-12:
            return shares
    if is_large and not is_exact:
        return shares
    # Fix the share of each class's commonest state at 1, and solve for the others.
    order = np.lexsort([-shares, classes])
    is_fixed = np.zeros(classes.size)
    is_fixed[order[np.unique(classes[order], return_index=True)[1]]] = 1
    system = sparse.eye_array(classes.size) - moves @ sparse.diags_array(1 - is_fixed)
    with suppress(RuntimeError):  # a probability is too small to be told from 0
        # Pivots on the diagonal subtract nothing from a share, so tiny ones come out right.
        shares = np.abs(splu(system.tocsc(), diag_pivot_thresh=0).solve(is_fixed, "T"))
    return shares / np.bincount(classes, shares)[classes]


def reachable(links: Any, roots: np.ndarray) -> np.ndarray:
    """Return which states some root leads to, along the entries of a sparse (S, S) matrix."""
    from scipy import sparse
    from scipy.sparse.csgraph import breadth_first_order

    # One more state leads to all the roots.
    joined = sparse.vstack([links, sparse.csr_array(1.0 * roots[None])], "csr")
    joined.resize(roots.size + 1, roots.size + 1)
    found = np.zeros(roots.size + 1, bool)
    found[breadth_first_order(joined, roots.size, return_predecessors=False)] = True
    return found[:-1]


def class_shares(moves: Any, labels: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, by its label in ``closed_classes``, the probability that a chain ends up in each class."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    passing, arrivals = labels < 0, starts.copy()
    if starts[passing].any():
        leaving = moves[passing]
        equations = sparse.eye_array(leaving.shape[0]) - leaving[:, passing]
        arrivals += np.abs(splu(equations.tocsc()).solve(starts[passing], "T")) @ leaving
    shares = np.bincount(labels[~passing], arrivals[~passing])
    return shares / shares.sum()


class Process:
    """A finite semi-Markov decision process, of S states and A actions.

    Attributes:
        moves: a sparse (S·A, S) matrix. Row s·A + a has the probabilities of the next states.
        costs: (S, A) the mean cost of a step; infinite where the action is not allowed.
        durations: (S, A) its mean duration, which is above 0. For a mission, see ``totals``.
        starts: (S,) the probability that an episode begins in each state.
        excess: (S, A, K) the mean excess of a step over each of K limits.
    """

    def __init__(
        self, moves: Any, costs: np.ndarray, durations: Any, starts: np.ndarray, excess: Any = None
    ):
        self.excess: np.ndarray = np.zeros((*costs.shape, 0)) if excess is None else excess
        self.durations: np.ndarray = durations
        self.moves, self.costs, self.starts = moves, costs, starts
        self.size, self.shortest = len(costs), float(durations.min())
        self.best = np.zeros(self.size, np.int32)
        """The action that gave each of the last ``rates``."""

    def rates(self, values: np.ndarray) -> np.ndarray:
        """Return, for each state, the least (cost + the mean rise in value) / duration of any action."""
        moves, rates = self.moves, np.empty(self.size)
        arrays = moves.indptr, moves.indices, moves.data, self.costs, self.durations
        _sweep(*arrays, values, rates, self.best)
        return rates

    @property
    def sweep_operations(self) -> float:
        """The work of one call of ``rates``."""
        return 1.5 * self.moves.nnz + 3 * self.costs.size

    def least_size(self) -> float:
        """Return the smallest size of any cost per unit time, but for 0."""
        sizes = np.abs(self.costs / self.durations)
        least = float(np.min(sizes, where=sizes > 0, initial=np.inf))
        return least if least < np.inf else 1.0

    def priced(self, prices: np.ndarray, has_costs: bool = True) -> "Process":
        """Return the process in which each excess is charged at a price, on top of the costs or alone."""
        costs = self.costs if has_costs else np.where(np.isinf(self.costs), np.inf, 0)
        return Process(self.moves, costs + self.excess @ prices, self.durations, self.starts)

    def tabulated(self) -> "Process":
        return self

    def rises(self, values: np.ndarray) -> np.ndarray:
        """Return (S, A) the mean value after a step, less that before it."""
        return (self.moves @ values).reshape(self.costs.shape) - values[:, None]

    def under(self, policy: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """Return the moves, costs and durations when each state takes its action of the policy."""
        states = np.arange(self.size)
        moves = self.moves[states * self.costs.shape[1] + policy]
        return moves, self.costs[states, policy], self.durations[states, policy]

    @property
    def links(self) -> Any:
        """A sparse (S, S) matrix, with an entry wherever some action can lead."""
        from scipy import sparse

        moves = self.moves
        parts = moves.data, moves.indices, moves.indptr[:: self.costs.shape[1]]
        links = sparse.csr_array(parts, shape=(self.size, self.size), copy=True)
        links.sum_duplicates()
        return links

    @cached_property
    def islands(self) -> np.ndarray:
        """For each state, the number of its island: a set of states that no step enters or leaves."""
        from scipy.sparse.csgraph import connected_components

        if np.count_nonzero(self.starts) == 1:
            return np.zeros(self.size, int)
        return connected_components(self.links, connection="weak")[1]

    def can_avoid(self, unwanted: np.ndarray) -> np.ndarray:
        """Return the states from which some policy is sure never to take an (S, A) unwanted action."""
        is_safe = np.isfinite(self.costs) & ~unwanted
        while True:
            risks = self.moves @ (1.0 - is_safe.any(axis=1))
            if not (is_risky := is_safe & (risks.reshape(is_safe.shape) > 0)).any():
                return is_safe.any(axis=1)
            is_safe &= ~is_risky

    def reached(self, links: Any) -> np.ndarray:
        """Return which states some start leads to, along the entries of an (S, S) matrix."""
        return reachable(links, self.starts > 0)

    def only(self, kept: np.ndarray) -> "Process":
        """Return the process on some of its states, which no step leaves."""
        moves = self.moves[np.repeat(kept, self.costs.shape[1])][:, kept]
        parts = self.costs, self.durations, self.starts, self.excess
        return Process(moves, *(part[kept] for part in parts))


def product(
    processes: Sequence[Process], choices: Any, costs: np.ndarray, excess: Any = None
) -> Process:
    """Combine independent processes whose steps take one slot, by Kronecker products.

    Each row of ``choices`` is one action of the product, and gives the action of each process.
    """
    from scipy import sparse

    def moves_under(choice: Any) -> Any:
        pairs = zip(processes, choice, strict=True)
        factors = (each.moves[action :: each.costs.shape[1]] for each, action in pairs)
        return reduce(partial(sparse.kron, format="csr"), factors)

    by_state = np.arange(costs.size).reshape(costs.shape[::-1]).T.ravel()
    moves = sparse.vstack([moves_under(choice) for choice in choices], "csr")[by_state]
    starts = reduce(np.multiply.outer, [each.starts for each in processes]).ravel()
    return Process(moves, costs, np.ones(costs.shape), starts, excess)
