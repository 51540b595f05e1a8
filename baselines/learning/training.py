"""Training the shared-weight network on one scenario with PPO."""

import math
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger

from aoi_gym import InputError, Scenario, evaluate, load_scenario
from aoi_gym.errors import check_integer
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.files import to_table
from aoi_gym.scoring import budget
from aoi_gym.scoring.intervals import paired_difference
from baselines.learning import checkpoint
from baselines.learning.actor_critic import SharedPolicy
from baselines.learning.agent import (
    CHECKPOINT,
    WEIGHTS,
    Agent,
    Learned,
    load_agent,
    read_arrays,
    read_record,
    write_arrays,
    write_record,
)
from baselines.learning.callback import CostCallback
from baselines.learning.discounting import DurationBuffer, DurationCallback
from baselines.learning.vec_env import AoIVecEnv

SETTINGS: dict[str, Any] = {
    "lanes": 256,
    "n_steps": 64,
    "batch_size": 2048,
    "n_epochs": 3,
    "learning_rate": 3e-3,  # falls to 0
    "gamma": 0.85,  # per time scale
    "gae_lambda": 0.3,  # likewise
    "width": 32,
}
FINE_TUNING = {"learning_rate": 8e-3}
"""The settings that differ in fine-tuning, which is a run that starts from an agent."""
FINE_TUNING_SHARE = 0.28
"""Fine-tuning's share of the default steps, chosen to take under a third of the default time."""
EVALUATIONS = 6
CHECKPOINT_SECONDS = 3
START = "start.npz"
"""The weights that a run began from, if it began from an agent."""


def default_steps(scenario: Scenario) -> int:
    """About the same computation for any number of sources."""
    return round(1.8e7 / max(len(scenario) + 2, 6)) // (4 if scenario.rules.at_will else 1)


def make_model(scenario: Scenario, seed: int, settings: dict[str, Any]) -> PPO:
    settings = dict(settings)
    horizon = scenario.round_up(1000 * float(scenario.cycle.max()))
    rate = settings.pop("learning_rate")
    model = PPO(
        SharedPolicy,
        AoIVecEnv(scenario, settings.pop("lanes"), horizon=horizon),
        learning_rate=lambda remaining: rate * max(remaining, 0),
        policy_kwargs={"scenario": scenario, "width": settings.pop("width")},
        rollout_buffer_class=DurationBuffer,
        rollout_buffer_kwargs={"time_unit": scenario.time_scale},
        seed=seed,
        device="cpu",
        **settings,
    )
    model.set_logger(Logger(None, []))
    return model


