"""The measures of a sweep, and its results as rows and as a LaTeX table."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._support import drawing
from aoi_gym._support.text import exact, with_error
from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.estimators.statistics import STATISTICS
from aoi_gym.scoring.score import breach, is_feasible
from baselines.experiments.formats import as_latex, cost_label, tally_unit

_OTHER_COLUMNS = (
    *("policy", "converged", "lower_bound", "note", "error", "feasible"),
    *("made_for", "replaced_share"),
)
Row = dict[str, Any]


class Measure(NamedTuple):
    """What a sweep can draw."""

    column: str
    label: str
    path: tuple[str, ...] = ()  # to the figures in a score, whose mean it is


def measures_for(
    points: Iterable[Problem], percentiles: list[float], taken: list[str], horizon: float | None
) -> dict[str, Measure]:
    """Return the measures by their names. A tally whose name is ``taken`` gets the prefix "tally"."""
    points = list(points)
    is_mission = points[0].is_mission
    about = {"horizon": horizon, "mission": is_mission}
    cost = cost_label(about) if horizon or is_mission else "cost"
    found = {"cost": Measure("cost", cost), "ratio": Measure("ratio", "cost over the lower bound")}
    if is_mission:
        found["length"] = Measure("length", "mean length of an episode", ("length",))
    for name, statistic in STATISTICS.items():
        found[name.replace("_", "-")] = Measure(name, statistic.label, (name,))
    for each in percentiles:
        path = "age_percentiles", str(each)
        found[f"age-p{each}"] = Measure(f"age_p{each}", f"percentile {each} of the age", path)
    columns = [f"{m.column}{end}" for m in found.values() for end in ("", "_error")]
    taken = [*taken, *_OTHER_COLUMNS, *columns]
    for name in dict.fromkeys(name for point in points for name in point.tallies.shapes):
        key, column = (f"tally-{name}", f"tally_{name}") if name in taken else (name, name)
        label = f"{drawing.label(name)} {tally_unit(is_mission)}"
        found[key] = Measure(column, label, ("tallies", name))
    return found


def _mean_of(score: Row, path: tuple[str, ...]) -> tuple[float | None, float | None]:
    """Return a figure's mean over sources or entries, and an upper bound on that mean's error."""
    values, intervals = score.get(path[0]), score.get(f"{path[0]}_ci95")
    for key in path[1:]:
        values, intervals = (values or {}).get(key), (intervals or {}).get(key)
    if values is None or not np.size(values) or None in np.ravel(values):
        return None, None
    highs = np.array(intervals, float)[..., 1]
    if np.isnan(highs).any():
        return None, None
    return float(np.mean(values)), float(highs.mean() - np.mean(values))


def row_of(cell: Row, about: Row, measures: Iterable[Measure]) -> Row:
    """Return the measures of one cell, with their errors and notes, as a row of the CSV file."""
    score = cell.get("score", {"cost": None, "ratio": None})
    cost, ratio = score["cost"], score["ratio"]
    row = {"cost": cost, "cost_error": score["ci95"][1] - cost if "ci95" in score else None}
    row |= {"converged": score.get("converged", False), "lower_bound": about["lower_bound"]}
    row |= {"ratio": ratio, "ratio_error": ratio and score["ratio_ci95"][1] - ratio}
    for column, _, path in (measure for measure in measures if measure.path):
        row[column], row[f"{column}_error"] = _mean_of(score, path)
    notes = score.get("note", ""), "" if is_feasible(score) else f"it {breach(score)}"
    row |= {"note": "; ".join(filter(None, notes)), "error": cell.get("error", "")}
    return row | {"feasible": is_feasible(score), "replaced_share": score.get("replaced_share")}


def is_held(row: Row) -> bool:
    """Return whether the row's policy was held to the limits."""
    return row["replaced_share"] is not None


def latex_table(rows: list[Row], keys: list[str], measure: Measure) -> str:
    """Return a LaTeX table of a measure, with a row for each point and a column for each policy."""
    column, policies = measure.column, list(dict.fromkeys(row["policy"] for row in rows))
    lines = []
    for values, group in itertools.groupby(rows, lambda row: [exact(row[key]) for key in keys]):
        texts = {}
        for row in (row for row in group if row[column] is not None):
            text = with_error(row[column], row[f"{column}_error"])
            text += "" if row["feasible"] else " !"
            text += f" [{row['replaced_share']:.1%}]" if is_held(row) else ""
            texts[row["policy"]] = text if row["converged"] else f"({text})"
        lines.append([*values, *(texts.get(policy, "-") for policy in policies)])
    caption = (
        f"% {measure.label}, with 95% intervals. Those in round brackets have not converged.\n"
    )
    caption += "" if all(row["feasible"] for row in rows) else "% Those with a ! break a limit.\n"
    if any(map(is_held, rows)):
        caption += (
            "% In square brackets: the share of actions that were replaced to keep the limits.\n"
        )
    return caption + as_latex([*keys, *policies], lines, left=0)
