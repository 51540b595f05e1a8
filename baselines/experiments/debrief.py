"""What follows training: a comparison on fresh seeds, and the learning curve."""

import json
from pathlib import Path
from typing import Any

from aoi_gym import load_scenario
from aoi_gym.storage import write_text
from baselines import catalog
from baselines.experiments.charts import plot_learning
from baselines.experiments.comparison import compare
from baselines.learning.agent import CHECKPOINT, read_arrays, read_record
from baselines.runner import Progress


def debrief(folder: Path, progress: Progress) -> dict[str, Any]:
    """Write comparison.json and learning_curve.png beside a trained agent."""
    scenario = load_scenario(read_record(folder)["scenario"])
    spec = f"./{folder}" if str(folder) in catalog.POLICIES else str(folder)
    report = compare(scenario, [spec, *catalog.names(scenario)], seed=0, progress=progress)
    write_text(folder / "comparison.json", json.dumps(report, indent=1) + "\n")
    plot_learning(
        report, read_arrays(folder / CHECKPOINT)["history"], folder / "learning_curve.png"
    )
    return report
