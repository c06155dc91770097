"""Time, memory and traffic against width, size, rank and workers; and the budget.

    python benchmarks/scaling.py [widths processes global budget]

Each job runs in a fresh process, whose resident memory and that of its children is sampled every 10 ms; where
worker processes are compared, every half second, as sampling takes time from two of them but not from one.
All parts take about 50 minutes on two cores, and 20 GiB of disk. Linux only.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
from timed_long_job import write_scan

THREADS, HALF_TURNS, PER_HALF_TURN = 2, 16, 300
WIDTHS = {256: 32, 512: 8, 1024: 2, 2016: 1}  # columns, and rows for about as many voxels
GLOBAL = {
    "size": 160,
    "views": 128,
    "rank": 4,
    "denoiser": "none",
    "motion": "off",
    "strength": 1,
    "detector_sharpness": 0,
    "iterations": 3,
    "memory": "1GiB",
    "workers": THREADS,
}
GLOBAL_CASES = [
    {"size": 128},
    {"size": 192},
    {"size": 288},
    {"size": 512, "views": 64, "rank": 8, "iterations": 2},
]
ROUNDS = {"processes": 9, "cluster": 3}


def weighed(script, job, pause=0.01):
    with tempfile.TemporaryDirectory() as folder:
        given = json.dumps(job | {"path": f"{folder}/result.zarr"})
        process = psutil.Popen(
            [sys.executable, Path(__file__).with_name(script), given], stdout=subprocess.PIPE
        )
        peak, family, ticks = 0, [process], 0
        while process.poll() is None:
            try:
                family = family if ticks % round(1 / pause) else [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            except psutil.Error:
                family = [process]
            ticks += 1
            time.sleep(pause)
        return json.loads(process.stdout.read()) | {"peak_mib": peak / 2**20}


def shown(case):
    print(
        {name: float(f"{value:.4g}") if isinstance(value, float) else value for name, value in case.items()},
        flush=True,
    )
    return case


def long_jobs(columns, rows, *jobs, half_turns=HALF_TURNS, per_half_turn=PER_HALF_TURN):
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := f"{folder}/scan.h5", columns, rows, half_turns, per_half_turn)
        found = [job | weighed("timed_long_job.py", job | {"scan": scan}) for job in jobs]
    return [shown({"columns": columns, "rows": rows, "half_turns": half_turns} | case) for case in found]


def widths():
    return [long_jobs(columns, rows, {"workers": THREADS})[0] for columns, rows in WIDTHS.items()]


def race(script, job, scheduler="processes"):
    """One worker process; two; and two separate jobs of one worker at once, which is what the machine allows."""

    def timed(workers):
        return weighed(script, job | {"workers": workers, "scheduler": scheduler}, pause=0.5)

    one, two = timed(1), timed(2)
    with ThreadPoolExecutor(2) as pool:
        apart = np.mean([case["seconds"] for case in pool.map(timed, (1, 1))])
    ratios = {name: one[name] / two[name] for name in ("seconds", "solving") if name in one}
    ratios["separate jobs"] = float(2 * one["seconds"] / apart)
    shown({"two over one": script, "scheduler": scheduler, "one": one["seconds"]} | ratios)
    return ratios, [one | {"workers": 1}, two | {"workers": 2}]


def processes():
    """An iteration with a global basis, also on a Dask cluster; and a whole long scan."""
    for scheduler, count in ROUNDS.items():
        job = GLOBAL | {"memory": "4GiB", "iterations": 4}
        rounds = [race("timed_job.py", job, scheduler)[0] for _ in range(count)]
        for name in rounds[0]:
            low, median, high = np.quantile([ratios[name] for ratios in rounds], (0, 0.5, 1))
            print(
                f"{scheduler}, {name}: {median:.2f} ({low:.2f} to {high:.2f}) in {count} rounds", flush=True
            )
    with tempfile.TemporaryDirectory() as folder:
        write_scan(scan := f"{folder}/scan.h5", 256, 64, HALF_TURNS, PER_HALF_TURN)
        return race("timed_long_job.py", {"scan": scan})[1]


def global_basis():
    return [shown(GLOBAL | case | weighed("timed_job.py", GLOBAL | case)) for case in GLOBAL_CASES]


def budget():
    """The result is over ten times the memory. Two iterations hold what twelve would, but for following motion."""
    return long_jobs(256, 400, {"memory": "460MiB", "iterations": 2}, half_turns=48, per_half_turn=90)


def main():
    parts = {"widths": widths, "processes": processes, "global": global_basis, "budget": budget}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    names = parser.parse_args().parts
    long_jobs(256, 1, {})  # to compile
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
