"""Policies that are written for one state, and run in the compiled loop."""

import copy
import dataclasses
import inspect
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium import spaces
from helpers import assert_cost, single

import aoi_gym
import baselines
from aoi_gym import InputError, Mission, SharedChannel, System, evaluate, features
from aoi_gym.gallery import Drone, Harq, Interference, Relay
from aoi_gym.scenario import PRESETS, Deterministic
from aoi_gym.scoring.adapters.driver import Driver
from aoi_gym.systems import Age, Count, Real, Tally, policy, priority
from baselines.policies.heuristics.priority import OldestFirst

QUICK = {"lanes": 31, "precision": 0.02}


@dataclass
class Charged(System):
    """One source. Sending every k-th slot costs (k + 1)/2 + charge/k."""

    charge: float = 8.0
    budget: float | None = None
    rests: int = 0  # a mask forbids sending up to this age
    success: float = 1.0

    def state(self):
        hidden = {"secret": Count(1, seen="none"), "sent": Tally(at_most=self.budget)}
        return {
            "age": Age(),
            "level": Real(start=1 / 3),
            "spare": Count(2**40, 2, start=2**30 + 1),
        } | hidden

    def actions(self):
        return spaces.Discrete(2)

    def action_masks(self, state):
        return [True, state.age > self.rests]

    def step(self, state, action, chance):
        cost, state.sent = state.age + self.charge * action, action
        state.age = 1 if chance.flip(self.success * action) else state.age + 1
        return cost, 1

    @policy(least=range(1, 9))
    def wait_until(self, seen, least):
        return seen.age >= least

    @priority
    def by_age(self, seen):
        return seen.age


@dataclass
class Brief(Charged, Mission):
    def is_over(self, state):
        return state.age >= 3


@policy(least=range(1, 9))
def threshold(system, seen, least):
    return seen.age >= least


def fields_of(score):
    names = "cost", "age", "tx_rate", "peak_age", "late_share", "tallies"
    values = (getattr(score, name) for name in names)
    return np.hstack([np.hstack([*v.values()]) if isinstance(v, dict) else v for v in values])


def test_a_method_is_a_baseline_whose_numbers_are_tuned():
    assert baselines.names(Charged())[0] == "wait-until"
    made = baselines.make("wait-until", Charged())
    assert made.numbers == {"least": 4}
    assert_cost(evaluate(made, **QUICK), 5 / 2 + 8 / 4)
    for twin in (copy.deepcopy(made), pickle.loads(pickle.dumps(made))):
        assert evaluate(twin, **QUICK) == evaluate(made, **QUICK)


def test_a_function_is_tuned_too_and_the_score_says_to_what():
    score = evaluate(threshold, Charged(18.0), **QUICK)
    assert_cost(score, 7 / 2 + 18 / 6)
    assert score.note == "it was tuned to least=6"
    # A bound method keeps its own system's parameters, and so the numbers that suit those.
    assert_cost(evaluate(Charged(8.0).wait_until, Charged(18.0), **QUICK), 5 / 2 + 18 / 4)


def test_under_a_limit_a_function_gets_numbers_that_keep_it_and_a_baseline_is_held():
    limited = Charged(0.0, budget=0.21)
    score = evaluate(threshold, limited, **QUICK)
    assert score.note == "it was tuned to least=5" and score.feasible
    held = evaluate(baselines.make("by-age", SharedChannel([limited] * 2)), **QUICK)
    assert held.feasible and held.replaced_share > 0.3


@pytest.mark.parametrize("settings", [{}, {"horizon": 9, "max_steps": 90}])
def test_the_loop_gives_the_figures_of_a_batched_function(settings):
    scenario, settings = aoi_gym.load_scenario(Charged(success=0.6)), settings | QUICK
    compiled = evaluate(baselines.make("wait-until", scenario), deadline=4, **settings)
    least = baselines.make("wait-until", scenario).numbers["least"]
    batched = evaluate(
        lambda o: features(o, scenario).age >= least, scenario, deadline=4, **settings
    )
    assert np.array(fields_of(compiled), float) == pytest.approx(
        np.array(fields_of(batched), float), nan_ok=True
    )


