"""The figure of a map of actions."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_gym._support import drawing
from baselines.experiments.maps.action_names import ActionNames

_COLOURS = [*drawing.COLOURS[:8], drawing.COLOURS[9]]  # no grey, which is for all other actions
_VISITED, _UNVISITED = 0.85, 0.3  # how opaque a cell is


class Panel(NamedTuple):
    """One policy's part of a map. Both arrays have a row for each y, and a column for each x."""

    actions: np.ndarray  # the usual action, with further axes if it is an array; NaN if unknown
    visits: np.ndarray  # the share of decisions


class _Palette:
    """A colour for each of the commonest whole actions, or else a scale. ``known`` has one in each row."""

    def __init__(self, known: np.ndarray, names: ActionNames | None) -> None:
        self.names = names
        self.look: dict[str, Any] = {"vmin": known[:, 0].min(), "vmax": known[:, 0].max()}
        self.handles: list[Any] = []
        if names is None:
            return
        counts = Counter(map(names.of, sorted(map(tuple, known.tolist()))))
        commonest = dict(counts.most_common(len(_COLOURS)))
        self.common = [name for name in counts if name in commonest]
        colours, labels = _COLOURS[: len(self.common)], list(self.common)
        if len(counts) > len(self.common):
            colours.append("#bbbbbb")
            labels.append("other")
        self.look = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
        for colour, label in zip(colours, labels, strict=True):
            self.handles.append(Patch(color=colour, alpha=_VISITED, label=label))

    def codes(self, actions: np.ndarray) -> np.ndarray:
        """Return each row's place on the palette, or NaN if its action is unknown."""
        if self.names is None:
            return actions[:, 0]
        places = {name: k for k, name in enumerate(self.common)}
        codes = np.full(len(actions), np.nan)
        for row in np.flatnonzero(~np.isnan(actions[:, 0])):
            codes[row] = places.get(self.names.of(tuple(actions[row].tolist())), len(places))
        return codes


def _draw_panel(axes: Any, panel: Panel, x: np.ndarray, y: np.ndarray, palette: _Palette) -> Any:
    codes = palette.codes(panel.actions.reshape(len(y) * len(x), -1))
    half_x, half_y = (np.diff(cells).max(initial=0) / 2 or 0.5 for cells in (x, y))
    image = axes.imshow(
        codes.reshape(len(y), len(x)),
        alpha=np.where(panel.visits > 0, _VISITED, _UNVISITED),
        origin="lower",
        extent=(x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y),
        aspect="auto",
        interpolation="none",
        **palette.look,
    )
    largest = min(120 / max(len(x), len(y)), 14) ** 2
    areas = largest * panel.visits / panel.visits.max()
    axes.scatter(*np.meshgrid(x, y), s=areas, c="k", linewidths=0)
    return image


def draw_map(
    panels: dict[str, Panel],
    x: np.ndarray,
    y: np.ndarray,
    names: list[str],
    actions_named: ActionNames | None,
) -> Figure:
    """Draw the panels side by side, and return the figure. ``names`` are the axes' one or two fields."""
    across = min(len(panels), 3)
    down = math.ceil(len(panels) / across)
    figure = Figure((3.4 if across == 1 else 7, (2.6 if len(y) > 1 else 1.0) * down + 0.7))
    actions = np.vstack([panel.actions.reshape(len(y) * len(x), -1) for panel in panels.values()])
    palette = _Palette(actions[~np.isnan(actions[:, 0])], actions_named)
    for place, (title, panel) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(down, across, place)
        image = _draw_panel(axes, panel, x, y, palette)
        axes.set_title(drawing.label(title, 36), fontsize=8)
        for axis, name, cells in zip((axes.xaxis, axes.yaxis), [*names, ""], (x, y), strict=False):
            has_whole_cells = bool(np.all(cells % 1 == 0))
            axis.set_label_text(drawing.label(name))
            axis.set_major_locator(MaxNLocator("auto", integer=has_whole_cells, min_n_ticks=1))
            axis.set_visible(bool(name))
    if actions_named is None:
        figure.colorbar(image, ax=figure.axes, label="mean action")
    dot = Line2D([], [], color="k", marker="o", ls="", ms=4, label="larger: more visits")
    pale = Patch(color="#999999", alpha=_UNVISITED, label="pale: never visited")
    handles = [*palette.handles, dot, pale]
    figure.legend(handles=handles, loc="outside lower center", ncols=2 if across == 1 else 4)
    return figure
