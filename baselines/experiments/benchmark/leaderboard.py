"""A benchmark's report as files."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym._support.storage import write_text
from aoi_gym._support.text import printable
from aoi_gym.scoring.ranking import rank
from baselines.experiments.benchmark import learner_tables
from baselines.experiments.benchmark.learner_figure import plot_learners
from baselines.experiments.benchmark.learner_tables import Table
from baselines.experiments.charts import plot_benchmark
from baselines.experiments.formats import (
    above_optimum,
    as_csv,
    as_latex,
    as_latex_text,
    as_markdown,
    as_markdown_text,
    policy_label,
    shown,
)

FILES = "results.json", "results.csv", "results.md", "results.tex", "results.png"
CURVES = "curves.png"
_OF_RUNS = "seed", "track", "score", "status", "steps", "steps_aside", "seconds"
"""The further columns of a learner's rows."""


def summary_table(report: dict[str, Any]) -> Table:
    """Tabulate each model's policies, ranked. Only those that ran on the same scenarios can be compared."""
    models = list(dict.fromkeys(row["model"] for row in report["results"]))
    entries = [entry for entry in report["summary"] if entry["model"] != "all"]
    entries.sort(
        key=lambda entry: (
            models.index(entry["model"]),
            -entry["scenarios"],
            not entry.get("comparable", entry["converged"]),
            entry["geometric_mean_ratio"] if entry["converged"] else entry["ci95"][1],
        )
    )
    rows = []
    for entry in entries:
        ratio = shown(entry["geometric_mean_ratio"], entry["ci95"])
        rows.append([entry["model"], policy_label(entry), str(entry["scenarios"]), ratio])
    return ["model", "policy", "scenarios", "geometric mean ratio"], rows


def _results_table(report: dict[str, Any]) -> Table:
    order, rows = list(report["scenarios"]), []
    is_challenge = str(report["suite"]).startswith("challenge")
    for row in sorted(report["results"], key=lambda r: (order.index(r["scenario"]), rank(r))):
        if "error" in row:
            numbers = [f"failed: {row['error']}", "", "", ""]
        else:
            numbers = [shown(row["cost"], row["ci95"]), shown(row["ratio"], row["ratio_ci95"])]
            is_best = row["policy"] == row["best_baseline"]
            difference = shown(row["difference"], row["difference_ci95"])
            numbers += [above_optimum(row), "best baseline" if is_best else difference]
        if is_challenge:
            numbers += [learner_tables.percent(row.get(key)) for key in ("gain", "gap_closed")]
        rows.append([row["scenario"], policy_label(row), *numbers])
    header = ["scenario", "policy", "cost", "ratio", "above optimum", "paired difference"]
    return [*header, "gain", "gap closed"] if is_challenge else header, rows


def _tally_cells(row: dict[str, Any]) -> dict[str, float]:
    """Return each tally's mean over its entries, and the ends of an interval for that."""
    cells: dict[str, float] = {}
    for name, amounts in row.get("tallies", {}).items():
        low, high = np.reshape(row["tallies_ci95"][name], (-1, 2)).mean(axis=0).tolist()
        cells[f"tally_{name}"] = float(np.mean(amounts))
        cells[f"tally_{name}_low"], cells[f"tally_{name}_high"] = low, high
    return cells


def _csv(report: dict[str, Any]) -> str:
    intervals = "ci95", "ratio_ci95", "difference_ci95"
    header = ["scenario", "model", "policy"]
    for value, interval in zip(("cost", "ratio", "difference"), intervals, strict=True):
        header += [value, f"{interval}_low", f"{interval}_high"]
    header += ["best_baseline", "converged", "error", "suite", "least_ratio", "gain", "gap_closed"]
    results = report["results"] + learner_tables.csv_rows(report)
    tallies = [_tally_cells(row) for row in results]
    header += ["feasible", *dict.fromkeys(key for cells in tallies for key in cells)]
    header += ["departures", *(_OF_RUNS if report["learners"] else ()), "replaced_share"]
    rows, of_suite = [], {"suite": report["suite"], "departures": "; ".join(report["departures"])}
    for row, cells in zip(results, tallies, strict=True):
        flat = row | cells | of_suite
        for interval in filter(row.get, intervals):
            flat[f"{interval}_low"], flat[f"{interval}_high"] = row[interval]
        rows.append([flat.get(column) for column in header])
    return as_csv(header, rows)


def _latex(summary: Table, results: Table) -> str:
    """Return LaTeX with a table for each scenario, since LaTeX does not break one across pages."""
    header, rows = results
    tables = [as_latex(*summary, left=2)] + [
        as_latex([scenario, *header[2:]], [row[1:] for row in group])
        for scenario, group in groupby(rows, key=lambda row: row[0])
    ]
    return "\n".join(f"\\begin{{center}}\n{table}\\end{{center}}\n" for table in tables)


def _causal_note(report: dict[str, Any]) -> str:
    causal = [name for name, about in report["scenarios"].items() if about["against"] == "causal"]
    names = ", ".join(map(printable, causal))
    return f"For {names} both are of causal policies, not offline ones. " if causal else ""


def write(report: dict[str, Any], out: Path) -> None:
    """Write the report into a folder as JSON, CSV, Markdown, LaTeX and pictures."""
    settings = report["settings"]
    caption = (
        f"aoi-gym benchmark, {learner_tables.suite_label(report)}, seed {settings['seed']}, precision "
        f"{settings['precision']:.2%}. Intervals are 95%; a ratio is cost over the lower bound. "
        "The optimum lies between that bound and the top of the best cost's interval, which gives "
        "the range by which each policy is above it. "
        + _causal_note(report)
        + ", ".join(f"{package} {version}" for package, version in report["versions"].items())
    )
    tables = summary_table(report), _results_table(report)
    texts = [
        json.dumps(report, indent=1, allow_nan=False) + "\n",
        _csv(report),
        "\n".join([f"{caption}.\n", *(as_markdown(*table, left=2) for table in tables)]),
        "\n".join([f"% {caption}.\n", _latex(*tables)]),
    ]
    if report["learners"]:
        learned, notes = learner_tables.tables(report), " ".join(learner_tables.notes(report))
        texts[2] += f"\n{as_markdown_text(notes)}\n"
        texts[2] += "".join(f"\n{as_markdown(*table, left=2)}" for table in learned)
        texts[3] += f"\n{as_latex_text(notes)}\n"
        texts[3] += "".join(
            f"\n\\begin{{center}}\n{as_latex(*table, left=2)}\\end{{center}}\n" for table in learned
        )
        plot_learners(report, out / CURVES)
    for name, text in zip(FILES, texts, strict=False):
        write_text(out / name, text)
    plot_benchmark(report, out / FILES[4])
