"""The presets against values from a separate simulator."""

import pytest
from helpers import assert_cost

import aoi_gym
import baselines
from aoi_gym import load_scenario, oracle

CONTINUOUS = "sr", "sr-tilde", "sr-wc", "th", "max-weight"
COSTS = {  # with the half-width of a 95% interval
    "paper": [(47.185, 0.031), (47.175, 0.026), (33.79, 0.029), (26.735, 0.02), (23.2, 0.013)],
    "symmetric-10": [(21.05, 0.01), (21.05, 0.01), (13.283, 0.005), (9.461, 0.005), (7.703, 0.003)],
    "sparse": [
        (126.336, 0.198),
        (126.336, 0.198),
        (87.326, 0.123),
        (88.641, 0.127),
        (84.205, 0.087),
    ],
    "bursty": [(54.989, 0.192), (54.968, 0.26), (40.851, 0.123), (32.181, 0.197), (28.974, 0.132)],
    "costly": [
        (121.508, 0.043),
        (121.517, 0.038),
        (124.16, 0.041),
        (88.883, 0.011),
        (193.609, 0.085),
    ],
    "jittery": [(58.602, 0.102), (58.708, 0.074), (41.247, 0.064), (33.6, 0.063), (32.695, 0.087)],
    "slotted": [(34.8, 0.037), (36.821, 0.029), (25.415, 0.019)],
    "slotted-pair": [(11.38, 0.005), (11.753, 0.005), (9.872, 0.004)],
}


@pytest.mark.parametrize("preset", COSTS)
def test_costs(preset):
    names = ("sr", "rd", "max-weight") if "slotted" in preset else CONTINUOUS
    for name, reference in zip(names, COSTS[preset], strict=True):
        assert_cost(aoi_gym.evaluate(baselines.make(name, preset), preset), *reference)


@pytest.mark.parametrize(
    ("preset", "paper", "variance", "upper"),
    [
        ("paper", 16.8449, 16.845, 47.1063),
        ("symmetric-10", 6.1, 6.1, 21.1),
        ("sparse", 43.8919, 43.892, 135.8919),
        ("bursty", 16.8449, 16.845, 54.8772),
        ("costly", 87.5585, 87.559, 167.5858),
        ("jittery", 16.8449, 20.562, 47.1063),
    ],
)
def test_closed_form_bounds(preset, paper, variance, upper):
    bounds = oracle.lower_bounds(preset)
    assert bounds["paper"] == pytest.approx(paper, abs=6e-5)
    assert bounds["variance"] == pytest.approx(variance, abs=1e-3)
    assert oracle.paper_upper_bounds(load_scenario(preset))["sr"] == pytest.approx(upper, abs=6e-5)


@pytest.mark.parametrize(
    ("preset", "path"),
    [
        ("paper", 17.06),
        ("symmetric-10", 6.16),
        ("sparse", 74.77),
        ("bursty", 22.25),
        ("costly", 87.57),
        ("jittery", 17.06),
    ],
)
def test_path_bounds(preset, path):
    assert oracle.lower_bounds(preset)["path"] == pytest.approx(path, rel=0.01)


def test_other_exact_values():
    assert oracle.lower_bounds("slotted")["paper"] == pytest.approx(12.2043, abs=6e-5)
    assert oracle.sr_ages("jittery") == pytest.approx(
        [25.2547, 19.9958, 28.0485, 25.3381], abs=6e-5
    )
    marking = baselines.make("sr", "paper").marking.probability
    assert marking == pytest.approx([0.111388, 0.210036, 0.192781, 0.443494], abs=1e-6)
