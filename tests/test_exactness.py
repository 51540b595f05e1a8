"""What the user wrote is what is solved and scored: its exact states, starts, parameters and ages."""

import pickle
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_cost
from limited import Frugal
from missions import Rationed

import aoi_gym
import baselines
from aoi_gym import InputError, Mission, Scenario, SharedChannel, Source, System, evaluate, oracle
from aoi_gym.scenario import Battery
from aoi_gym.systems import Age, Choice, Count, Real, Tally

POWERS = (0.1, 0.5), (0.2, 0.95)


@dataclass
class Joules(Mission):
    """Each of two powers takes some energy, and gives some probability of success."""

    full: float
    take_off: float = 0.0
    budget: float = np.inf

    def state(self):
        fields = {"age": Age(), "left": Real(start=self.full), "clock": Count(10)}
        return fields | {"sent": Tally(at_most=self.budget)}

    def actions(self):
        return spaces.Discrete(3)

    def start(self, state, chance):
        state.sent += self.take_off * 2 * chance.flip(0.5)

    def step(self, state, action, chance):
        cost, (need, success) = state.age, POWERS[action - 1]
        state.clock += 1
        state.age += 1
        if action > 0 and state.left >= need:
            state.left -= need
            state.sent += 1
            state.age = 1 if chance.flip(success) else state.age
        return cost, 1

    def is_over(self, state):
        return state.clock == 10


@cache
def least(slots, age, left):
    """By backward induction on the same 64-bit numbers."""
    if not slots:
        return 0
    attempts = (
        p * least(slots - 1, 1, left - need) + (1 - p) * least(slots - 1, age + 1, left - need)
        for need, p in POWERS
        if left >= need
    )
    return age + min([least(slots - 1, age + 1, left), *attempts])


@pytest.mark.parametrize("full", [0.5, 0.6, 0.7])
def test_states_that_agree_in_32_bits_stay_apart(full):
    assert oracle.causal_optimum(Joules(full)).cost == pytest.approx(least(10, 1, full), rel=1e-9)
    score = evaluate(baselines.make("optimal", Joules(full)), precision=0.002)
    assert_cost(score, least(10, 1, full))
    assert not score.note


def test_real_numbers_that_drift_are_refused_with_the_cure():
    @dataclass
    class Harvesting(Frugal):
        def state(self):
            return {"age": Age(most=3), "left": Real()}

        def step(self, state, action, chance):
            cost, sends = state.age, action == 1 and state.left > 1.4
            state.left = min(state.left - 0.3 * sends + 0.1 * chance.flip(0.5), 1.95)
            state.age = 1 if sends else state.age + 1
            return cost, 1

    with pytest.raises(InputError, match=r"rounding errors add up.*whole units"):
        oracle.causal_optimum(Harvesting())


def test_a_table_says_when_it_lacks_a_state():
    @dataclass
    class Richer(Rationed):
        def state(self):
            return super().state() | {"left": Count(3, start=3)}

    policy = baselines.make("optimal", Rationed())
    score = evaluate(policy, Richer())
    assert (
        "in states that its table lacks" in score.note and score.cost < 40.06
    )  # that of two packets
    with pytest.warns(UserWarning, match="states that its table lacks"):
        policy.predict(aoi_gym.make(Richer()).reset(seed=0)[0])

    def sensors(capacity):
        link = {"arrival_probability": 1, "success_probability": 0.8}
        return Scenario(
            [Source(count=2, cost=9, battery=Battery(capacity, 0.5), **link)], "slotted"
        )

    policy = baselines.make("whittle", sensors(2))
    notes = [evaluate(policy, sensors(capacity), precision=0.05).note for capacity in (2, 4)]
    assert not notes[0] and "table lacks" in notes[1]


