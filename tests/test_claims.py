"""An optimum, a bound, an index or a statistic is right, or is not given."""

import json
import runpy
from dataclasses import dataclass, replace

import numpy as np
import pytest
from gymnasium import spaces
from helpers import ROOT, assert_cost
from toys import Arm

import aoi_gym
import baselines
from aoi_gym import InputError, SharedChannel, System, evaluate, lower_bound
from aoi_gym.gallery import Overlap, Relay, Tracking
from aoi_gym.oracle import Bound, causal_optimum, lower_bounds, whittle_indices
from aoi_gym.scoring import score as scores
from aoi_gym.systems import Age, Count

CLAIMS = runpy.run_path(str(ROOT / "benchmarks/claims.py"))
SLY = CLAIMS["Sly"](unit=1.0, charge=0.1, young=0.5, old=0.5)


def always(observation):
    return np.ones(observation.shape[:-1], int)


def never(observation):
    return 0 * always(observation)


class Source(System):
    compiled = False

    def state(self):
        return {"age": Age()}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = state.age
        state.age = 1 if action == 1 and chance.flip(0.5) else state.age + 1
        return cost, 1


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 2, 4, 11])
def test_a_sample_of_the_study(number):
    found = CLAIMS["study"](number)
    assert found["optimum"] == pytest.approx(found["true optimum"], rel=2e-4)
    assert found["relaxed"] == pytest.approx(found["true relaxed"], rel=2e-3)
    assert found["wrong indices"] == 0 and not CLAIMS["mistakes"](found)


@pytest.mark.parametrize(
    ("changes", "least"),
    [
        ({"alarm": 1e-6}, 2.1),
        ({"clock": 90, "unit": 1e-12}, 2.1e-12),
        ({"threshold": 100, "beyond": 0.5}, 0.5),  # it is best to wait until the age is cheap
        ({"charge": 0.0, "young": 0.8, "old": 0.8, "penalty": 1e15, "harvest": 0.3}, None),
    ],
)
def test_an_optimum_that_a_short_trial_would_miss(changes, least):
    system = replace(SLY, **changes)
    if least is None:
        least = CLAIMS["BruteForce"](system).solve(0)[0]
    assert causal_optimum(system).cost == pytest.approx(least, rel=1e-4)


def test_an_age_that_acts_through_a_chance_keeps_the_relaxed_bound_below_round_robin():
    source, p = replace(SLY, charge=0.0, young=0.9, old=0.9, rest=4.0), 0.9 * 10 / 14
    round_robin = 10 * (2 - p) / (2 * p) + 0.5
    assert 0.8 * round_robin < lower_bounds(SharedChannel([source] * 10))["relaxed"] <= round_robin


def test_a_source_that_is_frozen_while_it_rests_has_gittinss_indices():
    moves = np.stack([np.eye(2), np.full((2, 2), 0.5)], axis=1)
    (table,) = whittle_indices(Arm(moves, np.array([[3.0, 0], [3, 2]])))
    assert table.indices == pytest.approx([3, 2], abs=1e-4)


def test_a_mask_never_puts_two_senders_on_one_channel():
    class TwoSlots(Source):
        def state(self):
            return {"age": Age(), "busy": Count(1)}

        def action_masks(self, state):
            return np.array([state.busy == 0, True])

        def step(self, state, action, chance):
            cost = min(state.age, 9)
            state.age = 2 if action == 1 and state.busy else state.age + 1
            state.busy = action * (1 - state.busy)
            return cost, 1

    class Greedy(Source):
        def action_masks(self, state):
            return np.array([False, True])

    assert causal_optimum(SharedChannel([TwoSlots()] * 2)).cost == pytest.approx(3.5)
    env = aoi_gym.make(SharedChannel([Greedy()] * 2))
    env.reset(seed=0)
    with pytest.raises(InputError, match="more sources to rest than there are channels"):
        env.step(0)


def test_the_gallerys_bound_has_the_weights_unit_and_takes_any_penalty():
    for weight in (1e-10, 1.0, 1e10):
        assert Overlap(np.eye(2), weight).lower_bound() == pytest.approx(1.5 * weight, rel=1e-6)
    # An update is 2 slots old at best, and each of two sources gets one in 4 slots.
    steep = Relay([1, 1], penalty={"family": "exponential", "base": 4e4})
    assert 4e4**2 * 0.999 <= steep.lower_bound() <= np.mean(4e4 ** np.arange(2, 6))


