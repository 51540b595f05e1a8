"""A user's code means what it says, compiled or not; and different code is never taken for the same."""

import runpy
import sys
import types
from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium import spaces
from helpers import ROOT, assert_cost

import aoi_gym
import baselines
from aoi_gym import InputError, System, evaluate, load_scenario
from aoi_gym._jit import compiler
from aoi_gym._support.identity import digest
from aoi_gym.oracle import causal_optimum
from aoi_gym.oracle.statespace import enumeration
from aoi_gym.scenario.files import SYSTEMS
from aoi_gym.systems import Age, Count, Real
from aoi_gym.systems.runtime import crosscheck
from baselines.experiments.varying import varied

pytestmark = pytest.mark.usefixtures("full_check")
BOTH_WAYS = runpy.run_path(str(ROOT / "benchmarks/both_ways.py"))


class Source(System):
    def state(self):
        return {"age": Age()}

    def actions(self):
        return spaces.Discrete(2)


@dataclass
class Forms(System):
    """Each action is one form of code. The cost shows what it did."""

    compiled: bool
    table: object = ((0.0, 1, 2), (3, 4, 5), (6, 7, 8))
    small: object = np.uint8(200)
    rotation: object = np.complex128(3 + 4j)
    share: object = np.float16(0.25)
    exponents: object = (2, 3)

    def state(self):
        ages = {"age": Age(3, start=[1, 2, 3]), "last": Age(3), "wait": Age(start=70)}
        return ages | {"x": Real(3), "left": Count(9), "queue": Count(9, 3)}

    def actions(self):
        return spaces.Discrete(13)

    def grow(self, state):
        state.age = state.age + 1

    def step(self, state, action, chance):
        digits, cost = np.array([100, 10, 1]), 0.0
        if action == 0:
            state.x = self.table[:, 1]
            cost = np.sum(digits * state.x)
        elif action == 1:
            old = state.age
            self.grow(state)
            cost = np.sum(digits * old) + np.sum(state.age) / 100
        elif action == 2:
            state.age, state.last = state.last, state.age[::-1]
            cost = np.sum(digits * state.last) + state.age[2] / 10
        elif action == 3:
            cost = 10 ** -self.exponents[0] + 2 ** -state.age[2] + 2 ** (1 - state.age[1])
        elif action == 4:
            cost = 2**state.wait
        elif action == 5:
            cost = abs(self.rotation) + self.share + self.small + self.small
        elif action == 6:
            state.queue, state.left = [1, 2, 3], 8 / 2
            cost = np.sum(digits * state.queue) + state.left / 10
        elif action == 7:
            state.left += 0.5
        elif action == 8:
            state.queue[1] = 2.5
        elif action == 9:
            state.queue = state.age / 2
        elif action == 10:
            state.x = state.age[:2]
        elif action == 11:
            state.queue[:2] = state.x[:2] + 0.25
        else:
            if state.left:
                extra = 1.0
            cost = extra
        return cost, 1


@pytest.fixture(scope="module", params=[True, False], ids=["compiled", "plain"])
def forms(request):
    scenario = load_scenario(Forms(request.param))
    assert scenario.is_compiled == request.param
    return aoi_gym.make(scenario)


@pytest.mark.parametrize(
    ("action", "cost"),
    list(enumerate([147, 123.09, 321.1, 0.01 + 0.125 + 0.5, 2.0**70, 405.25, 123.4])),
)
def test_a_common_form_gives_pythons_value(forms, action, cost):
    forms.reset(seed=0)
    assert -forms.step(action)[1] == pytest.approx(cost, rel=1e-12)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (7, r"state\.left holds whole numbers, not 0\.5.*Real\(\)"),
        (8, r"state\.queue holds whole numbers, not 2\.5"),
        (9, r"state\.queue holds whole numbers, not 0\.5"),
        (10, r"state\.x has the shape \(3,\), and was given \(2,\)"),
        (11, r"state\.queue holds whole numbers, not 0\.25"),
        (12, "UnboundLocalError.*'extra'"),
    ],
)
def test_a_slip_is_refused_with_its_line_either_way(forms, action, message):
    forms.reset(seed=0)
    with pytest.raises(InputError, match=rf"test_meaning\.py, line \d+\) in `.*{message}"):
        forms.step(action)


def test_a_power_that_must_be_whole_compiles_beside_one_that_is_a_fraction():
    class Backoff(Source):
        table = (1, 2, 3)

        def step(self, state, action, chance):
            return self.table[2**action] + 2**-state.age, 1

    env = aoi_gym.make(Backoff())
    env.reset(seed=0)
    assert env.unwrapped.scenario.is_compiled and env.step(1)[1] == -3.5


def test_where_the_two_ways_differ_the_plain_one_runs_and_a_notice_says_where(capsys):
    class Booleans(Source):
        def state(self):
            return {"age": Age(2, start=5), "late": Count(2)}

        def step(self, state, action, chance):
            if chance.flip(1e-9) or action:
                state.late = (state.age[0] > 1) + (state.age[1] > 1)
            return state.late, 1

    env = aoi_gym.make(Booleans())
    env.reset(seed=0)
    assert env.step(1)[1] == -1
    assert "makes state.late 2 when compiled, and 1 in plain" in capsys.readouterr().err


