"""Relative value iteration for average-cost semi-Markov decision processes.

For any values v, call a state's *rate* the least (cost + the mean rise in v) / duration of its
actions. The least long-run cost, or gain, lies between the lowest and the highest rate (Odoni's bounds).
So every sweep gives valid bounds, however the values were found, and the sweeps narrow them.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from aoi_gym._support.work_budget import WorkBudget
from aoi_gym.oracle.mdp.process import Process, closed_classes

MOST_FACTORED = 120_000
"""The most states for which a policy's equations are solved directly."""
CALL_OPERATIONS = 40_000
"""The work of the calls of NumPy around one sweep, however small its arrays are."""
_ROUNDING = 1e-14
"""A rate is not known better than this share of its state's value."""


class Sweepable(Protocol):
    """A ``Process``, or something that gives the same rates without holding its table."""

    @property
    def shortest(self) -> float:
        """The least duration of a step."""

    @property
    def sweep_operations(self) -> float:
        """The work of one call of ``rates``."""

    def rates(self, values: np.ndarray) -> np.ndarray:
        """Return each state's rate under these values."""

    def tabulated(self) -> Process | None:
        """Return its table, unless that would be too large."""


class Solution(NamedTuple):
    """Bounds on the least long-run cost, and the relative values that give them."""

    low: float
    high: float
    closed: bool  # whether the two agree to the tolerance
    values: np.ndarray


def factoring_operations(factors: Any) -> float:
    """Return about the work that it took to find some sparse LU factors."""
    return 30 * CALL_OPERATIONS + 600 * factors.shape[0] + 60 * factors.nnz