def test_what_start_adds_to_a_tally_counts():
    system = Joules(9.0, take_off=2.0, budget=3.0)
    assert aoi_gym.lower_bound(system) == pytest.approx(
        aoi_gym.lower_bound(Joules(9.0, budget=1.0))
    )
    score = evaluate(baselines.make("optimal", system))
    assert score.tallies["sent"] == pytest.approx(3, abs=0.1)
    fees = Joules(9.0, take_off=2.0, budget=6.0), Joules(9.0, budget=4.0)
    with_fee, without = (evaluate(baselines.make("random", each)) for each in fees)
    assert with_fee.replaced_share > 0 and with_fee.cost == pytest.approx(without.cost, rel=0.03)
    env = aoi_gym.make_vec(system, 50)
    assert not env.reset(seed=0)[1]["sent"].any()
    env, rest = pickle.loads(pickle.dumps(env)), np.zeros(50, int)
    assert set(env.step(rest)[4]["sent"]) == {0, 4} and not env.step(rest)[4]["sent"].any()


@dataclass
class EitherLink(System):
    """Chance fixes the link for ever: at the start or, if ``is_later``, in the first step."""

    budget: float
    is_later: bool = False

    def state(self):
        return {"age": Age(), "link": Choice(3), "sent": Tally(at_most=self.budget)}

    def actions(self):
        return spaces.Discrete(2)

    def start(self, state, chance):
        state.link = 0 if self.is_later else 1 + chance.flip(0.5)

    def step(self, state, action, chance):
        cost = state.age
        state.sent += action
        state.link = state.link or 1 + chance.flip(0.5)
        state.age = 1 if action == 1 and chance.flip(0.3 * state.link) else state.age + 1
        return cost, 1


@pytest.mark.parametrize("is_later", [False, True])
def test_limits_hold_in_the_mean_over_closed_classes(is_later):
    def by_thresholds(price):
        """The Lagrangian dual. Each link's best policy is a threshold on the age."""
        waits, p = np.arange(40), np.array([[0.3], [0.6]])
        cycles = waits + 1 / p
        areas = (cycles**2 + (1 - p) / p**2 + cycles) / 2
        return np.min((areas + price / p) / cycles, axis=1).mean() - 0.3 * price

    prices = np.linspace(0, 30, 30_001)
    duals = list(map(by_thresholds, prices))
    system = EitherLink(0.3, is_later)
    assert oracle.causal_optimum(system).cost == pytest.approx(max(duals), rel=1e-4)
    assert [*oracle.limit_prices(system).values()] == pytest.approx(
        [prices[np.argmax(duals)]], rel=1e-3
    )


@dataclass
class NeverLate(System):
    """Action 1 is an attempt. Action 2 costs more, and succeeds with the probability ``surety``."""

    surety: float

    def state(self):
        return {"age": Age(), "late": Tally(at_most=0)}

    def actions(self):
        return spaces.Discrete(3)

    def step(self, state, action, chance):
        state.late += state.age > 14
        works = action > 0 and chance.flip(0.9 if action == 1 else self.surety)
        cost = state.age + 4 * (action == 2)
        state.age = 1 if works else state.age + 1
        return cost, 1


def test_a_limit_of_0_allows_no_excess_however_rare():
    with pytest.raises(InputError, match="no policy can keep the limit late at most 0"):
        oracle.causal_optimum(NeverLate(0.99))
    assert oracle.causal_optimum(NeverLate(1.0)).cost == pytest.approx(1 / 0.9, rel=1e-6)
    policy = baselines.make("optimal", NeverLate(1.0))
    assert policy.predict(np.float32([14]))[0] == 2 and evaluate(policy).feasible


@dataclass
class Listed(Frugal):
    weights: list = None
    bonus: tuple = (9.0,)

    @property
    def total(self):
        return self.weights + self.bonus

    def state(self):
        return {"age": Age(most=int(self.total[0]))}

    def step(self, state, action, chance):
        cost = self.total[0] * state.age
        state.age = 1 if action == 1 else state.age + 1
        return cost, 1

    def lower_bound(self):
        return (self.weights / 2 + self.bonus)[0]

    def rules(self):
        return {"mine": lambda seen: 1 * (seen.age >= (self.weights * 2)[0])}

    def priorities(self):
        return {"mine": lambda seen: seen.age - (self.weights * 2)[0] + 1}


