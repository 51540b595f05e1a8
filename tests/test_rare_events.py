"""Events that a run does not meet must still be within its intervals, or keep it from converging."""

from dataclasses import dataclass, field

import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_cost, error, single

from aoi_gym import Mission, System, evaluate
from aoi_gym.scenario import Deterministic, Discrete
from aoi_gym.scoring.estimators.intervals import Moments, half_width
from aoi_gym.systems import Age, Count, Tally, pilot_run

FLIP, PICK, INTEGERS, DRAW, START = range(5)
RARE, SLOTS, NEVER = 1e-7, 20, 10**6


def send(observation):
    return np.ones(observation.shape[:-1], int)


def holds(interval, truth):
    return interval[0] <= truth <= (np.inf if interval[1] is None else interval[1])


@dataclass
class Shocked(System):
    """A source whose age is its cost. A shock adds a penalty, energy, a long step or a repair.

    Its one continuous draw keeps the solver from giving a second opinion.
    """

    by: int = FLIP
    penalty: float = 0.0
    energy: float = 0.0
    stall: int = 0
    repair: int = 0
    due: int = -1  # if not negative, shocks come only at this value of the clock
    late: int = 10**6  # a greater age is charged the penalty, and the energy
    budget: float = np.inf
    slots: int = SLOTS
    law: Discrete = field(default_factory=lambda: Discrete([1, 2], [1 - RARE, RARE]))

    def state(self):
        fields = {
            "age": Age(),
            "clock": Count(self.slots),
            "down": Count(10**6),
            "doomed": Count(1),
        }
        return fields | {"spent": Tally(at_most=self.budget)}

    def actions(self):
        return spaces.Discrete(2)

    def start(self, state, chance):
        state.doomed = self.by == START and chance.flip(RARE)

    def is_shocked(self, state, chance):
        if self.due >= 0 and state.clock != self.due:
            return False
        if self.by == FLIP:
            return chance.flip(RARE)
        if self.by == PICK:
            return chance.pick([0.5, RARE, 0.5 - RARE]) == 1
        if self.by == INTEGERS:
            return chance.integers(round(1 / RARE)) == 0
        return chance.draw(self.law) > 1 if self.by == DRAW else state.doomed == 1

    def step(self, state, action, chance):
        works = chance.flip(0.5) and state.down == 0
        shock = self.is_shocked(state, chance)
        is_charged, slots = shock or state.age > self.late, 1 + shock * self.stall
        cost = state.age + is_charged * self.penalty + 0 * chance.uniform()
        state.spent += is_charged * self.energy
        state.down = self.repair if shock else max(state.down - 1, 0)
        state.age = 1 if works else state.age + slots
        state.clock = min(state.clock + (state.down == 0), self.slots)
        return cost, slots


@dataclass
class ShockedFlight(Shocked, Mission):
    def is_over(self, state):
        return state.clock == self.slots


def score_of(span, lanes=None, **parameters):
    """The score, its usual cost, and how many steps a unit of that cost covers."""
    usual = np.sum(2 - 0.5 ** np.arange(parameters.get("slots", SLOTS)))
    options = {"lanes": lanes, "max_steps": 600, "precision": 0.02, "deadline": 50}
    if span == "mission":
        return evaluate(send, ShockedFlight(**parameters), **options), usual, SLOTS
    if span == "horizon":
        return evaluate(send, Shocked(**parameters), horizon=SLOTS, **options), usual / SLOTS, 1
    return evaluate(send, Shocked(**parameters), **options), 2.0, 1


@pytest.mark.parametrize("span", ["long run", "horizon", "mission"])
@pytest.mark.parametrize("by", [FLIP, PICK, INTEGERS, DRAW, START])
def test_a_rare_outcome_of_any_draw_widens_the_cost_and_the_tallies(span, by):
    score, usual, steps = score_of(span, by=by, penalty=1 / RARE, energy=3 / RARE)
    assert not score.converged and score.cost == pytest.approx(usual, rel=0.03)  # it met none
    assert holds(score.ci95, usual + steps) and error(score) < 5 * steps
    assert holds(score.tallies_ci95["spent"], 3 * steps)
    # One that is too slight to matter costs the score nothing.
    assert_cost(score_of(span, by=by, penalty=100.0)[0], usual)


@pytest.mark.parametrize("span", ["long run", "mission"])
def test_a_rare_long_step_widens_every_statistic(span):
    stall = 10**5
    score, _, _ = score_of(span, stall=stall)
    share = RARE * stall / (1 + RARE * stall)  # of the time, in such steps
    assert score.age[0] < 3 and holds(score.age_ci95[0], share * stall / 2)
    assert holds(score.late_share_ci95[0], share) and holds(
        score.tx_rate_ci95[0], 0.5 * (1 - share)
    )
    assert span == "long run" or holds(score.length_ci95, SLOTS * (1 + RARE * stall))


