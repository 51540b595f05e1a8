"""Keeping the best model by its long-run cost."""

import copy
import os
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from aoi_gym import Score, evaluate, load_scenario
from aoi_gym._support.storage import check_free, replacing
from aoi_gym.errors import check_integer
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scoring.ranking import preference

STATISTICS = ".vecnormalize.pkl"


class CostCallback(BaseCallback):
    """Scores the model with ``evaluate`` every so many steps and at the end, and keeps the best.

    SB3's ``EvalCallback`` ranks by summed reward, which says nothing once rewards are centred.
    Of the models that keep the limits, this keeps the one whose interval ends lowest, as ``train`` does.

    Args:
        save_path: where to keep the best model as SB3's zip file, if anywhere. Under
            ``VecNormalize`` its statistics go beside it, as NAME.vecnormalize.pkl.
        settings: passed to ``evaluate``, which finds the model's wrappers by itself.
            One seed serves throughout, so that scores are paired.

    Attributes:
        history: for each evaluation, the steps so far, the cost, its error and whether it converged.
        best_parameters: the best model's, for ``model.set_parameters``.
        best_statistics: under ``VecNormalize``, a copy of it from that moment, for ``wrappers=``.
    """

    def __init__(
        self,
        scenario: ScenarioLike,
        every: int = 100_000,
        save_path: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__()
        self.scenario, self.every = load_scenario(scenario), check_integer("every", every, 1)
        self.save_path: Path | None = None
        if save_path is not None:
            self.save_path = Path(f"{os.fspath(save_path).removesuffix('.zip')}.zip")
        if self.save_path:
            check_free(self.save_path, overwrite)
            check_free(self.save_path.with_suffix(STATISTICS), overwrite)
        self.settings: dict[str, Any] = {"seed": 2**32, "lanes": 251} | settings
        self.history: list[tuple[float, float, float, float]] = []
        self._ranks: list[tuple[bool, float, float]] = []
        self.best_parameters: Any = None
        self.best_statistics: Any = None

    @property
    def best_cost(self) -> float:
        return min(self._ranks)[2]

    def _on_step(self) -> bool:
        return True

    def on_training_start(self, locals_: dict[str, Any], globals_: dict[str, Any]) -> None:
        # Another call of `learn` may count its steps from 0 again.
        self.last_scored = min(self.model.num_timesteps, self.history[-1][0] if self.history else 0)
        super().on_training_start(locals_, globals_)

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self.every + self.last_scored:
            self._on_training_end()

    def _on_training_end(self) -> None:
        score: Score = evaluate(self.candidate(), self.scenario, **self.settings)
        error = score.ci95[1] - score.cost
        self.history.append((self.model.num_timesteps, score.cost, error, score.converged))
        self._ranks.append((*preference(score.feasible, score.ci95[1]), score.cost))
        self.last_scored = self.model.num_timesteps
        self.logger.record("eval/cost", score.cost)
        self.logger.dump(self.model.num_timesteps)  # nothing else would, after the last
        if self._ranks[-1] == min(self._ranks):
            self.keep()

    def candidate(self) -> Any:
        """Return the policy to score."""
        return self.model

    def keep(self) -> None:
        """Keep the model, and save it if there is a path. It is called when the model is the best so far."""
        self.best_parameters = copy.deepcopy(self.model.get_parameters())
        statistics = self.model.get_vec_normalize_env()
        self.best_statistics = copy.deepcopy(statistics)
        if self.save_path and statistics:
            with replacing(self.save_path.with_suffix(STATISTICS)) as scratch:
                statistics.save(str(scratch))
        if self.save_path:
            with replacing(self.save_path) as scratch:
                self.model.save(scratch)
