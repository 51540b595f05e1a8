"""Chooses a heuristic's parameters by short simulations under common random numbers."""
