"""Load environments that were pickled in earlier format versions."""

from collections.abc import Sequence
from typing import Any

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


def format_2_from_1(old: Sequence[np.ndarray]) -> dict[str, Any]:
    """Convert format 1, a tuple that kept each lane's numbers in one record, to format 2."""
    records, sources, stamps, _, services = old[4:9]
    fields = "now", "cost", "activity", "owner", "packet", "done", "elapsed", "remaining"
    return {
        "settings": old[0],
        "lanes": np.array([records[name] for name in fields]),
        "counters": np.array([records["seed"].view(np.int64), records["episode"], *services]),
        "sources": sources,
        "stamps": stamps,
    }


def resume_format_2(simulator: Any, old: dict[str, Any]) -> None:
    """Bring a new simulator to the state of one that was pickled in format 2.

    Generation times depend only on a lane's seed and episode. So it begins that episode again, and
    finds them for itself once its clocks are set.
    """
    count, new, sources = simulator.lanes, simulator.state, old["sources"].T
    new.counters[:2, :count] = old["counters"][:2, :count] - [[0], [1]]
    simulator.seeded = True
    simulator.reset()
    new.counters[:4, :count] = old["counters"][:4, :count]
    new.lanes[:8, :count] = old["lanes"][:8, :count]
    shifted = [state.DELIVERED, state.BEGAN]
    if simulator.scenario.rules.at_will:
        shifted.append(state.GENERATED)
    for row in shifted:
        new.stamps[row, :, :count] = old["stamps"][row, :, :count]
    if simulator.scenario.rules.preempts:
        held = [sources[f"held_{name}"] for name in ("packet", "elapsed", "remaining")]
        new.stamps[state.OWN_STAMPS :, :, :count] = held
    if simulator.scenario.rules.slots:  # its first number is whether the last attempt failed
        is_sending = new.lanes[state.ACTIVITY] == state.SENDING
        new.lanes[state.OWN_LANES] = is_sending & (new.lanes[state.DONE] == 0)
    simulator.observe()


def upgrade_step(lanes: bytes, delivered: bytes) -> np.ndarray:
    """Return a recorder's step as an array, from the bytes that it kept in format 1."""
    fields = np.array(np.frombuffer(lanes, _RECORD).tolist()).T
    return np.vstack([fields, np.frombuffer(delivered).reshape(-1, fields.shape[1])])
