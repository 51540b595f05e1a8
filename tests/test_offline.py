"""The offline bound against exact values, brute force and a separate solver."""

import json
from functools import cache

import numpy as np
import pytest
from helpers import clockwork, error, single
from hypothesis import given
from hypothesis import strategies as st

import aoi_gym
import baselines
from aoi_gym import InputError, Scenario, Source, oracle
from aoi_gym._support import cache as disk
from aoi_gym.oracle import built_in
from aoi_gym.oracle.offline.design import Design, choose_design
from aoi_gym.oracle.offline.estimate import estimate
from aoi_gym.oracle.offline.grid import Grid, on_grid
from aoi_gym.oracle.offline.groups import Groups, Prices
from aoi_gym.oracle.offline.recursion import NO_PACKET, least_costs
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Gamma, LogNormal, Uniform


def offline(scenario, **settings):
    return oracle.lower_bounds(scenario, **settings)["offline"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "reference", "its_error", "best_cost"),
    [
        ("paper", 21.521, 0.024, 22.4),
        ("sparse", 81.601, 0.101, 83.4),
        ("bursty", 27.001, 0.107, 28.4),
        ("jittery", 29.099, 0.049, 30.1),
        ("preemptive", 15.94, 0.02, 16.6),
        ("slotted", 25.293, 0.013, 25.4),
        ("slotted-pair", 9.77, 0.002, 9.832),
    ],
)
def test_the_presets_against_a_separate_solver(preset, reference, its_error, best_cost):
    bound = aoi_gym.lower_bound(preset)
    assert bound.name == "offline"
    assert (
        0.99 * reference < bound < min(reference + 2 * np.hypot(bound.error, its_error), best_cost)
    )


@pytest.mark.slow
def test_prices_that_follow_the_pace_tighten_ten_equal_sources_and_stay_valid():
    assert 6.8 < aoi_gym.lower_bound("symmetric-10") < 7.56
    flooded = Scenario([Source(count=10, arrivals=Exponential(0.001), service=Exponential(1))])
    assert 6.1 < offline(flooded) < 5.5 + 1  # which is what round robin costs


def brute_force(scenario, packets):
    """V at step 0 over all generation times, by plain recursion."""
    steps, count = packets.shape
    newest = np.maximum.accumulate(packets).tolist()

    def held_for(step, duration, held):
        ageing = -min(duration, steps - step) * scenario.weight @ held
        return ageing + value(step + duration, held)

    @cache
    def value(step, held):
        if step >= steps:
            return 0.0
        options = [held_for(step, 1, held)]
        for i, source in enumerate(scenario.sources):
            if newest[step][i] > held[i]:
                after = (*held[:i], newest[step][i], *held[i + 1 :])
                if chance := source.success_probability:
                    mean = chance * held_for(step, 1, after) + (1 - chance) * options[0]
                else:
                    mean = sum(
                        p * held_for(step, int(d), after)
                        for d, p in zip(*source.service.atoms, strict=True)
                    )
                options.append(source.cost + mean)
        return min(options)

    return value(0, (0.0,) * count)


@given(st.integers(0, 10_000), st.integers(1, 3), st.booleans())
def test_the_recursion_equals_brute_force_and_fewer_knots_only_lower_it(seed, count, slots):
    rng = np.random.default_rng(seed)
    sources = []
    for _ in range(count):
        timing = {
            "arrivals": Exponential(2),
            "service": Discrete([0, 1, 3], rng.dirichlet([1, 1, 1])),
        }
        if slots:
            timing = {"arrival_probability": 0.5, "success_probability": rng.uniform(0.2, 1)}
        sources.append(Source(weight=rng.uniform(1, 3), cost=rng.uniform(0, 6), **timing))
    scenario = Scenario(sources, "slotted" if slots else "nonpreemptive")
    packets = np.where(rng.random((9, count)) < 0.5, np.arange(9.0)[:, None], NO_PACKET)
    packets[0], groups = 0, Groups(scenario, count, Grid(1.0, False), False)
    (group,) = groups.counts
    exact = brute_force(scenario, packets)
    ordered = packets[:, list(group)]
    few, all_ = (least_costs(groups.problem(group, k, Prices()), ordered)[0] for k in (2, 10))
    assert all_ == pytest.approx(exact)
    assert few <= exact + 1e-9


def test_with_nothing_to_foresee_it_is_the_causal_optimum():
    rows = [(3, 2, 0.6), (1, 5, 0.8)]
    sources = [
        Source(weight=w, cost=c, arrival_probability=1, success_probability=p) for w, c, p in rows
    ]
    assert offline(Scenario(sources, "slotted")) == pytest.approx(5.8667, rel=2e-4)


