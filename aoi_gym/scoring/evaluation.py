"""Running a policy until its cost is known well enough."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym.engine.simulator import MAX_HORIZON
from aoi_gym.engine.state import ACTIVITY, DONE, FREE, REMAINING
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.errors import InputError, check_integer, check_number
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.marking import MarkingLike
from aoi_gym.scoring.budget import PACKETS_PER_STEP, plan
from aoi_gym.scoring.driver import Driver
from aoi_gym.scoring.ledger import FIRST_WINDOW, Ledger, Window
from aoi_gym.scoring.score import Score
from aoi_gym.scoring.setting import Setting, setting_of
from aoi_gym.scoring.start import long_run_openings
from aoi_gym.scoring.verdict import Judge

PATIENCE = FIRST_WINDOW + 4
"""The mark, at 16 warm-ups, from which a run may be given up or begun again with new lanes."""
FEWEST_STEPS, HOPELESS_STEPS = 256, 3000
"""However fast its time passes, a policy is watched for so many steps before it is believed, and
before its ages are said to grow for ever. It may have a long period of its own."""


def evaluate(
    policy: Any,
    scenario: ScenarioLike | None = None,
    *,
    seed: int = 0,
    precision: float = 0.005,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    lanes: int | None = None,
    marking: MarkingLike = None,
    max_wait: float | None = None,
    wrappers: Any = None,
    deadline: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Score:
    """Estimate a policy's long-run weighted sum cost.

    Args:
        policy: anything with Stable-Baselines3's ``predict``; a function from an observation
            (one, or a batch) to its action, which keeps no memory between calls; or a torch
            module that gives a logit or a Q-value for each action.
        scenario: by default the policy's own, or that of its environment, or else ``paper``.
        seed: policies scored under one seed meet the same arrivals.
        precision: stop once half of the 95% interval is within this share of the cost.
        max_steps: the budget of steps in each lane: by default 200,000, and more for a
            slow system. A score that it cuts short is marked as not converged.
        max_seconds: also stop after so long. It never changes a score that converges.
        lanes: how many copies of the system run side by side: 509, or fewer for a heavy system.
        marking: the environment's; by default the policy's, or that of its environment.
        max_wait: likewise.
        wrappers: what stood between the environment and the policy in training: the wrapped
            environment itself, a function that wraps a single environment, a ``VecNormalize``
            or its file, or a list of these, innermost first. By default, the model's own.
        deadline: also measure the share of time that each source's age is above this.
        progress: called now and then with the estimated share of the work done.
    """
    seed, precision = check_integer("seed", seed, 0), check_number("precision", precision, 1e-5, 1)
    seconds = math.inf if max_seconds is None else check_number("max_seconds", max_seconds, 0)
    setting = setting_of(policy, scenario, marking, max_wait, wrappers)
    budget = plan(setting.scenario, lanes, max_steps)
    deadline = None if deadline is None else check_number("deadline", deadline, 0)
    judge = Judge(setting.scenario, budget, precision, getattr(policy, "cost_error", 0.0), deadline)
    evaluation = _Evaluation(policy, setting, judge, seed, seconds, progress)
    return evaluation.driver.drive(evaluation.run)


class _Evaluation:
    """One policy's runs. Each is one endless episode in every lane."""

    def __init__(
        self,
        policy: Any,
        setting: Setting,
        judge: Judge,
        seed: int,
        seconds: float,
        progress: Callable[[float], object] | None,
    ) -> None:
        self.scenario = scenario = setting.scenario
        self.judge, self.budget, self.precision = judge, judge.budget, judge.precision
        self.seed, self.progress = seed, progress
        self.seconds, self.began = seconds, time.monotonic()
        self.env = AoIVectorEnv(
            self.budget.lanes,
            scenario,
            horizon=float(f"{MAX_HORIZON * scenario.time_scale / 10:.0e}"),
            marking=setting.marking,
            max_wait=setting.max_wait,
        )
        self.driver = Driver(policy, self.env, setting.wrappers, seed)

    def _sits_through(self) -> bool:
        """Whether the policy lets a very long service hold the channel, if that could matter.

        A run may never meet one, so this makes the services under way endless, and watches.
        """
        scenario, budget, lanes = self.scenario, self.budget, self.env.simulator.state.lanes
        if not scenario.rules.preempts:
            return scenario.rules.uninterrupted
        total_time = 3 * budget.warm_up * budget.lanes
        harm = self.judge.hazards.of_stalls(budget.warm_up, total_time, 1 / scenario.cycle)
        if harm.unseen < self.precision * scenario.cycle.min() / 4:
            return True
        self.driver.reset(self.seed + 1)
        endless, stuck = 10 * self.env.horizon, np.zeros(lanes.shape[1], bool)
        for step in range(300):
            self.driver.step()
            if step == 30:
                stuck = (lanes[ACTIVITY] != FREE) & (lanes[DONE] == 0)
                lanes[REMAINING, stuck] = endless
        holds = (lanes[ACTIVITY] != FREE) & (lanes[REMAINING] > endless / 2)
        return bool(holds.any() or not stuck.any())

    def _begin(self, number: int) -> Ledger:
        simulator, budget = self.env.simulator, self.budget
        if self.scenario.sources[0].arrivals:  # otherwise they have no memory, or do not arrive
            seed = [self.seed, 5, number]
            simulator.open_with(
                long_run_openings(self.scenario, budget.lanes, budget.warm_up, seed)
            )
        ledger = Ledger(simulator, budget.warm_up, [self.seed, 1, number], self.judge.deadline)
        self.driver.reset(None if number else self.seed)
        return ledger

    def _share_spent(self, step: int, simulated: float) -> float:
        """Of the budget of steps, or that of packets if more."""
        packets = simulated * self.scenario.event_rate
        return max(step, packets / PACKETS_PER_STEP) / self.budget.steps

    def run(self) -> Score:
        """Lengthen a run until its score converges.

        Where each lane keeps a cost of its own, as nearly periodic sources keep their phases,
        length does not help. Then further runs of the same length add their lanes to it.
        """
        self.judge.sits_through = self._sits_through()
        count, clocks = len(self.scenario), self.env.simulator.clocks
        ledger, runs, due, earlier_time = self._begin(0), 1, FIRST_WINDOW, 0.0
        earlier: Window | None = None
        named, goal = np.zeros(count), 1.4 * ledger.times[due]
        score, late = None, False

        for step in range(1, self.budget.steps + 1):
            self.driver.step()
            named += self.env.simulator.times_named()
            if step % 8:
                continue
            simulated = earlier_time + clocks.sum()
            spent, elapsed = self._share_spent(step, simulated), time.monotonic() - self.began
            late = elapsed > self.seconds and ledger.last_mark() > 0
            if spent >= 1 or late:
                break
            if self.progress:
                done = simulated / clocks.size / goal
                self.progress(min(1.0, max(done, spent, elapsed / max(self.seconds, 1e-9))))
            while ledger.last_mark() >= due:  # every mark in turn, however fast they are passed
                window = (
                    ledger.window(due) if earlier is None else earlier.beside(ledger.window(due))
                )
                score, growing, needs_lanes = self.judge(window, named / simulated)
                if score.converged and step >= FEWEST_STEPS:
                    return score
                if growing and due >= PATIENCE and step >= HOPELESS_STEPS:
                    return score
                shortfall = (score.ci95[1] - score.cost) / self.judge.tolerance(score.cost)
                goal = simulated / clocks.size * max(1.4, shortfall**2)
                if needs_lanes and due >= PATIENCE and step >= FEWEST_STEPS:
                    earlier, earlier_time = window, simulated
                    ledger, runs = self._begin(runs), runs + 1
                else:
                    earlier, due = None, due + 1

        if score is None or (earlier is None and ledger.last_mark() >= due):
            if ledger.last_mark() < 1:
                raise InputError(
                    f"almost no time passed in {step} steps; raise max_steps or max_wait"
                )
            rates = named / (earlier_time + clocks.sum())
            score = self.judge(ledger.window(ledger.last_mark()), rates).score
        return score.out_of_time() if late else score
