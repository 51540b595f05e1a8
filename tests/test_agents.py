"""Systems with agents: PettingZoo, scoring, and random access."""

import copy
import runpy
import sys
import warnings

import numpy as np
import pytest
from helpers import ROOT, assert_cost
from stable_baselines3.common.utils import set_random_seed

import aoi_gym
import baselines
from aoi_gym import InputError, evaluate, features, load_scenario
from aoi_gym.gallery import Interference, RandomAccess
from baselines.learning import train
from baselines.learning.general.agent import Task, forward
from baselines.learning.general.encoding import encode, segments_for
from baselines.learning.general.ppo import Learner, settings_for

with warnings.catch_warnings():  # PettingZoo's tests import a module that it has deprecated
    warnings.simplefilter("ignore", DeprecationWarning)
    from pettingzoo.test import parallel_api_test, parallel_seed_test

PRESET = load_scenario("random-access")
LINKS = Interference([[1, 0.3], [0.5, 0.8]], 2.0, 0.1, decentralised=True)


@pytest.mark.parametrize("system", [PRESET, LINKS], ids=["random access", "interference"])
def test_pettingzoos_own_tests(system):
    parallel_api_test(aoi_gym.make_parallel(system, horizon=30), num_cycles=40)
    parallel_seed_test(lambda: aoi_gym.make_parallel(system), num_cycles=40)


def test_a_slot_traced_by_hand():
    env = aoi_gym.make_parallel(RandomAccess(10, charge=3.0), reward="own", render_mode="ansi")
    env.reset(seed=0)
    rests = dict.fromkeys(env.agents, 0)
    for senders, heard, age in (([2], 1, 1), ([2, 3], 2, 2), ([], 0, 3)):
        observations, rewards, _, _, infos = env.step(rests | {f"source_{k}": 1 for k in senders})
        seen = features(observations["source_2"], env.scenario)
        assert (seen.age, seen.sent, seen.heard[0]) == (age, bool(senders), heard)
        assert rewards["source_2"] == {1: -5 - 3, 2: -1 - 3, 3: -2}[age]
    assert env.state() in env.state_space and infos["source_0"]["action_mask"].tolist() == [1, 1]
    assert "agent 2, age 3" in env.render()
    with pytest.raises(InputError, match="no action for source_0"):
        env.step({})


@pytest.mark.parametrize("hears", ["nothing", "acknowledgement", "channel"])
def test_changing_what_is_hidden_from_an_agent_changes_nothing_that_it_sees(hears):
    env = aoi_gym.make_parallel(RandomAccess(10, 0.9, hears=hears))
    env.reset(seed=0)
    twin, member = copy.deepcopy(env), env.scenario.members[0]
    row = twin.central.simulator.state.rows[0]
    row[member.columns_of("age")[0 if hears == "nothing" else 1 :]] += 7
    row[member.columns_of("quiet")[1:]] += 3
    actions = dict.fromkeys(env.agents, 0)
    others = actions if hears == "channel" else actions | {"source_4": 1}
    (first, *_), (second, *_) = env.step(actions), twin.step(others)
    assert np.array_equal(first["source_0"], second["source_0"])
    assert not np.array_equal(first["source_1"], second["source_1"])


@pytest.mark.slow
def test_the_designs_table():
    scores = {
        name: evaluate(baselines.make(name, PRESET), precision=0.01) for name in PRESET.own_rules
    }
    assert_cost(scores["aloha"], 1 / (0.9 * 0.1 * 0.9**9))
    assert scores["threshold-aloha"].converged and scores["threshold-aloha"].ci95[0] < 17.9
    assert scores["keep-your-slot"].converged and scores["keep-your-slot"].ci95[0] < 7.2
    assert aoi_gym.lower_bound(PRESET) == pytest.approx(11 / 1.8)

    def oldest(observation):
        return np.eye(10, dtype=int)[features(observation, PRESET).age.argmax(axis=-1)]

    assert_cost(evaluate(oldest, PRESET, central=True), 11 / 1.8)


def test_each_agent_may_have_its_own_policy_and_a_starved_one_is_named():
    def coin(chance):
        rng = np.random.default_rng(int(100 * chance))
        return lambda seen: 1 * (rng.random(seen.shape[:-1]) < chance)

    score = evaluate({"source_0": coin(1), "source_1": coin(0.5)}, LINKS)
    delivers = np.exp(-0.2) * (0.5 + 0.5 / 2), 0.5 * np.exp(-0.25) / 1.75
    assert score.age == pytest.approx(np.reciprocal(delivers), rel=0.015)
    assert "agent 1 keeps growing" in evaluate([coin(1), coin(0)], LINKS, max_steps=500).note
    with pytest.raises(InputError, match="one for each agent"):
        evaluate([coin(1)], LINKS)


@pytest.mark.slow
def test_threshold_aloha_with_two_stable_states_is_flagged():
    system, rng = load_scenario(RandomAccess(100)), np.random.default_rng(0)

    def threshold_aloha(turns, senders):
        def policy(observation):
            ages = features(observation, system).age
            return 1 * ((ages >= 100 * turns) & (rng.random(ages.shape) < senders / 100))

        return evaluate(policy, system, lanes=15, max_steps=20_000, precision=0.03)

    assert "the start matters" in threshold_aloha(2.6, 6).note
    assert_cost(threshold_aloha(2, 3.5), 149, 1)


@pytest.mark.slow
def test_a_shared_network_learns_to_beat_threshold_aloha(tmp_path):
    agent = train(PRESET, tmp_path, steps=100_000)
    assert evaluate(agent, precision=0.02, max_steps=2000).cost < 17.9


def test_the_search_moves_what_agents_do_at_a_period_one_slot_sooner():
    learner = Learner(task := Task(PRESET, segments_for(PRESET)), settings_for(task), seed=0)
    learner.weights["table"].data.normal_()
    layout = PRESET.policy_view.layout.entries()

    def outputs(*ages):
        seen = np.zeros((len(ages), PRESET.policy_view.layout.size))
        seen[:, layout["age"][0]] = seen[:, layout["quiet"][0]] = ages
        return forward(learner.agent().weights, encode(task.segments, seen), None)[0]

    before = outputs(1, 12, 24)
    learner.period_search.shorten(12)
    assert outputs(1, 11, 22) == pytest.approx(before, abs=1e-3)
    assert outputs(1, 12, 24) != pytest.approx(before, abs=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_example_trains_through_supersuit(monkeypatch, capsys):
    set_random_seed(0)
    monkeypatch.setattr(sys, "argv", ["", "20000"])
    runpy.run_path(str(ROOT / "examples/pettingzoo_ppo.py"), run_name="__main__")
    cost = float(capsys.readouterr().out.split()[1])
    assert 2.5 < cost < 12  # a central scheduler costs 2.5, and untrained agents 16


def test_a_function_that_seldom_draws_is_still_asked_in_batches():
    rng, sizes = np.random.default_rng(0), []

    def seldom(observation):
        sizes.append(observation.ndim)
        is_oldest = features(observation, PRESET).age == 10
        return 1 * (is_oldest & (rng.random(is_oldest.shape) < 0.002))

    evaluate(seldom, PRESET, max_steps=100)
    assert sizes.count(2) > 100