def test_batches_of_episodes_that_run_side_by_side_are_the_same_episodes():
    scenario, settings = aoi_gym.load_scenario(Brief(success=0.5)), {"lanes": 8, "precision": 1e-4}
    made = baselines.make("wait-until", scenario)
    made.numbers = {"least": 2}
    compiled = evaluate(made, max_steps=400, **settings)
    batches, lengths = compiled.episodes // 8, []
    assert batches > 16
    env = aoi_gym.make_vec(scenario, 8)
    for number in range(batches):
        rng = np.random.default_rng([0, 10, number])
        rng.random(8)
        seen, running = (
            env.reset(seed=int(rng.integers(2**62)) if number else 0)[0],
            np.ones(8, bool),
        )
        while running.any():
            lengths.append(running.sum())
            seen, _, ended, *_ = env.step(made.predict(seen)[0])
            running &= ~ended
    assert compiled.length == pytest.approx(sum(lengths) / compiled.episodes)


def test_it_sees_what_an_observation_shows_and_no_more_digits():
    @policy
    def by_digits(system, seen):
        return seen.level > 1 / 3 and seen.spare[1] == 2**30  # as 32 bits round them

    assert_cost(evaluate(by_digits, Charged(), **QUICK), 1 + 8)


def test_masks_are_seen_and_a_forbidden_action_is_reported():
    @policy
    def when_allowed(system, seen):
        return seen.allowed[1]

    @policy
    def always(system, seen):
        return 1

    careful, careless = (
        evaluate(each, Charged(rests=3), **QUICK) for each in (when_allowed, always)
    )
    assert careful.cost == careless.cost and not careful.note
    assert "the masks forbade 7" in careless.note  # three in four


def test_its_draws_are_its_own_and_follow_the_seed():
    @policy
    def by_lot(system, seen, chance):
        return chance.flip(0.5)

    # Were its flip the step's, every attempt would work.
    scores = [evaluate(by_lot, Charged(0.0, success=0.5), seed=seed, **QUICK) for seed in (0, 0, 1)]
    assert_cost(scores[0], 1 / 0.25)
    assert scores[0] == scores[1] != scores[2]
    sends = baselines.make(by_lot, Charged()).predict(
        np.tile(np.float32([1, 0, 0, 0, 1, 1]), (999, 1))
    )[0]
    assert sends.mean() == pytest.approx(0.5, abs=0.06)


def test_on_a_built_in_scenario_it_has_the_parameters_and_the_masks():
    @policy(gain=(1, 2.5, 4.5, 7))
    def by_gain(scenario, seen, gain):
        is_due = seen.gain[0] * scenario.time_scale > gain * scenario.sources[0].weight
        return 0 if is_due and seen.allowed[0] else len(scenario)

    # Sending every k-th packet costs k/2 + charge/k.
    clock = single(Deterministic(1), Deterministic(0), cost=12.5)
    assert_cost(evaluate(by_gain, clock, **QUICK), 5 / 2 + 12.5 / 5)


def test_a_shared_channel_takes_priorities_and_a_scheduler():
    @policy
    def oldest(channel, seen):
        return (
            np.argsort(-seen.age)[:2] if channel.sources[3].charge == 3 else np.zeros(2, np.int64)
        )

    channel = SharedChannel([Charged(float(charge)) for charge in range(4)], channels=2)
    for each in (baselines.make("by-age", channel), oldest):
        assert_cost(evaluate(each, channel, **QUICK), 3 / 2 + 1.5 / 2)
    # A source that may not send leaves its channel to the next.
    masked = SharedChannel([Charged(0.0, rests=3), Charged(0.0)])
    assert_cost(evaluate(baselines.make("by-age", masked), **QUICK), (10 / 4 + 5 / 4) / 2)


def test_each_agent_sees_its_own_fields():
    @policy
    def every_third(system, seen):
        return seen.age >= 3

    @policy
    def every_slot(system, seen):
        return 1

    apart = Interference(np.eye(2), decentralised=True)
    assert_cost(evaluate(every_third, apart, **QUICK), 2)
    assert evaluate([every_third, every_slot], apart, **QUICK).age == pytest.approx(
        (2, 1), rel=0.02
    )
    made = baselines.make(every_third, apart)
    assert [made.predict(np.float32([age]))[0] for age in (2, 3)] == [0, 1]


def hidden(system, seen):
    return seen.secret


def misspelt(system, seen):
    return seen.aeg


def assigns(system, seen):
    seen.age = 0


def writes(system, seen):
    seen.spare[0] = 0


def adds_in_place(system, seen):
    seen.spare += 1


def too_high(system, seen):
    if seen.age > 200:
        return 2
    return 0


def fraction(system, seen):
    return 0.5


def nothing(system, seen):
    if seen.age > 5:
        return 1


def two_actions(system, seen):
    return np.zeros(2)


def out_of_range(system, seen):
    return seen.spare[seen.age] > 0


