"""How the engine is compiled and cached."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from aoi_gym.cache import code_digest

# Numba notices a change to a cached function's own file, but not to its callees' files.
# Naming each cache after the source of its folder and of the engine keeps it from going stale.
_ENGINE = Path(__file__).parent

# No kernel allocates, so none needs the runtime that counts references to arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it wherever that is possible."""
    home = Path(function.__code__.co_filename).parent
    function.__qualname__ += f"_{code_digest(_ENGINE, home)[:12]}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too small or too hot to be worth a call."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**options, **_OPTIONS)(function)


@contextmanager
def on_first_compile(notify: Callable[[], object]) -> Iterator[None]:
    """Call ``notify`` the first time that something must be compiled rather than loaded."""

    class Listener(event.Listener):
        told = False

        def on_start(self, _event: Any) -> None:
            if not self.told:
                self.told = True
                notify()

        def on_end(self, _event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
