"""The gallery against closed forms, the solver, and values from a separate simulator."""

import ast
import importlib
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, assert_cost

import aoi_gym
import baselines
from aoi_gym import InputError, Scenario, SharedChannel, Source, evaluate, load_scenario
from aoi_gym.gallery import Cache, Drone, Harq, Interference, Overlap, Queue, Relay, Tracking
from aoi_gym.oracle import causal_optimum, lower_bounds
from aoi_gym.scenario import PRESETS, Deterministic, Empirical, Exponential
from aoi_gym.scenario.files import SYSTEMS

GAINS = [[1, 0.3], [0.5, 0.8]]
SMALL = {
    "drone": Drone(
        [3, 1], [0.9, 0.6], travel=[[0, 1], [2, 0]], penalty={"family": "power", "exponent": 1.5}
    ),
    "overlap": load_scenario("overlap"),
    "relay": Relay([1], 0.7, 0.5),
    "cache": Cache([0.6, 0.3], [1, 3], 0.8, 2.0),
    "tracking": SharedChannel([Tracking(4, 0.7, 0.8), Tracking(8, 0.5, 0.8, charge=0.3)]),
    "harq": Harq(0.7, 0.3, choose=True, charge=3),
    "interference": Interference(GAINS, 2.0, 0.1, charge=0.5),
}


def score(name, system, **settings):
    return evaluate(baselines.make(name, system), **settings)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_the_simulated_optimum_is_the_solvers_and_no_bound_is_above_it(name):
    optimum = causal_optimum(SMALL[name]).cost
    assert_cost(score("optimal", SMALL[name], precision=0.01), optimum)
    assert all(0 < bound <= optimum for bound in lower_bounds(SMALL[name]).values())


def test_the_optima_of_the_design():
    assert causal_optimum("overlap").cost == pytest.approx(0.11596, abs=1e-5)
    assert causal_optimum("pinwheel").cost == pytest.approx(0.0479, abs=5e-5)
    assert causal_optimum(Relay([1])).cost == pytest.approx(2.5)
    for choose in (False, True):
        assert causal_optimum(Harq(0.5, 1, choose=choose, charge=5)).cost == pytest.approx(5.2)


def test_overlap_under_random_picks():
    system = load_scenario("overlap").system
    ages = 1 / (system.success @ system.overlap / 6)
    found = score("random", Overlap(system.overlap, success=0.9))
    errors = np.ptp(found.age_ci95, axis=1) / 2
    assert np.all(np.abs(found.age - ages) < 3.5 / 1.96 * errors) and errors.max() < 0.1


def test_a_cache_whose_items_are_always_requested_is_the_slotted_model():
    rows = (1, 0.8), (3, 0.6)
    sources = [
        Source(weight=w, cost=2, arrival_probability=1, success_probability=p) for w, p in rows
    ]
    cache = Cache([1, 1], [1, 3], [0.8, 0.6], 2.0)
    assert causal_optimum(cache).cost == pytest.approx(
        causal_optimum(Scenario(sources, "slotted")).cost, rel=1e-4
    )


def test_tracking_when_always_sending():
    assert_cost(score("always", Tracking(8, 0.5, 0.8)), 1.32004)
    assert causal_optimum(Tracking(8, 0.5, 0.8)).cost == pytest.approx(1.32004, abs=1e-5)


@pytest.mark.parametrize(
    ("arrivals", "service", "room", "age"),
    [
        (Exponential(2), Exponential(1), 30, 3.5),
        (Exponential(2), Deterministic(1), 30, 3.1487),
        (Deterministic(2), Exponential(1), 30, 2.2550),
        (Exponential(1), Exponential(1), 0, 2.5),
    ],
)
def test_single_queues(arrivals, service, room, age):
    system = Queue([Source(arrivals=arrivals, service=service)], room, "oldest")
    assert_cost(score("first-come", system), age)
    assert aoi_gym.lower_bound(system) < age


def test_two_sources_that_are_served_in_order_of_arrival():
    sources = [
        Source(arrivals=Exponential(1 / load), service=Exponential(1)) for load in (0.2, 0.6)
    ]
    found = score("first-come", Queue(sources, 40, "oldest"), precision=0.01)
    assert abs(found.age[0] - 9.3583) < 1.8 * (found.age_ci95[0][1] - found.age[0]) < 0.2


