"""Declare a system's own policies: by ``@policy`` and ``@priority``, or as a batched ``Rule``."""

import inspect
import types
from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any

import numpy as np

from aoi_gym._support.identity import digest
from aoi_gym._support.text import say_once
from aoi_gym.errors import InputError
from aoi_gym.scenario.problem import as_problem

Candidates = dict[str, list[Any]]
_MARK = "_aoi_gym_policy"
"""The attribute in which a decorated function keeps its declaration."""


def _checked_candidates(title: str, candidates: dict[str, Any]) -> Candidates:
    for name, values in candidates.items():
        if isinstance(values, str) or not np.iterable(values):
            raise InputError(f"{title}'s {name} must list the values to try, as in {name}=[1, 2]")
    listed = {name: list(values) for name, values in candidates.items()}
    for name in (name for name, values in listed.items() if not values):
        raise InputError(f"{title}'s {name} has no candidates; list the values to try")
    return listed


class Rule:
    """One of a system's own heuristics, whose numbers are tuned for each system by a short search.

    Args:
        function: from the features of a batch of observations, and the numbers by name, to the
            actions. If it has an argument ``rng``, that is a NumPy generator.
        candidates: for each of its numbers, the values to try. The search starts at the first.
    """

    def __init__(self, function: Callable[..., Any], **candidates: Sequence[Any]) -> None:
        if not callable(function):
            raise InputError(f"a rule must be a function of the features, not {function!r:.60}")
        self.function, self.candidates = function, _checked_candidates("a rule", candidates)


def _declared(function: Any, keywords: dict[str, Any], gives_priority: bool) -> Any:
    """Return a copy of a function that carries its declaration, once its arguments are seen to fit."""
    kind = "priority" if gives_priority else "policy"
    if not inspect.isfunction(function):
        raise InputError(
            f"@{kind} goes above a function, and takes the values to tune by name, as in "
            f"@{kind}(power=[1, 2]); it got {function!r:.60}"
        )
    title, arguments = f"the {kind} {function.__name__}", inspect.signature(function).parameters
    usual = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    if len(arguments) < 2 or any(each.kind not in usual for each in [*arguments.values()][:2]):
        raise InputError(f"{title} must take the system and what is seen, as in (self, seen)")
    further = dict([*arguments.items()][2:])
    candidates = {name: values for name, values in keywords.items() if name in further}
    options = {name: value for name, value in keywords.items() if name not in further}
    for name in options.keys() - {"when", "compiled"}:
        raise InputError(f"{title} lists values for {name}, but has no such argument; add it")
    for name, argument in further.items():
        if name not in (*candidates, "chance") and argument.default is argument.empty:
            raise InputError(
                f"{title} has the argument {name}; list its values, as in @{kind}({name}=[1, 2])"
            )
    fixed = {name: values for name, values in candidates.items() if not callable(values)}
    candidates |= _checked_candidates(title, fixed)
    parts = function.__code__, function.__globals__, None, function.__defaults__
    copy: Any = update_wrapper(types.FunctionType(*parts, function.__closure__), function)
    del copy.__wrapped__
    copy.__kwdefaults__ = function.__kwdefaults__
    setattr(copy, _MARK, {"candidates": candidates, "gives_priority": gives_priority, **options})
    return copy


def policy(function: Any = None, /, **candidates: Any) -> Any:
    """Mark a function ``f(system, seen)``, which returns the action for one state, as a policy.

    It is compiled like a step. As a method of a ``System`` it is a baseline of that system, with hyphens for
    the underscores in its name. ``seen`` has the observed fields and ``allowed``, and is read-only. A further
    argument ``chance`` makes draws from the policy's own random stream.

    Args:
        candidates: for each further argument, the values to tune it over, or a function from the system to
            them. Two more keywords are options, unless the policy has such arguments. ``when`` is a function
            that says whether a system has this baseline, and ``compiled=False`` asks for plain Python.
    """
    if function is None:
        return lambda function: _declared(function, candidates, gives_priority=False)
    return _declared(function, candidates, gives_priority=False)


def priority(function: Any = None, /, **candidates: Any) -> Any:
    """Mark a source's method as a baseline of a ``SharedChannel``, in the same way as ``policy`` does.

    It sees its own source's fields, and returns a number. Of the sources that may send, those with the
    highest numbers above 0 do.
    """
    if function is None:
        return lambda function: _declared(function, candidates, gives_priority=True)
    return _declared(function, candidates, gives_priority=True)


def declaration_of(thing: Any) -> dict[str, Any]:
    """Return what ``policy`` or ``priority`` noted of a function or a bound method; for all else, nothing."""
    is_function = inspect.isfunction(getattr(thing, "__func__", thing))
    return getattr(thing, _MARK, {}) if is_function else {}


