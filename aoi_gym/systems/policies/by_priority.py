"""The batched rule that a shared channel makes of its sources' ``priorities``."""

import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np


def _makeup(function: Any) -> Hashable:
    """Return a key that two functions share only if they have one code and refer to the same things."""
    if not inspect.isfunction(function):
        return id(function)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return tuple(map(id, [function.__code__, function.__globals__, *cells, *defaults]))


class ByPriority:
    """The rule that lets the sources of the highest priorities above 0 send.

    In a batch, sources with the same function and the same fields are asked together, as one longer batch.
    """

    def __init__(self, functions: Sequence[Callable[[Any], Any]], channels: int) -> None:
        self.functions, self.channels = functions, channels

    def common_function(self) -> Any:
        """Return the function that all the sources have, or None if they differ."""
        is_common = (
            inspect.isfunction(self.functions[0]) and len(set(map(_makeup, self.functions))) == 1
        )
        return self.functions[0] if is_common else None

    def _groups(self, layout: Any) -> list[tuple[list[int], Any]]:
        """Return the sources that can be asked together, and where their own observations lie."""
        if vars(self).get("_layout") is not layout:
            groups: dict[Hashable, list[int]] = {}
            for source, function in enumerate(self.functions):
                own = layout.of_sources[source].alone[0]
                kinds = [place.field.whole for place in own.places.values()]
                groups.setdefault((_makeup(function), str([own.outline, kinds])), []).append(source)
            self._layout, self._grouped = layout, []
            for sources in groups.values():
                entries = np.concatenate([layout.of_sources[source].alone[1] for source in sources])
                is_run = np.all(np.diff(entries) == 1)
                self._grouped.append(
                    (sources, slice(entries[0], entries[-1] + 1) if is_run else entries)
                )
        return self._grouped

    def _priorities(self, seen: Any) -> np.ndarray:
        batch, layout = seen._observation, seen._layout
        if batch.ndim != 2:
            return np.stack(
                [function(seen[k]) for k, function in enumerate(self.functions)], axis=-1
            )
        found = np.empty((len(batch), len(self.functions)))
        for sources, entries in self._groups(layout):
            own = layout.of_sources[sources[0]].alone[0]
            given = self.functions[sources[0]](own.read(batch[:, entries].reshape(-1, own.size)))
            found[:, sources] = np.reshape(given, (len(batch), len(sources)))
        return found

    def __call__(self, seen: Any, allowed: Any = True) -> np.ndarray:
        ranks = np.where(allowed, self._priorities(seen), 0)
        if self.channels == 1 and ranks.ndim == 2:  # which needs no sorting
            best = np.fmax(ranks, 0).argmax(axis=1)[:, None]
        else:
            best = np.argsort(-ranks, axis=-1, kind="stable")[..., : self.channels]
        return np.where(np.take_along_axis(ranks, best, -1) > 0, best, len(self.functions))
