"""Solvers for finite Markov and semi-Markov decision processes. They take only arrays."""
