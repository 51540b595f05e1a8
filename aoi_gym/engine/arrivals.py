"""Generation times, and the marking that keeps or discards each packet."""

from typing import Any

import numpy as np

from aoi_gym.engine.compiler import helper, inlined, kernel
from aoi_gym.engine.intrinsics import count_until, prefetch
from aoi_gym.engine.sampling import EXPONENTIAL, REPLAY, bits, draw, minus_log, rank, uniform
from aoi_gym.engine.state import BATCH, BLOCK, GENERATED, NEWEST, NEXT_GENERATED, NEXT_KEPT, NOW


@inlined
def _fill(law: Any, table: np.ndarray, cursor: Any, times: np.ndarray) -> None:
    """Move a cursor on to its next block of generation times."""
    key, first, last = cursor.key, cursor.drawn - 1, times[BLOCK - 1]
    cursor.drawn += BLOCK - 1
    if law.family == EXPONENTIAL:
        mean = law.a
        for k in range(times.size):  # a whole block, of a size unknown to LLVM, is vectorised
            times[k] = uniform(key, first + k)
        for k in range(times.size):
            times[k] = mean * minus_log(times[k])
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
    law: Any, table: np.ndarray, cursor: Any, times: np.ndarray, origin: float, shift: float
) -> None:
    """Put a cursor on its first block. A replay begins ``shift`` into its period."""
    cursor.squares, cursor.drawn, cursor.shift = 0.0, 0, 0.0
    if law.family == REPLAY:
        cursor.shift = shift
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
def kept(state: Any, index: int | slice) -> tuple[np.ndarray, np.ndarray]:
    """When a source's last kept packet was generated in each lane, and when its next will be."""
    if state.settings[0]["marking"]:  # by name, so that it also runs uncompiled
        return state.stamps[NEWEST, index], state.stamps[NEXT_KEPT, index]
    return state.stamps[GENERATED, index], state.stamps[NEXT_GENERATED, index]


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
def _stream(entry: np.uint64) -> tuple[np.uint32, np.uint32]:
    """The lane and the source that an entry of ``pending`` stands for."""
    return np.uint32(entry), np.uint32(entry >> np.uint64(32))


@inlined
def _is_due(state: Any, row: int, index: int, tie: float) -> np.uint64:
    return np.uint64(state.stamps[NEXT_GENERATED, index, row] <= state.lanes[NOW, row] + tie)


@inlined
def _read_blocks(state: Any, entries: np.ndarray) -> None:
    """Note the packets on either side of NOW. Where a block is spent, the next is not after NOW."""
    tie = state.settings[0].tie
    for k in range(entries.size):
        row, index = _stream(entries[k])
        times = state.times[0, index, row]
        passed = count_until(times, state.lanes[NOW, row] + tie)
        state.stamps[GENERATED, index, row] = times[(passed - 1) & (BLOCK - 1)]
        state.stamps[NEXT_GENERATED, index, row] = times[passed & (BLOCK - 1)]


@inlined
def _advance(state: Any, entries: np.ndarray) -> None:
    """Bring the listed streams up to NOW, drawing new blocks where they are needed."""
    tie, spent = state.settings[0].tie, np.uint64(0)
    _read_blocks(state, entries)
    for k in range(entries.size):
        entry = entries[spent] = entries[k]
        row, index = _stream(entry)
        spent += _is_due(state, row, index, tie)
    for entry in entries[:spent]:  # a thousand lanes' cursors do not stay in the cache
        row, index = _stream(entry)
        prefetch(state.cursors[0, index], row)
    for entry in entries[:spent]:
        row, index = _stream(entry)
        catch_up(state, row, index, state.lanes[NOW, row] + tie)
    _read_blocks(state, entries[:spent])


@inlined
def arrive(state: Any) -> None:
    """Let every source's packets up to NOW arrive in every lane.

    Each pass lists the streams that need the next, which has no branch to mispredict.
    """
    tie, count, stamps = state.settings[0].tie, state.parameters.size, state.stamps
    due = np.uint64(0)
    for index in range(count):
        for row in range(len(state.sources)):
            state.pending[due] = (index << 32) + row
            due += _is_due(state, row, index, tie)
        if due >= BATCH or index == count - 1:
            _advance(state, state.pending[:due])
            due = np.uint64(0)
    for index in range(count if state.settings[0].marking else 0):
        for row in range(len(state.sources)):
            while stamps[NEXT_KEPT, index, row] <= state.lanes[NOW, row] + tie:
                stamps[NEWEST, index, row] = stamps[NEXT_KEPT, index, row]
                stamps[NEXT_KEPT, index, row] = _find_next_kept(state, row, index)


@kernel
def fill_draws(laws: np.ndarray, table: np.ndarray, key: Any, out: np.ndarray) -> None:
    """Independent draws from the first law."""
    for position in range(out.size):
        out[position] = draw(laws[0], table, key, position)
