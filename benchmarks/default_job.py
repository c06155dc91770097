"""One complete reconstruction at the defaults: its time, where that goes, its memory and its quality.

    python benchmarks/default_job.py [--size 256] [--views 256] [--output benchmarks/output]

The scan is that of ``redpsm3d simulate``, in eight turns, and the result goes to disk. The shares are of all the
cores' time from the call to its return, so an idle core counts as outside the kernels. This writes default_job.png.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from timed_job import time_kernels, timed
from whole_job import psnr

import redpsm3d as rp
from redpsm3d.job import stages
from redpsm3d.runtime.scheduling import available_cores
from redpsm3d.scans.phantoms import porous_ball
from redpsm3d.storage.stores import TRAFFIC

TIMES = (0.1, 0.5, 0.9)


def picture(movies, path):
    from matplotlib.figure import Figure

    figure, top = Figure(figsize=(12, 8), layout="constrained"), movies["truth"].max()
    for axes, (name, movie) in zip(figure.subplots(2, len(movies)).T, movies.items(), strict=True):
        middle = movie.shape[1] // 2
        for axis, image in zip(axes, (movie[0, middle], movie[1, :, middle]), strict=True):
            axis.imshow(image, "gray", vmin=0, vmax=top)
            axis.set(title=name, xticks=[], yticks=[])
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--size", default="256")
    parser.add_argument("--views", default="256")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("output"))
    arguments, spent = parser.parse_args(), defaultdict(list)
    arguments.output.mkdir(parents=True, exist_ok=True)
    time_kernels(spent)
    timed(stages, "_choose", spent, "choosing")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--size", arguments.size, "--views", arguments.views, "--order", "sequential"]
        subprocess.run([sys.executable, "-m", "redpsm3d", "simulate", f"{folder}/scan", *flags], check=True)
        scan, start = rp.load_scan(f"{folder}/scan"), time.perf_counter()
        result = rp.reconstruct(scan, f"{folder}/result")
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        kernels, denoiser = (
            sum(spent[name]) / seconds / available_cores() for name in ("kernels", "denoiser")
        )
        print(
            f"Rank {result.settings['rank']}, motion {result.settings['motion']}: {seconds:.0f} s, of which "
            f"{sum(spent['choosing']):.0f} s to choose; peak {peak / 2**20:.1f} GiB; "
            f"{TRAFFIC.written / 2**30:.0f} GiB written\n"
            f"Kernels {kernels:.1%}, denoiser {denoiser:.1%}, outside {1 - kernels - denoiser:.1%}",
            flush=True,
        )
        phantom = porous_ball(scan.geometry)
        movies = {
            "truth": np.array([phantom.frame(t, scan.geometry) for t in TIMES]),
            "redpsm3d": np.array([result.frame(t) for t in TIMES]),
            "FDK": np.array([rp.windowed_fbp(scan, t) for t in TIMES]),
        }
    print(", ".join(f"{name} {psnr(movies[name], movies['truth']):.1f} dB" for name in ("redpsm3d", "FDK")))
    picture(movies, arguments.output / "default_job.png")


if __name__ == "__main__":
    main()
