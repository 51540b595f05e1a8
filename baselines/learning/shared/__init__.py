"""The shared learner: Stable-Baselines3's PPO on one network that all sources of a built-in model share."""
