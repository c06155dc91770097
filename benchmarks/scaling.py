"""Time, memory and traffic against width, size, rank and workers; the budget; and a projection to a real experiment.

    python benchmarks/scaling.py [widths processes global budget] [--output benchmarks/output]

Each job runs in a fresh process, whose resident memory and that of its children is sampled every 10 ms; where
worker processes are compared, every half second, as sampling takes time from two of them but not from one.
This writes scaling.json and scaling.png. It takes about 50 minutes on two cores, and 20 GiB of disk. Linux only.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from matplotlib.figure import Figure
from timed_long_job import write_scan

import redpsm3d as rp
from redpsm3d.job.admission import routed
from redpsm3d.job.partition import Resources
from redpsm3d.model.pacing import Pacing
from redpsm3d.options import Options
from redpsm3d.solver.local.pieces import Pieces
from redpsm3d.tuning.selection import local_settings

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
EXPERIMENT = (2016, 1800, 130)  # columns, rows, half turns
STORAGE_RATE, WORKER_CORES, WORKER_BYTES = 10e9, 16, 192 << 30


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


def solved(case):
    """Voxel-frames, with the margins of the pieces."""
    return case["voxel_frames"] * Pieces(case["piece"], case["half_turns"], case["rows"], 1).overlap


def projection(measured):
    """NOT a measurement: the planner's choice for each cluster, at the slowest of the ``measured`` rates."""
    (columns, rows, half_turns), options, table = EXPERIMENT, Options(), []
    angles = np.arange(half_turns * PER_HALF_TURN) * np.pi / PER_HALF_TURN
    geometry = rp.Geometry.parallel(angles, (rows, columns), 1.0)
    scan = rp.Scan(np.broadcast_to(np.float32(0), geometry.projection_shape), geometry)
    local = local_settings(options, Pacing.of(geometry, scan.times))
    rate = max(THREADS * case["solving"] / solved(case) for case in measured)
    print(
        f"\nProjection, not a measurement, at {rate * 1e9:.0f} ns of a core for each voxel-frame that is solved"
    )
    print("| Workers | At work | Computing, hours | Storage, hours | Limit |\n|---|---|---|---|---|")
    for workers in (1, 4, 16, 64, 128, 256):
        cluster = Resources(WORKER_BYTES, workers * WORKER_CORES, WORKER_CORES, "cluster", False)
        settings, plan = routed(scan, options, local, replace(cluster, hosts=workers))
        assert plan.at_once == workers, "the pieces would be solved in the store"
        pieces, voxel_frames = (
            Pieces(settings.piece, settings.rank, rows, 1),
            settings.rank * rows * columns**2,
        )
        a_slab = rate * voxel_frames * pieces.overlap / pieces.slabs / plan.threads
        computing = a_slab * -(-pieces.slabs // workers) / 3600
        storage = (4 * voxel_frames + 2 * scan.projections.size * (1 + pieces.overlap)) / STORAGE_RATE / 3600
        limit = (
            "storage"
            if storage > computing
            else "the number of slabs"
            if workers > pieces.slabs
            else "computing"
        )
        print(f"| {workers} | {min(workers, pieces.slabs)} | {computing:.2f} | {storage:.2f} | {limit} |")
        table.append({"workers": workers, "computing": computing, "storage": storage})
    return table


def plot(results, path):
    panels = {
        "widths": (
            "columns",
            "Long scan: µs a voxel-frame",
            lambda c: 1e6 * c["solving"] / c["voxel_frames"],
        ),
        "global": ("size", "Global basis: peak MiB of 1,024", lambda case: case["peak_mib"]),
        "processes": ("workers", "Worker processes: seconds", lambda case: case["seconds"]),
        "projection": ("workers", "Projected, not measured: hours", lambda c: c["computing"] + c["storage"]),
    }
    names = [name for name in panels if name in results]
    figure = Figure(figsize=(3.2 * len(names), 2.8), layout="constrained")
    for index, name in enumerate(names, 1):
        (across, title, value), axes = panels[name], figure.add_subplot(1, len(names), index)
        places = [case[across] for case in results[name]]
        axes.semilogx(places, list(map(value, results[name])), "o--" if name == "projection" else "o-")
        axes.set(
            xlabel=across, title=title, **{"yscale": "log"} if name == "projection" else {"ylim": (0, None)}
        )
        axes.set_xticks(places, map(str, places))
        axes.set_xticks([], minor=True)
    figure.savefig(path)


def main():
    parts = {"widths": widths, "processes": processes, "global": global_basis, "budget": budget}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("output"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    long_jobs(256, 1, {})  # to compile
    results = {name: parts[name]() for name in arguments.parts}
    if "widths" in results:
        results["projection"] = projection(results["widths"])
    (arguments.output / "scaling.json").write_text(json.dumps(results, indent=1))
    plot(results, arguments.output / "scaling.png")


if __name__ == "__main__":
    main()
