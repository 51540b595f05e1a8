"""A training run of either learner: its plan, its loop, its checkpoints and the baseline to beat."""
