"""The one recipe for Stable-Baselines3's learners. ``benchmarks/recipe.py`` is the search that chose it."""

from dataclasses import dataclass
from typing import Any

LANES = 64
"""The environments that a learner steps side by side."""


@dataclass(frozen=True)
class Falling:
    """A learning rate that falls evenly to 0. Users' saved models name this class, so it must stay here."""

    first: float

    def __call__(self, remaining: float) -> float:
        return self.first * max(remaining, 0)


PPO_RECIPE: dict[str, Any] = {
    "n_steps": 32,
    "batch_size": 512,
    "n_epochs": 4,
    "learning_rate": Falling(3e-3),
    "gamma": 0.95,
    "gae_lambda": 0.7,
    "ent_coef": 0.01,
}
"""Arguments for ``PPO`` and ``MaskablePPO``, on 64 lanes under ``VecNormalize``."""
DQN_RECIPE: dict[str, Any] = {
    "buffer_size": 100_000,
    "learning_starts": 5000,
    "batch_size": 256,
    "train_freq": 1,
    "target_update_interval": 4000,
    "learning_rate": Falling(3e-3),
    "gamma": 0.95,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.01,
}
"""Arguments for ``DQN``, on 64 lanes under ``VecNormalize``."""