def test_a_queue_with_loss_sampling_at_will_and_a_fitted_law():
    # Each attempt takes 1, and one in two arrives: the age falls to 1 after a geometric time.
    assert_cost(
        score("first-come", Queue([Source(service=Deterministic(1))], success=0.5)), 1 + 1.5
    )
    source = Source(arrivals=Empirical((1, 2, 6)), service=Empirical((0.5, 1.5)))
    theirs = score("round-robin", Scenario([source]))
    assert_cost(score("first-come", Queue([source])), theirs.cost, theirs.ci95[1] - theirs.cost)


def test_interference_under_coin_flips():
    rng = np.random.default_rng(0)
    found = evaluate(lambda seen: 1 * (rng.random(seen.shape) < 0.5), Interference(GAINS, 2.0, 0.1))
    delivers = [
        0.5 * np.exp(-0.2 / own) * (0.5 + 0.5 / (1 + 2 * other / own))
        for own, other in ((1, 0.5), (0.8, 0.3))
    ]
    assert found.age == pytest.approx(np.reciprocal(delivers), rel=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "policy", "simple_rule"),
    [
        ("pinwheel", "cycle", 0.0589),
        ("pinwheel-10", "whittle", 0.0514),
        ("overlap", "earliest-deadline", 0.1321),
        ("overlap-12", "earliest-deadline", 0.1882),
        ("drone", "max-weight", 72.5),
    ],
)
def test_our_rules_match_the_best_simple_ones_of_a_separate_simulator(preset, policy, simple_rule):
    found = score(policy, preset, precision=0.01)
    assert found.converged and aoi_gym.lower_bound(preset) < found.cost < 1.01 * simple_rule


def test_the_drone_agrees_with_a_separate_simulator():
    """Its rule costs 72.5 there."""
    system = load_scenario("drone").system

    def rule(observation):
        seen = aoi_gym.features(observation, system)
        worths = system.success * system.weight * seen.age * (seen.age + 2)
        return (worths / (system.flights[seen.at] + 1) ** 2).argmax(axis=-1)

    assert_cost(evaluate(rule, system), 72.5, 0.1)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_preset_is_saved_drawn_and_copied(name, cli):
    for file in ("saved.toml", "saved.json"):
        aoi_gym.save_scenario(name, file)
        assert load_scenario(file).to_table() | {"name": name} == load_scenario(name).to_table()
    cli("watch", name, "--policy", "random", "--out", "watch.png")
    spec = cli("copy", name).stderr.split()[-1]
    assert load_scenario(spec).layout.outline == load_scenario(name).layout.outline
    assert "already exists" in cli("copy", name, status=2).stderr
    for node in ast.walk(ast.parse(Path(spec.partition(":")[0]).read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("aoi_gym"):
            assert {alias.name for alias in node.names} <= set(
                importlib.import_module(node.module).__all__
            )
    assert f"`{name}`" in (ROOT / "docs/gallery.md").read_text(encoding="utf-8") and name in PRESETS


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"model": "drone"}, "weight is missing"),
        ({"model": "dron"}, "Did you mean 'drone'"),
        ({"model": "drone", "weight": [1], "travel": [[0]], "sucess": 1}, "Did you mean 'success'"),
        (
            {"model": "drone", "weight": [1, 1], "travel": [[0, 1]]},
            "travel must be a table of 2 by 2",
        ),
        ({"model": "drone", "weight": [1], "travel": [[0.5]]}, r"travel\[0\]\[0\] must be a whole"),
        (
            {"model": "relay", "weight": [1, 1], "first_hop": [1, 2]},
            r"first_hop\[1\] must be a number from",
        ),
        ({"model": "cache", "requests": [True]}, "requests must be a list"),
        ({"model": "cache", "requests": [1], "penalty": {"family": "deadline"}}, "penalty after"),
        ({"model": "harq", "sources": [{"failure": 0.5, "decay": 2}]}, r"sources\[0\]: decay"),
        ({"model": "queue", "sources": [{"weight": 1, "cost": 0}]}, r"sources\[0\]\.service"),
        ({"model": "random-access", "agents": 2, "hears": "all"}, "hears must be 'nothing'"),
    ],
)
def test_a_mistake_in_a_file_names_its_field(table, message):
    with pytest.raises(InputError, match=message):
        load_scenario(table)


def test_an_age_matters_for_as_long_as_one_that_it_is_copied_to():
    deadline = {"family": "deadline", "after": 5}
    assert load_scenario(Relay([1], 0.7, 0.5)).pilot.age_limits.tolist() == [np.inf, np.inf]
    assert load_scenario(Relay([1], 0.7, 0.5, deadline)).pilot.age_limits.tolist() == [6, 6]
