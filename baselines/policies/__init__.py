"""The baselines that need no training run: heuristics, solved policies and lookahead."""
