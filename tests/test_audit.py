"""A seeded slice of the audit, and its reference against closed forms."""

import math
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT

sys.path.append(str(ROOT / "benchmarks"))  # last, so that no study hides a module of the tests

import audit
from audit_reference import Figures, Limit, Problem, Program, Table
from audit_systems import FEATURES, draw_features, draw_parameters

PLAIN = {name: values[0] for name, values in FEATURES.items()}
SUCCESS = 0.6


def one_source(**changes):
    """Tabulate a source whose cost is its age. An attempt takes one unit of energy."""
    features = PLAIN | {"ages": "uncapped"}
    link = draw_parameters(features, np.random.default_rng(0)) | {
        "success": np.tile([[0], [SUCCESS], [SUCCESS], [0]], (3, 1, 1)),
        "weight": np.ones(1),
        "charge": np.zeros(4),
        "energy": np.array([0, 1, 1, 0]),
        "fading": 1,
    }
    return Table(Problem([SimpleNamespace(**link | changes)], "scheduler"))


def always_sending(table, horizon=None):
    return Figures(table, np.tile([0, 1, 0], (table.size, 1)), horizon)


def test_the_reference_gives_the_geometric_age():
    found = always_sending(one_source())
    assert [found.cost, *found.age, *found.peak_age] == pytest.approx([1 / SUCCESS] * 3)
    assert [*found.tx_rate, *found.tallies] == pytest.approx([SUCCESS, 1, SUCCESS])
    assert found.late_share(2.5) == pytest.approx([(1 - SUCCESS) ** 2])
    assert found.percentile(99) == pytest.approx([math.ceil(math.log(0.01, 1 - SUCCESS))])


def test_the_reference_gives_the_sawtooth_of_a_real_age():
    table = one_source(success=np.ones((3, 4, 1)), slots=np.full(4, 4), fields="real ages")
    found = always_sending(table)
    assert [*found.age, *found.peak_age, *found.percentile(25)] == pytest.approx([3, 5, 2])
    cut = always_sending(table, horizon=6)  # one step and a half
    assert [cut.cost, *cut.age, *cut.tx_rate] == pytest.approx([1, (12 + 4) / 6, 1 / 6])


def test_the_reference_gives_the_totals_of_episodes():
    total = np.sum((1 - (1 - SUCCESS) ** np.arange(1, 8)) / SUCCESS)
    assert always_sending(one_source(), horizon=7).cost == pytest.approx(total / 7)
    timed = one_source(tick=1, last=7, first_energy=3)
    assert always_sending(timed).tallies[0] == pytest.approx(7 + 3 / 2)
    assert [always_sending(timed).cost, Program(timed).least_cost()] == pytest.approx([total] * 2)
    mortal = always_sending(one_source(hazard=0.2))
    assert [mortal.length, mortal.cost] == pytest.approx([5, 5 / (1 - 0.8 * (1 - SUCCESS))])


@pytest.mark.parametrize("rare", [{"shock": 1e-7}, {"modes": [1 - 1e-7, 0, 1e-7]}])
def test_the_reference_counts_a_rare_penalty(rare):
    table = one_source(penalty=np.full(4, 3e7), **rare)
    costs = always_sending(table).cost, Program(table).least_cost()
    assert costs == pytest.approx([1 / SUCCESS + 3] * 2)


def test_the_reference_gives_the_optimum_under_a_budget():
    program = Program(one_source(success=np.tile([[0], [1], [1], [0]], (3, 1, 1))))
    for period in 2, 5:  # a perfect link is best used periodically
        assert program.least_cost([Limit(0, 1, 1 / period)]) == pytest.approx((period + 1) / 2)
    assert program.least_cost([Limit(0, 1, 0.2), Limit(1, -1, 0.3)]) == math.inf


def test_every_value_of_every_feature_is_drawn():
    drawn = [draw_features(np.random.default_rng(seed)) for seed in range(200)]
    for name, values in FEATURES.items():
        assert {features[name] for features in drawn} == set(values)


@pytest.mark.parametrize(
    ("truths", "passes"),
    [([10.5] * 19 + [12], True), ([10.5] * 18 + [12] * 2, False), ([10.5] * 19 + [6], False)],
)
def test_the_audit_fails_on_low_coverage_or_a_wide_miss(truths, passes):
    result = audit.Result(0, PLAIN)
    result.compare("cost", [10] * 20, [(9, 11)] * 20, truths)
    assert audit.report([result])[1] == passes


@pytest.mark.slow
def test_the_audit_finds_a_bound_that_is_too_high(monkeypatch, capsys):
    monkeypatch.setattr(audit, "draw_features", lambda rng: PLAIN)
    monkeypatch.setattr(audit, "check_score", lambda *_: None)
    assert audit.main(["1"]) == 0
    too_high = audit.oracle.Bound(1.001 * Program(audit.Case(0).table).least_cost(), "own")
    monkeypatch.setattr(audit.oracle, "lower_bounds", lambda *_, **__: {"own": too_high})
    assert audit.main(["1"]) == 1 and "bound: own is" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "fields", "ages", "span", "seeds"),
    [  # few classes and shapes, since compiling one takes longer than auditing it
        ("scheduler", "whole", "capped", "long run", range(5)),
        ("scheduler", "whole", "capped", "horizon", range(5, 8)),
        ("scheduler", "real", "uncapped", "clock", range(8, 12)),
        ("scheduler", "real", "uncapped", "random end", range(12, 14)),
        ("agents", "real ages", "capped", "long run", range(14, 17)),
        ("channel", "whole", "capped", "long run", range(17, 20)),
    ],
)
def test_a_slice_of_the_audit(control, fields, ages, span, seeds):
    fixed = {"control": control, "fields": fields, "ages": ages, "span": span}
    sure = audit.audit(seeds[0], **PLAIN | fixed)  # nothing in it excuses a refusal
    results = [sure, *(audit.audit(seed, **fixed) for seed in seeds[1:])]
    assert not any(result.failures() for result in results), "\n".join(audit.report(results)[0])
    assert {"bound", "cost", "tallies"} <= {check.kind for check in sure.checks}
