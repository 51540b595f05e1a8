"""Systems on which a plain run gives a wrong number: it must be right, or be marked."""

import json

import pytest
from helpers import assert_cost
from toys import EXTREMES

import aoi_gym
import baselines
from aoi_gym import Scenario, Source, evaluate
from aoi_gym.oracle import Bound, causal_optimum, lower_bounds
from aoi_gym.scenario import Battery, Deterministic, Link, Penalty
from aoi_gym.scoring.score import against_bounds
from baselines.experiments.bound_reports import optimum_bounds
from baselines.experiments.formats import above_optimum

slotted, always_send = EXTREMES["slotted"], EXTREMES["always_send"]
MISSED = Penalty("deadline", after=1)


def score(system, policy="max-weight", **limits):
    return evaluate(baselines.make(policy, system), **limits)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(11, 33))
def test_a_sample_of_the_study(number):
    found = EXTREMES["study"](
        number, with_bounds=number % 11 in (0, 1, 4, 7, 8, 9), max_steps=3000, lanes=127
    )
    assert "miss" in found or found["bounds"]
    assert found.get("miss", 0) < 3
    assert not found.get("high bounds") and not found.get("wrong optimum")


@pytest.mark.parametrize("written", [False, True])
def test_a_battery_is_scored_only_once_it_has_drained(written):
    system = slotted(success_probability=1, battery=Battery(40, 0.95), penalty=MISSED)
    policy = always_send if written else baselines.make("max-weight", system)
    system = EXTREMES["Harvester"](40, 0.95) if written else system
    assert not evaluate(policy, system, max_steps=500).converged
    assert_cost(evaluate(policy, system, precision=0.02), 0.05)


def test_a_rare_and_costly_event_is_not_left_out():
    link, steep = Link((1, 0), ((1 - 1e-6, 1e-6), (0.1, 0.9))), Penalty("power", exponent=4)
    built_in, written = (
        slotted(link=link, penalty=steep),
        EXTREMES["Fading"]([1.0, 0], [1e-6, 0.1], 4.0),
    )
    for found in (score(built_in, max_steps=1000), evaluate(always_send, written, max_steps=1000)):
        assert not found.converged and "rare" in found.note
        assert found.ci95[0] < 3.2821 < 1.01 * found.ci95[1]
    assert [causal_optimum(each).cost for each in (built_in, written)] == pytest.approx(
        [3.2821] * 2, abs=1e-4
    )


def test_a_cost_of_0_converges_only_if_it_is_certain(cli):
    far = Penalty("deadline", after=12)
    unsure = score(slotted(success_probability=0.9, penalty=far))
    assert (unsure.cost, unsure.converged, unsure.ci95[1] > 1e-12) == (0, False, True)
    aoi_gym.save_scenario(slotted(success_probability=1, penalty=far), "sure.toml")
    report = json.loads(
        cli(
            "compare", "sure.toml", "--policy", "max-weight", "--json", "--plot", "costs.png"
        ).stdout
    )
    assert (report["results"][0]["ci95"], report["results"][0]["converged"]) == ([0, 0], True)


def test_a_source_that_is_given_up_is_not_free_until_its_deadline():
    system = slotted(success_probability=0.5, cost=1, penalty=Penalty("deadline", after=3000))
    assert not evaluate(lambda seen: 1, system, max_steps=2000).converged


def test_clocks_that_drift_apart_are_met_in_every_phase():
    gaps = (Deterministic(1 + k * 1e-5) for k in range(4))
    clocks = Scenario([Source(arrivals=gap, service=Deterministic(0.2)) for gap in gaps])
    assert_cost(score(clocks, "round-robin", precision=0.01), 0.7783)
    bound = lower_bounds(clocks, effort=0.1)["offline"]
    assert bound - bound.error < 0.7783


def test_optima_of_slow_links_and_blind_batteries():
    slow = slotted(link=Link((0.9, 0.2), ((1 - 1e-6, 1e-6), (1e-5, 1 - 1e-5))))
    assert causal_optimum(slow).cost == pytest.approx(1.4646, abs=1e-4)
    blind = {
        "arrival_probability": 0.1,
        "success_probability": 1,
        "buffer": "none",
        "battery": Battery(1, 0.1),
    }
    assert causal_optimum(
        Scenario([Source(**blind)], "slotted", polled=True)
    ).cost == pytest.approx(99.90, abs=0.01)
    with pytest.raises(ValueError, match="every policy's cost is infinite"):
        Scenario(
            [Source(**blind, penalty=Penalty("exponential", base=1.05))], "slotted", polled=True
        )


def test_a_known_optimum_leaves_no_range():
    about = {"lower_bound": 2.0, "against": "causal", "causal_optimum": 2.0}
    poor = {"policy": "mine", "cost": 3.0, "ci95": (2.99, 3.01), "ratio": 1.5, "converged": True}
    assert (
        optimum_bounds(about, [poor])["optimum_between"] == (2, 2)
        and above_optimum(poor) == "50.0%"
    )
    assert optimum_bounds(about | {"against": "offline"}, [poor])["optimum_between"] == (2, 3.01)
    assert above_optimum(poor) == "0.0 to 50.0%"
    assert optimum_bounds(about | {"causal_optimum": 2.5}, [poor])["optimum_between"] == (2, 3.01)


def test_a_cost_below_a_bound_is_a_contradiction_and_never_a_bracket():
    found = {"policy": "mine", "cost": 1.0, "ci95": (0.99, 1.01), "converged": True, "note": ""}
    near, far = (
        against_bounds(found, {"relaxed": Bound(value, "relaxed")}) for value in (1.012, 1.1)
    )
    assert near["converged"] and not far["converged"] and "below the lower bound 1.1" in far["note"]
    assert optimum_bounds({"lower_bound": 1.012}, [near])["optimum_between"] == (1.012, 1.012)
    assert optimum_bounds({"lower_bound": 1.1}, [far]) == {}


def test_a_score_that_is_cut_off_in_its_warm_up_shows_no_number(cli):
    arguments = "compare", "slotted-pair", "--policy", "random", "--max-steps", 16
    assert (
        json.loads(cli(*arguments, "--json", "--plot", "costs.png").stdout)["results"][0]["cost"]
        is None
    )
    assert "±" not in cli(*arguments).stdout.partition("Ratio is")[0]


def test_a_plain_value_is_saved_before_the_tables(tmp_path):
    source = Source(arrival_probability=1, link=Link((1, 0), ((0.5, 0.5), (0.5, 0.5))), count=2)
    aoi_gym.save_scenario(Scenario([source], "slotted"), tmp_path / "pair.toml")
    assert aoi_gym.load_scenario(tmp_path / "pair.toml") == Scenario([source], "slotted")
