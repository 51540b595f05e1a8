"""``PricedTallies`` across resets and changes of the limits."""

import numpy as np
import pytest
from limited import Frugal
from missions import Rationed

import aoi_gym
from aoi_gym import PricedTallies


@pytest.mark.parametrize(("mask", "is_broken"), [([True, True], False), ([True, False], True)])
def test_a_reset_drops_the_spending_of_just_its_lanes(mask, is_broken):
    env = PricedTallies(aoi_gym.make_vec(Rationed(budget=1.25), 2), steps=10)
    env.reset(seed=0)
    env.step(np.array([1, 1]))
    env.reset(options={"reset_mask": np.array(mask)})
    prices = []
    for slot in range(12):
        env.step(np.full(2, int(slot == 0)))
        prices.append(env.prices["sent at most 1.25"])
    assert (max(prices) > 0) == is_broken


@pytest.mark.parametrize("lanes", [None, 2])
def test_prices_follow_a_new_budget(lanes):
    def run(env, **options):
        env.reset(seed=0, options=options)
        rewards = [env.step(np.full(lanes or (), slot % 2))[1] for slot in range(60)]
        return env.prices, np.ravel(rewards).tolist()

    def made(system):
        env = aoi_gym.make_vec(system, lanes) if lanes else aoi_gym.make(system)
        return PricedTallies(env, steps=50)

    tight = Frugal(budget=0.2)
    prices, rewards = run(made(Frugal(budget=1.0)), scenario=tight)
    assert (prices, rewards) == run(made(tight))
    assert prices["sent at most 0.2"] > 0


def test_lanes_with_different_budgets_pay_different_prices():
    scenarios = [Frugal(budget=1.0), Frugal(budget=0.2)]
    env = PricedTallies(aoi_gym.make_vec(num_envs=6, scenarios=scenarios), steps=50)
    plain = aoi_gym.make_vec(num_envs=6, scenarios=scenarios)
    env.reset(seed=0), plain.reset(seed=0)
    for _ in range(20):
        charges = plain.step(np.ones(6, int))[1] - env.step(np.ones(6, int))[1]
    is_tight = [each.system.budget < 1 for each in plain.get_attr("scenario")]
    assert (charges > 0).tolist() == is_tight
    assert env.prices["sent at most 0.2"] > env.prices["sent at most 1"] == 0
