"""What a new process has to do before it works."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import redpsm3d
import redpsm3d_kernels

COUNTING = """
import numpy as np
from numba.core import event
import redpsm3d as rp

with event.install_recorder("numba:compile") as recorder:
    {work}
print(rp.__file__, len(recorder.buffer))
"""
JOB = (
    "rp.reconstruct(rp.Scan(np.random.default_rng(0).random((8, 9, 9)),"
    " rp.Geometry.parallel(np.arange(8) / 3, (9, 9))), rank=2, motion='off', strength=1,"
    " detector_sharpness=0.06, iterations=2, progress=False).frame(0)"
)


@pytest.fixture
def read_only_install(tmp_path):
    """A file in the place of each ``__pycache__`` stops root too, which permissions would not."""
    for package in (redpsm3d, redpsm3d_kernels):
        source = Path(package.__file__).parent
        shutil.copytree(source, tmp_path / "site" / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list((tmp_path / "site").rglob("__init__.py")):
        module.with_name("__pycache__").touch()

    def compilations(work, home):
        env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        env |= {"PYTHONPATH": str(tmp_path / "site"), "HOME": str(home), "XDG_CACHE_HOME": str(home)}
        command = [sys.executable, "-c", COUNTING.format(work=work)]
        done = subprocess.run(command, env=env, cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout.startswith(str(tmp_path / "site")), done.stderr
        return int(done.stdout.split()[-1]), done.stderr

    return compilations


@pytest.mark.slow
def test_a_second_run_compiles_nothing_in_a_read_only_install(read_only_install, tmp_path):
    first, second = (read_only_install(JOB, tmp_path / "home")[0] for _ in range(2))
    assert first > 0 and second == 0


@pytest.mark.slow
def test_with_no_place_for_a_cache_it_warns_once_and_works(read_only_install, tmp_path):
    (tmp_path / "home").touch()
    work = "from redpsm3d_kernels.products import inner; assert inner(np.ones((1, 3)), np.ones((1, 3))) == 3"
    assert read_only_install(work, tmp_path / "home")[1].count("Set NUMBA_CACHE_DIR") == 1


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "redpsm3d", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "redpsm3d.cli" in imported and not imported & {"numba", "scipy", "torch", "dask", "zarr", "h5py"}
