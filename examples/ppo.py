"""Stock PPO on one environment. Usage: python examples/ppo.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import aoi_gym

steps = int(sys.argv[1]) if sys.argv[1:] else 100_000
env = aoi_gym.CenteredReward(gym.make("aoi_gym:AoI/Scheduling-v0", scenario="paper"))
model = PPO("MlpPolicy", env, gamma=0.98, gae_lambda=0.85, learning_rate=1e-3, seed=0).learn(steps)
print(f"cost {aoi_gym.evaluate(model, 'paper').cost:.2f}")
