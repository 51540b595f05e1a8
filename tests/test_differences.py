"""Paired differences between policies."""

import json

import numpy as np
import pytest
from gymnasium import spaces
from missions import Rationed

import baselines
from aoi_gym import InputError, Scenario, Source, System, evaluate
from aoi_gym.systems import Age, Count

SURE = Scenario([Source(arrival_probability=1, success_probability=0.5, cost=3)], "slotted")


def always(observations):
    return np.zeros(len(observations), int)


def test_the_difference_of_two_known_costs():
    def when_old(observations):
        return np.where(observations[:, 0] * SURE.time_scale > 1.5, 0, 1)

    # Sending always: age 2, and a charge of 3. From the age 2 on: a cycle of 1 + G slots with
    # G geometric, so the age is E[(1 + G)(2 + G)] / 6 = 7/3, and 2 slots in 3 are charged.
    first, second = (evaluate(policy, SURE, precision=0.01) for policy in (always, when_old))
    cost, (low, high) = first.minus(second)
    assert cost == pytest.approx(first.cost - second.cost) == -second.minus(first).cost
    assert abs(cost - (5 - 13 / 3)) < high - low < 0.1


def test_policies_that_differ_only_after_an_event_that_was_never_met():
    class Alarm(System):
        def state(self):
            return {"age": Age(), "alarm": Count(1)}

        def actions(self):
            return spaces.Discrete(2)

        def step(self, state, action, chance):
            cost = state.age + 4 * action + 1e8 * (state.alarm == 1 and action == 0)
            works, state.alarm = chance.flip(0.5), chance.flip(1e-8)
            state.age = 1 if action == 1 and works else state.age + 1
            return cost, 1

    careless, careful = (
        evaluate(policy, Alarm(), max_steps=1000, precision=0.001)
        for policy in (
            lambda seen: 1 * (seen[:, 0] >= 3),
            lambda seen: 1 * ((seen[:, 0] >= 3) | (seen[:, 1] == 1)),
        )
    )
    # The careless one rests in half of the slots, and so pays 1e8 × 1e-8 / 2 more.
    cost, (low, high) = careless.minus(careful)
    assert cost == 0 and low < 0.5 < high


def test_common_random_numbers_narrow_the_interval():
    def width(seed):
        first = evaluate(baselines.make("max-weight", "slotted"), precision=0.02)
        second = evaluate(baselines.make("whittle", "slotted"), precision=0.02, seed=seed)
        return np.ptp(first.minus(second).ci95)

    assert width(0) < 0.7 * width(1)


def test_scores_that_cannot_be_compared_are_refused():
    usual = evaluate(always, SURE, precision=0.05)
    starved = evaluate(lambda observations: 1 + always(observations), SURE, max_steps=2000)
    others = {
        "may be biased": starved,
        "differ in scenario or horizon": evaluate(always, SURE, precision=0.05, horizon=10),
        "differ in scenario": evaluate(always, Rationed(), precision=0.05),
        "must be a Score": 5.0,
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            usual.minus(other)


def test_compare_gives_differences_from_the_best_or_from_a_named_policy(cli):
    command = "compare", "slotted-pair", "--policy", "random", "--policy", "whittle", "--jobs", 1
    for more, base in ((), "whittle"), (("--against", "round-robin"), "round-robin"):
        report = json.loads(cli(*command, *more, "--json").stdout)
        results = {result["policy"]: result for result in report["results"]}
        assert report["differences_from"] == base and results[base]["difference"] is None
        ours, theirs = (evaluate(baselines.make(name, "slotted-pair")) for name in ("random", base))
        cost, interval = ours.minus(theirs)
        assert results["random"]["difference"] == pytest.approx(cost)
        assert results["random"]["difference_ci95"] == pytest.approx(interval)
        assert f"minus {base} (95%)" in cli(*command, *more).stdout
    assert "no paired differences" in cli(*command, "--max-steps", 12).stdout
    assert "max-weight" in cli(*command, "--against", "max-wieght", status=2).stderr
