"""One learner on one scenario under one seed: a cell that trains before it scores."""

import inspect
import sys
import tempfile
import time
from collections.abc import Iterable
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np

import aoi_gym
from aoi_gym import InputError, evaluate
from aoi_gym._support.importing import find, names_code
from aoi_gym._support.progress import report_progress
from aoi_gym._support.step_budget import OutOfSteps, StepBudget, counting, not_counting
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.errors import unknown
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.budget import plan
from baselines import learning
from baselines.experiments.jobs.cells import Cell
from baselines.experiments.jobs.regulating import regulated

KNOWN = "ours", "ours-with-model", "ppo", "masked-ppo", "dqn"
"""The learners that need no file."""
_OF_CHALLENGE_1 = "ours-1", "ppo-1", "dqn-1"
POINTS = 6
"""The points of a learning curve, counting the final score."""
_ARGUMENTS = "env", "scenario", "steps", "seed", "report"
_FIRST_SEED = 1_000_000
"""A learner's seeds lie far from that of the scores, which it must not meet."""


def find_learner(spec: str) -> Any:
    """Return the function that ``--learner`` names, after checking its arguments and its track."""
    if spec in (*KNOWN, *_OF_CHALLENGE_1):
        return getattr(learning.algorithms, spec.replace("-", "_"))
    if not names_code(spec):
        raise unknown("learner", spec, [*KNOWN, "FILE.py:NAME", "MODULE:NAME"])
    if not callable(learner := find(spec, "learner")):
        raise InputError(f"{spec} is no function; write one, such as learn(env, steps, seed)")
    for name, parameter in inspect.signature(learner).parameters.items():
        if name not in _ARGUMENTS and parameter.default is parameter.empty:
            raise unknown(f"argument of {spec}:", name, _ARGUMENTS)
    if getattr(learner, "track", "steps") not in ("steps", "model"):
        raise unknown(f"track of {spec}:", learner.track, ["steps", "model"])
    return learner


def _masks_matter(scenario: Problem) -> bool:
    """Return whether the masks rule any action out in a short run of random actions."""
    if not scenario.has_masks or scenario.actions.options is None or scenario.agents:
        return False
    env, rng = AoIVectorEnv(16, scenario), np.random.default_rng(0)
    env.reset(seed=0)
    for _ in range(500):
        if not env.action_masks().all():
            return True
        env.step(scenario.actions.sample(rng, env.num_envs))
    return False


def misfit(spec: str, scenario: Problem) -> str:
    """Return what the scenario lacks that a learner of ours needs, or "" if it lacks nothing."""
    actions = scenario.policy_view.actions
    if spec.startswith("dqn") and spec in (*KNOWN, *_OF_CHALLENGE_1):
        return "one choice as its action" if actions.options is None or actions.shape else ""
    lacks_masks = spec == "masked-ppo" and not _masks_matter(scenario)
    return "masks that rule actions out" if lacks_masks else ""


def _model_in(frames: Iterable[FrameType]) -> Any:
    """Return the Stable-Baselines3 model whose method is running in one of the frames, if any."""
    owners = (frame.f_locals.get("self") for frame in frames)
    return next((owner for owner in owners if hasattr(type(owner), "collect_rollouts")), None)