def candidates_of(function: Any, system: Any) -> Candidates:
    """Return the values over which a decorated function is tuned on a system."""
    given = declaration_of(function)["candidates"]
    found = {name: values(system) if callable(values) else values for name, values in given.items()}
    return _checked_candidates(f"the policy {function.__name__}", found)


def joint_candidates(of_parts: Sequence[Candidates]) -> tuple[Candidates, list[dict[str, str]]]:
    """Join the candidates of a channel's sources. Those that list the same values share one tuned number.

    Returns:
        The values of each such number; and for each source, which number each of its arguments is.
    """
    joint: Candidates = {}
    names: dict[tuple[str, str], str] = {}
    found: list[dict[str, str]] = [{} for _ in of_parts]
    for part, own in enumerate(of_parts):
        for argument, values in own.items():
            name = f"{argument} of source {part}" if argument in joint else argument
            name = found[part][argument] = names.setdefault((argument, digest(values)), name)
            joint[name] = values
    return joint, found


class DeclaredRule(Rule):
    """The ``Rule`` of a decorated function. Like any other, it can be called on a batch of features.

    Attributes:
        system: what it is a rule of.
        owners: what its functions get as ``self``: that system or, for a priority, each of its sources.
        functions: one for each of those.
    """

    def __init__(self, system: Any, functions: Sequence[Any], owners: Sequence[Any] = ()) -> None:
        self.system, self.functions, self.owners = system, functions, owners or [system]
        self.function = self
        self.candidates = joint_candidates([*map(candidates_of, functions, self.owners)])[0]
        self._bound: Any = None

    def __call__(self, seen: Any, rng: np.random.Generator | None = None, **numbers: Any) -> Any:
        if self._bound is None:
            self._bound = as_problem(self.system).bind(self.functions)  # type: ignore[attr-defined]
        return self._bound.of_features(seen, rng, numbers)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": None}


def _with_override(kind: type, name: str, function: Any) -> Any:
    """Return the method that a class now has in place of a decorated one, or None if it has set that to None.

    It is tuned over the decorated one's values, for the arguments that it still has.
    """
    own = inspect.getattr_static(kind, name, function)
    if own is None:
        return None
    if own is function or declaration_of(own):
        return function
    arguments = [*inspect.signature(own).parameters] if inspect.isfunction(own) else []
    usual = [*inspect.signature(function).parameters]
    if len(arguments) < 2 or (arguments[1] != usual[1] and arguments[2:] != usual[2:]):
        say_once(
            f"{kind.__name__}.{name} does not take (self, {usual[1]}), so the baseline "
            f"{name.replace('_', '-')} is still the inherited one. Mark it @policy to replace that."
        )
        return function
    keywords = dict(declaration_of(function))
    kept = {key: values for key, values in keywords.pop("candidates").items() if key in arguments}
    gives_priority = keywords.pop("gives_priority")
    return _declared(own, kept | keywords, gives_priority)


def _listing(kind: type, method: str, functions: dict[str, Any]) -> Any:
    """Return a class's new ``rules`` or ``priorities``: its decorated functions, and what that had before."""
    own = vars(kind).get(method)
    if method in getattr(kind, "__annotations__", ()) or not (own is None or callable(own)):
        raise InputError(
            f"{kind.__name__} has decorated policies, so rename its parameter {method}"
        )

    def listing(self: Any) -> dict[str, Any]:
        """Return the system's own policies, by name."""
        found = {
            name.replace("_", "-"): DeclaredRule(self, [latest])
            for name, function in functions.items()
            if declaration_of(function).get("when", lambda _: True)(self)
            and (latest := _with_override(type(self), name, function))
        }
        if own:
            written = own(self)
            return found | written | found if isinstance(written, dict) else written
        inherited: dict[str, Any] = getattr(super(kind, self), method, dict)()
        hidden = {name.replace("_", "-") for name in functions}
        return {name: rule for name, rule in inherited.items() if name not in hidden} | found

    listing.__name__, listing.__qualname__ = method, f"{kind.__qualname__}.{method}"
    return listing


def list_declared(kind: type, base: type) -> None:
    """Add a new subclass's decorated methods, and its mix-ins', to its ``rules()`` or ``priorities()``."""
    mixed_in = [
        each for parent in kind.__bases__ if not issubclass(parent, base) for each in parent.__mro__
    ]
    members = {name: item for each in [*mixed_in[::-1], kind] for name, item in vars(each).items()}
    for method, gives_priority in (("rules", False), ("priorities", True)):
        functions = {
            name: item
            for name, item in members.items()
            if declaration_of(item).get("gives_priority") is gives_priority
        }
        if functions:
            setattr(kind, method, _listing(kind, method, functions))
