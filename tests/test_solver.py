"""Exact optima, the relaxed bound and Whittle indices of systems that are written in Python."""

import json
import warnings

import numpy as np
import pytest
from helpers import assert_cost
from toys import COURIER, EXTREMES, Arm, Everything, Sensor

import aoi_gym
import baselines
from aoi_gym import InputError, SharedChannel, evaluate, load_scenario
from aoi_gym._support.progress import reporting
from aoi_gym._support.work_budget import WorkBudget, solving
from aoi_gym.gallery import Harq
from aoi_gym.oracle import causal_optimum, lower_bounds, whittle_indices
from aoi_gym.oracle.exact.system_optimum import solve_truncated


def test_the_simulated_optimum_is_the_solvers():
    assert_cost(evaluate(baselines.make("optimal", COURIER)), causal_optimum(COURIER).cost)


@pytest.mark.slow
def test_a_cap_that_makes_abandoning_cheap_gives_no_optimum():
    """Up to a cap of about 30, giving up the two far sensors looks best. The optimum is 22.786."""
    finding, last = solve_truncated(load_scenario("small-drone"), WorkBudget(), most_bytes=5e7)
    assert 16 < last.cost < 22.78
    assert finding.cost is None and "outgrow the limit" in finding.why_not
    assert finding.low == pytest.approx(last.cost, rel=1e-5)


def test_several_closed_classes_give_the_mean_over_the_starts():
    assert causal_optimum(EXTREMES["Phases"](4)).cost == pytest.approx(2.5 / 4)
    # The first step chooses between a sure 2, and an even bet on 1 or 4.
    moves = np.zeros((4, 2, 4))
    moves[0, 0, 1], moves[0, 1, 2:], moves[[1, 2, 3], :, [1, 2, 3]] = 1, 0.5, 1
    for worst, least in ((4, 2), (2, 1.5)):
        costs = np.repeat([[0.0], [2], [1], [worst]], 2, axis=1)
        assert causal_optimum(Arm(moves, costs)).cost == pytest.approx(least)


def test_there_is_one_line_on_why_there_is_no_optimum(cli):
    with pytest.raises(InputError, match="continuous draws"):
        causal_optimum(Everything())
    assert "optimal" not in baselines.names(Everything())
    assert "No exact optimum, as its 10 ages have far too many" in cli("bound", "drone").stdout


def test_the_search_shows_progress_and_keeps_its_budget_and_is_tried_again_with_more():
    system, reports = SharedChannel([Sensor(0.8), Sensor(0.7)]), []
    with (
        solving(0),
        reporting(lambda doing, share: reports.append(doing)),
        pytest.raises(InputError, match="budget of work"),
    ):
        causal_optimum(system)
    assert "states found" in reports[0]
    assert causal_optimum(system).cost > lower_bounds(system)["relaxed"]


def test_hundreds_of_sources_have_whittle_and_a_bound_near_it():
    system = load_scenario(SharedChannel([Sensor(1.0)] * 100 + [Sensor(1.0, 4)] * 100, channels=30))
    # Light sources are served every 10 slots, and heavy ones every 5.
    least = pytest.approx((5.5 + 4 * 3) / 2, rel=1e-3)
    assert lower_bounds(system) == {"relaxed": least, "groups": least}
    score = evaluate(baselines.make("whittle", system), lanes=8, max_steps=600)
    assert score.cost == pytest.approx(8.75, rel=0.02)


def test_the_index_of_an_age_is_kadotas(cli):
    (table,) = whittle_indices(Harq(0.4, 1.0, repeats=0, weight=3), oldest=30)
    ages = table.states["age"]
    assert ages.tolist() == list(range(1, 31))
    assert table.indices == pytest.approx(3 * 0.6 * ages * (ages + 2 / 0.6 - 1) / 2, rel=1e-5)
    report = json.loads(cli("indices", "harq", "--oldest", 3, "--json").stdout)
    assert [entry["sources"] for entry in report] == [[0, 1], [2, 3], [4, 5], [6, 7]]


def test_indices_agree_with_a_library_on_random_sources():
    with warnings.catch_warnings(action="ignore"):
        from markovianbandit import markovianbandit as library

    def draw(seed):
        rng = np.random.default_rng(seed)
        near = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))[:, None] <= 1
        moves = rng.exponential(size=(4, 2, 4)) ** 2 * near + 1e-3
        moves, costs = moves / moves.sum(axis=2, keepdims=True), rng.random((4, 2))
        return Arm(moves, costs), library.restless_bandit_from_P0P1_R0R1(
            *moves.swapaxes(0, 1), *-costs.T
        )

    drawn = [draw(seed) for seed in range(400)]
    odd = [pair for pair in drawn if not pair[1].is_indexable()][:10]
    assert len(odd) >= 5
    for arm, theirs in [*odd, *drawn[: 50 - len(odd)]]:
        (ours,) = whittle_indices(arm)
        assert ours.indexable == bool(theirs.is_indexable())
        if ours.indexable:
            assert ours.indices == pytest.approx(theirs.whittle_indices(), abs=1e-6)


def test_a_built_in_optimum_is_given_only_when_its_cap_no_longer_matters():
    source = aoi_gym.Source(
        arrival_probability=1,
        success_probability=0.5,
        penalty={"family": "exponential", "base": 1.9},
    )
    steep = aoi_gym.Scenario([source], "slotted")
    with pytest.raises(InputError, match=r"at least 18\.[89]"):  # it is 19
        causal_optimum(steep)
    assert "optimal" not in baselines.names(steep)
