"""Time a default ``aoi-gym compare`` beside another checkout's, and check that its results are as good.

    python benchmarks/commands.py OTHER_CHECKOUT [SCENARIO ...]

By default it takes every preset. Each command runs on one core, with no cached results. The two sides run
side by side. Times are CPU seconds, start-up included and compiling left out.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

COMMAND = """
import atexit, runpy, sys, time
from numba.core import compiler

usual, depth, compiling = compiler.compile_extra, 0, 0.0

def timed(*arguments, **keywords):
    global depth, compiling
    began, depth = time.process_time(), depth + 1
    try:
        return usual(*arguments, **keywords)
    finally:
        depth -= 1
        compiling += 0 if depth else time.process_time() - began

compiler.compile_extra = timed
atexit.register(lambda: print(time.process_time() - compiling, file=sys.stderr))
runpy.run_module("aoi_gym", run_name="__main__")
"""


def run(checkout, scenario):
    """Return a comparison's seconds, its best bound and cost, and the rows that have no number."""
    with tempfile.TemporaryDirectory() as folder:
        settings = {"PYTHONPATH": str(checkout), "AOI_GYM_CACHE_DIR": folder}
        settings |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        done = subprocess.run(
            [sys.executable, "-c", COMMAND, "compare", scenario, "--jobs", "1", "--json"],
            cwd=folder,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        )
    report = json.loads(done.stdout)
    scored = [r for r in report["results"] if r["cost"] is not None and r["feasible"]]
    return {
        "seconds": float(done.stderr.split()[-1]),
        "bound": report["lower_bound"],
        "cost": min(r["cost"] for r in scored),
        "empty": [r["policy"] for r in report["results"] if r["cost"] is None],
        "results": {r["policy"]: (r["cost"], r["ci95"], r["status"]) for r in report["results"]},
    }


def apart(ours, theirs):
    """List the baselines whose costs differ by over 1.5 times their joint error."""
    found = []
    for name in sorted(ours.keys() & theirs.keys()):
        (first, first_ends, _), (second, second_ends, _) = ours[name], theirs[name]
        if first is not None and second is not None:
            error = math.hypot(first_ends[1] - first, second_ends[1] - second)
            if abs(first - second) > 1.5 * error + 1e-9 * abs(second):
                found.append(f"{name} {first:.5g} for {second:.5g}")
    return found


def show(scenario, ours, theirs):
    """Print one row, and return the ratio of the times."""
    ratio = ours["seconds"] / theirs["seconds"]
    changes = (
        f"{ours[key] / theirs[key] - 1:+.1%}" if ours[key] and theirs[key] else "-"
        for key in ("bound", "cost")
    )
    remarks = [
        *apart(ours["results"], theirs["results"]),
        *(f"no {name}" for name in ours["empty"]),
    ]
    times = f"{ours['seconds']:.1f}", f"{theirs['seconds']:.1f}", f"{ratio:.2f}"
    print(Path(scenario).name, *times, *changes, ", ".join(remarks), sep=" | ", flush=True)
    return ratio


if __name__ == "__main__":
    from aoi_gym.scenario import PRESETS

    checkouts, ratios = (Path(__file__).parents[1].resolve(), Path(sys.argv[1]).resolve()), []
    print("scenario | seconds | the other's | ratio | best bound | best cost | remarks")
    with ThreadPoolExecutor(2) as pool:
        for name in sys.argv[2:] or PRESETS:
            scenario = name if name in PRESETS else str(Path(name).resolve())
            ratios.append(show(scenario, *pool.map(run, checkouts, [scenario] * 2)))
    print(f"geometric mean of the ratios: {math.prod(ratios) ** (1 / len(ratios)):.3f}")
