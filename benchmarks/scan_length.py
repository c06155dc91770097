"""Time for each view and peak memory against the length of a scan, at the defaults. Linux only.

python benchmarks/scan_length.py [--half-turns 40 400 80 800] [--memory 700MiB]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import disc_scenes
from long_scans import of_discs
from scores import as_scan

JOB = """
import sys, redpsm3d as rp
rp.reconstruct(rp.load_scan(sys.argv[1]), sys.argv[2], memory=sys.argv[3], progress=False)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--half-turns", type=int, nargs="+", default=[40, 400, 80, 800])
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--memory", default="700MiB")
    arguments = parser.parse_args()
    print("| Half turns | Seconds | ms a view | Peak, MiB |\n|---|---|---|---|")
    for half_turns in arguments.half_turns:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("scan.zarr", "result.zarr")]
            made = of_discs(disc_scenes.Drainage, arguments.size, round(0.6 * arguments.size), half_turns)
            as_scan(made).save(paths[0])
            start = time.perf_counter()
            peak = int(subprocess.check_output([sys.executable, "-c", JOB, *paths, arguments.memory])) / 1024
            seconds = time.perf_counter() - start
        print(
            f"| {half_turns} | {seconds:.0f} | {1000 * seconds / len(made.angles):.1f} | {peak:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
