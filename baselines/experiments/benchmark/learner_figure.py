"""The picture of a benchmark's learners. Scores are bounded, so no line is out of sight."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_gym._support.drawing import label, line_look, save, style
from baselines.experiments.benchmark.aggregates import LEVELS, score_of
from baselines.experiments.benchmark.learner_tables import Report, suite_label

_BASELINE: dict[str, Any] = {"color": "#999999", "linewidth": 1, "zorder": 1}


def _look(number: int) -> dict[str, Any]:
    """Return a line's style. Later markers are smaller, so that lines which coincide all show."""
    return line_look(number) | {"markersize": max(3, 7 - 1.2 * number), "linewidth": 1.2}


def _draw_curves(axes: Any, row: Report, baseline: float, number: int) -> None:
    """Draw a faint learning curve for each seed, and their mean."""
    lines = []
    for curve, run in zip(row["curves"], row["runs"], strict=True):
        rough = [(steps, score_of(cost, baseline)) for steps, cost in curve if steps < run["steps"]]
        lines.append(np.array([*rough, (run["steps"], run["score"])]))
        axes.plot(*lines[-1].T, color=_look(number)["color"], linewidth=0.5, alpha=0.3)
    steps = max(lines, key=len)[:, 0]
    # A run whose episodes did not end yet has no point, and the worst score.
    mean = np.mean([np.interp(steps, line[:, 0], line[:, 1], left=0) for line in lines], axis=0)
    axes.plot(steps, mean, **_look(number))


def _draw_profiles(axes: Any, report: Report, learners: list[str], top: float) -> None:
    for entry in report["learner_summary"]:
        number = learners.index(entry["learner"])
        axes.plot(LEVELS, entry["profile"], **_look(number), markevery=(4 * number, 20))
    axes.axvline(1, **_BASELINE)
    axes.set(title="performance profile", xlabel="score", ylabel="share of runs above it")
    axes.set(xlim=(0, top), ylim=(-0.04, 1.04))


def plot_learners(report: Report, path: Path) -> None:
    """Save a figure with learning curves for each scenario, and a panel of performance profiles."""
    rows = [row for row in report["learners"] if "error" not in row and row["score"] is not None]
    tracks = {entry["learner"]: entry["track"] for entry in report["learner_summary"]}
    names, learners = list(report["scenarios"]), list(tracks)
    across = min(4, len(names) + 1)
    down = math.ceil((len(names) + 1) / across)
    with style([*names, *learners]):
        figure = Figure((2.8 * across + 0.6, 2.3 * down + 0.8))
        for place, name in enumerate(names, start=1):
            axes, about = figure.add_subplot(down, across, place), report["scenarios"][name]
            for row in (row for row in rows if row["scenario"] == name):
                _draw_curves(axes, row, about["best_baseline_cost"], learners.index(row["learner"]))
            axes.axhline(1, **_BASELINE)
            axes.set(title=label(name), xlabel="steps", xlim=(0, 1.05 * report["steps"]))
            axes.set_ylabel("" if (place - 1) % across else "score")
            axes.ticklabel_format(axis="x", scilimits=(0, 4))
        top = 0.08 + max([1, *(axes.dataLim.ymax for axes in figure.axes)])
        for axes in figure.axes:
            axes.set_ylim(-0.05, top)
        _draw_profiles(figure.add_subplot(down, across, len(names) + 1), report, learners, top)
        handles = [
            Line2D([], [], label=f"{label(learner, 24)} ({track})", **_look(number))
            for number, (learner, track) in enumerate(tracks.items())
        ]
        handles.append(Line2D([], [], label="best baseline", **_BASELINE))
        figure.legend(handles=handles, loc="outside lower center", ncols=min(6, 2 * across - 1))
        figure.suptitle(suite_label(report), fontsize=9, wrap=True)
        save(figure, path, dpi=130)
