"""The record of one step of every lane, which both kinds of simulator return."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_gym.engine.state import DURATION, EPISODE_COST, RESULTS, REWARD, TRUNCATED
from aoi_gym.tallies import Shapes, split_by_name

TERMINATED = len(RESULTS)
FIRST_QUANTITY = TERMINATED + 1
"""The rows of a record's table that follow the engine's ``RESULTS``, if it has more."""


def table_rows(shapes: Shapes) -> int:
    """Return how many rows a record's table has, with quantities of these shapes."""
    return FIRST_QUANTITY + sum(map(math.prod, shapes.values()))


class StepRecord:
    """What the step cost, how long it took, whether it ended the episode, and its named quantities.

    They lie in one table, with a column for each lane, so that a kernel can write them.

    Attributes:
        observations: (L, F) the observations after the step.
        ended: how many episodes it ended.
        shapes: each quantity's shape in one lane, in the order of their rows.
    """

    __slots__ = "ended", "observations", "shapes", "table"

    def __init__(self, observations: np.ndarray, table: np.ndarray, ended: int, shapes: Shapes):
        self.observations, self.table, self.ended, self.shapes = observations, table, ended, shapes

    @property
    def rewards(self) -> np.ndarray:
        """Minus the costs."""
        return self.table[REWARD]

    @property
    def durations(self) -> np.ndarray:
        return self.table[DURATION]

    @property
    def episode_costs(self) -> np.ndarray:
        """The cost of each episode that has just ended: per unit time or, for a mission, in total."""
        return self.table[EPISODE_COST]

    def endings(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which lanes' episodes terminated, and which were truncated."""
        lanes = self.table.shape[1]
        if not self.ended:
            return np.zeros(lanes, bool), np.zeros(lanes, bool)
        can_end = len(self.table) > TERMINATED
        terminated = self.table[TERMINATED] != 0 if can_end else np.zeros(lanes, bool)
        return terminated, self.table[TRUNCATED] != 0

    def quantities(self) -> dict[str, np.ndarray]:
        """Return the step's named quantities, each with a first axis for the lanes."""
        return split_by_name(self.shapes, self.table[FIRST_QUANTITY:].T)


def of_first_lane(info: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Return lane 0's part of an info, as a single environment gives it."""
    return {key: value[0] if value.ndim > 1 else value.item(0) for key, value in info.items()}
