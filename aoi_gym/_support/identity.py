"""Fingerprint Python values and code: a digest that changes whenever anything that they refer to does."""

import dataclasses
import dis
import functools
import hashlib
import importlib.util
import pickle
import sys
import types
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

FINGERPRINT_VERSION = 2
"""Raised whenever the same code would get another digest. Version 1 left this out of records."""
_OURS = "aoi_gym", "baselines"
_BOOKKEEPING = (
    "_abc_impl", "__dict__", "__weakref__", "__doc__", "__module__", "__slotnames__",
    "__annotations__", "__dataclass_fields__", "__dataclass_params__", "__firstlineno__",
    "__annotate__", "__annotate_func__", "__annotations_cache__", "__static_attributes__",
)  # fmt: skip


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a function's code object, and those of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes_in(constant)


def names_in(function: types.FunctionType) -> list[str]:
    """Return the global names and the attributes that a function mentions."""
    return sorted({name for code in codes_in(function.__code__) for name in code.co_names})


@functools.lru_cache(maxsize=4096)
def _instructions(code: types.CodeType, *kinds: str) -> list[Any]:
    """Return the arguments of some kinds of instruction, in a function's code and all inside it."""
    steps = (step for inner in codes_in(code) for step in dis.get_instructions(inner))
    return [step.argval for step in steps if step.opname in kinds]


