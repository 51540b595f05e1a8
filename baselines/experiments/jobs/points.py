"""Scoring policies at several scenarios, called *points*, and drawing a curve through them.

Sweeps, the paper's figures and the benchmark all go through here.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.scenario.problem import Problem
from aoi_gym.scoring.score import against_bounds
from baselines import catalog
from baselines.experiments.bound_reports import bound_report, bounds_in, in_view_of
from baselines.experiments.jobs import cells
from baselines.runner import Runner

Report = dict[str, Any]


def _about(
    scenario: Problem, effort: float, horizon: float | None, wants_names: bool
) -> tuple[Report, list[str], dict[str, str]]:
    about = bound_report(scenario, effort, horizon)
    if not wants_names:
        return about, [], {}
    return about, catalog.sure_names(scenario), catalog.left_out(scenario)


class Points:
    """Some scenarios, each under a key, with their bounds.

    Attributes:
        about: each one's ``bound_report``.
        suited: with ``wants_names``, the baselines that suit each.
        left_out: why each other baseline of their kind does not suit some of them.
        reused: how many of the last cells that were scored came from the store.
    """

    def __init__(
        self,
        scenarios: Mapping[Any, Problem],
        runner: Runner,
        *,
        wants_names: bool = False,
        effort: float = 1,
        horizon: float | None = None,
    ) -> None:
        self.runner, self.reused = runner, 0
        tasks = {
            at: partial(_about, each, effort, horizon, wants_names)
            for at, each in scenarios.items()
        }
        found = dict(runner.run(tasks))
        self.about: dict[Hashable, Report] = {at: found[at][0] for at in scenarios}
        self.suited: dict[Hashable, list[str]] = {at: found[at][1] for at in scenarios}
        self.left_out = {name: why for at in scenarios for name, why in found[at][2].items()}

    def score(self, wanted: Mapping[tuple, cells.Cell], store: Path) -> dict[tuple, Report]:
        """Run cells whose keys begin with their points' keys, and return the results with their ratios."""
        done, self.reused = cells.run_all(wanted, store, self.runner)
        for at, about in self.about.items():
            scored = [cell for key, cell in done.items() if key[0] == at and "score" in cell]
            self.about[at] = in_view_of(about, (cell["score"] for cell in scored))
            for cell in scored:
                cell["score"] = against_bounds(cell["score"], bounds_in(self.about[at]))
        return done


class Dot(NamedTuple):
    """One point of a plotted curve."""

    x: float
    y: float
    error: float = 0.0  # half of its 95% interval
    converged: bool = True


def draw_curve(axes: Any, dots: Sequence[Dot], **look: Any) -> Any:
    """Draw a curve with error bars, or crosses where not converged. Return its handle for the legend."""
    xs, ys, errors, converged = np.array(dots, float).reshape(-1, len(Dot._fields)).T
    axes.plot(xs[converged == 0], ys[converged == 0], "kx", markersize=7, zorder=4)
    return axes.errorbar(xs, ys, errors * converged if errors.any() else None, **look)
