"""Time and peak memory of aoi-gym fit against the size of a log, and the time to load its scenario."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import aoi_gym

COMMAND = [Path(sys.executable).with_name("aoi-gym"), "fit", "--force"]
FORMS = {
    "csv": ("sensor,time,delay_ms\n", "s{},{}Z,{:.3f}\n"),
    "jsonl": ("", '{{"sensor": "s{}", "time": "{}Z", "delay_ms": {:.3f}}}\n'),
}

print("| rows | form | fit (s) | peak (MiB) | load (s) |")
with tempfile.TemporaryDirectory() as folder:
    for rows in (100_000, 1_000_000):
        rng = np.random.default_rng(0)
        times = np.datetime64("2026-01-01T00:00:00.000") + rng.integers(1, 200, rows).cumsum()
        for form, (header, line) in FORMS.items():
            log, out = Path(folder, f"log.{form}"), Path(folder, "log.toml")
            with log.open("w") as file:
                file.write(header)
                file.writelines(
                    map(line.format, rng.integers(20, size=rows), times, rng.gamma(2, 20, rows))
                )
            start = time.perf_counter()
            process = subprocess.Popen(
                [*COMMAND, log, "--out", out], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(process.pid, 0)
            assert status == 0
            fitted = time.perf_counter()
            aoi_gym.load_scenario(out)
            numbers = fitted - start, usage.ru_maxrss / 1024, time.perf_counter() - fitted
            print(f"| {rows:,} | {form} |", "{:.1f} | {:.0f} | {:.2f} |".format(*numbers))
