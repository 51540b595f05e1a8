"""Knowing when a saved result is out of date: which code and files went into it."""

import hashlib
import sys
import sysconfig
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

import aoi_gym
from aoi_gym._support.cache import code_digest
from aoi_gym._support.importing import imported_files

_OURS = [Path(aoi_gym.__path__[0]).resolve(), Path(__file__).resolve().parents[2]]
_SYSTEM = [*_OURS, Path(sysconfig.get_path("stdlib")).resolve(), Path("/proc"), Path("/sys")]
_watch: ContextVar[tuple[dict[str, str], str] | None] = ContextVar("watch", default=None)
_lock = threading.Lock()


def file_digest(path: Path) -> str:
    """Return a file's SHA-256, or "missing" if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "missing"


def unchanged(digests: Mapping[str, str]) -> bool:
    """Return whether each file still has its recorded digest."""
    return all(file_digest(Path(path)) == digest for path, digest in digests.items())


def library_digest() -> str:
    """Return a digest of aoi-gym's own code and its shipped agent."""
    return code_digest(*_OURS)


def _is_users(path: Path, package: str) -> bool:
    if any(path.is_relative_to(root) for root in _OURS):
        return False
    if {"site-packages", "dist-packages"} & set(path.parts):
        return package in (*path.parts, path.stem)
    is_installed = any(path.is_relative_to(root) for root in _SYSTEM)
    return path.suffix not in (".nbi", ".nbc") and not is_installed


def _on_audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (watch := _watch.get()) is None:
        return
    (digests, package), (name, mode, _) = watch, arguments
    if isinstance(name, int | bytes) or not str(mode).startswith("r"):
        return
    path = Path(name).absolute()  # not resolved, since a link may come to point elsewhere
    if path.suffix == ".pyc" and path.parent.name == "__pycache__":
        path = Path(source_from_cache(str(path)))
    is_new = str(path) not in digests
    if is_new and _is_users(path.resolve(), package) and (path.is_file() or not path.exists()):
        digests[str(path)] = ""  # so that reading it here is not itself recorded
        digests[str(path)] = file_digest(path)


@cache
def _listen() -> None:
    sys.addaudithook(_on_audit)


@contextmanager
def files_read(package: str) -> Iterator[dict[str, str]]:
    """Collect a digest of each of the user's files that is imported or read inside the block.

    Installed packages are not the user's, but for ``package``. The user's modules are forgotten
    afterwards, so that a long-lived worker never runs an old version of one.
    """
    _listen()
    digests: dict[str, str] = {}
    with _lock:
        before, token = set(sys.modules), _watch.set((digests, package))
        if file := getattr(sys.modules.get(package), "__file__", None):  # the caller imported it
            _on_audit("open", (file, "r", 0))
        for path in imported_files():  # the system's modules, which the block may share
            _on_audit("open", (path, "r", 0))
        try:
            yield digests
        finally:
            _watch.reset(token)
            for name in set(sys.modules) - before:
                file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
                if isinstance(file, str) and str(Path(file).absolute()) in digests:
                    del sys.modules[name]
