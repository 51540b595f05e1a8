"""The capability of taking a step from any state, outside any episode: a generative model."""

from typing import Any, NamedTuple, Protocol

import numpy as np


class Steps(NamedTuple):
    """The results of one step from each of K states."""

    costs: np.ndarray
    durations: np.ndarray
    faults: np.ndarray  # whether it failed, and left its state as it was
    odds: np.ndarray  # under biased sampling, it differs between steps whose probabilities differ
    tallies: np.ndarray  # (K, Q) what it added to each entry
    ends: np.ndarray  # whether it ended a mission


class Stepping(Protocol):
    """What ``Problem.stepping`` returns. Two threads must not share one.

    A state is a row of 64-bit words, which ``system.rows`` makes from its values.
    """

    system: Any
    """The ``SystemScenario`` that lays out the rows: the problem itself, or its equivalent ``System``."""
    args: Any
    """For compiled callers: the first argument of ``kernels.advance``, which takes ``system``'s actions."""
    has_channels: bool
    """Whether the components of an action are channels, whose order does not matter."""
    most_samples: float
    """The most samples of a step's continuous draws that are of use, once its discrete ones are listed."""

    def starts(self, count: int, key: int) -> np.ndarray:
        """Return the initial states of ``count`` episodes."""

    def step(self, rows: np.ndarray, actions: Any, key: int, streams: Any = None) -> Steps:
        """Take the problem's actions in (K, W) states, in place. Equal keys and streams draw the same."""

    def refresh_masks(self, rows: np.ndarray) -> None:
        """Recompute the action masks of states that were written by hand."""

    def count_draws(self, row: np.ndarray, action: np.ndarray) -> tuple[int, bool]:
        """Return how many discrete draws a step of ``system`` makes, and if any step yet made others."""

    def values_of(self, seen: Any) -> np.ndarray:
        """Return (L, W) the values of the states that a batch of named fields shows, if none is hidden."""

    def own_actions(self, actions: np.ndarray, seen: Any) -> np.ndarray:
        """Translate actions of ``system`` into those of the problem."""

    def raise_if_stopped(self) -> None:
        """Pass on a Ctrl-C that came while a compiled caller was running."""