def test_a_rare_long_step_leaves_a_high_percentile_open():
    options = {"precision": 0.05, "percentiles": [60, 99.5], "lanes": 61}
    intervals = evaluate(send, Shocked(stall=10**5), **options).age_percentiles_ci95
    assert intervals[60] == ((2, 2),) and intervals[99.5][0][1] is None


def test_an_effect_is_followed_for_as_long_as_it_lasts():
    score, _, _ = score_of("long run", by=DRAW, repair=3000)
    assert not score.converged and holds(score.ci95, 2 + RARE * 3000**2 / 2) and error(score) < 2


def test_an_episode_that_a_rare_outcome_keeps_from_ending_is_named(monkeypatch):
    monkeypatch.setattr(pilot_run, "ALLOWED_STEPS", 50 * SLOTS)
    score, _, _ = score_of("mission", 8, repair=10**6)
    assert score.status == "rare-event" and "after a rare outcome" in score.note


def test_a_rare_outcome_at_one_step_of_a_long_mission():
    score, usual, _ = score_of("mission", slots=1500, due=1499, penalty=1000 / RARE)
    assert not score.converged and holds(score.ci95, usual + 1000)


@pytest.mark.parametrize("span", ["long run", "horizon", "mission"])
def test_a_run_of_failures_is_allowed_for(span):
    """The age passes 24 after as many failures in a row."""
    steps = 1 if span == "long run" else 36 / (60 if span == "horizon" else 1)
    system = (ShockedFlight if span == "mission" else Shocked)(
        due=NEVER, late=24, penalty=2.0**24, slots=60
    )
    horizon = 60 if span == "horizon" else None
    scores = [
        evaluate(send, system, seed=seed, max_steps=600, horizon=horizon) for seed in range(4)
    ]
    usual = 2 if span == "long run" else 118 / (horizon or 1)
    assert all(not score.converged and holds(score.ci95, usual + steps) for score in scores)


@pytest.mark.parametrize("span", ["long run", "mission"])
def test_no_limit_is_called_kept_for_want_of_events(span):
    tight, _, _ = score_of(span, due=NEVER, late=16, energy=1.0, budget=1e-7)
    assert not tight.converged and tight.unclear_limits == ("spent at most 1e-07",)
    never, _, _ = score_of(span, energy=1.0, budget=0.0)
    assert never.tallies["spent"] == 0 and never.broken_limits == (
        "spent at most 0 (in a rare event)",
    )
    kept, _, _ = score_of(span, budget=0.0)
    assert kept.converged and kept.feasible


def test_a_run_of_failures_within_one_step_is_allowed_for():
    @dataclass
    class Retrying(ShockedFlight):
        def step(self, state, action, chance):
            state.clock += 1
            return 1 + 1e8 * (not chance.flip(0.9, size=8).any()), 1

    score = evaluate(send, Retrying(), max_steps=200)
    assert score.cost == SLOTS and not score.converged and error(score) > SLOTS / 2


def test_a_policy_that_fails_after_a_long_run_of_failures_is_told():
    def by_table(observation):
        return np.ones(32, int)[observation[..., 0].astype(int)]

    score = evaluate(by_table, ShockedFlight(slots=80), precision=0.02)
    assert (
        score.converged
        and "no allowance for unlikely streaks" in score.note
        and "IndexError" in score.note
    )


def test_a_built_in_model_allows_for_a_rare_service_under_a_horizon():
    def score(service):
        system = single(Deterministic(1), service)
        return evaluate(lambda seen: 0 * send(seen), system, horizon=400, lanes=8, max_steps=3400)

    rare = score(Discrete([0.5, 5000], [1 - 1e-5, 1e-5]))
    # A stall begins at an even time, and then adds half the square of what is left.
    assert not rare.converged and holds(rare.ci95, 1 + 1e-5 * 400**2 / 6)
    assert score(Deterministic(0.5)).converged


def test_moments_give_what_all_the_samples_would():
    samples = 1e6 + np.random.default_rng(0).exponential(size=(900, 3)) * [1, 1e-3, 0]
    moments = Moments(samples[:300])
    moments.add(samples[300:])
    assert moments.mean() == pytest.approx(samples.mean(axis=0), rel=1e-13)
    assert moments.half_width() == pytest.approx(half_width(samples), rel=1e-5)
