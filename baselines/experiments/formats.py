"""Formats results as text, and tables of them as CSV, Markdown and LaTeX. Users' text stays text."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from aoi_gym._support.text import exact, printable, with_error
from aoi_gym.scoring.score import is_feasible
from aoi_gym.scoring.status import Limit, Status

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
}


def shown(value: float | None, interval: Any) -> str:
    """Format a number with its error, or None as a dash."""
    return "-" if value is None else with_error(value, interval[1] - value)


def policy_label(result: dict[str, Any]) -> str:
    """Return a policy's name, with what a reader must know of its numbers."""
    remarks = []
    if (share := result.get("replaced_share")) is not None:
        remarks.append(f"{share:.1%} of actions replaced")
    if not is_feasible(result):
        remarks.append("breaks a limit")
    elif result.get("status") == Status.UNENDING:
        remarks.append("does not end")
    elif result.get("stopped_by") == Limit.SECONDS:
        remarks.append("time ran out")
    elif not result.get("converged", True):
        remarks.append("not converged")
    return f"{result['policy']} ({', '.join(remarks)})" if remarks else result["policy"]


def cost_label(about: dict[str, Any]) -> str:
    """Return the axis label that says what the costs of a report are."""
    if about.get("horizon"):
        return f"cost per unit time, over the first {exact(about['horizon'])} units"
    return "total cost of an episode" if about.get("mission") else "weighted sum cost"


def tally_unit(is_mission: bool) -> str:
    """Return the words for what a tally is counted per."""
    return "per episode" if is_mission else "per unit time"


def is_against_optimum(about: dict[str, Any]) -> bool:
    """Return whether a report's lower bound is the exact optimum that it measures against."""
    if about.get("lower_bound_name") == "optimum":
        return True
    if about.get("against") != "causal" or "causal_optimum" not in about:
        return False
    return math.isclose(about["lower_bound"], about["causal_optimum"], rel_tol=1e-3, abs_tol=1e-300)


def above_optimum(result: dict[str, Any]) -> str:
    """Format how far a policy's cost can be above the optimum: as a range, unless it is known."""
    if "least_ratio" not in result:
        return "-"
    most = result["ratio"] if result["converged"] else result["ratio_ci95"][1]
    low, high = sorted(max(0, ratio - 1) for ratio in (result["least_ratio"], most))
    digits = 1 if high < 1 else 0
    first, last = f"{100 * low:.{digits}f}", f"{100 * high:.{digits}f}"
    return f"{last}%" if first == last else f"{first} to {last}%"


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + value if is_formula else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in [header, *rows])
    return text.getvalue()


def as_markdown_text(text: str) -> str:
    """Escape text for Markdown."""
    return html.escape(re.sub(r"([\\`*_\[\]|$~])", r"\\\1", printable(text)), quote=False)


def as_latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    return printable(text).translate(str.maketrans(_LATEX))


def as_markdown(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Return a Markdown table whose first ``left`` columns are words, and the rest numbers."""

    def line(cells: Iterable[str]) -> str:
        return "| " + " | ".join(map(as_markdown_text, cells)) + " |\n"

    rule = line(["---"] * left + ["--:"] * (len(header) - left))
    return line(header) + rule + "".join(map(line, rows))


def as_latex(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> str:
    """Return a LaTeX ``tabular`` that needs no package. Its first ``left`` columns are words."""

    def line(cells: Iterable[str]) -> str:
        return " & ".join(map(as_latex_text, cells)) + " \\\\\n"

    columns = "l" * left + "r" * (len(header) - left)
    body = "\\hline\n".join(["", line(header), "".join(map(line, rows)), ""])
    return f"\\begin{{tabular}}{{{columns}}}\n{body}\\end{{tabular}}\n"
