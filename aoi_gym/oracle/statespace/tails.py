"""Bound the truncation error: what a policy costs past the levels, on top of its truncated cost.

Take the relative values h and the gain g of the truncated solution. A step with cost c and duration τ has
the action value c + E[h(next)] − g·τ. Its *residual* is by how much that exceeds the action value of its
truncated state. The policy's true cost is the truncated one plus its mean residual per unit time. An age
that has been at its level for k steps is about k steps' growth past it, and the policy's chain gives the
probability of that.
"""

from typing import Any

import numpy as np

from aoi_gym.oracle.mdp.process import closed_classes, long_run_shares
from aoi_gym.oracle.statespace.truncation import TruncatedProcess, ladder

NEGLIGIBLE = 1e-45
"""A stay past a level that is less likely than this is not followed."""
MAY_FAIL = 1e-12
"""A step may fail, as on a table that ends, at ages that are less likely than this."""
FOLLOWED_STEPS = 400
"""The probability of a stay is computed up to this length. Beyond, it falls as fast as it last did."""


class _Stays:
    """For some states, the long-run share of steps that are in each, after k steps among them."""

    def __init__(self, moves: Any, shares: np.ndarray) -> None:
        self.backwards, self.shares, self.steps = moves.T.tocsr(), shares, 0
        self.totals = [shares.sum()]

    def after(self, steps: int) -> np.ndarray:
        """Return the shares after at least so many steps. Calls must never ask for fewer."""
        while self.steps < min(steps, FOLLOWED_STEPS) and self.totals[-1] > NEGLIGIBLE:
            self.shares, self.steps = self.backwards @ self.shares, self.steps + 1
            self.totals.append(self.shares.sum())
        if steps <= self.steps or self.totals[-1] <= NEGLIGIBLE:
            return self.shares * (steps <= self.steps)
        half = self.steps // 2
        fall = min(1.0, self.totals[-1] / self.totals[half]) ** (1 / (self.steps - half))
        return self.shares * fall ** (steps - self.steps)