def outside_values(function: types.FunctionType) -> dict[str, Any]:
    """Return the values that a function takes from its module, and from the functions around it."""
    names = sorted(set(_instructions(function.__code__, "LOAD_GLOBAL", "LOAD_NAME")))
    found = {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return found


def package_of(thing: Any) -> str:
    """Return the top package of a module, or of the module that defined a function or a class."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
    return str(name).partition(".")[0]


def _file_of(package: str) -> Path:
    return Path(getattr(sys.modules.get(package), "__file__", None) or "")


def _is_installed(path: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(path.parts))


def _is_in_python(file: Path) -> bool:
    is_built_in = file.name in ("", "built-in", "frozen")
    return is_built_in or file.is_relative_to(Path(functools.__file__).parent)


def is_standard(package: str) -> bool:
    """Return whether a package comes with Python, and is not a user's file of the same name."""
    return package in sys.stdlib_module_names and _is_in_python(_file_of(package))


def users_modules() -> dict[str, Path]:
    """Return the file of each imported module that is not Python's, ours or an installed library's.

    The main script is left out, and so is a package with compiled parts: neither can be imported again.
    """
    files = {
        name: Path(file)
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and "-packages" not in file
    }
    fixed = {name.partition(".")[0] for name, file in files.items() if file.suffix != ".py"}
    fixed |= {*_OURS, "__main__", "__mp_main__"}
    return {
        name: file
        for name, file in files.items()
        if name.partition(".")[0] not in fixed and not _is_in_python(file)
    }


class _Digest:
    """A running hash that follows the user's code wherever it leads. A library counts by name and version.

    A module of the user's may be passed anywhere, so it counts with each attribute that any of the
    code names. The attributes are added last, once all of that code is known.
    """

    def __init__(self, own_package: str) -> None:
        self.own_package, self.hash = own_package, hashlib.sha256()
        self.visited: dict[int, tuple[Any, object]] = {}
        self.modules: list[types.ModuleType] = []
        self.names: set[str] = set()

    def note(self, *words: object) -> None:
        self.hash.update(repr(words).encode())

    def is_library(self, thing: Any) -> bool:
        package = package_of(thing)
        if package in _OURS or is_standard(package):
            return True
        return package != self.own_package and _is_installed(_file_of(package))

    def add(self, thing: Any) -> None:
        if isinstance(thing, str) and thing.isidentifier():  # it may be given to getattr
            self.names.add(thing)
        if isinstance(thing, str | bytes | int | float | complex | np.generic | range | None):
            return self.note(thing)
        if isinstance(thing, list | tuple | set | frozenset | dict):
            return self.add_items(thing)
        if (key := id(thing)) not in self.visited:
            # Each thing has a digest of its own, so that equal things need not be one object.
            # Until that is known, a number stands for it. Keeping it stops its id from being reused.
            self.visited[key] = thing, len(self.visited)
            outer, self.hash = self.hash, hashlib.sha256()
            self.add_contents(thing)
            self.visited[key], self.hash = (thing, self.hash.digest()), outer
        self.note("a thing", self.visited[key][1])

    def add_named_attributes(self) -> None:
        """Add the modules' attributes that the code names, until they lead to no further ones."""
        added: set[tuple[int, str]] = set()
        while named := [
            (number, name)
            for number, module in enumerate(self.modules)
            for name in sorted(self.names & vars(module).keys())
            if (number, name) not in added and name[:2] != "__"
        ]:
            added.update(named)
            self.add([(*key, vars(self.modules[key[0]])[key[1]]) for key in named])

    def add_contents(self, thing: Any) -> None:
        if isinstance(thing, np.ndarray):
            self.note(thing.dtype, thing.shape)
            self.add(thing.tolist() if thing.dtype.hasobject else thing.tobytes())
        elif isinstance(thing, types.CodeType):
            self.note(thing.co_code, thing.co_names, thing.co_varnames, thing.co_exceptiontable)
            self.add(thing.co_consts)
            self.names.update(thing.co_names)
        elif isinstance(thing, types.FunctionType | types.ModuleType | type):
            self.add_definition(thing)
        else:
            self.add_object(thing)

    def add_items(self, items: Any) -> None:
        self.note(type(items).__name__, getattr(items, "_fields", ()), len(items))
        if isinstance(items, set | frozenset):
            items = sorted(items, key=repr)
        if isinstance(items, list | tuple) and set(map(type, items)) <= {int, float}:
            return self.note(items)
        for item in items.items() if isinstance(items, dict) else items:
            self.add(item)
        if type(items) not in (list, tuple, set, frozenset, dict, type({}.items())):
            self.add([type(items), getattr(items, "default_factory", None)])

    def add_definition(self, thing: Any) -> None:
        if self.is_library(thing):
            package = sys.modules.get(package_of(thing))
            version = vars(package).get("__version__") if package else None
            self.note(package_of(thing), getattr(thing, "__qualname__", thing.__name__), version)
            self.add([cell.cell_contents for cell in getattr(thing, "__closure__", None) or ()])
        elif isinstance(thing, types.ModuleType):
            self.note("module", len(self.modules))
            self.modules.append(thing)
        elif isinstance(thing, type):
            own = {name: item for name, item in vars(thing).items() if name not in _BOOKKEEPING}
            own.pop("__repr__", None)
            self.add([thing.__bases__, dict(sorted(own.items()))])
        else:
            self.add([thing.__code__, thing.__defaults__, thing.__kwdefaults__, vars(thing)])
            self.add(outside_values(thing))
            self.add_imports(thing)

    def add_imports(self, function: types.FunctionType) -> None:
        """Add the user's modules that are imported inside a function, whether or not that has run."""
        package, code = function.__globals__.get("__package__"), function.__code__
        parts = ["", *(f".{name}" for name in _instructions(code, "IMPORT_FROM"))]
        for imported in _instructions(code, "IMPORT_NAME"):
            # The import may be relative, and what it takes from a package may be a module too.
            relative = [f"{package}.{imported}".rstrip(".")] if package else []
            for name in (start + part for start in (imported, *relative) for part in parts):
                if self.is_users_module(name):
                    with suppress(Exception):  # the function then fails too, if it is ever run
                        self.add(importlib.import_module(name))

    def is_users_module(self, name: str) -> bool:
        package = name.partition(".")[0]
        with suppress(ImportError, ValueError, AttributeError):
            spec: Any = importlib.util.find_spec(package)
            place = Path(spec.origin or next(iter(spec.submodule_search_locations)))
            is_other = package in _OURS or (is_standard(package) and _is_in_python(place))
            return not is_other and (package == self.own_package or not _is_installed(place))
        return False

    def add_object(self, thing: Any) -> None:
        self.add(type(thing))
        # A library's wrapper of a function stands for that function. A user's object may have
        # attributes of the same names, and counts with all the others too.
        wrapped = ("py_func", "__func__", "__wrapped__", "fget", "func", "pyfunc")
        is_wrapper = self.is_library(type(thing)) and not isinstance(thing, types.SimpleNamespace)
        is_wrapper &= package_of(type(thing)) not in _OURS
        if is_wrapper and (inner := [getattr(thing, n) for n in wrapped if hasattr(thing, n)]):
            bound = [getattr(thing, name, None) for name in ("__self__", "args", "keywords")]
            return self.add([inner, bound])
        if isinstance(thing, np.ufunc | types.BuiltinFunctionType):
            return self.add([thing.__name__, getattr(thing, "__self__", None)])
        if package_of(type(thing)) in _OURS and hasattr(thing, "__pydantic_config__"):
            # A law's other attributes are caches, which fill as it is used.
            return self.add([getattr(thing, field.name) for field in dataclasses.fields(thing)])
        try:
            with_state: Any = thing.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
            if isinstance(with_state, str):
                return self.note(with_state)
            parts = with_state[1:]
            self.add([list(part) if isinstance(part, Iterator) else part for part in parts])
            if not self.is_library(type(thing)):  # its pickle may leave out what its code reads
                self.add(getattr(thing, "__dict__", None))
        except Exception:  # nothing tells when it changes, so no earlier result may be used
            self.note(uuid.uuid4())


def digest(thing: Any, own_package: str = "") -> str:
    """Return a hash of a value or of code, with all the user's functions and values that it refers to.

    ``own_package`` counts as the user's even if it is installed.
    """
    found = _Digest(own_package)
    found.add(thing)
    found.add_named_attributes()
    return found.hash.hexdigest()
