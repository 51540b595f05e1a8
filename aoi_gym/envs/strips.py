"""Draw a stretch of time as lines of text, for the render mode ``ansi``."""

import numpy as np

from aoi_gym._support.text import printable

COLUMNS, _ROWS = 60, 20
_BARS = "▁▂▃▄▅▆▇█"


class Strips:
    """The columns of a stretch that begins at ``start``, for steps that end at ``times``."""

    def __init__(self, times: np.ndarray, start: float, span: float) -> None:
        self.now, self.start, self.span = times[-1], start, span
        instants = start + span * (np.arange(COLUMNS) + 0.5) / COLUMNS
        self.instants = instants[instants < self.now]
        self.steps = np.maximum(np.searchsorted(times, self.instants, side="right") - 1, 0)

    def symbols(self, *layers: tuple[np.ndarray, str]) -> str:
        """Return a line of text with each layer's symbol at that layer's times."""
        cells = np.full(COLUMNS, " ")
        for times, symbol in layers:
            places = (times[times >= self.start] - self.start) / self.span * COLUMNS
            cells[np.minimum(places.astype(int), COLUMNS - 1)] = symbol
        return "".join(cells)

    def ages(self, stamps: np.ndarray, names: list[str]) -> list[str]:
        """Return a line of bars for each source, whose age after each step is the time since its stamp."""
        ages = self.instants[:, None] - stamps[self.steps]
        heights = np.clip(ages / ages.max(initial=1e-300) * len(_BARS), 0, len(_BARS) - 1)
        lines = []
        for index, name in enumerate(names[:_ROWS]):
            bars = "".join(_BARS[int(height)] for height in heights[:, index])
            age = self.now - stamps[-1, index]
            lines.append(f"{bars:{COLUMNS}} {printable(name)}, age {age:.4g}")
        return lines
