"""Lagrangian relaxation of the channel constraint: the bound ``relaxed``, and Whittle indices."""
