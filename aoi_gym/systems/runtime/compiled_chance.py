"""The compiled version of ``Chance``. Both call the same functions for each single draw."""

from functools import cache
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from aoi_gym._jit import structs
from aoi_gym._jit.compiler import Translator, overloaded
from aoi_gym.systems import chance as draws

_LEFT_OUT = -(2**62)
"""Stands for None, which would give a function two types of result."""


@overloaded
def _indexable(values: Any) -> Any:
    """Return, in compiled code, a tuple of mixed numbers as an array, which a variable can index."""


@overload(_indexable, strict=False)
def _compiled_indexable(values: Any) -> Any:
    if isinstance(values, numba.types.Tuple):
        return lambda values: np.array(values, np.float64)
    return lambda values: values


@overloaded
def _shape_of(first: Any, second: Any, size: Any) -> Any:
    """Return, in compiled code, the ``size`` if given, or else the shape of the argument with more axes."""


@overload(_shape_of, strict=False)
def _compiled_shape_of(first: Any, second: Any, size: Any) -> Any:
    if size != numba.types.Tuple(()):
        return lambda first, second, size: size
    axes = [
        getattr(each, "ndim", not isinstance(each, numba.types.Number)) for each in (first, second)
    ]
    if axes[0] >= axes[1]:
        return lambda first, second, size: np.shape(first)
    return lambda first, second, size: np.shape(second)


@overloaded
def _entries(value: Any, shape: Any) -> Any:
    """Return, in compiled code, a flat sequence that, repeated, broadcasts an argument to the shape."""


@overload(_entries, strict=False)
def _compiled_entries(value: Any, shape: Any) -> Any:
    if isinstance(value, numba.types.Number | numba.types.Boolean):
        return lambda value, shape: (value,)
    if getattr(value, "ndim", 1) > 1:
        return lambda value, shape: np.broadcast_to(value, shape).ravel()

    def of_row(value: Any, shape: Any) -> Any:
        if len(value) != 1 and len(value) != shape[-1]:
            raise ValueError("a draw's arguments do not fit its size")
        return _indexable(value)

    return of_row


def _drawn(draw: Any, kind: Any) -> Any:
    """Vectorise a draw with two arguments. The result fills an array, in the order of its entries."""

    def draw_all(stream: Any, first: Any, second: Any, size: Any) -> np.ndarray:
        drawn = np.empty(_shape_of(first, second, size), kind)
        firsts, seconds = _entries(first, drawn.shape), _entries(second, drawn.shape)
        for k in range(drawn.size):
            drawn.flat[k] = draw(stream, firsts[k % len(firsts)], seconds[k % len(seconds)])
        return drawn

    draw_all.__qualname__ += f"_{draw.__name__}"  # machine code is linked by name
    return draw_all


def _flip(stream: Any, p: float, _unused: int) -> bool:
    return draws.flip(stream, float(p))


def _exponential(stream: Any, mean: float, _unused: int) -> float:
    return draws.exponential(stream, mean)


def _integer(stream: Any, low: int, high: int) -> int:
    return draws.integer(stream, 0, low) if high == _LEFT_OUT else draws.integer(stream, low, high)


_flips, _integers = _drawn(_flip, np.bool_), _drawn(_integer, np.int64)
_uniforms, _normals = _drawn(draws.uniform, np.float64), _drawn(draws.normal, np.float64)
_exponentials = _drawn(_exponential, np.float64)


_OF_NUMBERS: dict[str, Any] = {
    "flip": lambda self, p, size=(): draws.flip(self.stream, float(p)),
    "integers": lambda self, low, high=_LEFT_OUT, size=(): _integer(self.stream, low, high),
    "uniform": lambda self, low=0.0, high=1.0, size=(): draws.uniform(self.stream, low, high),
    "normal": lambda self, mean=0.0, deviation=1.0, size=(): draws.normal(
        self.stream, mean, deviation
    ),
    "exponential": lambda self, mean=1.0, size=(): draws.exponential(self.stream, mean),
    "pick": lambda self, probabilities: draws.pick(self.stream, _indexable(probabilities)),
    "draw": lambda self, law: draws.draw(self.stream, law),
}
_OF_ARRAYS: dict[str, Any] = {
    "flip": lambda self, p, size=(): _flips(self.stream, p, 0, size),
    "integers": lambda self, low, high=_LEFT_OUT, size=(): _integers(self.stream, low, high, size),
    "uniform": lambda self, low=0.0, high=1.0, size=(): _uniforms(self.stream, low, high, size),
    "normal": lambda self, mean=0.0, deviation=1.0, size=(): _normals(
        self.stream, mean, deviation, size
    ),
    "exponential": lambda self, mean=1.0, size=(): _exponentials(self.stream, mean, 0, size),
}
"""The forms that serve a call with a ``size``, or with an array for an argument."""


@cache
def chance_reader() -> Any:
    """Return the compiled function that makes a ``chance`` from the address of its random stream."""
    translator = Translator("_chance", _nrt=True, boundscheck=False)
    methods = {name: translator.copy(method) for name, method in _OF_NUMBERS.items()}
    for name, method in methods.items():
        method.__qualname__ = f"Chance.{name}"
        if name in _OF_ARRAYS:
            method.of_arrays = translator.copy(_OF_ARRAYS[name])
            method.of_arrays.__qualname__ = f"Chance.{name}_of_arrays"
    attributes = {"stream": numba.from_dtype(draws.RANDOM_STREAM)}
    return structs.define("Chance", attributes, {}, methods, {})
