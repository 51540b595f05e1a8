"""Timelines as pictures: the age sawtooth, each packet's fate and the channel's work."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_gym.drawing import COLOURS, label
from aoi_gym.engine.state import IDLING, SENDING
from aoi_gym.envs.recording import Timeline

_PACKETS: dict[str, dict[str, Any]] = {
    "generated": {"marker": "|", "markersize": 6, "linestyle": ""},
    "discarded": {"marker": "x", "markersize": 3, "linestyle": "", "alpha": 0.4},
    "delivered": {"marker": "o", "markersize": 4.5, "linestyle": ""},
}
_SPELLS: dict[str, dict[str, Any]] = {
    "sending": {"linewidth": 8},
    "idling": {"linewidth": 2, "alpha": 0.4},
}


def draw(figure: Figure, timelines: Mapping[str, Timeline], start: float, end: float) -> None:
    """Draw titled timelines of one scenario, one above the other, within ``drawing.style``."""
    scenario = next(iter(timelines.values())).scenario
    shown = min(len(scenario), len(COLOURS))
    heights = [1.4, 0.16 * (shown + 1)] * len(timelines)
    figure.set_size_inches(8, 0.16 * round((sum(heights) + 0.4 * len(timelines) + 0.8) / 0.16))
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    names = [label(name) for name in scenario.names[:shown]]
    for (title, timeline), ages, events in zip(
        timelines.items(), axes[::2], axes[1::2], strict=True
    ):
        ages.set_title(title, loc="left", fontsize=10)
        _draw_ages(ages, timeline, shown)
        _draw_events(events, timeline, names)
    top = max(ages.dataLim.ymax for ages in axes[::2])
    for ages in axes[::2]:
        ages.set_ylim(0, 1.05 * max(top, scenario.time_scale))
    more = f" (the first {shown} of {len(scenario)} sources)" * (shown < len(scenario))
    axes[-1].set(xlim=(start, end), xlabel=("slot" if scenario.rules.slots else "time") + more)
    keys = [Line2D([], [], color="#555555", label=k, **v) for k, v in (_PACKETS | _SPELLS).items()]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))


def _draw_ages(axes: Axes, timeline: Timeline, shown: int) -> None:
    times = np.repeat(timeline.times, 2)[1:]
    ages = times[:, None] - np.repeat(timeline.delivered[:, :shown], 2, axis=0)[:-1]
    if timeline.scenario.rules.slots:  # an age holds for the whole of its slot
        ages[1::2] -= 1
    for index in range(shown):
        axes.plot(times, ages[:, index], color=COLOURS[index], linewidth=1.1)
    axes.set_ylabel("age")
    axes.grid(axis="y")


def _draw_events(axes: Axes, timeline: Timeline, names: list[str]) -> None:
    for index in range(len(names)):
        delivered = np.unique(timeline.delivered[:, index])[1:]
        packets = timeline.kept[index], timeline.discarded[index], delivered
        for times, look in zip(packets, _PACKETS.values(), strict=True):
            axes.plot(times, np.full(times.size, index), color=COLOURS[index], **look)
    (starts, ends), steps = timeline.spells, timeline.steps[1:]
    owners = steps["owner"].astype(int)
    for activity, look in zip((SENDING, IDLING), _SPELLS.values(), strict=True):
        which = steps["activity"] == activity
        colours = np.array([*COLOURS, "#bbbbbb"])[np.minimum(owners[which], len(COLOURS))]
        axes.hlines(np.full(which.sum(), len(names)), starts[which], ends[which], colours, **look)
    axes.set_yticks(range(len(names) + 1), [*names, "channel"], fontsize=8)
    axes.set_ylim(len(names) + 0.6, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for tick, colour in zip(axes.get_yticklabels()[:-1], COLOURS, strict=False):
        tick.set_color(colour)
