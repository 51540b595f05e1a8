"""Running a policy until its cost is known well enough."""

from collections.abc import Callable
from typing import Any

from aoi_gym.engine.simulator import MAX_HORIZON
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.errors import InputError, check_integer, check_number
from aoi_gym.scenario import ScenarioLike, load_scenario
from aoi_gym.scenario.marking import MarkingLike
from aoi_gym.scoring.budget import PACKETS_PER_STEP, plan
from aoi_gym.scoring.driver import driver
from aoi_gym.scoring.ledger import EARLY, WINDOW, Ledger
from aoi_gym.scoring.score import Score

PATIENCE = EARLY + WINDOW + 4
"""The mark from which a growing age ends the run: 16 warm-ups."""


def evaluate(
    policy: Any,
    scenario: ScenarioLike | None = None,
    *,
    seed: int = 0,
    precision: float = 0.005,
    max_steps: int | None = None,
    lanes: int | None = None,
    marking: MarkingLike = None,
    max_wait: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Score:
    """Estimate a policy's long-run weighted sum cost.

    Args:
        policy: anything with Stable-Baselines3's ``predict``, or a function from an observation
            (one, or a batch) to its action. A function must keep no memory between calls.
        scenario: by default the policy's own, or else ``paper``.
        seed: policies scored under one seed meet the same arrivals.
        precision: stop once half of the 95% interval is within this share of the cost.
        max_steps: the budget of steps in each lane: by default 200,000, and up to 2,000,000 for
            a slow system. A score that it cuts short is marked as not converged.
        lanes: how many run side by side: by default 509, or fewer for a heavy system.
        marking: the environment's, by default the policy's attribute of that name.
        max_wait: likewise.
        progress: called now and then with the estimated share of the work done.
    """
    if scenario is None:
        scenario = getattr(policy, "scenario", "paper")
    scenario = load_scenario(scenario)
    seed, precision = check_integer("seed", seed, 0), check_number("precision", precision, 1e-5, 1)
    lanes, budget, warm_up, _ = plan(scenario, lanes, max_steps)
    env = AoIVectorEnv(
        lanes,
        scenario,
        horizon=float(f"{MAX_HORIZON * scenario.time_scale / 10:.0e}"),  # one endless episode
        marking=getattr(policy, "marking", None) if marking is None else marking,
        max_wait=getattr(policy, "max_wait", None) if max_wait is None else max_wait,
        random_start=True,
    )
    act = driver(policy, env, seed)
    ledger = Ledger(env.simulator, warm_up, seed, getattr(policy, "cost_error", 0.0))
    clocks = env.simulator.clocks
    observations, _ = env.reset(seed=seed)
    due = EARLY + WINDOW
    goal = 1.25 * ledger.times[due]
    for step in range(budget):
        observations = env.step(act(observations))[0]
        if step % 8:
            continue
        if progress:
            progress(min(1.0, max(clocks.min() / goal, step / budget)))
        if clocks.sum() * scenario.event_rate > PACKETS_PER_STEP * budget:
            break
        while ledger.last_mark() >= due:  # every mark in turn, however fast the lanes pass them
            score = ledger.score(due, precision)
            hopeless = due >= PATIENCE and ledger.growing_source(due) is not None
            if hopeless or score.converged:
                return score
            shortfall = (score.ci95[1] / score.cost - 1) / precision
            goal = ledger.times[due] * max(1.5, shortfall**2)
            due += 1
    if ledger.last_mark() < 0:
        raise InputError(f"almost no time passed in {budget} steps; raise max_steps or max_wait")
    return ledger.score(ledger.last_mark(), precision)
