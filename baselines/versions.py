"""The versions that a stored result records."""

import platform
from contextlib import suppress
from importlib import metadata

_PACKAGES = "aoi-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch"


def versions() -> dict[str, str]:
    """Return the versions of Python and of those packages that are installed, by name."""
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found
