"""Generation times, and the marking that keeps or discards each packet."""

from typing import Any

import numpy as np

from aoi_gym.engine.compiler import helper, inlined, kernel
from aoi_gym.engine.intrinsics import count_until, prefetch
from aoi_gym.engine.sampling import EXPONENTIAL, REPLAY, bits, draw, exponential, rank, uniform
from aoi_gym.engine.state import BLOCK, GENERATED, NEWEST, NEXT_GENERATED, NEXT_KEPT, NOW


@inlined
def _fill(law: Any, table: np.ndarray, cursor: Any, times: np.ndarray) -> None:
    """Move a cursor on to its next block of generation times."""
    key, first, last = cursor.key, cursor.drawn - 1, times[BLOCK - 1]
    cursor.drawn += BLOCK - 1
    if law.family == EXPONENTIAL:
        mean = law.a
        for k in range(times.size):  # a whole block, of a size unknown to LLVM, is vectorised
            times[k] = mean * exponential(key, first + k)
    elif law.family == REPLAY:
        for k in range(1, times.size):
            lap, index = divmod(first + k, law.size)
            times[k] = table[law.start + index] + lap * law.a - cursor.shift
    else:
        for k in range(1, times.size):
            times[k] = draw(law, table, key, first + k)
    times[0] = last
    if law.family != REPLAY:
        for k in range(1, BLOCK):
            last += times[k]
            times[k] = last


@helper
def fill(law: Any, table: np.ndarray, cursor: Any, times: np.ndarray) -> None:
    """``_fill`` as a call, for the paths where compiling it again would gain nothing."""
    _fill(law, table, cursor, times)


@inlined
def rewind(
    law: Any, table: np.ndarray, cursor: Any, times: np.ndarray, origin: float, phase: float
) -> None:
    """Put a cursor on its first block. A replay begins at ``phase``, a share of its period."""
    cursor.squares, cursor.drawn, cursor.shift = 0.0, 0, 0.0
    if law.family == REPLAY:
        cursor.shift = phase * law.a
        cursor.drawn = rank(table, law.start, law.size, cursor.shift)
    times[BLOCK - 1] = origin
    fill(law, table, cursor, times)


@inlined
def squared_gaps(times: np.ndarray, until: float) -> float:
    """Twice ∫ (time since the last packet) dt, from the start of a block up to ``until``."""
    total = 0.0
    for k in range(1, times.size):
        total += (min(times[k], until) - min(times[k - 1], until)) ** 2
    return total


@inlined
def catch_up(state: Any, row: int, index: int, until: float) -> None:
    """Move a source's cursor on to the block that holds ``until``."""
    cursor, times = state.cursors[0, index, row], state.times[0, index, row]
    while times[BLOCK - 1] <= until:
        if state.ledger.size:
            cursor.squares += squared_gaps(times, until)
        _fill(state.laws[index], state.table, cursor, times)


@inlined
def _find_next_kept(state: Any, row: int, index: int) -> float:
    """When the next packet that the marking rule keeps is generated."""
    rule, source = state.parameters[index], state.sources[row, index]
    if rule.keep_probability == 0:
        return np.inf
    cursor, times = state.cursors[1, index, row], state.times[1, index, row]
    key = bits(~cursor.key, 0)
    earliest = state.stamps[NEWEST, index, row] + rule.least_gap - state.settings[0].tie
    while True:
        position = source.examined
        time = times[1 + position % (BLOCK - 1)]
        source.examined += 1
        if source.examined % (BLOCK - 1) == 0:
            fill(state.laws[index], state.table, cursor, times)
        if time >= earliest and uniform(key, position) < rule.keep_probability:
            return time


@inlined
def _read_blocks(state: Any, index: int, rows: np.ndarray) -> None:
    """Note the packets on either side of NOW. Where a block is spent, the next is not after NOW."""
    tie, now, blocks = state.settings[0].tie, state.totals[NOW], state.times[0, index]
    last, following = state.stamps[GENERATED, index], state.stamps[NEXT_GENERATED, index]
    for row in rows:
        times = blocks[row]
        passed = count_until(times, now[row] + tie)
        last[row], following[row] = times[(passed - 1) & (BLOCK - 1)], times[passed & (BLOCK - 1)]


@inlined
def arrive(state: Any, index: int) -> None:
    """Let one source's packets up to NOW arrive in every lane.

    Each pass lists the lanes that need the next, which has no branch to mispredict.
    """
    tie, now, stamps, pending = (
        state.settings[0].tie,
        state.totals[NOW],
        state.stamps,
        state.pending,
    )
    due = spent = np.uint64(0)
    for row in range(pending.size):
        pending[due] = row
        due += np.uint64(stamps[NEXT_GENERATED, index, row] <= now[row] + tie)
    for row in pending[:due]:  # a thousand lanes' blocks do not stay in the cache
        prefetch(state.times[0, index, row], 0)
        prefetch(state.times[0, index, row], BLOCK - 1)
    _read_blocks(state, index, pending[:due])
    for row in pending[:due]:
        pending[spent] = row
        spent += np.uint64(stamps[NEXT_GENERATED, index, row] <= now[row] + tie)
    for row in pending[:spent]:
        prefetch(state.cursors[0, index], row)
    for row in pending[:spent]:
        catch_up(state, row, index, now[row] + tie)
    _read_blocks(state, index, pending[:spent])
    if not state.settings[0].marking:
        for row in range(pending.size):
            stamps[NEWEST, index, row] = stamps[GENERATED, index, row]
        for row in range(pending.size):
            stamps[NEXT_KEPT, index, row] = stamps[NEXT_GENERATED, index, row]
        return
    for row in range(pending.size):
        while stamps[NEXT_KEPT, index, row] <= now[row] + tie:
            stamps[NEWEST, index, row] = stamps[NEXT_KEPT, index, row]
            stamps[NEXT_KEPT, index, row] = _find_next_kept(state, row, index)


@kernel
def fill_draws(laws: np.ndarray, table: np.ndarray, key: Any, out: np.ndarray) -> None:
    """Independent draws from the first law."""
    for position in range(out.size):
        out[position] = draw(laws[0], table, key, position)