def evaluate_policy(
    process: Process, policy: np.ndarray, budget: WorkBudget | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return a policy's long-run cost and relative value from each state, by linear equations.

    Each closed class of states has a cost of its own. Other states have a mean of those.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves, costs, durations = process.under(policy)
    labels = closed_classes(moves)
    passing = labels < 0
    sources, targets = np.repeat(np.arange(process.size), np.diff(moves.indptr)), moves.indices
    firsts = np.flatnonzero(~passing)[np.unique(labels[~passing], return_index=True)[1]]
    states, is_free = np.arange(process.size), np.ones(process.size)
    is_free[firsts] = 0
    # The first state of each class has the value 0, and its column serves for the class's cost.
    anchors = np.full(labels.max() + 2, firsts[0])  # the last is for the states in no class
    anchors[labels[firsts]] = firsts
    anchors = anchors[labels]
    entries = np.concatenate([is_free, -moves.data * is_free[targets], durations])
    places = np.concatenate([states, sources, states]), np.concatenate([states, targets, anchors])
    factors = splu(sparse.csc_array((entries, places), moves.shape))
    if budget:
        budget.spend(factoring_operations(factors))
    solve = factors.solve
    found = solve(costs)
    gains = found[anchors]
    if firsts.size > 1 and passing.any():  # these were given the first class's cost; correct that
        gains[passing] += solve(passing * (moves @ gains - gains))[passing]
        found = solve(costs - passing * (gains - found[anchors]) * durations)
    return gains, found * is_free


def _policy_iteration(process: Process, budget: WorkBudget) -> tuple | None:
    """Return the optimal costs and values by Howard's method, if it ends. It does not mind slow chains."""
    policy, states, allowed = process.best.copy(), np.arange(process.size), process.costs < np.inf
    for _ in range(100):
        try:
            gains, values = evaluate_policy(process, policy, budget)
        except RuntimeError:  # a probability is too small to be told from 0
            return None
        budget.spend(5 * process.sweep_operations)
        if not np.isfinite(values).all() or budget.is_over:
            return None
        # An action is better if it leads to a lower long-run cost or, that being equal, costs less.
        worse = np.where(allowed, process.rises(gains) if np.ptp(gains) else 0.0, np.inf)
        is_tied = worse <= worse.min(axis=1, keepdims=True) + 1e-11 * np.abs(gains)[:, None]
        extra = process.costs - gains[:, None] * process.durations + process.rises(values)
        offers = np.where(is_tied, extra, np.inf)
        margin = 10 * _ROUNDING * np.abs(values) + 1e-10 * np.abs(gains)
        improves = offers.min(axis=1) < offers[states, policy] - margin
        if not improves.any():
            tempting = allowed & ~is_tied  # these must look no better than they are
            weight = 2 * np.max(-extra[tempting] / worse[tempting], initial=0)
            return gains, values + weight * (gains - gains.min())
        policy = np.where(improves, offers.argmin(axis=1), policy)
    return None


def _bounds_by_islands(
    process: Process, reached: np.ndarray, lows: np.ndarray, highs: np.ndarray
) -> tuple[float, float]:
    """Return the mean over the starts. The upper end needs only the states that the best policy reaches."""
    islands = process.islands
    shares = np.bincount(islands, process.starts)
    low, high = np.full(shares.size, np.inf), np.full(shares.size, -np.inf)
    np.minimum.at(low, islands, lows)
    np.maximum.at(high, islands[reached], highs[reached])
    used = shares > 0
    return float(shares[used] @ low[used]), float(shares[used] @ high[used])


class _Extrapolation:
    """Every so many sweeps, jumps to the mixture of their values that changes least (Anderson's method)."""

    SWEEPS, KEPT = 6, 8

    def __init__(self) -> None:
        self.count, self.spread = 0, np.inf
        self.values: list[np.ndarray] = []
        self.changes: list[np.ndarray] = []

    def improve(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        self.count += 1
        if self.count % self.SWEEPS:
            return change
        self.values.append(values + change)
        self.changes.append(change - change.mean())
        if len(self.values) < self.KEPT:
            return change
        spread, last = np.ptp(change), self.spread
        self.spread = min(spread, last)
        if spread >= last:  # the last jump did no good, and sweeps alone are sure to
            self.values, self.changes = [], []
            return change
        products = np.array([[a @ b for a in self.changes] for b in self.changes])
        shares = np.linalg.lstsq(products / products.max(), np.ones(self.KEPT), rcond=1e-12)[0]
        mixed = sum(
            share * each for share, each in zip(shares / shares.sum(), self.values, strict=True)
        )
        self.values, self.changes = [], []
        return mixed - values if np.isfinite(mixed).all() else change


@np.errstate(over="ignore", invalid="ignore")  # bounds that are not finite never meet
def iterate(
    process: Sweepable,
    values: np.ndarray,
    tolerance: float,
    floor: float = 0.0,
    *,
    plain_sweeps: int = 0,
    most_sweeps: int = 100_000,
    budget: WorkBudget | None = None,
) -> Solution:
    """Sweep until the bounds on the gain are within ``tolerance`` times (the cost + ``floor``).

    Args:
        values: to start from. They are changed.
        plain_sweeps: how many to make before anything else is tried.
    """

    def solution(low: Any, high: Any) -> Solution:
        # The ends cross if they were given more slack for rounding than lies between them.
        closed = abs(high - low) <= tolerance * (max(abs(low), abs(high)) + floor) < np.inf
        return Solution(float(min(low, high)), float(max(low, high)), bool(closed), values)

    budget = budget or WorkBudget.unlimited()
    review = plain_sweeps or min(60, values.size // 1000)
    factor_from = max(plain_sweeps, values.size // 100 if values.size > 3000 else 0)
    extrapolation = _Extrapolation()
    best = Solution(-np.inf, np.inf, False, values)
    for sweep in range(most_sweeps):
        rates, slack = process.rates(values), _ROUNDING * np.abs(values)
        lows, highs = rates + slack, rates - slack
        budget.spend(process.sweep_operations + 12 * values.size + CALL_OPERATIONS)
        if (found := solution(lows.min(), highs.max())).closed:
            return found
        if sweep >= review and (table := process.tabulated()):
            review = sweep + max(32, sweep // 4)
            table.rates(values)
            if sweep >= factor_from and values.size <= MOST_FACTORED:
                factor_from = 2 * sweep + 200
                if exact := _policy_iteration(table, budget):
                    gains, values = exact
                    rates, slack = process.rates(values), _ROUNDING * np.abs(values)
                    slack += _ROUNDING * np.abs(gains)
                    mean = gains[0] if not np.ptp(gains) else table.starts @ gains
                    found = solution(
                        mean + np.min(rates - gains + slack), mean + np.max(rates - gains - slack)
                    )
            else:
                reached = table.reached(table.under(table.best)[0])
                found = solution(*_bounds_by_islands(table, reached, lows, highs))
        best = solution(max(best.low, found.low), min(best.high, found.high))
        if best.closed or not np.isfinite(rates).all() or budget.is_over:
            break
        if sweep % 8 == 0:
            budget.spend(0, f"{values.size:,} states, between {best.low:.6g} and {best.high:.6g}")
        # Damped, since the best policy may be periodic.
        change = 0.8 * process.shortest * (rates - rates[0])
        is_slow = sweep >= max(plain_sweeps, 30)
        values += extrapolation.improve(values, change) if is_slow else change
    return best
