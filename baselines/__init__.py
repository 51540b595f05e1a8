"""Everything built on ``aoi_gym``: policies, learning, experiments and the command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.catalog import Policy, make, names

__all__ = ["Policy", "make", "names"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `aoi-gym --help` need not load Numba.
    if name in __all__:
        return getattr(import_module("baselines.catalog"), name)
    raise AttributeError(f"module 'baselines' has no attribute {name!r}")
