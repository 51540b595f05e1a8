"""A copy that is assigned ``np_random`` keeps its past, and has a future of its own."""

import copy
import pickle

import numpy as np
import pytest
from helpers import ONE_OF_EACH_MODEL, single
from limited import Frugal
from missions import Rationed
from scipy import stats

import aoi_gym
from aoi_gym import InputError
from aoi_gym.engine.state import NEXT_KEPT
from aoi_gym.scenario import Deterministic, Discrete, Exponential, Gamma, Marking, Replay, Uniform
from aoi_gym.scenario.parametric import Geometric
from aoi_gym.scenario.tabulated import from_scipy

LANES = 4000


def branch(env, seed):
    twin = copy.deepcopy(env)
    twin.np_random = np.random.default_rng(seed)
    return twin


def future(env, steps=25):
    env.action_space.seed(0)
    trace = []
    for _ in range(steps):
        observation, reward, terminated, truncated, _ = env.step(env.action_space.sample())
        trace += [*np.ravel(observation), *np.ravel(reward)]
        if terminated is True or truncated is True:
            env.reset()
    return tuple(trace)


@pytest.mark.parametrize("lanes", [None, 3])
@pytest.mark.parametrize("scenario", [*ONE_OF_EACH_MODEL, Frugal(), Rationed(success=0.5)])
def test_the_future_follows_the_generator(scenario, lanes):
    env = aoi_gym.make_vec(scenario, lanes) if lanes else aoi_gym.make(scenario)
    env = aoi_gym.CenteredReward(env)
    env.reset(seed=0)
    future(env, 3)
    twin = branch(env, 1)
    assert np.array_equal(twin.unwrapped.simulator.observe(), env.unwrapped.simulator.observe())
    saved, first = pickle.dumps(twin), future(twin, 60)
    assert first == future(branch(env, 1), 60) == future(pickle.loads(saved), 60)
    assert len({first, future(branch(env, 2), 60), future(env, 60)}) == 3
    assert np.array_equal(twin.reset(seed=5)[0], env.reset(seed=5)[0])
    assert future(twin.unwrapped) == future(env.unwrapped)


def test_lanes_that_draw_their_scenarios_follow_it_too():
    env = aoi_gym.make_vec(num_envs=2, scenarios=["paper", "bursty"])
    env.reset(seed=0)
    assert future(branch(env, 1)) == future(branch(env, 1)) != future(env)


def test_agents_follow_it_too():
    def played(env):
        acts = ({a: int((k + t) % 7 == 0) for k, a in enumerate(env.agents)} for t in range(40))
        return [(env.step(each)[1], env.state().tolist()) for each in acts]

    env = aoi_gym.make_parallel()
    env.reset(seed=0)
    assert played(branch(env, 1)) == played(branch(env, 1)) != played(env)


def test_it_seeds_an_environment_that_was_never_reset():
    twins = [branch(aoi_gym.make("paper"), 4) for _ in range(2)]
    for twin in twins:
        twin.reset()
    assert future(twins[0]) == future(twins[1])
    with pytest.raises(InputError, match="np_random must be a generator"):
        twins[0].np_random = 4


@pytest.mark.parametrize(
    ("law", "known"),
    [
        (Exponential(0.2), stats.expon(scale=0.2)),
        (Gamma(2, 8), stats.gamma(0.5, scale=4)),
        (Uniform(1, 5), stats.uniform(1, 4)),
        (from_scipy(stats.chi(3)), stats.chi(3)),
        (Geometric(0.3), stats.geom(0.3)),
        (
            Discrete([1, 3, 4], [0.5, 0.1, 0.4]),
            stats.rv_discrete(values=([1, 3, 4], [0.5, 0.1, 0.4])),
        ),
    ],
)
def test_a_draw_above_a_level_has_the_conditional_distribution(law, known):
    draws = law.draw_above(np.full(20_000, 2.5), np.random.default_rng(0))
    for x in (2.5, 2.7, 3, 4.5):
        assert np.mean(draws > x) == pytest.approx(known.sf(x) / known.sf(2.5), abs=0.012)


def lanes_in_step(scenario, actions, **options):
    """Lanes that share one past and, until the assignment, one future."""
    env = aoi_gym.make_vec(scenario, LANES, **options)
    env.reset(seed=[0] * LANES)
    for action in actions:
        env.step(np.full(LANES, action))
    env.np_random = np.random.default_rng(0)
    return env


def durations(env, action):
    return env.step(np.full(LANES, action))[4]["duration"]


def test_the_next_packet_is_drawn_given_the_time_since_the_last():
    env = lanes_in_step(single(Uniform(2, 6), Deterministic(3)), [0])  # it idles until time 3
    assert env.unwrapped.simulator.observe()[0, 1] == 0
    assert stats.kstest(durations(env, 1), stats.uniform(0, 3).cdf).pvalue > 1e-3
    assert stats.kstest(durations(env, 1), stats.uniform(2, 4).cdf).pvalue > 1e-3


@pytest.mark.parametrize(("actions", "onward"), [([1, 0], 1), ([1, 0, 3], 2)])
def test_the_rest_of_a_service_is_drawn_given_what_it_has_had(actions, onward):
    """It is still under way at the next packet, and is then carried on or suspended and resumed."""
    scenario = single(Deterministic(10), Discrete([1, 12, 15], [0.02, 0.49, 0.49]), "preemptive")
    rest = durations(lanes_in_step(scenario, actions), onward)
    assert set(rest) == {2, 5}
    assert np.mean(rest == 2) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("arrivals", [Deterministic(1), Replay([1, 2, 3], 3)])
@pytest.mark.parametrize("waits", [0, 3, 5])
def test_marking_is_drawn_again_on_times_that_stay(arrivals, waits):
    scenario = single(arrivals, Deterministic(1))
    env = lanes_in_step(scenario, [1] * waits, marking=Marking(0.5), horizon=1e3)
    simulator = env.unwrapped.simulator
    ahead = simulator.state.stamps[NEXT_KEPT, 0, :LANES] - simulator.clocks
    assert np.array_equal(durations(env, 1), ahead)
    assert [np.mean(ahead == k) for k in (1, 2, 3)] == pytest.approx([0.5, 0.25, 0.125], abs=0.03)


@pytest.mark.parametrize("marking", [None, Marking(0.6)])
def test_a_picture_shows_the_packets_that_came(marking):
    env = aoi_gym.make(single(Exponential(1), Exponential(1)), marking=marking, render_mode="ansi")
    env.reset(seed=0)
    came = []
    for seed in range(3):
        for _ in range(4):
            env.step(1)
            came.append(env.unwrapped.simulator.clocks[0])
        env.render()
        env = branch(env, seed)
    assert env.unwrapped.recorder.timeline(0, 1e3).kept[0].tolist() == came
