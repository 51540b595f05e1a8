"""Pilot runs for the tuners: short simulations that rank candidates under common random numbers.

They are far quicker than ``evaluate`` and give no interval, so their costs are never reported.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._support.time_limit import check_time
from aoi_gym.envs.vector import AoIVectorEnv
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.scoring.estimators.intervals import half_width
from aoi_gym.scoring.kinds import estimator_for

STRETCHES = 36
"""One compiled policy runs in so many stretches, within each of which all steps have the same weight.

Many candidates side by side gain no time from that, and periodic ones need the smooth taper."""


def _weight(step: int, steps: int) -> float:
    """Return a step's weight: 0 for the first sixth, then a taper, so that no part of a period dominates."""
    return max(0.0, min(step - steps / 6, steps / 6, steps - step))


class PilotScore(NamedTuple):
    """What a pilot run found."""

    costs: np.ndarray  # each candidate's per unit time or, in a mission, its mean total
    breaks_limit: bool  # whether the candidates together clearly do


def run_pilot(
    policy: Any,
    scenario: Problem,
    seeds: Sequence[int],
    candidates: int,
    steps: int,
    *,
    horizon: float | None = None,
    far_starts: bool = False,
) -> PilotScore:
    """Run some candidates side by side, and return their costs.

    Args:
        policy: acts as candidate k in the k-th block of lanes. A block has a lane for each seed.
        steps: how many each lane takes at most. A mission always runs one episode to its end.
        horizon: if given, the cost is that of a whole episode so long, and is infinite for a
            candidate that does not finish. If not, it is that of the later steps.
        far_starts: give some lanes overdispersed starts, as a score would, to expose a policy that hangs.
    """
    if scenario.is_mission:
        length = scenario.episode_length
        steps, far_starts = min(length.most_steps, round(length.pilot_steps)), False
    is_episode = bool(horizon or scenario.is_mission)
    env = AoIVectorEnv(
        candidates * len(seeds),
        scenario,
        horizon=horizon or scenario.round_up(1e9 * scenario.pace),
        marking=getattr(policy, "marking", None),
        max_wait=getattr(policy, "max_wait", None),
        random_start=horizon is not None,
    )
    driver, running = Driver(policy, env, (), seeds[0]), np.ones(env.num_envs, bool)

    def run() -> PilotScore:
        driver.reset([*seeds] * candidates)
        if far_starts:
            estimator_for(scenario).scatter(driver, np.random.default_rng(seeds[0]))
        cost, time = np.zeros((2, env.num_envs))
        tallies, amounts = scenario.tallies, np.zeros((env.num_envs, scenario.tallies.size))
        stride = max(1, steps // STRETCHES) if driver.compiled and candidates == 1 else 1
        for step in range(0, steps, stride):
            check_time()
            ended = driver.advance(stride)
            rewards, durations = (
                part[:: max(1, len(part) // cost.size)] for part in driver.lanes.outcome
            )
            weights = running if is_episode else _weight(step + stride // 2, steps)
            cost, time = cost - weights * rewards, time + weights * durations
            if tallies.limits:
                amounts += (weights * tallies.in_rows(driver.lanes.info, env.num_envs).T).T
            running[ended] = False
            if not running.any():
                break
        if is_episode:
            cost[running] = np.inf
        if scenario.is_mission:
            time[:] = 1
        excess = tallies.excess(amounts, time)
        doubts = 2 * half_width(excess) if len(excess) > 1 else 0
        is_broken = excess.mean(axis=0) > doubts + 1e-3 * np.abs(tallies.values) * time.mean()
        cost, time = (total.reshape(candidates, -1).sum(axis=1) for total in (cost, time))
        return PilotScore(cost / time.clip(1e-300), bool(is_broken.any()))

    return driver.drive(run)
