"""DQN, which has no masks and learns which actions are useful. Usage: python examples/dqn.py [STEPS]"""

import sys

from stable_baselines3 import DQN

import aoi_gym
from baselines.learning import AoIVecEnv

steps = int(sys.argv[1]) if sys.argv[1:] else 500_000
model = DQN(
    "MlpPolicy",
    AoIVecEnv("paper", num_envs=16),
    learning_rate=lambda remaining: 1e-3 * max(remaining, 0),
    buffer_size=100_000,
    batch_size=256,
    gamma=0.95,
    train_freq=2,
    target_update_interval=4000,
    seed=0,
).learn(steps)
print(f"cost {aoi_gym.evaluate(model, 'paper').cost:.2f}")
