"""Run some tests with each dependency at the lowest version that pyproject.toml allows.

    python .ci/lowest.py [PYTEST ARGUMENTS]

Those versions go in a temporary folder, ahead of the environment's own. PyTorch stays as it is installed, as another
build is a download of several GB.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TESTS = [
    "tests/scans/test_scanners.py",
    "tests/scans/test_readers.py",
    "tests/storage/test_storage.py",
    "tests/storage/test_lock.py",
    "tests/formats/test_released_stores.py",
    "tests/results/test_belief.py",
    "tests/results/test_compare.py",
    "tests/runtime/test_cluster.py::test_windows_of_time_go_to_the_workers",
    "tests/job/test_slabs.py::test_each_process_takes_a_slab",
]


def main() -> int:
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
    with tempfile.TemporaryDirectory() as folder:
        install = [sys.executable, "-m", "uv", "pip", "install", "--quiet", "--python", sys.executable]
        install += ["--resolution", "lowest-direct", "--only-binary", ":all:", "--target", folder]
        subprocess.run([*install, *(name for name in wanted if not name.startswith("torch"))], check=True)
        variables = {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": f"{folder}/numba-cache"}
        tests = [sys.executable, "-m", "pytest", "-q", "-m", "", "--numprocesses", "2", "--dist", "loadfile"]
        return subprocess.run(
            tests + (sys.argv[1:] or TESTS), cwd=ROOT, env=os.environ | variables
        ).returncode


if __name__ == "__main__":
    sys.exit(main())
