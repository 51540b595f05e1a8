"""Time and peak memory of aoi-gym fit on a million rows of each form."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

COMMAND = [Path(sys.executable).with_name("aoi-gym"), "fit", "--force"]
PLAIN, JSON = "{0},{1}Z,{2:.3f}\n", '{{"sensor": "{0}", "time": "{1}Z", "delay_ms": {2:.3f}}}'
HEADER = "sensor,time,delay_ms\n"
FORMS = {  # a header, a row from its source, time, delay and epoch time, and options
    "CSV": (HEADER, PLAIN, []),
    "JSON Lines": ("", JSON + "\n", []),
    "nested JSON Lines": (
        "",
        '{{"ids": {{"device": "{0}"}}, "time": "{1}Z", "up": {{"airtime": "{2:.3f}ms"}}}}\n',
        [],
    ),
    "JSON array": ("[", JSON + ",\n", []),
    "Parquet": (HEADER, PLAIN, []),
    "four files": (HEADER, PLAIN, []),
    "wide": ("time,a,b,c,d\n", "{1}Z,{2:.1f},,,{2:.1f}\n", ["--wide", "--service-mean", "0.01"]),
    "spaces, date and time": ("sensor date time delay_ms\n", "{0} {4} {2:.3f}\n", []),
    "sent and received": ("sensor,sent,received\n", "{0},{3:.3f},{3:.3f}5\n", []),
    "pattern": (
        "",
        "[{3:.6f}] 64 bytes from {0}: ttl=60 time={2:.3f} ms\n",
        ["--pattern", r"\[(?P<time>[\d.]+)\].* from (?P<source>\w+):.* time=(?P<delay>.+)"],
    ),
}


def write(folder, form, rows):
    header, line, _ = FORMS[form]
    rng = np.random.default_rng(0)
    ticks = 1_800_000_000_000 + rng.integers(1, 200, rows).cumsum()
    times = ticks.astype("datetime64[ms]").astype(str)
    sources = np.char.add("s", rng.integers(20, size=rows).astype(str))
    columns = sources, times, rng.gamma(2, 20, rows), ticks / 1000, np.char.replace(times, "T", " ")
    lines = list(map(line.format, *(column.tolist() for column in columns)))
    count = 4 if form == "four files" else 1
    paths = [Path(folder, f"{k}.log") for k in range(count)]
    for k, path in enumerate(paths):
        text = header + "".join(lines[k::count])
        path.write_text(text[:-2] + "]" if header == "[" else text)
        if form == "Parquet":
            pl.read_csv(path, try_parse_dates=True).write_parquet(path)
    return paths


def measure(paths, form):
    """Seconds and MiB. A small process starts the command, as a child's peak counts its parent's."""
    command = [*COMMAND, *paths, *FORMS[form][2], "--out", paths[0].with_suffix(".toml")]
    code = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", code, *command]))
    return time.perf_counter() - start, peak / 1024


if __name__ == "__main__":
    print("| a million rows of | seconds | over CSV | peak (MiB) |")
    found = {}
    for form in FORMS:
        with tempfile.TemporaryDirectory() as folder:
            seconds, peak = found[form] = measure(write(folder, form, 1_000_000), form)
        print(
            f"| {form} | {seconds:.1f} | {seconds / found['CSV'][0]:.2f} | {peak:.0f} |", flush=True
        )