def test_a_negative_optimum_is_a_bound_and_gives_no_ratio():
    system = Arm(np.ones((1, 2, 1)), np.array([[-1.0, -3.0]]))
    assert lower_bound(system) == pytest.approx(-3)
    assert evaluate(always, system, lanes=8).as_dict()["ratio"] is None


def test_the_solvers_bound_is_not_called_the_optimum_where_a_field_is_hidden():
    class Guess(Source):
        def state(self):
            return {"age": Age(), "coin": Count(1, seen="none")}

        def step(self, state, action, chance):
            cost, state.coin = 1.0 + (action != state.coin), chance.flip(0.5)
            return cost, 1

    assert lower_bounds(Guess()) == {"all-seeing": pytest.approx(1)}


def test_a_declared_bound_above_an_achieved_cost_is_set_aside():
    class Boasts(Source):
        def lower_bound(self):
            return 3.0

    class Unsolvable(Boasts):
        def step(self, state, action, chance):
            return 1 + 2 * chance.uniform(), 1

    with pytest.warns(UserWarning, match="3, is set aside, since the solver's policy costs 2"):
        assert lower_bound(Boasts()) == pytest.approx(2, rel=1e-4)
    score = evaluate(always, Unsolvable(), precision=0.03)
    with pytest.warns(UserWarning, match="set aside, since a policy scores"):
        plain = score.as_dict()
    assert (plain["ratio"], plain["converged"], score.converged) == (None, True, True)


def test_a_score_below_a_proved_bound_says_so_in_both_its_forms(monkeypatch):
    score = evaluate(baselines.make("max-weight", "slotted-pair"), precision=0.02)
    monkeypatch.setattr(scores, "useful_bounds", lambda _: {"path": Bound(2 * score.cost, "path")})
    assert score.converged and not score.as_dict()["converged"]
    assert (score.converged, score.status) == (False, "below-bound")


def test_an_exact_optimum_leaves_no_range_in_update_or_wait(cli):
    arguments = "compare", "update-or-wait", "--policy", "zero-wait"
    low, high = json.loads(cli(*arguments, "--json").stdout)["optimum_between"]
    assert low == high and " to " not in cli(*arguments).stdout


@dataclass
class Uneven(System):
    """An age that is updated with the chance 0.1, and stops at ``ceiling``."""

    ceiling: int = 5
    least: int = 1
    slots: int = 1
    kind: type = Age

    def state(self):
        return {"age": Age(least=self.least) if self.kind is Age else Count(self.ceiling)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        cost = state.age
        state.age = self.least if chance.flip(0.1) else min(state.age + self.slots, self.ceiling)
        return cost, self.slots


def test_an_age_that_stands_still_is_not_taken_for_an_update():
    for system, mean in (
        (Uneven(), (1 - 0.9**5) / 0.1),
        (Uneven(kind=Count), (1 - 0.9**5) / 0.1),
        (Tracking(2, 0.9), 5),
    ):
        score = evaluate(never, system, precision=0.02)
        assert_cost(score, mean)
        assert score.age[0] == pytest.approx(mean, rel=0.04)
        assert (score.peak_age, score.tx_rate, score.age_cost) == ((None,), (None,), None)
        assert "cannot be told from a pause" in score.as_dict(ratio=False)["omitted"]["peak_age"]
    assert evaluate(never, Uneven(slots=3), precision=0.02).age == (None,)


def test_an_age_from_0_that_is_updated_twice_in_a_row_keeps_its_figures():
    score = evaluate(never, Uneven(ceiling=10**9, least=0), precision=0.02)
    assert score.tx_rate[0] == pytest.approx(0.1, abs=np.ptp(score.tx_rate_ci95[0]))
    assert score.peak_age[0] == pytest.approx(9, rel=0.03)


def test_every_age_is_watched_for_starvation_but_a_clock():
    class Two(System):
        def state(self):
            return {"age": Age(), "other": Age(), "clock": Age()}

        def actions(self):
            return spaces.Discrete(2)

        def step(self, state, action, chance):
            cost = state.age + 0.01 * np.log(state.other) + state.clock % 2
            state.age = 1 if chance.flip(0.5) else state.age + 1
            state.other, state.clock = 1 if action == 0 else state.other + 1, state.clock + 1
            return cost, 1

    starved = evaluate(always, Two(), max_steps=4000, lanes=31)
    assert starved.status == "starved" and "state.other keeps growing" in starved.note
    assert_cost(evaluate(never, Two()), 2.5)
