"""Reading environments pickled in layout 1, which kept each lane's numbers in one record."""

from collections.abc import Sequence

import numpy as np

from aoi_gym.engine import state

_RECORD = np.dtype(
    {
        "names": ["episode", "now", "cost", "activity", "owner", "packet"],
        "formats": ["i8", "f8", "f8", "i8", "i8", "f8"],
        "offsets": [8, 16, 24, 56, 72, 80],
        "itemsize": 104,
    }
)


def upgrade_state(old: Sequence[np.ndarray]) -> state.State:
    """Today's state, from the arrays of layout 1 in their order."""
    settings, parameters, laws, table = old[:4]
    records, sources, stamps, totals, services, cursors, times, _, marks, ledger = old[4:14]
    count = len(records)
    new = state.allocate(settings, parameters, laws, table, count)
    for name in ("now", "cost", "activity", "done", "owner", "packet", "elapsed", "remaining"):
        new.lanes[getattr(state, name.upper()), :count] = records[name]
    for name in ("seed", "episode", "marks_passed"):
        new.counters[getattr(state, name.upper()), :count] = records[name].view(np.int64)
    new.lanes[[state.WEIGHTED_AGE, state.UPCOMING]] = totals[1:3]
    new.counters[[state.KEY, state.DRAWN], :count] = services
    return new._replace(
        sources=sources, stamps=stamps, cursors=cursors, times=times, marks=marks, ledger=ledger
    )


def upgrade_step(lanes: bytes, delivered: bytes) -> np.ndarray:
    """A recorder's step, from the bytes that it kept in layout 1."""
    fields = np.array(np.frombuffer(lanes, _RECORD).tolist()).T
    return np.vstack([fields, np.frombuffer(delivered).reshape(-1, fields.shape[1])])
