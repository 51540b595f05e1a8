"""The simulation engine: compiled steps over a batch of lanes (independent replications of a system).

It knows nothing of Gymnasium, nor of any one model. A step is a series of short loops over all
lanes. Most have no branches, so the compiler turns them into SIMD instructions, which work on
several lanes at once.
"""

from aoi_gym._jit.compiler import inlined
from aoi_gym.engine.kernels import Dynamics

__all__ = ["Dynamics", "inlined"]
