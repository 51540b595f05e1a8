"""Cost against a parameter, for several policies."""

import itertools
import logging
import math
import os
import re
import tempfile
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aoi_gym import InputError, load_scenario
from aoi_gym._support import drawing
from aoi_gym._support.progress import Progress, silent
from aoi_gym._support.storage import write_text
from aoi_gym._support.text import exact, with_error
from aoi_gym.errors import check_integer, check_number, unknown
from aoi_gym.scenario import ScenarioLike
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.adapters.changed import check_same_shape
from aoi_gym.scoring.budget import plan
from aoi_gym.scoring.estimators.percentiles import checked_percentiles
from aoi_gym.scoring.estimators.statistics import STATISTICS
from aoi_gym.scoring.evaluation import checked_deadline, checked_horizon
from aoi_gym.scoring.score import breach, is_feasible, over_horizon
from baselines.experiments.comparison import sure_names
from baselines.experiments.formats import as_csv, as_latex, cost_label, tally_unit
from baselines.experiments.jobs import cells
from baselines.experiments.jobs.points import Dot, Points, draw_curve
from baselines.experiments.jobs.training_runs import TrainingRun
from baselines.experiments.varying import MOST_VALUES, varied
from baselines.runner import Runner

FILES = "sweep.csv", "sweep.tex", "sweep.pdf", "sweep.png"
_OTHER_COLUMNS = (
    "policy",
    "converged",
    "lower_bound",
    "note",
    "error",
    "feasible",
    "made_for",
    "replaced_share",
)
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
MOST_PANELS = 12
Row = dict[str, Any]


@dataclass(frozen=True)
class Swept(drawing.Shown):
    """A sweep's figure, and its ``rows``: a dict for each point and policy, as in the CSV file."""

    rows: list[Row]


def _points(
    scenario: ScenarioLike | Callable[..., ScenarioLike], vary: Mapping[str, Sequence[float]]
) -> dict[tuple, Any]:
    """The scenario at each combination of values. All are made, and so checked, before any work."""
    if not isinstance(vary, Mapping) or not 1 <= len(vary) <= 2:
        raise InputError("vary one key or, for panels, two; each with its list of values")
    for (key, values), most in zip(vary.items(), (MOST_VALUES, MOST_PANELS), strict=False):
        check_integer(f"the number of values of {key}", np.size(values), 1, most)
    function = scenario if callable(scenario) and not isinstance(scenario, type) else None
    first = None if function else load_scenario(scenario)
    points = {}
    ranges = [sorted(set(np.ravel(each).tolist())) for each in vary.values()]
    for values in itertools.product(*ranges):
        point = first or load_scenario(function(*values))  # type: ignore[misc]
        # The load goes last, since the other key may change it.
        changes = sorted(zip(vary, values, strict=True), key=lambda pair: pair[0] == "load")
        for key, value in changes:
            point = point if function else varied(point, key, value)
        plan(point, None, None)  # refuses what is too large to score
        points[tuple(int(value) if value == int(value) else value for value in values)] = point
    return points


class Measure(NamedTuple):
    """What a sweep can draw."""

    column: str
    label: str
    path: tuple[str, ...] = ()  # to the figures in a score, whose mean it is


def _measures(
    points: Iterable[Problem], percentiles: list[float], taken: list[str], horizon: float | None
) -> dict[str, Measure]:
    """By the name that ``measure`` gives. A tally whose name is ``taken`` gets the prefix "tally"."""
    points = list(points)
    is_mission = points[0].is_mission
    cost = (
        cost_label({"horizon": horizon, "mission": is_mission}) if horizon or is_mission else "cost"
    )
    found = {"cost": Measure("cost", cost), "ratio": Measure("ratio", "cost over the lower bound")}
    if is_mission:
        found["length"] = Measure("length", "mean length of an episode", ("length",))
    for name, statistic in STATISTICS.items():
        found[name.replace("_", "-")] = Measure(name, statistic.label, (name,))
    for each in percentiles:
        found[f"age-p{each}"] = Measure(
            f"age_p{each}", f"percentile {each} of the age", ("age_percentiles", str(each))
        )
    taken = [
        *taken,
        *_OTHER_COLUMNS,
        *(f"{m.column}{end}" for m in found.values() for end in ("", "_error")),
    ]
    for name in dict.fromkeys(name for point in points for name in point.tallies.shapes):
        key, column = (f"tally-{name}", f"tally_{name}") if name in taken else (name, name)
        found[key] = Measure(
            column, f"{drawing.label(name)} {tally_unit(is_mission)}", ("tallies", name)
        )
    return found