def _callers() -> Iterable[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame:
        yield frame
        frame = frame.f_back


class _LearningCurve:
    """Follows a learner: the last policy that it reported, and rough scores along the way."""

    def __init__(self, cell: "TrainingRun") -> None:
        self.cell, self.policy, self.pause = cell, None, 0.0
        self.curve: list[tuple[int, float]] = []
        self.points = 1

    def report(self, policy: Any) -> None:
        self.policy = policy

    def watch(self, used: int) -> None:
        steps, scenario = self.cell.steps or 1, self.cell.scenario
        report_progress(used / steps)
        if used * POINTS < self.points * steps:
            return
        self.points, began = used * POINTS // steps + 1, time.process_time()
        if (policy := self.policy or _model_in(_callers())) is not None:
            limit = max(1000, round(plan(scenario, None, 1).needed))
            rough = {"precision": 0.02, "lanes": 64, "max_steps": limit, **self.cell.how(1)}
            with not_counting():
                policy = regulated(policy, scenario)
                score = evaluate(policy, scenario, made_for=self.cell.made_for, **rough)
            self.curve += [(used, score.cost)] if score.cost < np.inf else []
        self.pause += time.process_time() - began


@dataclass(frozen=True)
class TrainingRun(Cell):
    """A cell in which ``spec`` names a learner.

    Without ``steps`` it is ours, as ``aoi-gym train`` runs it.
    """

    seed: int = 0
    steps: int | None = None

    @property
    def is_ours(self) -> bool:
        return self.spec in (*KNOWN, *_OF_CHALLENGE_1)

    def how(self, seed: int) -> dict[str, Any]:
        """Return further arguments for ``evaluate``.

        Agents that share a policy sample their actions, or they would all act the same.
        """
        return {"seed": seed, "deterministic": not self.scenario.agents}

    def _learn(self, tracker: _LearningCurve) -> Any:
        scenario, learner = self.made_for or self.scenario, find_learner(self.spec)
        given: dict[str, Any] = {
            "scenario": scenario,
            "steps": self.steps,
            "seed": _FIRST_SEED + self.seed,
            "report": tracker.report,
        }
        wanted = inspect.signature(learner).parameters
        if "env" in wanted and scenario.agents:
            given["env"] = aoi_gym.make_parallel(scenario, centered=True)
        elif "env" in wanted:
            given["env"] = aoi_gym.CenteredReward(aoi_gym.make(scenario))
        if "env" in given:
            given["env"].reset(seed=given["seed"])
        try:
            return learner(**{name: value for name, value in given.items() if name in wanted})
        except OutOfSteps as stop:
            frames = (frame for frame, *_ in inspect.getinnerframes(stop.__traceback__, 0))  # type: ignore[arg-type]
            if (policy := tracker.policy or _model_in(frames)) is None:
                raise InputError(
                    f"it asked for more than its {self.steps:,} steps; stop in time, or hand over "
                    "each policy with report(policy)"
                ) from None
            return policy

    def _score(self) -> dict[str, Any]:
        if self.steps is None:
            with tempfile.TemporaryDirectory() as folder:
                agent = learning.train(
                    self.made_for or self.scenario,
                    folder,
                    seed=self.seed,
                    progress=lambda _, share: report_progress(share),
                )
            return self.scored(agent)
        tracker = _LearningCurve(self)
        budget = StepBudget(self.steps, tracker.watch)
        learner = find_learner(self.spec)  # its imports are not a part of its time
        began = time.process_time()
        np.random.seed(self.seed)  # noqa: NPY002
        with counting(budget):
            policy = self._learn(tracker)
        seconds = time.process_time() - began - tracker.pause
        uses = _uses_of_model(learner, budget)
        if not (budget.used or uses):
            raise InputError(
                "it took no step that could be counted; make its environments in this process"
            )
        policy = regulated(tracker.policy if policy is None else policy, self.scenario)
        result = self.scored(policy, is_cost_needed=False, **self.how(self.settings["seed"]))
        cost = result["score"]["cost"]
        training = {
            "steps": budget.used,
            "steps_aside": budget.set_aside,
            "model_uses": uses,
            "seconds": seconds,
            "curve": tracker.curve + ([] if cost is None else [(budget.used, cost)]),
        }
        return result | {"training": training}


def _uses_of_model(learner: Any, budget: StepBudget) -> list[str]:
    """List why a run is on the model's track. A learner can learn from scores, so their steps count too."""
    uses = list(budget.model_uses)
    if not uses and budget.used + budget.set_aside > budget.steps:
        uses.append("evaluate or CostCallback, for steps past its budget")
    is_declared = getattr(learner, "track", "") == "model"
    return uses or (["the model, as it declares"] if is_declared else [])
