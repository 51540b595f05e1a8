"""Draw the timelines of a user-defined system: the ages, their updates, and the system's own panel."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym._support.drawing import COLOURS, label
from aoi_gym.envs.picture import draw_ages, label_rows
from aoi_gym.envs.system_recording import SystemTimeline


def draw(figure: Figure, timelines: Mapping[str, SystemTimeline], start: float, end: float) -> None:
    """Draw titled timelines of one system, one above the other, within ``drawing.style``."""
    scenario = next(iter(timelines.values())).scenario
    shown, own = min(len(scenario), len(COLOURS)), scenario.own("draw")
    heights = [1.4, 0.16 * max(shown, 1)] * len(timelines)
    height = 0.16 * round((sum(heights) + 0.45 * len(timelines) + 0.5) / 0.16)
    if own:
        height = max(height, 2.88 * len(timelines))
    figure.set_size_inches(11.2 if own else 8, height)
    ratios = {"height_ratios": heights, "width_ratios": [2.2, 1] if own else [1]}
    grid = figure.add_gridspec(len(heights), 2 if own else 1, **ratios)
    panels = [figure.add_subplot(grid[row, 0]) for row in range(len(heights))]
    for row, (title, timeline) in enumerate(timelines.items()):
        ages, falls = panels[2 * row : 2 * row + 2]
        ages.set_title(title, loc="left", fontsize=10)
        draw_ages(ages, timeline.times, timeline.stamps[:, :shown], start, scenario.has_slots)
        _draw_falls(falls, timeline, shown)
        if own and len(timeline.times) > 1:  # so it may count on at least one step
            own(figure.add_subplot(grid[2 * row : 2 * row + 2, 1]), timeline.times, timeline.states)
    top = max(ages.dataLim.ymax for ages in panels[::2])
    for ages in panels[::2]:
        ages.set_ylim(0, 1.05 * top if top > 0 else 1)
    for panel in panels:
        panel.set_xlim(start, end)
        panel.tick_params(labelbottom=panel is panels[-1])
    notes = "a dot is an update"
    if shown < len(scenario):
        notes = f"the first {shown} of {len(scenario)} ages"
    panels[-1].set_xlabel(f"{'slot' if scenario.has_slots else 'time'} ({notes})")


def _draw_falls(axes: Axes, timeline: SystemTimeline, shown: int) -> None:
    fell = timeline.updates
    for row in range(shown):
        times = timeline.times[1:][fell[:, row]]
        axes.plot(times, np.full(times.size, row), "o", color=COLOURS[row], markersize=3.5)
    label_rows(axes, [label(name) for name in timeline.scenario.names[:shown]], shown)