def _mean_of(score: Row, path: tuple[str, ...]) -> tuple[float | None, float | None]:
    """A mean over sources or entries, and at most its error."""
    values, intervals = score.get(path[0]), score.get(f"{path[0]}_ci95")
    for key in path[1:]:
        values, intervals = (values or {}).get(key), (intervals or {}).get(key)
    if values is None or not np.size(values) or None in np.ravel(values):
        return None, None
    highs = np.array(intervals, float)[..., 1]
    return (
        (None, None)
        if np.isnan(highs).any()
        else (float(np.mean(values)), float(highs.mean() - np.mean(values)))
    )


def _row(cell: Row, about: Row, measures: Iterable[Measure]) -> Row:
    score = cell.get("score", {"cost": None, "ratio": None})
    row = {
        "cost": score["cost"],
        "cost_error": score["ci95"][1] - score["cost"] if "ci95" in score else None,
    }
    row |= {"converged": score.get("converged", False), "lower_bound": about["lower_bound"]}
    row |= {
        "ratio": score["ratio"],
        "ratio_error": score["ratio"] and score["ratio_ci95"][1] - score["ratio"],
    }
    for column, _, path in (measure for measure in measures if measure.path):
        row[column], row[f"{column}_error"] = _mean_of(score, path)
    notes = score.get("note", ""), "" if is_feasible(score) else f"it {breach(score)}"
    row |= {"note": "; ".join(filter(None, notes)), "error": cell.get("error", "")}
    return row | {"feasible": is_feasible(score), "replaced_share": score.get("replaced_share")}


def _is_held(row: Row) -> bool:
    return row["replaced_share"] is not None


def _draw_panel(axes: Any, rows: list[Row], key: str, column: str, policies: list[str]) -> None:
    for number, policy in enumerate(policies):
        own = [row for row in rows if row["policy"] == policy and row[column] is not None]
        dots = [Dot(row[key], row[column], row[f"{column}_error"], row["converged"]) for row in own]
        draw_curve(axes, dots, capsize=1.5, elinewidth=0.6, **drawing.line_look(number))
        broken = [row for row in own if not row["feasible"]]
        axes.plot([row[key] for row in broken], [row[column] for row in broken], **_BROKEN)
        held = list(filter(_is_held, own))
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


def _figure(rows: list[Row], keys: list[str], measure: Measure) -> Figure:
    """One column of a paper wide or, with panels, two."""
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
    if any(row[column] is not None and _is_held(row) for row in rows):
        handles.append(Line2D([], [], label="held to the limits", **_HELD))
    down, in_a_row = math.ceil(len(panels) / across), 2 if across == 1 else 5
    figure = Figure(
        (3.4 if across == 1 else 7, 2.2 * down + 0.17 * math.ceil(len(handles) / in_a_row))
    )
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1, sharey=figure.axes[0] if place else None)
        _draw_panel(
            axes,
            [row for row in rows if panel is None or row[keys[1]] == panel],
            keys[0],
            column,
            policies,
        )
        axes.set_ylabel("" if place % across else textwrap.fill(measure.label, 30))
        if panel is not None:
            axes.set_title(f"{drawing.label(keys[1])} = {exact(panel)}", fontsize=8)
    figure.legend(handles=handles, loc="outside lower center", ncols=in_a_row, handlelength=3)
    return figure


def _latex(rows: list[Row], keys: list[str], measure: Measure) -> str:
    column, policies = measure.column, list(dict.fromkeys(row["policy"] for row in rows))
    lines = []
    for values, group in itertools.groupby(rows, lambda row: [exact(row[key]) for key in keys]):
        texts = {}
        for row in (row for row in group if row[column] is not None):
            text = with_error(row[column], row[f"{column}_error"])
            text += "" if row["feasible"] else " !"
            text += f" [{row['replaced_share']:.1%}]" if _is_held(row) else ""
            texts[row["policy"]] = text if row["converged"] else f"({text})"
        lines.append([*values, *(texts.get(policy, "-") for policy in policies)])
    caption = (
        f"% {measure.label}, with 95% intervals. Those in round brackets have not converged.\n"
    )
    caption += "" if all(row["feasible"] for row in rows) else "% Those with a ! break a limit.\n"
    if any(map(_is_held, rows)):
        caption += (
            "% In square brackets: the share of actions that were replaced to keep the limits.\n"
        )
    return caption + as_latex([*keys, *policies], lines, left=0)


def _suiting_all(suited: list[list[str]], left_out: dict[str, str]) -> dict[str, str]:
    """The baselines that suit every point. It says which others are left out."""
    for name, why in left_out.items():
        logging.getLogger(__name__).warning("%s is left out, since a point is %s", name, why)
    return {name: name for name in suited[0] if all(name in each for each in suited)}


