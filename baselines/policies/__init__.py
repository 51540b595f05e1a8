"""The written policies: short NumPy rules that see only what a learner sees."""