def test_with_no_service_time_it_is_path():
    scenario = single(Exponential(1), Deterministic(0), cost=5)
    value, half = estimate(scenario, Design(1, 24, Grid(0.05, False), 3000))
    path = oracle.lower_bounds(scenario)["path"]
    assert value == pytest.approx(path, abs=2 * np.hypot(half, path.error))


def test_with_a_packet_at_every_step_it_is_update_or_wait():
    assert 1.895 < offline(single(Exponential(1e-4), Exponential(1))) < 1.9013
    scenario = single(Deterministic(0.01), Exponential(1))
    assert estimate(scenario, Design(1, 64, Grid(0.01, False), 50))[0] == pytest.approx(
        1.9012, rel=3e-4
    )


def test_constant_laws_get_a_grid_that_divides_them_or_else_safe_rounding():
    rows = [(1, 0, 3, 1), (2, 0, 2, 1), (1, 0, 6, 1)]
    assert offline(clockwork(*rows)) == pytest.approx(37 / 9, rel=1e-3)
    assert estimate(clockwork(*rows), Design(3, 6, Grid(0.3, True), 200))[0] < 37 / 9
    uneven = clockwork((1, 0, np.pi, 1), (2, 0, 2, np.sqrt(2)))
    assert choose_design(uneven).grid.safe


@pytest.mark.parametrize("law", [Exponential(1), Gamma(1, 25), LogNormal(2, 9), Uniform(1, 40)])
def test_a_law_on_the_grid_keeps_its_mean_or_is_safely_shorter(law):
    assert on_grid((law,), Grid(0.25, False)).mean * 0.25 == pytest.approx(law.mean, rel=0.02)
    assert 0.9 * law.mean - 0.25 < on_grid((law,), Grid(0.25, True)).mean * 0.25 < law.mean


def test_an_outage_that_no_path_meets_does_not_lift_the_bound():
    gaps = Discrete([1, 1e4], [1 - 1e-6, 1e-6])
    scenario = single(gaps, Deterministic(1), cost=200)
    # Sending every 20th packet, and one on each side of an outage, costs at most this.
    achieved = ((1 - 1e-6) * 20 + 1e-6 * (1e4**2 / 2 + 2 * 200)) / gaps.mean + 1
    assert max(bound - bound.error for bound in oracle.lower_bounds(scenario).values()) < achieved


@pytest.mark.parametrize(
    "scenario",
    [
        single(Exponential(1), Exponential(1e-4)),
        clockwork((1, 0, 1, 0.9), (1, 0, 2e5, 1)),
        single(Discrete([1, 1e5], [1 - 1e-5, 1e-5]), Exponential(500)),
    ],
    ids=["idle", "far apart", "outages"],
)
def test_it_steps_aside_where_it_cannot_help(scenario):
    assert "offline" not in oracle.lower_bounds(scenario, effort=0.01)


def test_under_preemption_a_delivery_is_priced_by_the_best_time_to_give_up():
    scenario = single(Deterministic(1), Discrete([1, 100], [0.5, 0.5]), "preemptive")
    # Giving up after 1 makes a delivery take 2 on average, and delays it by at least 1.
    assert aoi_gym.lower_bound(scenario) == pytest.approx(2 / 2 + 1, rel=0.002)
    score = aoi_gym.evaluate(baselines.make("always-preempt", scenario), precision=0.02)
    assert aoi_gym.lower_bound(scenario) < score.cost + error(score)


def test_more_effort_is_tighter_and_each_answer_is_kept_on_disk(tmp_path, monkeypatch):
    monkeypatch.setenv("AOI_GYM_CACHE_DIR", str(tmp_path))
    shares = []
    rough, usual = (offline("preemptive", effort=e, progress=shares.append) for e in (0.02, 0.5))
    assert rough + rough.error < usual
    assert shares[-1] == 1
    with monkeypatch.context() as patch:
        patch.delattr(built_in, "offline_bound")
        assert offline("preemptive", effort=0.02) == rough
    for path in disk.folder().rglob("*.json"):
        path.write_text(path.read_text().replace("1", "2"))
    assert offline("preemptive", effort=0.02) == rough
    with pytest.raises(InputError, match="effort"):
        offline("paper", effort=0)


def test_a_comparison_brackets_the_optimum(cli):
    arguments = "compare", "slotted-pair", "--policy", "optimal", "--policy", "rd", "--jobs", 1
    report = json.loads(cli(*arguments, "--json").stdout)
    optimal, rd = report["results"]
    assert report["optimum_between"] == [report["lower_bound"], optimal["ci95"][1]]
    assert optimal["least_ratio"] == 1 < optimal["ratio"] < 1.012
    assert rd["least_ratio"] == pytest.approx(11.753 / 9.832, rel=0.01)
    assert "The offline optimum lies between 9.7" in cli(*arguments).stdout
