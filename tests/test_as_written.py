"""A policy is changed only if it clearly breaks a limit, and then every report says so."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_cost
from limited import Frugal

import aoi_gym
import baselines
from aoi_gym import Mission, SharedChannel, evaluate
from aoi_gym.scoring.ranking import counted_cost, rank
from aoi_gym.systems import Age, Count, Rule, Tally
from baselines.experiments.benchmark.standings import best_of_baselines
from baselines.experiments.bound_reports import optimum_bounds
from baselines.experiments.formats import above_optimum
from baselines.experiments.jobs.regulating import regulated
from baselines.policies.base import Policy


@dataclass
class Ruled(Frugal):
    """With the threshold 5, it sends in a third of the slots and costs 11/3."""

    def rules(self):
        return {
            "fifth": lambda seen: 1 * (seen.age >= 5),
            "always": lambda seen: 1 * (seen.age > 0),
            "tuned": Rule(lambda seen, least: 1 * (seen.age >= least), least=(1, 5, 6, 9)),
        }

    def priorities(self):
        return {"always": lambda seen: seen.age}


@dataclass
class Approach(Mission):
    """The first slots matter most, so the whole budget is best spent at once."""

    def state(self):
        return {"age": Age(), "clock": Count(10), "sent": Tally(at_most=3)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = state.age * (10 if state.clock <= 3 else 0)
        state.sent += action
        state.clock += 1
        state.age = 1 if action == 1 else state.age + 1
        return cost, 1

    def is_over(self, state):
        return state.clock == 10

    def rules(self):
        return {
            "early": lambda seen: 1 * (seen.clock < 3),
            "always": lambda seen: 1 + 0 * seen.clock,
        }


def test_a_rule_that_just_keeps_its_budget_is_scored_and_tuned_as_written():
    for name in ("fifth", "tuned"):
        score = evaluate(baselines.make(name, Ruled(budget=1 / 3)))
        assert_cost(score, 11 / 3)
        assert score.replaced_share is None and score.feasible and not score.note


def test_such_a_rule_is_not_changed_in_a_loop_of_ones_own():
    policy, env, actions = baselines.make("early", Approach()), aoi_gym.make(Approach()), []
    observation, _ = env.reset(seed=0)
    for _ in range(10):
        actions.append(int(policy.predict(observation)[0]))
        observation, *_, info = env.step(actions[-1])
    assert actions == [1] * 3 + [0] * 7 and info["weighted_sum_cost"] == 40 == evaluate(policy).cost


@pytest.mark.parametrize(
    ("system", "share", "as_written"),
    [(Ruled(), 0.7, 2), (Approach(), 0.7, 40), (SharedChannel([Ruled(1.0, 0.1)] * 2), None, 1.5)],
    ids=["long run", "mission", "channel"],
)
def test_a_rule_that_breaks_it_is_held_and_says_so(system, share, as_written):
    policy = baselines.make("always", system)
    held, free = (evaluate(policy, precision=0.01, enforce_limits=each) for each in (True, False))
    assert (
        held.feasible and f"replaced {100 * held.replaced_share:.3g}% of its actions" in held.note
    )
    assert (
        held.replaced_share == pytest.approx(share, abs=0.01)
        if share
        else held.replaced_share >= 0.79
    )
    assert_cost(free, as_written)
    assert not free.feasible and free.replaced_share is None


def test_a_rule_whose_budget_is_kept_only_through_rare_outages_is_not_held():
    @dataclass
    class Interrupted(Ruled):
        def step(self, state, action, chance):
            state.sent += action
            state.age = 1 if action == 1 else state.age + 1
            return 1.0, 10**9 if chance.flip(1e-8) else 1  # so it sends in one slot of 11

    score = evaluate(baselines.make("always", Interrupted()), max_steps=400)
    assert score.replaced_share is None and score.unclear_limits and not score.converged


def test_a_rule_is_judged_by_the_limits_of_the_system_that_it_is_scored_on():
    score = evaluate(baselines.make("always", Ruled()), Ruled(budget=1.0))
    assert score.replaced_share is None and score.tallies["sent"] == pytest.approx(1)
    for budget in (0.1, 0.6):
        score = evaluate(baselines.make("always", Ruled()), Ruled(budget=budget), precision=0.02)
        assert score.feasible and score.replaced_share == pytest.approx(1 - budget, abs=0.01)


def test_reports_give_the_share_of_replaced_actions(cli, tmp_path):
    command = (
        "compare",
        "test_as_written:Approach",
        "--policy",
        "early",
        "--policy",
        "always",
        "--jobs",
        1,
    )
    early, always = json.loads(cli(*command, "--json").stdout)["results"]
    assert early["replaced_share"] is None and always["replaced_share"] == pytest.approx(0.7)
    assert "always (70.0% of actions replaced)" in cli(*command).stdout
    assert "always (breaks a limit)" in cli(*command, "--no-enforce-limits").stdout
    baselines.sweep(Ruled(), {"budget": [0.5, 1]}, ["always"], "out", jobs=1, precision=0.02)
    held, free = csv.DictReader(Path("out/sweep.csv").read_text().splitlines())
    assert (
        float(held["replaced_share"]) == pytest.approx(0.5, abs=0.01) and not free["replaced_share"]
    )
    assert Path("out/sweep.tex").read_text().count(r"\%]") == 1


def test_the_challenge_holds_our_learners_policies_as_it_holds_any_other():
    class Ours(Policy):
        keeps_limits, ceiling = True, 100.0  # neither may earn it a favour

        def act(self, seen):
            return 1 * (seen.clock < self.packets)

    scenario = aoi_gym.load_scenario(Approach())
    for Ours.packets, cost in ((3, 40), (10, None)):
        policies = Ours(scenario), lambda seen: 1 * (seen[..., 1] < Ours.packets)
        ours, theirs = (evaluate(regulated(policy, scenario), scenario) for policy in policies)
        assert (ours.cost, ours.replaced_share) == (theirs.cost, theirs.replaced_share)
        assert (ours.cost == cost) if cost else ours.replaced_share > 0


def row(policy, cost, error, status="converged", **more):
    known = {"policy": policy, "cost": cost, "ci95": (cost - error, cost + error), "status": status}
    ratios = {"ratio": cost / 0.9, "ratio_ci95": np.divide(known["ci95"], 0.9)}
    return known | ratios | {"converged": status == "converged", "baseline": True} | more


def test_an_imprecise_score_counts_by_its_interval_and_a_biased_one_does_not():
    rows = [
        row("cheat", 0.1, 0.0, feasible=False),
        row("drifting", 0.92, 0.01, "drifting"),
        row("borderline", 0.95, 0.01, "imprecise", unclear_limits=["sent at most 1"]),
        row("vague", 1.0, 4.0, "imprecise"),
        steady := row("steady", 2.0, 0.0),
        noisy := row("noisy", 1.0, 0.02, "imprecise"),
    ]
    order = [each["policy"] for each in sorted(rows, key=rank)]
    assert order == ["noisy", "steady", "vague", "drifting", "borderline", "cheat"]
    found = optimum_bounds({"lower_bound": 0.9}, rows)
    assert found == {"optimum_between": (0.9, 1.02), "best_policy": "noisy"}
    assert (above_optimum(steady), above_optimum(noisy)) == ("96 to 122%", "0.0 to 13.3%")
    best = best_of_baselines(rows)
    assert (best["best_baseline"], best["best_baseline_cost"]) == ("noisy", counted_cost(noisy))
