"""Everything built on ``aoi_gym``: policies, learning, experiments and the command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from baselines.catalog import Policy, make, names
    from baselines.experiments.maps.mapping import action_map, index_map
    from baselines.experiments.sweeping import sweep

__all__ = ["Policy", "action_map", "index_map", "make", "names", "sweep"]
_HOMES = {
    "action_map": "baselines.experiments.maps.mapping",
    "index_map": "baselines.experiments.maps.mapping",
    "sweep": "baselines.experiments.sweeping",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `aoi-gym --help` need not load Numba.
    if name in __all__:
        return getattr(import_module(_HOMES.get(name, "baselines.catalog")), name)
    raise AttributeError(f"module 'baselines' has no attribute {name!r}")
