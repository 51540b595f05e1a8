"""What follows training: a comparison on held-out seeds, and the learning curve."""

import json
from pathlib import Path
from typing import Any

from aoi_gym._support.progress import Progress
from aoi_gym._support.storage import write_text
from aoi_gym.scenario.problem import Problem
from baselines import catalog
from baselines.experiments.charts import plot_learning
from baselines.experiments.comparison import SLOW, compare, sure_names
from baselines.learning.agent import CHECKPOINT, read_arrays

FEWEST_SECONDS = 20
"""With no more than these, the comparison leaves out the baselines that are slow to make."""


def final_evaluation(
    folder: Path, scenario: Problem, progress: Progress, seconds: float | None = None
) -> dict[str, Any]:
    """Compare a trained agent with the baselines, and return the report.

    It also writes comparison.json and learning_curve.png into the agent's folder.
    """
    spec = f"./{folder}" if catalog.is_baseline(str(folder), scenario) else str(folder)
    if seconds is None or seconds > FEWEST_SECONDS:
        names = sure_names(scenario)
    else:
        names = [name for name in catalog.names(scenario) if name not in SLOW]
    report = compare(scenario, [spec, *names], seed=0, max_seconds=seconds, progress=progress)
    write_text(folder / "comparison.json", json.dumps(report, indent=1) + "\n")
    history = read_arrays(folder / CHECKPOINT)["history"]
    plot_learning(report, history, folder / "learning_curve.png")
    return report