def foreign(system, seen):
    return np.random.default_rng().integers(2)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize(
    ("function", "line", "words"),
    [
        (hidden, 1, "seen.secret is hidden"),
        (misspelt, 1, "Did you mean 'age'"),
        (assigns, 1, "may change neither seen"),
        (writes, 1, "may change neither seen"),
        (adds_in_place, 1, "may change neither seen"),
        (too_high, 2, r"returned 2 for Seen\(.*age=201.*a whole number from 0 to 1"),
        (fraction, 1, "returned 0.5"),
        (nothing, 1, "returned None"),
        (two_actions, 1, "returned array"),
        (out_of_range, 1, "IndexError"),
        (foreign, 1, "draw from chance"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_slip_gets_one_message_with_its_line(function, line, words, compiled, capsys):
    place = f"test_compiled_policies.py, line {inspect.getsourcelines(function)[1] + line}"
    with pytest.raises(InputError, match=words) as caught:
        evaluate(policy(compiled=compiled)(function), Charged(), **QUICK)
    assert place in str(caught.value) and len(str(caught.value)) < 300
    assert "plain Python" not in capsys.readouterr().err


def test_a_declaration_that_does_not_fit_is_refused():
    for keywords, words in (
        ({"power": [1]}, "no such argument"),
        ({}, "list its values"),
        ({"least": 3}, "must list"),
    ):
        with pytest.raises(InputError, match=words):
            policy(**keywords)(lambda system, seen, least: 0)


def test_what_does_not_compile_runs_as_plain_python_with_a_notice(capsys):
    @policy
    def by_table(system, seen):
        return {1: "no", 2: None}.get(getattr(seen, "age", 0), 1) == 1

    assert_cost(evaluate(by_table, Charged(), **QUICK), 2 + 8 / 3)
    assert "Numba cannot compile test_compiled_policies.py, line" in capsys.readouterr().err


def test_plain_python_says_what_a_policy_means(capsys):
    @policy
    def wraps(system, seen):
        return seen.age * 2**31 * 2**31 > 2**63 - 1  # never, in 64 bits

    assert_cost(evaluate(wraps, Charged(), **QUICK), 3 / 2 + 8 / 2)
    assert "when compiled, and gives 1.0 in plain Python" in capsys.readouterr().err


def test_a_tie_that_rounding_breaks_is_no_difference(capsys):
    @dataclass
    class Tied(Charged):
        shares: tuple = (0.1,) * 10

    @policy
    def at_one(system, seen):
        return system.shares.sum() >= 1 or seen.age > 1  # NumPy adds in pairs, and gets exactly 1

    evaluate(at_one, Tied(), **QUICK)
    assert "plain Python" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("oldest-first", Drone([8, 4, 1], 0.9, [(0, 0), (1, 0), (3, 2)])),
        ("cycle", Drone([8, 4, 1], 0.9, [(0, 0), (1, 0), (3, 2)])),
        ("optimal", Relay([1], 0.9, 0.8)),
        ("lookahead", Relay([1], 0.9, 0.8)),
        ("oldest-first", Interference(np.eye(2) + 0.3)),
        ("round-robin", SharedChannel([Harq(0.7, 0.3)] * 3, channels=2)),
        ("whittle", SharedChannel([Harq(0.7, 0.3)] * 3, channels=2)),
        ("oldest-first", SharedChannel([Charged(rests=3), Charged(success=0.5)])),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_baseline_acts_in_the_loop_as_its_predict_does(name, system):
    made, costs = baselines.make(name, system), []
    for steps in (Driver.advance, lambda driver, count: [driver.step() for _ in range(count)]):
        driver = Driver(made, made.make_env(16, horizon=1e9), (), 0)
        driver.drive(lambda: (driver.reset(0), steps(driver, 200)))  # noqa: B023
        assert driver.compiled
        costs.append(driver.simulator.episode_costs)
    assert costs[0].min() > 0 and costs[0] == pytest.approx(costs[1])


def test_random_draws_evenly_among_the_allowed_actions():
    # After three slots of rest it waits for a geometric time: E[T] = 5 and E[T²] = 27.
    assert_cost(
        evaluate(baselines.make("random", Charged(0.0, rests=3)), **QUICK), (27 + 5) / 2 / 5
    )


def test_a_subclass_of_a_baseline_is_not_taken_for_its_parent():
    class Idle(OldestFirst):
        def act(self, seen):
            return self.best(seen.age, seen.age > 2)

    assert_cost(evaluate(Idle(SharedChannel([Charged(0.0)] * 2)), **QUICK), 2)


def test_the_gallerys_rules_can_still_be_listed_extended_and_called_on_batches():
    @dataclass
    class Mine(Drone):
        def rules(self):
            inherited = super().rules()["max-weight"]
            return {"nearest": lambda seen: inherited.function(seen, power=6)}

    mine = Mine([8, 4, 1], 0.9, [(0, 0), (1, 0), (3, 2)])
    assert [*aoi_gym.load_scenario(mine).own_rules] == ["nearest"]
    observations = np.float32([[1, 9, 1, 1, 0, 0], [1, 2, 1, 1, 0, 0]])
    assert baselines.make("nearest", mine).predict(observations)[0].tolist() == [0, 0]
    assert mine.rules()["nearest"](features(np.float32([1, 99, 1, 1, 0, 0]), mine)) == 1
    channel = SharedChannel([Harq(0.7, 0.3), dataclasses.replace(Harq(0.7, 0.3), weight=2)])
    seen = features(np.float32([[5, 0, 3, 0], [1, 0, 2, 0]]), channel)
    assert channel.sources[1].priorities()["oldest-first"](seen[1]).tolist() == [3, 2]
    assert channel.rules()["oldest-first"](seen).ravel().tolist() == [0, 1]


def test_sources_with_one_batched_priority_are_asked_together():
    sizes = []

    @dataclass
    class Counted(Charged):
        def priorities(self):
            weighted = {"weighted": lambda seen: self.charge * seen.age}
            return weighted | {"plain": lambda seen: sizes.append(np.size(seen.age)) or seen.age}

    channel = aoi_gym.load_scenario(SharedChannel([Counted(9.0), Counted(1.0), Counted(1.0)]))
    observations = np.zeros((2, 3, 6), np.float32)
    observations[..., 0] = [[1, 2, 3], [1, 20, 3]]
    seen = channel.read(observations.reshape(2, -1))
    assert channel.own_rules["plain"].function(seen).ravel().tolist() == [2, 1] and sizes == [6]
    assert channel.own_rules["weighted"].function(seen).ravel().tolist() == [0, 1]


def test_the_command_takes_a_marked_function(cli, tmp_path):
    code = "from aoi_gym.systems import policy\n@policy\ndef f(system, seen):\n    return seen.gain.argmax()"
    (tmp_path / "largest.py").write_text(code)
    assert (
        "largest.py:f"
        in cli("compare", "paper", "--policy", "largest.py:f", "--precision", 0.05).stdout
    )


@pytest.mark.parametrize("waits", [(2, 7), (7, 2)])
def test_each_source_gets_the_values_that_it_lists(waits):
    @dataclass
    class Waiting(Charged):
        wait: int = 1

        @priority(least=lambda self: [self.wait])
        def after(self, seen, least):
            return seen.age >= least

    channel = SharedChannel([Waiting(wait=wait) for wait in waits], channels=2)
    score = evaluate(baselines.make("after", channel), **QUICK)
    assert score.tx_rate == pytest.approx([1 / wait for wait in waits], rel=0.03)


def test_a_short_decimal_is_seen_as_it_was_written():
    numbers = np.array([0.1, 0.9, -0.35, 123.456, 1e-5, 19999.9, 0.0, 3e9])

    class Constants(Charged):
        def state(self):
            return super().state() | {"level": Real(numbers.size, start=numbers)}

    @policy
    def if_equal(system, seen):
        return np.all(seen.level == numbers)

    assert evaluate(if_equal, Constants(), **QUICK).tx_rate[0] == pytest.approx(1)


def test_an_override_with_other_arguments_replaces_the_baseline():
    class Fixed(Charged):
        def wait_until(self, seen):
            return seen.age >= 8

    class Without(Charged):
        wait_until = None

    assert_cost(evaluate(baselines.make("wait-until", Fixed()), **QUICK), 4.5 + 1)
    assert "wait-until" not in Without().rules()


def test_a_policy_with_memory_or_without_its_decorator_is_refused():
    turns = []

    @policy(compiled=False)
    def alternating(system, seen):
        turns.append(1)
        return len(turns) % 2

    with pytest.raises(InputError, match="remembers earlier calls"):
        evaluate(alternating, Charged(), **QUICK)
    with pytest.raises(InputError, match="mark it @policy"):
        evaluate(lambda system, seen: 0, Charged(), **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in PRESETS if aoi_gym.load_scenario(name).own_rules]
)
def test_every_rule_of_the_gallery_compiles(name):
    scenario = aoi_gym.load_scenario(name)
    for rule in scenario.own_rules.values():
        assert scenario.bind(rule.functions)._compiled().is_compiled