class Tails:
    """The truncation error of a policy, given its ``cost`` and ``values`` in the truncated process.

    Under limits all costs include the excesses at some ``prices``, and only the closed class of
    ``states`` counts. A mission gives the mean ``visits`` to those in an episode, and a ``cost`` of 0.
    Its residuals are then an episode's totals.

    Attributes:
        costs: (W,) for each age, the size of the residual per unit time when it alone is raised.
        joint_cost: the same when several that are at their levels are raised together.
        share: of the time in which an age that matters is at its level.
        given_up: (W,) whether the policy ever leaves an age that matters at its level for good.
    """

    def __init__(
        self,
        truncated: TruncatedProcess,
        policy: np.ndarray,
        values: np.ndarray,
        cost: float,
        prices: np.ndarray | None = None,
        states: np.ndarray | None = None,
        visits: np.ndarray | None = None,
    ) -> None:
        self.truncated, self.values, self.cost = truncated, values, cost
        self.costs = np.zeros(truncated.levels.size)
        self.given_up = np.zeros(truncated.levels.size, bool)
        self.joint_cost = self.share = 0.0
        self.prices = np.zeros(truncated.process.excess.shape[2]) if prices is None else prices
        if not truncated.matters.any():
            return
        process = truncated.process if prices is None else truncated.process.priced(prices)
        moves, costs, durations = process.under(policy)
        totals = costs - cost * durations + moves @ values
        self.can_end = visits is not None
        # Only the closed classes that the policy reaches count in the long run.
        classes = closed_classes(moves)
        if states is None:
            states = np.flatnonzero(truncated.process.reached(moves) & (classes >= 0))
        self.states, self.actions, self.totals = states, policy[states], totals[states]
        self.classes = np.unique(classes[states], return_inverse=True)[1]
        self.moves = moves[states][:, states]
        if visits is None:
            self.shares = long_run_shares(self.moves, self.classes)
            self.shares /= np.bincount(self.classes, self.shares * durations[states])[self.classes]
        else:
            self.shares, durations = visits, np.ones(durations.size)
        self.shortest = durations[states].min()
        ages = truncated.scenario.all_ages
        at_level = truncated.at_levels(states) & truncated.matters[ages]
        self.share = float(np.sum(self.shares * durations[states] * at_level.any(axis=1)))
        for number in np.flatnonzero(at_level.any(axis=0)):
            cost, is_endless = self._residual(at_level & (ages == ages[number]))
            self.costs[ages[number]], self.given_up[ages[number]] = cost, is_endless
        self.joint_cost, _ = self._residual(at_level & (at_level.sum(axis=1) > 1)[:, None])

    @property
    def total(self) -> float:
        return float(self.costs.sum() + self.joint_cost)

    def _residual(self, raised: np.ndarray) -> tuple[float, bool]:
        """Return the residual when the (K, ages) ``raised`` ages are older, and whether a stay never ends."""
        some = np.flatnonzero(raised.any(axis=1))
        if not some.size:
            return 0.0, False
        # A stay goes on for as long as the same ages are raised.
        kinds = np.zeros(len(raised), int)
        kinds[some] = 1 + np.unique(raised[some], axis=0, return_inverse=True)[1].ravel()
        moves = self.moves[some].tocoo()
        goes_on = kinds[some][moves.row] == kinds[moves.col]
        is_left = np.bincount(self.classes[some][moves.row], ~goes_on, self.classes.max() + 1) > 0
        is_endless = ~is_left[self.classes[some]] & (not self.can_end)
        moves.data *= goes_on
        ending, endless = some[~is_endless], some[is_endless]
        residual = self._most(endless, raised[endless]) if endless.size else 0.0
        if ending.size:
            stays = _Stays(moves.tocsr()[~is_endless][:, ending], self.shares[ending])
            residual += self._mean(ending, raised[ending], stays)
        return residual, bool(endless.size)

    def _residuals(
        self, some: np.ndarray, raised: np.ndarray, rises: np.ndarray
    ) -> tuple[Any, float]:
        """Return (rises, K) for some states; NaN where it is unknown. Also the most that the ages grew."""
        truncated, count = self.truncated, rises.size
        states = np.tile(self.states[some], count)
        rows = truncated.older(states, np.tile(raised, (count, 1)), np.repeat(rises, some.size))
        listed = truncated.search.list_rows(rows, np.tile(self.actions[some], count))
        values = np.append(self.values, np.full(truncated.search.size - self.values.size, np.nan))
        with np.errstate(invalid="ignore"):  # a mask may forbid the action there
            totals = listed.costs - self.cost * listed.durations
        totals += truncated.search.excess(listed) @ self.prices
        totals = totals.ravel() + listed.moves(values.size) @ values
        growth = listed.growth[truncated.scenario.all_ages[raised.any(axis=0)]].max()
        return totals.reshape(count, -1) - self.totals[some], float(growth)

    def _rungs(self, some: np.ndarray) -> np.ndarray:
        return ladder(self.truncated.scenario, some.size * self.moves.nnz / len(self.states) / 4)

    def _most(self, some: np.ndarray, raised: np.ndarray) -> float:
        """Return the largest residual per unit time at any age, for a stay that never ends."""
        residuals, _ = self._residuals(some, raised, self._rungs(np.repeat(some, 4)))
        sizes = np.nan_to_num(np.abs(residuals), nan=np.inf, posinf=np.inf)
        return float(sizes.max() / self.shortest)

    def _mean(self, some: np.ndarray, raised: np.ndarray, stays: _Stays) -> float:
        """Return the mean residual of stays that end. A length between two rungs counts as the longer."""
        growth = max(1.0, self._residuals(some, raised, np.ones(1))[1])
        lengths, shares, longer = [], [], stays.after(0)
        for length in np.append(0, self._rungs(some)).astype(int):
            if longer.sum() <= NEGLIGIBLE:
                break
            at_least, longer = longer, stays.after(length + 1)
            lengths.append(length)
            shares.append(np.maximum(at_least - longer, 0))
        if not lengths:
            return 0.0
        shares[-1] = shares[-1] + longer
        # The step that reached the level may have gone past it.
        residuals, _ = self._residuals(some, raised, (np.array(lengths) + 1) * growth - 1)
        is_unknown = ~np.isfinite(residuals)
        if np.sum(np.array(shares) * is_unknown) > MAY_FAIL:
            return np.inf
        return float(np.sum(np.array(shares) * np.abs(np.where(is_unknown, 0, residuals))))