def test_a_difference_in_states_that_only_a_long_run_meets_gives_no_score():
    class Late(Source):
        def state(self):
            return {"age": Age(), "clock": Count(2000)}

        def step(self, state, action, chance):
            state.clock = min(state.clock + 1, 2000)
            return 3.0 + (state.clock == 2000) * ~(state.age > 1), 1

    assert load_scenario(Late()).is_compiled
    with pytest.raises(InputError, match=r"no result.*clock=2000.*the cost 4 when compiled, and 2"):
        evaluate(lambda seen: 0 * seen[..., 0], Late(), lanes=8, max_steps=100)
    with pytest.raises(InputError, match="no result"):
        causal_optimum(Late())


def test_an_array_that_is_changed_after_it_was_assigned_is_refused():
    class Alias(Source):
        compiled = False

        def state(self):
            return {"age": Age(2)}

        def step(self, state, action, chance):
            state.age = ages = state.age + 1
            ages[action] = 1
            return 1, 1

    env = aoi_gym.make(Alias())
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"changed after it was assigned to state\.age"):
        env.step(0)


@pytest.mark.slow
@pytest.mark.parametrize("number", [0, 13, 19])
def test_a_sample_of_the_grammar(number):
    _, compiled, plain = BOTH_WAYS["run"](number, steps=200)
    assert len(plain) == 200 and plain[:, 0].any()
    assert compiled == pytest.approx(plain, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_system_of_the_gallery_compiles_and_does_the_same_in_plain_python(name):
    scenario = load_scenario(name)
    assert scenario.is_compiled
    both = crosscheck.TwoWays(next(iter(scenario.entry_points.values())))
    assert not both.difference(both.varied_cases(crosscheck.FULL_WORK))


def linear(age):
    return 1.0 * age


@dataclass
class Link(Source):
    p: float
    func: object = linear
    compiled = False

    def step(self, state, action, chance):
        cost = self.func(state.age)
        state.age = 1 if action == 1 and chance.flip(self.p) else state.age + 1
        return cost, 1


def test_a_fingerprint_has_every_parameter_and_no_global_that_is_never_read(monkeypatch):
    before = load_scenario(Link(0.5)).fingerprint
    monkeypatch.setitem(globals(), "p", 0.1)
    assert load_scenario(Link(0.5)).fingerprint == before != load_scenario(Link(0.25)).fingerprint


def test_a_digest_follows_a_module_wherever_it_is_passed_or_imported(monkeypatch, tmp_path):
    prices = types.ModuleType("prices")

    def read(module):
        return module.RATE

    def passes():
        return read(prices)

    def imports():
        from nearby_prices import RATE

        return RATE

    found = set()
    for prices.RATE in (1, 2):
        found |= {digest(passes), digest({"rate": prices.RATE}.get)}
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "nearby_prices.py").write_text("RATE = 1")
    found.add(digest(imports))
    monkeypatch.setattr(sys.modules["nearby_prices"], "RATE", 2)
    assert len(found | {digest(imports)}) == 6
    del sys.modules["nearby_prices"]


def test_a_kernels_cache_is_named_after_all_the_code_that_it_inlines():
    files = {
        path.name
        for path in compiler._files_reached([enumeration._note_outcome, enumeration.advance])
    }
    assert files >= {"enumeration.py", "finder.py", "kernels.py", "randomness.py"}


@dataclass
class Decibels(Source):
    snr: object
    charge: float = 0.0
    compiled = False

    def __post_init__(self):
        self.snr = 10 ** (np.asarray(self.snr) / 10)

    def step(self, state, action, chance):
        return self.charge, 1


def test_a_sweep_converts_a_parameter_once():
    scenario = load_scenario(Decibels([0.0, 10.0]))
    assert varied(scenario, "charge", 2).system.snr.tolist() == [1, 10]
    assert varied(varied(scenario, "snr.0", 20), "charge", 2).system.snr.tolist() == [100, 10]
    changed = Decibels(0.0)
    changed.snr = 5.0
    with pytest.raises(InputError, match="give sweep a function"):
        varied(load_scenario(changed), "charge", 2)


def test_a_rule_that_draws_sees_no_other_row_of_its_batch():
    class Agents(Source):
        agents, compiled = 2, False

        def state(self):
            return {"age": Age(2, seen="own")}

        def step(self, state, action, chance):
            cost = state.age.mean()
            state.age += 1
            if action.sum() == 1:
                state.age[action.argmax()] = 1
            return cost, 1

        def rules(self):
            def oldest(seen, rng):  # an agent sees one age, so it sends in half of the slots
                return (seen.age >= np.mean(seen.age)) & (rng.random(np.shape(seen.age)) < 0.5)

            return {"oldest": oldest}

    assert_cost(evaluate(baselines.make("oldest", Agents()), lanes=16, precision=0.05), 4)
