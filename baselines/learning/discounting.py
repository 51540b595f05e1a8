"""Semi-Markov discounting and GAE: by a step's duration, inside Stable-Baselines3's own training loop."""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback

from aoi_gym.errors import InputError, check_number


class DurationBuffer(RolloutBuffer):
    """A ``rollout_buffer_class`` in which gamma and lambda apply per ``time_unit``, not per step.

    Give ``rollout_buffer_kwargs={"time_unit": ...}``, and a ``DurationCallback`` to ``learn``.
    """

    def __init__(self, *args: Any, time_unit: float = 1.0, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.time_unit = check_number("time_unit", time_unit, 1e-30)
        self.lengths = np.zeros((self.buffer_size, self.n_envs))
        self.announced: tuple[np.ndarray, np.ndarray] | None = None

    def announce(self, rewards: np.ndarray, durations: np.ndarray) -> None:
        """Take the next step's rewards as the environment gave them, and its durations."""
        self.announced = rewards.copy(), durations / self.time_unit

    def add(self, obs: Any, action: Any, reward: np.ndarray, *args: Any, **kwargs: Any) -> None:
        if self.announced is None:
            raise InputError(
                "DurationBuffer needs durations; pass callback=DurationCallback() to learn"
            )
        (plain, lengths), self.announced = self.announced, None
        self.lengths[self.pos] = lengths
        # At a truncation SB3 has added gamma times the last value: give that the step's discount.
        bootstrap = (reward - plain) / self.gamma
        super().add(obs, action, plain + self.gamma**lengths * bootstrap, *args, **kwargs)

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        next_values = np.vstack([self.values[1:], last_values.cpu().numpy().ravel()])
        discounts = self.gamma**self.lengths * (1 - np.vstack([self.episode_starts[1:], dones]))
        td_errors = self.rewards + discounts * next_values - self.values
        decays = discounts * self.gae_lambda**self.lengths
        advantage = 0.0
        for step in reversed(range(self.buffer_size)):
            self.advantages[step] = advantage = td_errors[step] + decays[step] * advantage
        self.returns = self.advantages + self.values


class MaskableDurationBuffer(DurationBuffer, MaskableRolloutBuffer):  # type: ignore[misc]
    """``DurationBuffer`` for ``MaskablePPO``."""


class DurationCallback(BaseCallback):
    """Hands each step's durations to the model's ``DurationBuffer``."""

    def _on_step(self) -> bool:
        durations = np.array([info["duration"] for info in self.locals["infos"]])
        self.locals["rollout_buffer"].announce(self.locals["rewards"], durations)
        return True
