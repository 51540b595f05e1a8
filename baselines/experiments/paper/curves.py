"""Running and drawing one of the paper's figures, whose curves may each have a scenario of their own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from aoi_gym import InputError, Scenario
from aoi_gym._support import drawing
from aoi_gym._support.storage import check_free, write_text
from baselines.experiments.formats import as_csv
from baselines.experiments.jobs import cells
from baselines.experiments.jobs.points import Dot, Points, draw_curve
from baselines.runner import Runner

BEST_BOUND = "best-bound"
"""Stands in the place of a policy's name for the best lower bound."""


@dataclass(frozen=True)
class Curve:
    """A policy's simulated cost, or a formula, on the scenario that each x gives."""

    name: str  # in the CSV file
    legend: str
    scenario: Callable[[float], Scenario]
    value: str | Callable[[Scenario], float]


@dataclass(frozen=True)
class Sweep:
    """One figure: its curves, the values of x at which they are found, and its axes."""

    x_label: str
    xs: Sequence[float]
    curves: Sequence[Curve]
    top: float | None = None
    y_label: str = r"Weighted sum cost $\Gamma(\pi)$"
    legend_at: str = "upper left"


def run_sweeps(
    sweeps: Mapping[str, Sweep],
    out: Path,
    runner: Runner,
    quick: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write each sweep as PNG, PDF and CSV, and return the files. ``quick`` takes three rough points."""
    files = [out / f"{name}.{suffix}" for name in sweeps for suffix in ("png", "pdf", "csv")]
    for file in files:
        check_free(file, overwrite)
    places: dict[tuple[str, str, float], tuple[Curve, int]] = {}
    for name, sweep in sweeps.items():
        xs = [sweep.xs[k] for k in (0, len(sweep.xs) // 2, -1)] if quick else sweep.xs
        for curve in sweep.curves:
            places |= {(name, curve.name, x): (curve, seed) for seed, x in enumerate(xs)}
    bounded = {
        at: curve.scenario(at[2]) for at, (curve, _) in places.items() if curve.value == BEST_BOUND
    }
    points = Points(bounded, runner, effort=0.05 if quick else 1)
    precision = 0.05 if quick else 0.004
    wanted = {
        (at,): cells.Cell(
            curve.value, curve.scenario(at[2]), {"seed": seed, "precision": precision}
        )
        for at, (curve, seed) in places.items()
        if isinstance(curve.value, str) and at not in bounded
    }
    done = points.score(wanted, out / "cells")

    def dot(at: tuple[str, str, float]) -> Dot:
        (curve, _), x = places[at], at[2]
        if not isinstance(curve.value, str):
            return Dot(x, curve.value(curve.scenario(x)))
        if about := points.about.get(at):
            return Dot(x, about["lower_bound"], about["lower_bound_error"])
        if "error" in (cell := done[at,]):
            raise InputError(f"{at[0]}, {at[1]} at {x:g}: {cell['error']}")
        score = cell["score"]
        return Dot(x, score["cost"], score["ci95"][1] - score["cost"], score["converged"])

    for name, sweep in sweeps.items():
        curves = [
            [dot(at) for at in places if at[:2] == (name, curve.name)] for curve in sweep.curves
        ]
        rows = [
            (curve.name, x, y, y - error, y + error, converged)
            for curve, dots in zip(sweep.curves, curves, strict=True)
            for x, y, error, converged in dots
        ]
        header = "curve", "x", "y", "ci95_low", "ci95_high", "converged"
        write_text(out / f"{name}.csv", as_csv(header, rows))
        _draw(sweep, curves, out / name)
    return files


def _draw(sweep: Sweep, curves: list[list[Dot]], stem: Path) -> None:
    with drawing.style(math=True):
        figure = Figure((4.6, 3.4))
        axes = figure.subplots()
        colours, dashes = iter(drawing.COLOURS), iter(["--", "-.", ":"])
        markers = zip("osD^", (7, 5, 4, 3), strict=True)  # shrinking, since curves often coincide
        handles = []
        for curve, dots in zip(sweep.curves, curves, strict=True):
            look: dict[str, Any] = {"linewidth": 1.1, "markerfacecolor": "none"}
            if curve.value == BEST_BOUND:
                look |= {"color": "#777777", "linewidth": 2}
            elif isinstance(curve.value, str):
                look["marker"], look["markersize"] = next(markers)
                look |= {"color": next(colours)}
            else:
                dash = ":" if curve.name.startswith("lower-bound") else next(dashes)
                look |= {"color": "black", "linestyle": dash, "zorder": 3}
            handles.append(draw_curve(axes, dots, **look))
        axes.set(xlabel=sweep.x_label, ylabel=sweep.y_label, ylim=(0, sweep.top))
        axes.set_xlim(0 if sweep.xs[0] < 1 else sweep.xs[0], sweep.xs[-1])
        axes.grid()
        axes.legend(handles, [curve.legend for curve in sweep.curves], loc=sweep.legend_at)  # type: ignore[call-overload]
        for suffix in (".png", ".pdf"):
            drawing.save(figure, stem.with_suffix(suffix))
