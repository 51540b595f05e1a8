"""The learners that the benchmark knows by name: ours, and Stable-Baselines3's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize

from aoi_gym._support.progress import silent
from aoi_gym._support.step_budget import aside, note_use_of_model
from aoi_gym.actions import Actions
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.agents import AgentsAsLanes
from baselines.learning.general.training import GeneralTrainee
from baselines.learning.recipe import DQN_RECIPE, LANES, PPO_RECIPE
from baselines.learning.run import checkpoint
from baselines.learning.run.best_baseline import best_baseline
from baselines.learning.run.loop import Trainee
from baselines.learning.run.train import is_for_general_learner
from baselines.learning.shared.training import SETTINGS, SharedTrainee
from baselines.learning.vec_env import AoIVecEnv

Report = Callable[[Any], None]
FIRST_LANES = 8
"""The lanes of the stock learners in challenge 1."""
SHORT_RUN_ROUNDS = 4
"""Where the steps would not fill one round of the shared learner, it takes so many with fewer lanes."""


def _trained(
    scenario: Problem,
    steps: int,
    seed: int,
    report: Report,
    teacher: str | None = None,
    **settings: Any,
) -> Any:
    """Train as ``train`` does and return the agent, but without scores, which would be further steps."""
    kind: type[Trainee] = GeneralTrainee if is_for_general_learner(scenario) else SharedTrainee
    if kind is SharedTrainee:
        note_use_of_model("the sources' parameters")
    with aside():
        plan = kind.usual_plan(scenario, None, steps, teacher)
    if kind is SharedTrainee and steps < plan["settings"]["lanes"] * SETTINGS["n_steps"]:
        lanes = max(1, steps // (SHORT_RUN_ROUNDS * SETTINGS["n_steps"]))
        settings |= {"lanes": lanes, "batch_size": 8 * lanes}
    plan |= {"steps": steps, "seed": seed, "settings": plan["settings"] | settings}
    learner = kind(scenario, plan, None, {})
    learner.begin(checkpoint.fresh_seed(seed, 0))
    rounds = (steps - learner.steps) // learner.round_steps
    for done in range(rounds):
        learner.improve(done / rounds)
        report(learner.agent())
    return learner.agent()


def ours(scenario: Problem, steps: int, seed: int, report: Report) -> Any:
    """Train our learner from steps alone: without a teacher, ``whittle``'s hints or the solver's prices."""
    return _trained(scenario, steps, seed, report, steps_alone=True)


def ours_with_model(scenario: Problem, steps: int, seed: int, report: Report) -> Any:
    """Train our learner with all that the model gives. It begins by imitating the best baseline."""
    with aside():
        teacher = best_baseline(scenario, GeneralTrainee.scoring(scenario), silent)
    return _trained(scenario, steps, seed, report, teacher)


def ours_1(scenario: Problem, steps: int, seed: int, report: Report) -> Any:
    """Train our learner as in challenge 1: with no teacher, but with hints and the solver's prices."""
    return _trained(scenario, steps, seed, report)


class _AgentLanes(AoIVecEnv):
    """Each agent is a lane, with the team's centred reward, so that one model serves them all."""

    def __init__(self, scenario: Problem, lanes: int) -> None:
        super().__init__(scenario, lanes, horizon=None if scenario.is_mission else 1e15)
        self.agents, self.num_envs = AgentsAsLanes(self.env), lanes * scenario.agents
        self.observation_space = self.agents.single_observation_space
        own_actions = self.agents.single_action_space
        self._space = Actions(own_actions)
        self.action_space = self._space.plain_space

    def reset(self) -> np.ndarray:
        return self.agents.reset(self._seeds[0])[0]

    def step_wait(self) -> Any:
        seen, rewards, terminated, _, info = self.agents.step(self._actions)
        centred = self.centering(rewards, info["duration"]).astype(np.float32)
        ended = terminated.repeat(self.agents.scenario.agents)
        return seen, centred, ended, [{} for _ in range(self.num_envs)]


def _by_recipe(
    algorithm: Any, recipe: dict[str, Any], scenario: Problem, steps: int, seed: int
) -> Any:
    """Train a stock algorithm by a recipe, and return the model.

    Stable-Baselines3 counts each agent's step. So with N agents its counts are N times as large.
    """
    agents = max(1, scenario.agents)
    counts = "batch_size", "buffer_size", "learning_starts", "target_update_interval"
    recipe = recipe | {name: agents * recipe[name] for name in counts if name in recipe}
    lanes = _AgentLanes(scenario, LANES) if scenario.agents else AoIVecEnv(scenario, LANES)
    model = algorithm("MlpPolicy", VecNormalize(lanes), **recipe, seed=seed, device="cpu")
    return model.learn(agents * steps)


def ppo(scenario: Problem, steps: int, seed: int) -> Any:
    """Train Stable-Baselines3's PPO by ``PPO_RECIPE``."""
    return _by_recipe(PPO, PPO_RECIPE, scenario, steps, seed)


def masked_ppo(scenario: Problem, steps: int, seed: int) -> Any:
    """Train sb3-contrib's MaskablePPO by ``PPO_RECIPE``."""
    return _by_recipe(MaskablePPO, PPO_RECIPE, scenario, steps, seed)


def dqn(scenario: Problem, steps: int, seed: int) -> Any:
    """Train Stable-Baselines3's DQN by ``DQN_RECIPE``."""
    return _by_recipe(DQN, DQN_RECIPE, scenario, steps, seed)


def _as_it_comes(algorithm: Any, scenario: Problem, steps: int, seed: int) -> Any:
    env = _AgentLanes(scenario, 1) if scenario.agents else AoIVecEnv(scenario, FIRST_LANES)
    model = algorithm("MlpPolicy", env, seed=seed, device="cpu")
    return model.learn(steps * max(1, scenario.agents))


def ppo_1(scenario: Problem, steps: int, seed: int) -> Any:
    """Train PPO with its default settings, as in challenge 1."""
    return _as_it_comes(PPO, scenario, steps, seed)


def dqn_1(scenario: Problem, steps: int, seed: int) -> Any:
    """Train DQN with its default settings, as in challenge 1."""
    return _as_it_comes(DQN, scenario, steps, seed)
