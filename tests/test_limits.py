"""Solving, comparing and training under limits."""

import csv
import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_cost
from limited import Frugal, Pair

import aoi_gym
import baselines
from aoi_gym import InputError, Scenario, SharedChannel, Source, evaluate, load_scenario, oracle
from aoi_gym.scenario import Battery, Exponential
from aoi_gym.scenario.presets import gateway
from baselines.learning import load_agent, train
from baselines.learning.run.checkpoint import Evaluation
from baselines.learning.run.loop import best_evaluation

FRUGAL_SLOTS = Scenario(
    [Source(arrival_probability=1, success_probability=0.5, max_rate=0.3)], "slotted"
)
WAITING = Scenario([Source(service=Exponential(1), max_rate=0.5)], "update-or-wait")


def limited(preset, rate):
    scenario = load_scenario(preset)
    return replace(
        scenario, sources=tuple(replace(each, max_rate=rate) for each in scenario.sources)
    )


@pytest.mark.parametrize(
    ("system", "least"),
    [
        (Frugal(0.5, 0.4), 3.2),
        (Frugal(0.5, 0.3), 4.0),
        (FRUGAL_SLOTS, 4.0),
        (Pair((None, None)), 5.37760),
        (Pair(), 5.85228),
        # It is best to give up for a quarter of the time, or else to send every 5 or 6 slots.
        (Frugal(1.0, 0.125, most=6), 4.125),
    ],
)
def test_the_optimum_from_the_solver_and_from_a_run(system, least):
    assert oracle.causal_optimum(system).cost == pytest.approx(least, rel=3e-6)
    score = evaluate(baselines.make("optimal", system))
    assert_cost(score, least)
    assert score.feasible


def test_update_or_wait_under_a_rate():
    assert aoi_gym.lower_bound(WAITING) == pytest.approx(2.07301, abs=1e-5)
    score = evaluate(baselines.make("optimal-wait", WAITING))
    assert_cost(score, 2.07301)
    assert score.feasible and score.tallies["transmissions"] == pytest.approx((0.5,), rel=0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda rate: Frugal(budget=rate),
        lambda rate: limited(WAITING, rate),
        lambda rate: limited("paper", rate / 10),
        lambda rate: SharedChannel([Frugal(budget=rate / 7)] * 8),
    ],
)
def test_a_price_is_the_slope_of_the_least_cost(make):
    def least(rate):
        found = oracle.lower_bounds(make(rate), effort=0.01)
        return found.get("optimum") or found.get("paper") or max(found.values())

    limits = [load_scenario(make(rate)).tallies.values[0] for rate in (0.3, 0.3001)]
    slope = (least(0.3) - least(0.3001)) / (limits[1] - limits[0])
    assert sum(oracle.limit_prices(make(0.3)).values()) == pytest.approx(slope, rel=0.02)


def test_a_limit_on_a_tally_that_grows_with_the_age():
    """The least energy for a mean age of 4 is the budget whose least age is 4."""

    @dataclass
    class Thrifty(Frugal):
        def step(self, state, action, chance):
            state.sent += state.age
            state.age = 1 if action == 1 and chance.flip(self.success) else state.age + 1
            return action, 1

    assert oracle.causal_optimum(Thrifty(budget=4.0)).cost == pytest.approx(0.3, rel=1e-5)
    with pytest.raises(InputError, match=r"no policy can keep the limit sent at most 1\.9"):
        aoi_gym.lower_bound(Thrifty(budget=1.9))


@pytest.mark.slow
@pytest.mark.parametrize(("budget", "bound"), [(1, 214.314), (0.5, 393.724)])
def test_whittle_keeps_the_gateways_limits_near_the_bound(budget, bound):
    system = gateway(budget=budget)
    assert aoi_gym.lower_bound(system) == pytest.approx(bound, rel=1e-5)
    score = evaluate(baselines.make("whittle", system), precision=0.01, lanes=31)
    assert score.converged and score.feasible and score.ratio < 1.02


def test_whittle_keeps_budgets_and_promises_on_a_shared_channel():
    @dataclass
    class Promised(Frugal):
        def state(self):
            return super().state() | {"got": aoi_gym.systems.Tally(at_least=0.2)}

        def step(self, state, action, chance):
            cost, works = self.weight * state.age, action == 1 and chance.flip(self.success)
            state.sent, state.got, state.age = action, works, 1 if works else state.age + 1
            return cost, 1

    system = SharedChannel(
        [Promised(0.8, None, 0.1), *[Frugal(0.7, 0.04, 5.0), Frugal(0.6, None)] * 4]
    )
    score = evaluate(baselines.make("whittle", system), precision=0.01)
    assert score.converged and score.feasible and score.ratio < 1.05
    with pytest.raises(
        InputError, match=r"no policy can keep .* channels, got\[\d\] at least 0\.2"
    ):
        aoi_gym.lower_bound(SharedChannel([Promised(0.8, None)] * 9))


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        limited("paper", 0.08),
        limited("preemptive", 0.08),
        limited("slotted", 0.1),
        WAITING,
        limited("field", 0.1),
        Pair(),
        "edge",
    ],
    ids=lambda system: load_scenario(system).model,
)
def test_every_baseline_keeps_the_limits(system):
    for name in set(baselines.names(system)) - {"index"}:
        score = evaluate(baselines.make(name, system), lanes=31, precision=0.03, max_steps=4000)
        tallies = score.scenario.tallies
        excess = tallies.excess(tallies.in_rows(score.tallies, 1))
        assert score.feasible and np.all(excess < 0.05 * tallies.values), name


