"""The ``offline`` bound: the best that a policy can do when it knows all generation times.

On a sampled path of generation times that is a Markov decision process, which ``recursion`` solves
backwards on a grid of time. docs/bounds.md explains the method.
"""

from aoi_gym.oracle.offline.estimate import offline_bound

__all__ = ["offline_bound"]
