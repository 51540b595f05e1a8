"""Describe a Gymnasium action space as a flat vector of components, each with its range."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.errors import InputError

MOST_OPTIONS = 2**20


class Actions:
    """The *components* of an action: one for a ``Discrete``, and one for each entry of the others.

    Attributes:
        space: the space itself.
        low: each component's least value.
        high: each component's greatest value.
        options: how many values each has; None for a ``Box``.
    """

    def __init__(self, space: Any) -> None:
        self.space = space
        self.options: Any = None
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            self.options = np.ravel(space.n if isinstance(space, spaces.Discrete) else space.nvec)
            self.low = np.ravel(space.start)
        elif isinstance(space, spaces.MultiBinary):
            self.options = np.full(math.prod(space.shape), 2)
            self.low = 0 * self.options
        elif isinstance(space, spaces.Box) and space.is_bounded() and space.dtype.kind == "f":
            self.low, self.high = space.low.ravel(), space.high.ravel()
        else:
            raise InputError(
                "actions() must return a Discrete, a MultiDiscrete, a MultiBinary or a bounded Box "
                f"of floats from gymnasium.spaces, not {space!r:.60}"
            )
        if self.options is not None:
            self.options, self.low = self.options.astype(np.int64), self.low.astype(np.int64)
            self.high = self.low + self.options - 1
            if self.options.sum() > MOST_OPTIONS:
                raise InputError(f"actions() may have {MOST_OPTIONS:,} options; use a Box")
        self.shape: tuple[int, ...] = space.shape
        self.size = self.low.size
        self.dtype = np.dtype(np.float64 if self.options is None else np.int64)

    @property
    def mask_size(self) -> int:
        """The length of an action mask: a boolean for each value of each component, as in MaskablePPO."""
        return 0 if self.options is None else int(self.options.sum())

    @property
    def accepted(self) -> np.ndarray:
        """(2, components) the least and greatest values of an action. A ``Box`` allows for rounding."""
        slack = 1e-6 * (self.high - self.low) if self.options is None else 0
        return np.array([self.low - slack, self.high + slack], float)

    @property
    def mask_starts(self) -> np.ndarray:
        """Where each component's part of a mask begins."""
        return np.cumsum(self.options) - self.options

    @property
    def plain_space(self) -> Any:
        """The action space as Stable-Baselines3 needs it: discrete components are flat, and count from 0."""
        if self.options is None:
            return self.space
        is_binary = isinstance(self.space, spaces.MultiBinary)
        is_flat_from_zero = len(self.shape) < 2 and not self.low.any()
        if is_flat_from_zero and (is_binary or self.space.dtype == np.int64):
            return self.space
        if is_binary:
            return spaces.MultiBinary(self.size)
        if self.shape:
            return spaces.MultiDiscrete(self.options)
        return spaces.Discrete(self.options[0])

    def typed(self, actions: np.ndarray) -> np.ndarray:
        """Cast integer actions to the space's dtype, if they fit it: an int8 space rejects an int64 array."""
        if self.options is None or actions.dtype.kind not in "iu":
            return actions
        narrow = actions.astype(self.space.dtype, copy=False)
        return narrow if narrow is actions or np.array_equal(narrow, actions) else actions

    def from_plain(self, plain: np.ndarray) -> np.ndarray:
        """Convert a batch of actions from ``plain_space`` to the original space."""
        if self.options is None:
            return plain
        return (self.low + np.reshape(plain, (-1, self.size))).reshape(-1, *self.shape)

    def repeated(self, count: int) -> "Actions":
        """Return the joint actions of ``count`` agents, each of which has these actions."""
        if self.options is None:
            low, high = (np.stack([edge] * count) for edge in (self.space.low, self.space.high))
            return Actions(spaces.Box(low, high, dtype=self.space.dtype))
        options = np.tile(self.options, count).reshape(count, *self.shape)
        low = np.tile(self.low, count).reshape(count, *self.shape)
        return Actions(spaces.MultiDiscrete(options, start=low))

    def sample(self, rng: np.random.Generator, count: int, masks: Any = None) -> np.ndarray:
        """Draw ``count`` actions, uniformly among those that the (count, mask_size) masks allow."""
        if self.options is None:
            drawn = rng.uniform(self.low, self.high, (count, self.size)).astype(self.space.dtype)
        elif masks is None or np.all(masks):
            drawn = self.low + (rng.random((count, self.size)) * self.options).astype(np.int64)
        else:
            drawn = self.best(rng.random(masks.shape) + masks)
        return drawn.reshape(count, *self.shape)

    def best(self, scores: np.ndarray) -> np.ndarray:
        """Return the greedy actions for (L, mask_size) scores: each component takes its best value."""
        if np.ptp(self.options) == 0:
            places = scores.reshape(len(scores), self.size, -1).argmax(axis=2)
        else:
            parts = np.split(scores, self.mask_starts[1:], axis=1)
            places = np.column_stack([part.argmax(axis=1) for part in parts])
        return (self.low + places).reshape(len(scores), *self.shape)
