"""Time for each view and peak memory against the length of a scan, at the defaults, each job in its own process.

    python benchmarks/scan_length.py [--half-turns 40 400] [--memory 700MiB]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from long_scans import beamline, discs


def measured(command):
    """Seconds, and the peak in MiB on Linux."""
    start, job = time.perf_counter(), subprocess.Popen(command)
    _, status, usage = os.wait4(job.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--half-turns", type=int, nargs="+", default=[40, 400])
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--memory", default="700MiB")
    arguments = parser.parse_args()
    print("| Half turns | Seconds | ms a view | Peak, MiB |\n|---|---|---|---|")
    for half_turns in arguments.half_turns:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("scan.zarr", "result.zarr")]
            made = discs(beamline.drainage(arguments.size), arguments.size, round(0.6 * arguments.size), half_turns)
            beamline.as_scan(made).save(paths[0])
            command = [sys.executable, "-m", "redpsm3d", "reconstruct", *paths, "--quiet", "--memory", arguments.memory]
            seconds, peak = measured(command)
        print(f"| {half_turns} | {seconds:.0f} | {1000 * seconds / len(made.angles):.1f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
