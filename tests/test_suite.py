"""The suite's numbers belong to its version. If these fail, raise the version; never edit a file."""

import json

import pytest
from helpers import ROOT

import aoi_gym
import baselines
from baselines.experiments.benchmark.suites import LATER_BASELINES, SUITE

PINNED = json.loads((ROOT / f"tests/released/suite-{SUITE['version']}.json").read_text())


def test_the_suite_is_the_one_that_its_version_names():
    assert SUITE["settings"] == PINNED["settings"]
    assert list(SUITE["scenarios"]) == list(PINNED["costs"])
    for name, costs in PINNED["costs"].items():
        assert [p for p in baselines.names(name) if p not in LATER_BASELINES] == list(costs)
    assert f"suite {SUITE['version']}," in (ROOT / "docs/leaderboard.md").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
@pytest.mark.parametrize(("place", "name"), list(enumerate(SUITE["scenarios"])))
def test_its_numbers_are_those_of_its_version(place, name):
    assert aoi_gym.lower_bound(name) == pytest.approx(PINNED["bounds"][name], rel=1e-5)
    for policy, cost in list(PINNED["costs"][name].items())[place % 3 :: 3]:  # a third, in turn
        score = aoi_gym.evaluate(baselines.make(policy, name), **SUITE["settings"])
        # These two compute in single precision, whose rounding differs between processors.
        tolerance = 0.006 if policy in ("index", "learned") else 1e-6
        assert score.cost == pytest.approx(cost, rel=tolerance), policy