def sweep(
    scenario: ScenarioLike | Callable[..., ScenarioLike],
    vary: Mapping[str, Sequence[float]],
    policies: Sequence[str] | Mapping[str, Any] = (),
    out: str | os.PathLike[str] | None = None,
    *,
    measure: str = "cost",
    train: bool = False,
    steps: int | None = None,
    deadline: float | Sequence[float] | None = None,
    percentiles: Sequence[float] = (),
    horizon: float | None = None,
    made_for: ScenarioLike | None = None,
    enforce_limits: bool = True,
    precision: float = 0.005,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Swept:
    """Score policies at each value of a key, and draw them. The result shows itself in a notebook.

    Args:
        scenario: or a function from each key's value to a scenario.
        vary: a key and its values. A second key gives panels.
        policies: as the command takes them, or a dict from labels to those or to policies of your
            own. By default, every baseline that suits all points.
        out: a folder for the figure, the tables and the finished points, which a later call reuses.
        measure: what to draw: cost, age, tx-rate, peak-age, late-share, ratio, a mission's length,
            a tally's name, or a percentile, as in age-p95. Of several sources, it is their mean.
        train: also train an agent at each point, for ``steps`` steps or else as ``train`` does.
        deadline: for late-share.
        percentiles: also measure these.
        horizon: score only this much time from the start of an episode.
        made_for: make each policy, and train each agent, for this scenario, and score it unchanged.
        enforce_limits: as in ``evaluate``.
    """
    drawn = re.fullmatch(r"age-p(\d+(?:\.\d+)?)", str(measure))
    percentiles = checked_percentiles([*percentiles, *([float(drawn[1])] if drawn else [])])
    if measure == "ratio" and horizon:
        raise InputError(f"there is no ratio, as {over_horizon(horizon)}; measure the cost")
    if measure == "late-share" and deadline is None:
        raise InputError("late-share needs a deadline (--deadline)")
    settings: dict[str, Any] = {
        "seed": check_integer("seed", seed, 0),
        "precision": check_number("precision", precision, 1e-5, 1),
    }
    points, runner = _points(scenario, vary), Runner(jobs, scheduler, progress)
    home = None if made_for is None else load_scenario(made_for)
    for point in points.values():
        check_same_shape(home or point, point)
        settings["deadline"] = checked_deadline(deadline, point)
        settings |= {} if horizon is None else {"horizon": checked_horizon(horizon, point)}
    settings |= {"percentiles": percentiles} if percentiles else {}
    settings |= {} if enforce_limits else {"enforce_limits": False}
    if measure not in (measures := _measures(points.values(), percentiles, list(vary), horizon)):
        raise unknown("measure", measure, measures)
    homes = [home] if home else list(points.values())
    named = dict(policies) if isinstance(policies, Mapping) else {spec: spec for spec in policies}
    named = {name: cells.checked_spec(spec, homes) for name, spec in named.items()}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out).expanduser()
        store = cells.store_in(folder, FILES, "a sweep's")
        found = Points(points, runner, wants_names=not (named or home), horizon=horizon)
        suited = [sure_names(home)] if home and not named else list(found.suited.values())
        named = named or _suiting_all(suited, found.left_out)
        wanted = {
            (at, name): cells.Cell(spec, point, settings, home)
            for at, point in points.items()
            for name, spec in named.items()
        }
        if train:
            wanted |= {
                (at, "trained"): TrainingRun(
                    "ours-with-model", point, settings, home, seed=seed, steps=steps
                )
                for at, point in points.items()
            }
        done = found.score(wanted, store)
    keys, order = list(vary), [*named, "trained"]
    columns = [
        key if key not in ("policy", "cost", "age", "ratio", "error", "note") else f"{key} (varied)"
        for key in keys
    ]
    rows = [
        dict(zip(columns, at, strict=True))
        | {"policy": name}
        | ({"horizon": horizon} if horizon and "horizon" not in columns else {})
        | ({"made_for": home.name} if home else {})
        | _row(done[at, name], found.about[at], measures.values())
        for at, name in sorted(wanted, key=lambda key: (key[0], order.index(key[-1])))
    ]
    with drawing.style([*keys, *order, home.name if home else ""], size=8):
        figure = _figure(rows, columns, measures[measure])
        if home:
            figure.suptitle(f"policies made for {drawing.label(home.name)}", fontsize=8)
        if out is not None:
            write_text(folder / FILES[0], as_csv(list(rows[0]), [[*row.values()] for row in rows]))
            write_text(folder / FILES[1], _latex(rows, columns, measures[measure]))
            for name in FILES[2:]:
                drawing.save(figure, folder / name, dpi=300)
        return Swept(figure, drawing.as_png(figure), rows)
