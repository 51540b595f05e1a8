"""Find a state's number in a hash table of states, once its ages are truncated.

States are the same only if all their numbers are, to the last bit: a step may tell any others apart.
"""

from typing import Any, Self

import numpy as np

from aoi_gym._jit.compiler import inlined, steady_kernel
from aoi_gym.engine.randomness import scramble
from aoi_gym.systems.runtime.kernels import value_of
from aoi_gym.systems.runtime.stepper import Stepper
from aoi_gym.systems.scenario import SystemScenario


@inlined
def truncate_into(
    args: Any, row: np.ndarray, levels: np.ndarray, first: int, key: np.ndarray
) -> None:
    """Write the truncated columns of a row, from ``first`` on, to ``key``, which may be the row itself."""
    for place in range(key.size):
        column = first + place
        value = min(value_of(args, row, column), levels[column])
        if args.columns[column].real:
            key[place] = np.float64(value + 0.0).view(np.int64)  # the sum makes −0 into 0
        else:
            key[place] = int(value)


@inlined
def slot_of(slots: np.ndarray, keys: np.ndarray, key: np.ndarray) -> Any:
    """Return the slot that holds a key, or else the empty one where it belongs."""
    mixed = np.uint64(0)
    for place in range(key.size):
        # A real number may differ from others in its highest bits alone.
        word = np.uint64(key[place])
        mixed = mixed * np.uint64(0x9E3779B97F4A7C15) + (word ^ (word >> np.uint64(32)))
    slot = np.int64(scramble(mixed) >> np.uint64(1)) & (slots.size - 1)
    while slots[slot]:
        same = True
        for place in range(key.size):
            same &= keys[slots[slot] - 1, place] == key[place]
        if same:
            break
        slot = (slot + 1) & (slots.size - 1)
    return slot


@inlined
def _slot_of_part(search: Any, row: np.ndarray, part: int) -> Any:
    args, slots, keys, parts, levels, key = search
    for place in range(key.size):
        key[place] = 0
    truncate_into(args, row, levels, parts[part, 0], key[: parts[part, 1]])
    key[key.size - 1] = parts[part, 2]
    return slot_of(slots, keys, key)


@inlined
def number_of(search: Any, row: np.ndarray, part: int) -> int:
    """Return the number of the state of one part of a row, or −1, given a finder's ``search``."""
    return search[1][_slot_of_part(search, row, part)] - 1


@steady_kernel
def _look_up(search: Any, rows: np.ndarray, found: np.ndarray, entered: int) -> None:
    """Find each part of each row. Or, if ``entered`` is not −1, enter them from that place on."""
    _, slots, keys, parts, _, key = search
    for k in range(len(rows)):
        for part in range(len(parts)):
            slot = _slot_of_part(search, rows[k], part)
            if entered >= 0:
                slots[slot] = entered + k + 1
                for place in range(key.size):
                    keys[entered + k, place] = key[place]
            found[k, part] = slots[slot] - 1


class StateFinder:
    """Finds states among those of some searches, which are numbered on from one to the next.

    Args:
        tables: each search's scenario, levels and rows.
        parts: for each part of the scenario's state in turn, the number of its table.
    """

    def __init__(self, scenario: SystemScenario, tables: list[tuple], parts: Any = (0,)) -> None:
        self.args = Stepper(scenario).args
        widths = np.array([tables[part][2].shape[1] for part in parts])
        self.parts = np.column_stack([np.cumsum(widths) - widths, widths, parts])
        self.levels = np.concatenate([tables[part][1] for part in parts]).astype(float)
        total, entered = sum(len(rows) for _, _, rows in tables), 0
        self.slots = np.zeros(1 << (2 * total).bit_length(), np.int32)
        self.keys = np.zeros((total, widths.max() + 1), np.int64)
        for number, (own, levels, rows) in enumerate(tables):
            args = self.args._replace(columns=own.columns.copy())
            whole = np.array([[0, rows.shape[1], number]])
            self._run(args, whole, levels.astype(float), rows, entered)
            entered += len(rows)

    @classmethod
    def of_observed(cls, scenario: SystemScenario, tables: list[tuple], parts: Any = (0,)) -> Self:
        """Make a finder for rows that were read from observations, and so rounded to 32 bits.

        Of states that then look the same, it finds the last.
        """
        rounded = [
            (own, levels.astype(np.float32), own.rows(own.values(rows).astype(np.float32)))
            for own, levels, rows in tables
        ]
        return cls(scenario, rounded, parts)

    def _run(
        self, args: Any, parts: Any, levels: Any, rows: np.ndarray, entered: int
    ) -> np.ndarray:
        found, key = np.empty((len(rows), len(parts)), np.int64), np.empty_like(self.keys[0])
        rows = np.array(rows, order="C")
        _look_up((args, self.slots, self.keys, parts, levels, key), rows, found, entered)
        return found

    def search(self) -> tuple:
        """Return what compiled code needs for ``number_of``, with new scratch space."""
        return (
            self.args,
            self.slots,
            self.keys,
            self.parts,
            self.levels,
            np.empty_like(self.keys[0]),
        )

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return (K, parts) the number of each part's state once it is truncated, or −1 if there is none."""
        return self._run(self.args, self.parts, self.levels, rows, -1)
