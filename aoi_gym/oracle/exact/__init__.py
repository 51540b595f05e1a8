"""The optimal causal policy of a small system, and its cost."""
