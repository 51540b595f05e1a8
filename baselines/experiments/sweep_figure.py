"""The figure of a sweep: a curve for each policy, against the lower bound."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aoi_gym._support import drawing
from aoi_gym._support.text import exact
from baselines.experiments.jobs.points import Dot, draw_curve
from baselines.experiments.sweep_table import Measure, Row, is_held

_BROKEN: dict[str, Any] = {
    "color": "k",
    "marker": "o",
    "markersize": 9,
    "fillstyle": "none",
    "linestyle": "",
}
"""The ring around a point that breaks a limit."""
_HELD: dict[str, Any] = _BROKEN | {"marker": "s", "color": "#888888"}
"""The frame around a point whose policy was held to the limits."""


def _draw_panel(axes: Any, rows: list[Row], key: str, column: str, policies: list[str]) -> None:
    for number, policy in enumerate(policies):
        own = [row for row in rows if row["policy"] == policy and row[column] is not None]
        dots = [Dot(row[key], row[column], row[f"{column}_error"], row["converged"]) for row in own]
        draw_curve(axes, dots, capsize=1.5, elinewidth=0.6, **drawing.line_look(number))
        broken = [row for row in own if not row["feasible"]]
        axes.plot([row[key] for row in broken], [row[column] for row in broken], **_BROKEN)
        held = list(filter(is_held, own))
        axes.plot([row[key] for row in held], [row[column] for row in held], **_HELD)
    bounds = {
        row[key]: 1 if column == "ratio" else row["lower_bound"]
        for row in rows
        if row["lower_bound"]
    }
    if bounds and column in ("cost", "ratio"):
        axes.plot(list(bounds), list(bounds.values()), color="#aaaaaa", linewidth=2.5, zorder=1)
    xs = np.unique([row[key] for row in rows])
    is_wide = xs.size > 2 and xs[0] > 0 and xs[-1] >= 10 * xs[0]
    if is_wide and np.ptp(np.diff(np.log(xs))) < np.ptp(np.diff(xs)) / np.diff(xs).mean() / 2:
        drawing.use_log_x(axes, xs)
    elif 0 < np.ptp(xs) < 1e-3 * np.abs(xs).max():  # the ends in full, rather than an offset
        axes.set_xticks(xs[[0, -1]], [exact(xs[0]), exact(xs[-1])])
    elif xs.dtype.kind == "i":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel(drawing.label(key, 40))
    axes.grid()


def draw_sweep(rows: list[Row], keys: list[str], measure: Measure) -> Figure:
    """Draw a measure against the first key, with a panel for each value of a second.

    The figure is as wide as one column of a paper or, with panels, as two.
    """
    column, policies = measure.column, list(dict.fromkeys(row["policy"] for row in rows))
    panels = sorted({row[keys[1]] for row in rows}) if keys[1:] else [None]
    across = min(len(panels), 2 if len(panels) == 4 else 3)
    handles = [
        Line2D([], [], label=label, **drawing.line_look(k))
        for k, label in enumerate(drawing.labels(policies, 24))
    ]
    if column in ("cost", "ratio") and any(row["lower_bound"] for row in rows):
        handles.append(Line2D([], [], color="#aaaaaa", linewidth=2.5, label="lower bound"))
    if any(row[column] is not None and not row["converged"] for row in rows):
        handles.append(Line2D([], [], color="k", marker="x", linestyle="", label="not converged"))
    if any(row[column] is not None and not row["feasible"] for row in rows):
        handles.append(Line2D([], [], label="breaks a limit", **_BROKEN))
    if any(row[column] is not None and is_held(row) for row in rows):
        handles.append(Line2D([], [], label="held to the limits", **_HELD))
    down, in_a_row = math.ceil(len(panels) / across), 2 if across == 1 else 5
    height = 2.2 * down + 0.17 * math.ceil(len(handles) / in_a_row)
    figure = Figure((3.4 if across == 1 else 7, height))
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1, sharey=figure.axes[0] if place else None)
        own = [row for row in rows if panel is None or row[keys[1]] == panel]
        _draw_panel(axes, own, keys[0], column, policies)
        axes.set_ylabel("" if place % across else textwrap.fill(measure.label, 30))
        if panel is not None:
            axes.set_title(f"{drawing.label(keys[1])} = {exact(panel)}", fontsize=8)
    figure.legend(handles=handles, loc="outside lower center", ncols=in_a_row, handlelength=3)
    return figure
