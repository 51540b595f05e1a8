"""MaskablePPO on the fast VecEnv. Usage: python examples/maskable_ppo.py [STEPS]"""

import sys

from sb3_contrib import MaskablePPO

import aoi_gym
from baselines.learning import AoIVecEnv, CostCallback, DurationCallback, MaskableDurationBuffer

steps = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
scenario = aoi_gym.load_scenario("paper")
model = MaskablePPO(
    "MlpPolicy",
    AoIVecEnv(scenario, num_envs=128),  # its rewards are centred
    n_steps=64,
    batch_size=1024,
    n_epochs=4,
    learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
    rollout_buffer_class=MaskableDurationBuffer,
    rollout_buffer_kwargs={"time_unit": scenario.time_scale},
    gamma=0.85,  # these two apply per time_unit
    gae_lambda=0.3,
    seed=0,
)
best = CostCallback(scenario, every=250_000)
model.learn(steps, callback=[DurationCallback(), best])
model.set_parameters(best.best_parameters)
print(f"cost {aoi_gym.evaluate(model, scenario).cost:.2f}")
