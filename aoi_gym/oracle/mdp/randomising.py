"""From a mixture of policies to one policy that draws its actions, and has the same long run."""

import copy
from typing import Any

import numpy as np

from aoi_gym.oracle.mdp.column_generation import SLIGHT, Column, Mixture, Part, cheapest, sizes_of
from aoi_gym.oracle.mdp.process import (
    Process,
    class_shares,
    closed_classes,
    long_run_shares,
    reachable,
)

WANDERING_COST = 1e-3
"""The share of the cost that a policy may spend on moving between the parts of a mixture."""


def used_columns(part: Part, weights: np.ndarray) -> list[tuple[float, Column]]:
    pairs = zip(weights.tolist(), part.columns, strict=False)
    return [(weight, column) for weight, column in pairs if weight > SLIGHT**2]


def _chain(process: Process, probabilities: np.ndarray) -> Any:
    """The (S, S) moves when each state draws its action with these (S, A) chances."""
    from scipy import sparse

    firsts = np.arange(process.size + 1) * probabilities.shape[1]
    picks = sparse.csr_array((probabilities.flatten(), np.arange(probabilities.size), firsts))
    picks.eliminate_zeros()
    return picks @ process.moves


def _evenly(allowed: np.ndarray) -> np.ndarray:
    return allowed / allowed.sum(axis=1, keepdims=True)


def _uses(part: Part, weights: np.ndarray) -> np.ndarray:
    """(S, A) how often, per unit time, a mixture takes each action in each state."""
    uses = np.zeros(part.process.costs.shape)
    for weight, column in used_columns(part, weights):
        uses[column.states, column.policy[column.states]] += weight * np.maximum(
            column.visits, 1e-200
        )
    return uses


def _wandering(process: Process, allowed: np.ndarray, met: np.ndarray) -> np.ndarray | None:
    """The uses of taking any of the ``allowed`` actions, if that keeps coming back to all states ``met``."""
    moves = _chain(process, probabilities := _evenly(allowed))
    labels = closed_classes(moves)
    if np.ptp(labels[met]) or labels[met].min() < 0:
        return None
    states, uses = np.flatnonzero(labels == labels[met][0]), np.zeros(probabilities.shape)
    shares = long_run_shares(moves[states][:, states], np.zeros(states.size, int), is_exact=True)
    uses[states] = np.maximum(shares, 1e-200)[:, None] * probabilities[states]
    return uses / np.sum(uses * process.durations)


def _with_wandering(part: Part, mixture: Mixture, met: np.ndarray) -> np.ndarray | None:
    """The uses of a mixture that also has random actions, and so moves between its policies.

    Actions that are best at the prices cost nothing. If those will not do, it takes any.
    """
    process, unit = part.process, max(abs(mixture.cost), part.floor)
    priced, sizes = process.priced(mixture.prices), sizes_of([part], mixture.prices.size)
    regrets = (priced.costs + priced.rises(part.values)) / priced.durations
    is_best = regrets <= regrets.min(axis=1, keepdims=True) + 1e-4 * unit
    box = np.array([0 * sizes, 10 * mixture.prices + 1e3 * unit / sizes])
    for allowed in (is_best, np.isfinite(regrets)):
        if (uses := _wandering(process, allowed, met)) is None:
            continue
        cost = float(np.sum(uses * np.where(uses > 0, process.costs, 0)))
        column = Column(cost, np.tensordot(uses, process.excess), part.policy, met, uses)
        wider = copy.copy(part)
        wider.columns = [*part.columns, column]
        for weight in 0.5 ** np.arange(1, 30):
            plan = cheapest([wider], sizes, box, unit, weight)
            if plan and not plan.over.any() and plan.cost <= mixture.cost + WANDERING_COST * unit:
                return _uses(part, plan.weights[0][:-1]) + plan.weights[0][-1] * uses
    return None


def _in_proportion(uses: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Chances in proportion to the uses. A state that has none takes its ``usual`` action."""
    met, probabilities = uses.sum(axis=1) > 0, np.zeros(uses.shape)
    probabilities[np.arange(len(uses)), usual] = 1
    probabilities[met] = uses[met] / uses[met].sum(axis=1, keepdims=True)
    return probabilities


def _leading_to(process: Process, uses: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The same, but with random actions where the usual one never leads to a state with uses."""
    met, probabilities = uses.sum(axis=1) > 0, _in_proportion(uses, usual)
    is_astray = ~reachable(_chain(process, probabilities).T, met)
    return np.where(is_astray[:, None], _evenly(np.isfinite(process.costs)), probabilities)


def _keeps_to(process: Process, probabilities: np.ndarray, uses: np.ndarray) -> bool:
    """Whether, in the mean over its starts, a policy spends as long in each closed class as the uses do."""
    moves = _chain(process, probabilities)
    labels, met = closed_classes(moves), uses.any(axis=1)
    ends = labels[met | (process.reached(moves) & (labels >= 0))]
    if ends.min() < 0 or not np.ptp(ends):
        return bool(ends.min() >= 0)
    shares = class_shares(moves, labels, process.starts)
    wanted = np.bincount(labels[met], np.sum(uses * process.durations, axis=1)[met], shares.size)
    return np.allclose(shares, wanted, rtol=1e-6, atol=1e-12)


def probabilities_of(part: Part, mixture: Mixture) -> np.ndarray | None:
    """(S, A) those of each action; None if no policy was found that keeps to the mixture.

    If the mixture's policies share no state, it also takes a random action now and then.
    """
    uses: Any = _uses(part, mixture.weights[0])
    for is_last_try in (False, True):
        probabilities = _leading_to(part.process, uses, part.policy)
        if _keeps_to(part.process, probabilities, uses):
            return probabilities
        if is_last_try or (uses := _with_wandering(part, mixture, uses.any(axis=1))) is None:
            break
    return None


def probabilities_in_mission(part: Part, weights: np.ndarray) -> np.ndarray:
    """(S, A) in proportion to a mixture's uses, which gives a mission the same totals."""
    return _in_proportion(_uses(part, weights), part.policy)


def drawn(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The number of an action for each row of chances."""
    totals = probabilities.cumsum(axis=1)
    return np.sum(totals <= rng.random((len(totals), 1)) * totals[:, -1:], axis=1)
