"""Find the object that a user names as ``FILE.py:NAME`` or ``MODULE:NAME``. This runs their code."""

import importlib
import inspect
import linecache
import sys
import traceback
import types
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cloudpickle

from aoi_gym._support.identity import users_modules
from aoi_gym.errors import InputError, unknown

_PREFIX = "_user_"
"""The start of the name of the module that a user's file is run as."""
_added: set[str] = set()
"""The folders that ``allow_imports`` has put on the path."""
_imported: dict[str, tuple[Path, bytes | None]] = {}
"""The file of each user's module that was imported under ``current_imports``, and what it held."""


def names_code(spec: str) -> bool:
    """Return whether ``spec`` has the form ``FILE.py:NAME`` or ``MODULE:NAME``, as ``C:/runs`` has not."""
    place, _, name = spec.rpartition(":")
    return bool(place) and not {"/", "\\"} & set(name)


def find(spec: str, kind: str) -> Any:
    """Return the object that ``spec`` names. ``kind`` says, for errors, what it is meant to be."""
    place, _, name = spec.rpartition(":")
    with current_imports():
        is_file = place.endswith(".py")
        module = _run_file(Path(place).expanduser(), kind) if is_file else _import(place)
    if not hasattr(module, name):
        public = [key for key, value in vars(module).items() if not inspect.ismodule(value)]
        raise unknown(f"name in {place}:", name, [key for key in public if key[0] != "_"])
    return getattr(module, name)


def allow_imports(folder: Path | str) -> None:
    """Let modules be imported from a user's folder, after everything that is installed."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
        _added.add(str(folder))


def _source(file: Path) -> bytes | None:
    return file.read_bytes() if file.is_file() else None


def _forget(names: Iterable[str]) -> None:
    for name in list(names):
        sys.modules.pop(name, None)
    _imported.clear()
    importlib.invalidate_caches()
    linecache.checkcache()


@contextmanager
def current_imports() -> Iterator[None]:
    """Note the user's modules that the block imports. First forget those noted, if any was edited.

    All go together, since one may hold values that it took from another.
    """
    for name in _imported.keys() - sys.modules.keys():
        _imported.pop(name, None)
    if any(_source(file) != source for file, source in list(_imported.values())):
        _forget(_imported)
    before = set(sys.modules)
    try:
        yield
    finally:
        if new := {name for name in set(sys.modules) - before if not name.startswith(_PREFIX)}:
            files = users_modules()
            _imported.update({k: (files[k], _source(files[k])) for k in new & files.keys()})


def imported_files() -> list[Path]:
    """Return the files of the modules that ``current_imports`` has noted and that are still loaded."""
    return [file for name, (file, _) in list(_imported.items()) if name in sys.modules]


def forget_users_code() -> None:
    """Forget all the user's modules and the folders that they came from, as a new process would."""
    _forget(users_modules())
    sys.path[:] = [folder for folder in sys.path if folder not in _added]
    _added.clear()


def folder_of(kind: type) -> str | None:
    """Return the folder of a class's module, if ``find`` may be the only one that knew where to look."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    if kind.__module__.startswith(_PREFIX):
        return str(Path(file).parent) if file else str(Path.cwd())
    holding = (folder for folder in _searched if file and Path(file).is_relative_to(folder))
    return next(holding, None)


_searched: set[str] = set()
"""The folders in which ``MODULE:NAME`` was looked for."""


def _import(name: str) -> types.ModuleType:
    allow_imports(Path.cwd())
    _searched.add(str(Path.cwd()))
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a module nor a .py file")
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(f"cannot import {name}: {error}; install it or give a .py file") from None


def _run_file(path: Path, kind: str) -> types.ModuleType:
    """Run a file afresh, as a module that can import its neighbours."""
    if not path.is_file():
        raise InputError(f"there is no {kind} file {path}; check the path")
    path = path.resolve()
    allow_imports(path.parent)
    module = types.ModuleType(f"{_PREFIX}{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)  # no other process could import it
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def describe_failure(error: BaseException) -> str:
    """Describe an exception from a user's code in one line, with the last place in that code."""
    if isinstance(error, InputError):
        return str(error)
    root = Path(__file__).parents[2]
    ours = str(root / "aoi_gym"), str(root / "baselines")
    frames = traceback.extract_tb(error.__traceback__)
    outside = [frame for frame in frames if not frame.filename.startswith(ours)]
    theirs = [frame for frame in outside if "-packages" not in frame.filename]
    place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{place}"
