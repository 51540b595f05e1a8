"""Find a slotted source's relative values roughly, by Gauss–Seidel sweeps from old ages to young.

A plain sweep carries news over one slot, so it takes thousands where a source is served seldom. An age
only rises until a success, so one of these carries it over a whole cycle. After each, the long-run cost is
corrected by Newton's method. The result only starts ``iterate``, which proves the bounds.
"""

from typing import Any

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym._support.time_limit import check_time
from aoi_gym.oracle.statespace.chains import Chain

MOST_SWEEPS = 200


@inlined
def _mean(moves: Any, row: int, table: np.ndarray, column: int, later_than: int) -> float:
    """Return one row of a sparse matrix times a table's column, without the rows up to ``later_than``."""
    firsts, targets, probabilities = moves
    total = 0.0
    for entry in range(firsts[row], firsts[row + 1]):
        if targets[entry] > later_than:
            total += probabilities[entry] * table[targets[entry], column]
    return total


@steady_kernel
def _sweep(
    moves: Any,
    found: np.ndarray,
    seconds: np.ndarray,
    costs: np.ndarray,
    charges: np.ndarray,
    values: np.ndarray,
    times: np.ndarray,
    ahead: np.ndarray,
) -> None:
    """Improve (pairs, inner states) values in place, from the last pair to the first.

    ``times`` gets the mean slots until the chain reaches a pair that this sweep had yet to improve.
    """
    ageing, delivery, waits, fails, succeeds = moves
    for pair in range(len(values) - 1, -1, -1):
        for k in range(values.shape[1]):
            ahead[k, 0], ahead[k, 2] = (
                _mean(ageing, pair, values, k, -1),
                _mean(ageing, pair, times, k, pair),
            )
            ahead[k, 1] = _mean(delivery, pair, values, k, -1) + found[seconds[pair], k]
            ahead[k, 3] = _mean(delivery, pair, times, k, pair)
        for k in range(values.shape[1]):
            value, time = _mean(waits, k, ahead, 0, -1), _mean(waits, k, ahead, 2, -1)
            attempt = (
                charges[pair, k] + _mean(fails, k, ahead, 0, -1) + _mean(succeeds, k, ahead, 1, -1)
            )
            if attempt < value:
                value, time = (
                    attempt,
                    _mean(fails, k, ahead, 2, -1) + _mean(succeeds, k, ahead, 3, -1),
                )
            values[pair, k], times[pair, k] = costs[pair, k] + value, 1 + time


def warm_start(
    chain: Chain, charges: np.ndarray, first: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return relative values for a chain whose attempts cost ``charges``, starting from some ``first`` ones.

    Those are returned if the sweeps do not settle to within ``tolerance`` times the long-run cost.
    """
    shape, inner = (chain.ages.size, -1), chain.links * chain.energies
    matrices = chain.ageing, chain.delivery, *(each[:inner, :inner] for each in chain.moves)
    moves = tuple((m.indptr.astype(int), m.indices.astype(int), m.data) for m in matrices)
    values, costs = first.reshape(shape).copy(), chain.slot_costs.reshape(shape)
    times, ahead, gain = np.zeros_like(values), np.zeros((inner, 4)), 0.0
    found = np.zeros((chain.oldest + 1, inner))
    for _ in range(MOST_SWEEPS):
        check_time()
        earlier, found = values.copy(), chain.discoveries @ values if chain.polled else found
        _sweep(
            moves, found, chain.seconds, costs - gain, charges.reshape(shape), values, times, ahead
        )
        correction = np.mean((values - earlier)[0]) / np.mean(times[0])
        gain, values = gain + correction, values - correction * times
        if np.abs(values - earlier).max() <= tolerance * abs(gain):
            return values.ravel()
    return first
