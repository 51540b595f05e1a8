"""``evaluate``, the one path by which every policy is scored, and its result."""

from aoi_gym.scoring.evaluation import evaluate
from aoi_gym.scoring.score import Score

__all__ = ["Score", "evaluate"]
