"""Count the decisions in which a policy's own action is replaced, or has to be guessed.

A policy reports them here, however deeply it is wrapped, and the score under way mentions them.
"""

import warnings
from collections import Counter
from contextlib import AbstractContextManager
from contextvars import ContextVar
from enum import Enum
from typing import Any

import numpy as np

from aoi_gym._support.context import set_within


class Override(Enum):
    """Each value is a sentence about the policy, with a place for the share of its decisions."""

    REPLACED = "it is held to the limits, which replaced {} of its actions"
    FORBIDDEN = "the masks forbade {} of its actions, and others were taken in their place"
    OUTSIDE_TABLE = "{} of its decisions were in states that its table lacks, where it has to guess"
    AMBIGUOUS = (
        "{} of its decisions were in states that 32-bit observations cannot tell apart, where it has "
        "to guess"
    )


class OverrideCounts:
    """How many decisions of one run were overridden, for each kind of ``Override``.

    Attributes:
        lanes: which lanes' decisions count now: True for all, a mask, or None for none.
    """

    def __init__(self) -> None:
        self.lanes: Any = None
        self.decisions: Counter[Override] = Counter()
        self.overridden: Counter[Override] = Counter()

    def add(self, kind: Override, flags: np.ndarray, decisions: Any = None) -> None:
        """Count a decision in each lane, or so many ``decisions``. ``flags`` counts the overridden ones."""
        if self.lanes is not None:
            lanes = self.lanes if np.shape(self.lanes) == flags.shape else slice(None)
            self.decisions[kind] += (
                flags[lanes].size if decisions is None else int(decisions[lanes].sum())
            )
            self.overridden[kind] += int(flags[lanes].sum())

    def share(self, kind: Override) -> float | None:
        """Return the share of decisions that were overridden so, or None if this kind was not reported."""
        return self.overridden[kind] / self.decisions[kind] if self.decisions[kind] else None

    def remarks(self) -> list[str]:
        """Return a sentence for each kind that has happened."""
        shares = {kind: self.share(kind) for kind in Override if self.overridden[kind]}
        return [kind.value.format(f"{100 * (share or 0):.3g}%") for kind, share in shares.items()]


_counts: ContextVar[OverrideCounts | None] = ContextVar("overrides", default=None)


def counted_in(counts: OverrideCounts) -> AbstractContextManager[None]:
    """Send all reports within the block to these counts."""
    return set_within(_counts, counts)


def report(kind: Override, flags: np.ndarray) -> None:
    """Record which decisions of a batch were of this kind. Outside a score, a guess gives a warning."""
    if counts := _counts.get():
        counts.add(kind, flags)
    elif kind is not Override.REPLACED and flags.any():
        warnings.warn(f"Of a solved policy, {kind.value.format('some')}", stacklevel=1)


class HeldToLimits:
    """A policy that can replace some of another's actions, so as to meet the scenario's constraints."""

    def unconstrained(self, scored_on: Any) -> Any:
        """Return the policy with none of its actions replaced."""
        raise NotImplementedError

    def enforced(self, scored_on: Any) -> Any:
        """Return the policy with its actions replaced wherever the limits of that scenario need it."""
        raise NotImplementedError
