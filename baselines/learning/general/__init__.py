"""The general learner: PPO in plain torch, for any ``System`` and for slotted sources with deadlines."""