class _Keeper(CostCallback):
    """Keeps the best agent and the latest checkpoint in a folder, and reports progress."""

    def __init__(self, scenario: Scenario, steps: int, folder: Path, progress: Callable) -> None:
        usual = budget.plan(scenario, None, None)  # scores here get less than a published one
        limits: dict = {
            "lanes": min(251, 2 * usual.lanes),
            "max_steps": max(20_000, round(2 * usual.needed)),
        }
        super().__init__(
            scenario, max(steps // EVALUATIONS, default_steps(scenario) // 15), **limits
        )
        self.steps, self.folder, self.progress = steps, folder, progress
        self.saved = -math.inf

    def candidate(self) -> Agent:
        return self.model.policy.agent()  # type: ignore[operator]

    def keep(self) -> None:
        write_arrays(self.folder / WEIGHTS, self.candidate().weights)

    def _on_rollout_start(self) -> None:
        super()._on_rollout_start()
        if time.monotonic() > self.saved + CHECKPOINT_SECONDS:
            self._save()
        best = f", best cost {self.best_cost:.4g}" if self.history else ""
        steps = self.model.num_timesteps
        self.progress(f"{steps:,} steps{best}", steps / self.steps)

    def _on_training_end(self) -> None:
        super()._on_training_end()
        self._save()

    def _save(self) -> None:
        checkpoint.save(self.folder, self.model, self.history)
        self.saved = time.monotonic()


def _plan(
    scenario: Scenario,
    folder: Path,
    steps: int | None,
    seed: int | None,
    resume: bool,
    start: Agent | None,
) -> dict:
    """The run's steps, seed and settings: new, or those of the run that is resumed."""
    lanes = max(8, SETTINGS["lanes"] // math.ceil(len(scenario) / 16))  # bounds the memory
    settings = SETTINGS | {"lanes": lanes, "batch_size": 8 * lanes}
    plan = {"steps": default_steps(scenario), "seed": 0, "settings": settings}
    if start:
        width = start.weights["encode_bias"].size
        plan |= {
            "steps": round(FINE_TUNING_SHARE * default_steps(scenario)),
            "settings": settings | FINE_TUNING | {"width": width},
        }
    is_used = folder.is_file() or (folder.exists() and any(folder.iterdir()))
    if resume and is_used:
        record = read_record(folder)
        if (
            not record.keys() >= {"scenario", *plan}
            or load_scenario(record["scenario"]) != scenario
        ):
            raise InputError(f"{folder} holds a run on another scenario; resume it with that one")
        if seed not in (None, record["seed"]):
            raise InputError(f"{folder} holds a run with seed {record['seed']}; leave out --seed")
        plan = {key: record[key] for key in plan}
    elif is_used:
        raise InputError(f"{folder} is not empty; choose another --out, or go on with --resume")
    if steps is not None:
        plan["steps"] = check_integer("steps", steps, 1)
    if seed is not None:
        plan["seed"] = check_integer("seed", seed, 0, 2**32 - 1)
    return plan


def _keep_start_unless_beaten(folder: Path, settings: dict[str, Any]) -> None:
    """The best of several noisy scores may be luck, so it must win again on fresh arrivals."""
    trained = load_agent(folder)
    start = Agent(trained.scenario, read_arrays(folder / START))
    settings = settings | {"seed": 2**32 + 1}
    new, old = (evaluate(agent, **settings) for agent in (trained, start))
    difference, error = paired_difference((new.lane_costs, 0), (old.lane_costs, 0))
    if new.converged < old.converged or (
        new.converged == old.converged and difference + error / 2 >= 0
    ):
        write_arrays(folder / WEIGHTS, start.weights)


def train(
    scenario: ScenarioLike,
    out: str | os.PathLike[str],
    *,
    steps: int | None = None,
    seed: int | None = None,
    resume: bool = False,
    start_from: str | os.PathLike[str] | None = None,
    progress: Callable[[str, float], object] = lambda label, share: None,
) -> Agent:
    """Train an agent, keep the best agent in the folder ``out``, and return it.

    ``steps`` is the total, rounded up to whole rollouts; with ``resume`` it may extend a run.
    ``start_from`` is an agent's folder, or "learned". The result is then never worse than that agent.
    """
    scenario, folder = load_scenario(scenario), Path(out).expanduser()
    start = None
    if start_from is not None:
        start = load_agent(Learned.folder if start_from == "learned" else start_from, scenario)
    plan = _plan(scenario, folder, steps, seed, resume, start)
    model = make_model(scenario, plan["seed"], plan["settings"])
    keeper = _Keeper(scenario, plan["steps"], folder, progress)
    if (folder / CHECKPOINT).exists():
        keeper.history = checkpoint.restore(folder, model)
    elif start:
        model.policy.start_from(start)  # type: ignore[operator]
    elif scenario.is_network:  # with no output of its own, the network is whittle
        start = model.policy.agent()  # type: ignore[operator]
        for name in ("source", "channel"):
            start.weights[name][:] = 0
    # Arrivals of its own: not those that scores use, nor, when resumed, those it began with.
    model.set_random_seed(
        int(np.random.SeedSequence([plan["seed"], model.num_timesteps, 4]).generate_state(1)[0])
    )
    write_record(folder, scenario.model, scenario.is_network, **plan, scenario=to_table(scenario))
    if start and not keeper.history:
        for name in (START, WEIGHTS):
            write_arrays(folder / name, start.weights)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the network is too small to gain from more
    try:
        remaining = max(0, plan["steps"] - model.num_timesteps)
        if remaining or not keeper.history or keeper.history[-1][0] < model.num_timesteps:
            model.learn(remaining, [DurationCallback(), keeper], None, reset_num_timesteps=False)  # type: ignore[arg-type]
    finally:
        torch.set_num_threads(threads)
    if (folder / START).exists():
        _keep_start_unless_beaten(folder, keeper.settings)
    return load_agent(folder)
