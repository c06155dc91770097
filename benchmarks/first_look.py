"""The time and the peak memory of `redpsm3d preview`, as the rows and the turns grow. It needs 5 GiB of disk.

python benchmarks/first_look.py
"""

import subprocess
import sys
import tempfile
import time

import psutil
from timed_long_job import write_scan

COLUMNS, PER_HALF_TURN = 1024, 300
SIZES = ((32, 16), (32, 64), (512, 16))  # rows and half turns


def weighed(*arguments):
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "redpsm3d", *arguments], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, process.memory_info().rss)
        time.sleep(0.02)
    assert not process.returncode
    return f"{time.perf_counter() - start:.0f} s, {peak / 2**20:.0f} MiB"


def main():
    for rows, half_turns in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            write_scan(scan := f"{folder}/scan.h5", COLUMNS, rows, half_turns, PER_HALF_TURN)
            found = weighed("preview", scan, f"{folder}/look.html", "--quiet")
            print(f"{rows} rows, {half_turns} half turns: {found}", flush=True)


if __name__ == "__main__":
    main()
