"""Auxiliary costs (tallies) and the constraints on them (limits), as in a constrained MDP.

A *tally* is a named array of amounts that each step yields, such as energy. All the tallies' *entries* lie
in one flat row. A *limit* says that one entry's long-run amount per unit time is at most some value, or at
least. Its *excess* is the constraint violation, which is negative where the limit is met.

A limit is on an amount for each unit of *span*. A step's span is its duration. In a mission, whose limits
are on an episode's total, it is 1 for the last step and 0 for the others.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

TRANSMISSIONS = "transmissions"
"""The tally that a built-in source's ``max_rate`` limits."""


Shapes = Mapping[str, tuple[int, ...]]


def entry_labels(shapes: Shapes) -> list[str]:
    """Return a label, such as ``sent[2]``, for each entry of some named arrays."""
    return [
        f"{name}{list(index)}" if index else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def split_by_name(shapes: Shapes, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Split (..., Q) rows into the named arrays that they hold, each in its own shape."""
    found, first = {}, 0
    for name, shape in shapes.items():
        part = rows[..., first : (first := first + math.prod(shape))]
        found[name] = part.reshape((*rows.shape[:-1], *shape))
    return found


class Tallies:
    """A problem's tallies, which have Q entries in all, and its K limits.

    Attributes:
        shapes: each tally's shape, by name.
        entries: (K,) the entry of each limit. They are in order.
        signs: (K,) 1 for "at most", and −1 for "at least".
        values: (K,) the limits themselves.
    """

    def __init__(self, ranges: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> None:
        """Take each tally's lower and upper limits, as arrays of its shape. Infinity is no limit."""
        self.shapes = {name: least.shape for name, (least, _) in ranges.items()}
        ends = [np.column_stack([most.ravel(), least.ravel()]) for least, most in ranges.values()]
        table = np.concatenate([np.zeros((0, 2)), *ends])
        self.entries, is_least = np.nonzero(np.isfinite(table))
        self.signs, self.values = 1.0 - 2 * is_least, table[self.entries, is_least]
        self.size, self.limits = len(table), self.entries.size

    def by_name(self, rows: Any) -> dict[str, np.ndarray]:
        """Split (..., Q) rows into an array for each tally."""
        return split_by_name(self.shapes, np.asarray(rows))

    def in_rows(self, named: Mapping[str, Any], lanes: int) -> np.ndarray:
        """Join the tallies in a vector environment's ``info`` into (lanes, Q) rows."""
        parts = [np.reshape(named[name], (lanes, -1)) for name in self.shapes]
        return np.hstack([np.zeros((lanes, 0)), *parts])

    def excess(self, rows: np.ndarray, spans: Any = 1.0) -> np.ndarray:
        """Return the (..., K) constraint violations of (..., Q) amounts that accrued over ``spans``."""
        return self.excess_of_limited(rows[..., self.entries], spans)

    def excess_of_limited(self, amounts: np.ndarray, spans: Any) -> np.ndarray:
        """Return the (..., K) constraint violations, given just the amount that each limit is on."""
        return self.signs * (amounts - np.multiply.outer(spans, self.values))

    @cached_property
    def labels(self) -> list[str]:
        return entry_labels(self.shapes)

    @cached_property
    def limit_labels(self) -> list[str]:
        """A label for each limit, such as ``sent[2] at most 0.3``."""
        return [
            f"{self.labels[entry]} at {'most' if sign > 0 else 'least'} {value:.6g}"
            for entry, sign, value in zip(self.entries, self.signs, self.values, strict=True)
        ]


NO_TALLIES = Tallies({})