def test_debts_are_kept_for_a_caller_that_passes_no_state():
    policy = baselines.make("max-weight", FRUGAL_SLOTS)
    env, sent = policy.make_env(horizon=1000), 0
    observation, _ = env.reset(seed=0)
    for _ in range(1000):
        observation, _, _, _, info = env.step(policy.predict(observation)[0])
        sent += info["transmissions"][0]
    assert abs(sent - 300) <= 1


def test_a_policy_that_breaks_a_limit_never_wins(cli):
    Path("mine.py").write_text(
        "def always(observation):\n    return 0 * observation[..., 0].astype(int)\n"
    )
    aoi_gym.save_scenario(FRUGAL_SLOTS, "one.toml")
    assert (
        "version = 4" in Path("one.toml").read_text() and load_scenario("one.toml") == FRUGAL_SLOTS
    )
    arguments = (
        "compare",
        "one.toml",
        "--policy",
        "mine.py:always",
        "--policy",
        "max-weight",
        "--precision",
        0.02,
    )
    report, text = (
        json.loads(cli(*arguments, "--json").stdout),
        cli(*arguments, "--percentile", 95).stdout,
    )
    mine = report["results"][0]
    assert (mine["feasible"], mine["ratio"], report["best_policy"]) == (False, None, "max-weight")
    assert report["prices"] == {"transmissions[0] at most 0.3": pytest.approx(10, rel=1e-4)}
    assert text.index("max-weight") < text.index("mine.py:always (breaks a limit)")
    assert (
        "breaks the limit transmissions[0] at most 0.3 (it has 1)" in text
        and "percentile 95" in text
    )


def test_a_sweep_of_a_budget_draws_the_trade_off(tmp_path):
    policies = {
        "optimal": "optimal",
        "always": lambda observation: (observation[..., 0] > 0).astype(int),
    }
    baselines.sweep(
        Frugal(), {"budget": [0.3, 0.4]}, policies, tmp_path, measure="sent", jobs=1, precision=0.01
    )
    rows = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))
    assert [float(row["sent"]) for row in rows] == pytest.approx([0.3, 1, 0.4, 1], rel=0.03)
    assert [(row["feasible"], bool(row["ratio"])) for row in rows] == [
        ("True", True),
        ("False", False),
    ] * 2


def test_impossible_limits_are_named(tmp_path):
    system, words = (
        Pair((0.5, 0.3)),
        r"no policy can keep all of the limits got\[0\] at least 0\.5, got",
    )
    for ask in (aoi_gym.lower_bound, oracle.causal_optimum, lambda each: train(each, tmp_path)):
        with pytest.raises(InputError, match=words):
            ask(system)


@pytest.mark.slow
def test_an_agent_mixes_two_thresholds_and_keeps_the_limit_when_loaded(tmp_path):
    train(Frugal(), tmp_path, steps=200_000)
    score = evaluate(load_agent(tmp_path, Frugal()))
    assert score.feasible and score.cost < 1.03 * 4  # the best fixed threshold is 3.6% above
    assert json.loads((tmp_path / "agent.json").read_text())["format"] == 4


@pytest.mark.slow
def test_the_shared_learner_trains_and_resumes_under_a_rate(tmp_path):
    train(WAITING, tmp_path, steps=20_000)
    score = evaluate(train(WAITING, tmp_path, steps=100_000, resume=True), precision=0.01)
    assert score.feasible and score.cost < 1.1 * 2.07301


def test_the_best_agent_keeps_the_limits():
    assert (
        best_evaluation(
            [Evaluation(1, 5, 0.1, True, True), Evaluation(2, 4, 0.1, True, False)]
        ).steps
        == 1
    )


@pytest.mark.slow
def test_slow_sources_get_a_bound_and_whittle():
    sensor = Source(
        count=4, arrival_probability=0.2, success_probability=0.6, battery=Battery(5, 0.01)
    )
    system = Scenario([sensor], "slotted")
    score = evaluate(baselines.make("whittle", system), precision=0.03)
    assert 0.97 < score.ratio < 1.06


def test_compare_says_what_it_leaves_out(cli):
    options = "--precision", 0.1, "--max-steps", 100, "--jobs", 1, "--verbose"
    said = cli("compare", "channels", *options).stdout
    assert "Left out: optimal, since this scenario is not solved exactly" in said
