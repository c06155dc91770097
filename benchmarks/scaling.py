"""Time and peak memory against size, rank, views, tile and workers; the budget; and a projection to 2048³.

    python benchmarks/scaling.py [sweeps] [budget] [--output benchmarks/output]

Each job runs in a fresh process, whose resident memory and that of its children is sampled every 10 ms.
This writes scaling.json and scaling.png. ``budget`` needs about 12 GiB of disk.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

BASE = {
    "size": 160,
    "views": 128,
    "rank": 4,
    "denoiser": "none",
    "motion": "off",
    "strength": 1,
    "detector_sharpness": 0,
    "iterations": 3,
    "memory": "1GiB",
    "workers": 2,
}
SWEEPS = {
    "size": [{"size": n} for n in (128, 192, 288)],
    "rank": [{"rank": n} for n in (1, 4, 8)],
    "views": [{"views": n} for n in (64, 128, 256)],
    "tile": [{"tile": n} for n in (32, 54, 80)],
    "workers": [{"workers": n} for n in (1, 2)],
    "processes": [{"workers": n, "scheduler": "processes", "memory": "4GiB"} for n in (1, 2)],
    "disk": [{"memory": "4GiB", "in_memory": held} for held in (True, False)],
}
BUDGET = {
    "512³, rank 8": {"size": 512, "views": 64, "rank": 8, "iterations": 2},
    "256³, rank 8, patch denoiser": {
        "size": 256,
        "views": 64,
        "rank": 8,
        "denoiser": "patch",
        "iterations": 2,
    },
    "4 GiB of projections": {"size": 64, "detector": 1024, "views": 1024, "rank": 2, "iterations": 2},
}
STORAGE_RATE, TASK_SECONDS, WORKER_CORES = 5e9, 1e-3, 16


def measure(changes, device):
    case = BASE | changes | {"device": device}
    with tempfile.TemporaryDirectory() as folder:
        job = {name: value for name, value in case.items() if name != "in_memory"}
        job["path"] = None if case.get("in_memory") else f"{folder}/result.zarr"
        process = psutil.Popen(
            [sys.executable, str(Path(__file__).with_name("timed_job.py")), json.dumps(job)],
            stdout=subprocess.PIPE,
        )
        peak, family = 0, [process]
        for tick in range(10**9):
            if process.poll() is not None:
                break
            try:
                family = [process, *process.children(recursive=True)] if tick % 100 == 0 else family
                peak = max(peak, sum(member.memory_info().rss for member in family))
            except psutil.Error:
                family = [process]
            time.sleep(0.01)
        found = case | json.loads(process.stdout.read()) | {"peak_mib": peak / 2**20}
    found["ns_a_voxel_view"] = found["seconds"] * 1e9 / (case["size"] ** 3 * case["views"])
    if found["tasks"]:  # other processes keep their counters to themselves
        busy = found["seconds"] * case["workers"]
        found["scheduler_share"] = 1 - found["tasks"] / busy
        found["outside_share"] = 1 - (found["kernels"] + found["denoiser"]) / busy
    shares = "".join(
        f", {name} {found[name]:.0%}" for name in ("scheduler_share", "outside_share") if name in found
    )
    print(
        f"{changes}: {found['seconds']:.2f} s an iteration, {found['ns_a_voxel_view']:.2f} ns a voxel-view, "
        f"peak {found['peak_mib']:.0f} MiB, tiles {found['tile_shape']}, "
        f"{found['bytes'] / 2**20:.0f} MiB moved{shares}",
        flush=True,
    )
    return found


def projection(largest, denoised):
    """NOT a measurement: 2048³, 2048 views and rank 8 on workers of 16 cores, scaled up from the measured rates."""
    size, views, rank, tile = 2048, 2048, 8, (128, 176, 176)
    projecting = largest["ns_a_voxel_view"] * largest["workers"] * 1e-9 * size**3 * views
    denoising = denoised["denoiser"] * (size / denoised["size"]) ** 3
    windows = 1.7 * size / tile[1]  # the tiles' windows, as a multiple of the projections
    moved = 4 * (size**3 * rank * 20 + size**2 * views * (10 * windows + 30))
    tasks = 5 * size**3 / (tile[0] * tile[1] * tile[2]) + 6 * size**2 * views / 2**20
    print(
        f"\nProjection, not a measurement: one iteration of {size}³ with {moved / 1e12:.1f} TB moved, in minutes"
    )
    print(
        f"\n| Workers | Computing | Storage at {STORAGE_RATE / 1e9:g} GB/s | Scheduler | Limit |\n|---|---|---|---|---|"
    )
    rows = []
    for workers in (1, 4, 16, 64):
        costs = {
            "computing": (projecting + denoising) / (workers * WORKER_CORES),
            "storage": moved / STORAGE_RATE,
            "scheduler": tasks * TASK_SECONDS,
        }
        print(
            f"| {workers} | "
            + " | ".join(f"{cost / 60:.0f}" for cost in costs.values())
            + f" | {max(costs, key=costs.get)} |"
        )
        rows.append({"workers": workers, **costs})
    return rows


def plot(results, path):
    from matplotlib.figure import Figure

    names = [name for name in ("size", "rank", "views", "tile", "workers") if name in results]
    figure = Figure(figsize=(3 * len(names), 7), layout="constrained")
    labels = {
        "ns_a_voxel_view": "ns a voxel-view",
        "peak_mib": "peak MiB",
        "bytes": "bytes an iteration",
        "scheduler_share": "scheduler and idle",
    }
    for axes, (quantity, label) in zip(
        figure.subplots(len(labels), len(names), sharey="row"), labels.items(), strict=True
    ):
        for axis, name in zip(axes, names, strict=True):
            axis.plot(
                [case[name] for case in results[name]], [case[quantity] for case in results[name]], "o-"
            )
            axis.set(xlabel=name)
        axes[0].set(ylabel=label, ylim=(0, None))
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["sweeps", "budget"])
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("output"))
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    arguments, results = parser.parse_args(), {}
    arguments.output.mkdir(parents=True, exist_ok=True)
    if "sweeps" in arguments.parts:
        results |= {
            name: [measure(case, arguments.device) for case in cases] for name, cases in SWEEPS.items()
        }
        plot(results, arguments.output / "scaling.png")
    if "budget" in arguments.parts:
        results["budget"] = [measure(case, arguments.device) for case in BUDGET.values()]
    if {"size", "budget"} <= results.keys():
        results["projection"] = projection(results["size"][-1], results["budget"][1])
    (arguments.output / "scaling.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
