"""Tuning a policy's numbers by short simulations."""