def test_lists_are_arrays_in_every_method(capsys):
    system = Listed(weights=[1.0])
    assert aoi_gym.make(system).observation_space.high[0] == 10
    assert oracle.lower_bounds(system)["own"] == 9.5 and system.weights == [1.0]
    for each in (system, SharedChannel([system])):
        assert evaluate(baselines.make("mine", each)).cost == pytest.approx(15, rel=1e-3)
    said = capsys.readouterr().err
    assert "The rule 'mine' gets the parameters that are lists as NumPy arrays" in said


def test_a_method_that_needs_lists_still_gets_them():
    @dataclass
    class Old(Listed):
        def state(self):
            return {"age": Age(most=5 + self.weights.count(1.0))}

        def rules(self):
            return {"mine": lambda seen: 1 * (seen.age > self.weights.index(1.0))}

    system = Old(weights=[1.0], bonus=[9.0])
    assert aoi_gym.make(system).observation_space.high[0] == 6
    assert evaluate(baselines.make("mine", system)).cost == pytest.approx(10)


@dataclass
class Acknowledged(System):
    """A packet is sent at will, and the channel then waits ``ack`` for the acknowledgement."""

    ack: float
    success: float = 1.0
    is_cost_the_peak: bool = False

    def state(self):
        return {"age": Age(slots=False)}

    def actions(self):
        return spaces.Discrete(2)

    def step(self, state, action, chance):
        service = chance.exponential(1.0)
        peak = state.age + service
        after = service if chance.flip(self.success) else peak
        cost = service * (state.age + service / 2) + self.ack * (after + self.ack / 2)
        state.age = after + self.ack
        return peak if self.is_cost_the_peak else cost, service + self.ack


@pytest.mark.parametrize("horizon", [None, 40])
@pytest.mark.parametrize("success", [1.0, 0.5])
def test_an_age_that_falls_within_its_step_is_not_reported(success, horizon):
    def score(*parameters):
        options = {"precision": 0.02, "horizon": horizon, "percentiles": [50]}
        return evaluate(
            lambda seen: 0 * seen[..., 0].astype(int), Acknowledged(*parameters), **options
        )

    early, at_the_end = score(0.5, success), score(0.0, success)
    assert early.age == early.peak_age == early.age_percentiles[50] == (None,)
    assert "falls before its step ends" in early.omitted["age"]
    assert early.tx_rate[0] == pytest.approx(success / 1.5, rel=0.08 if horizon else 0.02)
    assert at_the_end.age[0] == pytest.approx(at_the_end.cost, rel=0.02)
    assert score(0.0, success, True).age[0] == pytest.approx(at_the_end.age[0], rel=0.03)


@pytest.mark.parametrize("is_square", [False, True])
def test_an_early_fall_shows_under_other_penalties_too(is_square):
    @dataclass
    class Slotted(Frugal):
        ack: int = 0

        def step(self, state, action, chance):
            works, cost = chance.flip(0.5), 0.0
            for slot in range(3):
                cost += state.age**2 if is_square else state.age > 6
                state.age = 1 if works and slot == 2 - self.ack else state.age + 1
            return cost, 3

    scores = [
        evaluate(
            lambda seen: 0 * seen[..., 0].astype(int), Slotted(budget=None, ack=ack), precision=0.03
        )
        for ack in (0, 1)
    ]
    assert scores[0].age[0] == pytest.approx(5, rel=0.03) and scores[1].age == (None,)


def test_a_percentile_allows_for_its_grid():
    @dataclass
    class Periodic(Acknowledged):
        def step(self, state, action, chance):
            cost, state.age = 10 * (state.age + 5), 1.0
            return cost, 10.0

    score = evaluate(lambda seen: 0 * seen[..., 0].astype(int), Periodic(0), percentiles=[99.99])
    (low, high), (found,) = score.age_percentiles_ci95[99.99][0], score.age_percentiles[99.99]
    assert low <= 10.999 <= high < low + 0.05 and 10.99 < found <= 11
