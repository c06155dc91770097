"""A result of format version 2, kept as it was written: a local basis in two windows of time, with a pause."""

import shutil
from pathlib import Path

import numpy as np
from analytic import relative_error
from long_scan import LOCAL, movie

import redpsm3d as rp


def test_it_opens_with_the_same_frames_and_continues(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("version-2.zip"), tmp_path)
    path, expected = tmp_path / "local.zarr", np.load(tmp_path / "frames.npz")
    np.testing.assert_allclose(movie(rp.open_result(path)), expected["stored"], atol=1e-7)
    longer = rp.reconstruct(rp.load_scan(tmp_path / "scan.zarr"), path, **LOCAL | {"iterations": 5})
    assert [entry["iteration"] for entry in longer.history] == [1, 2, 3, 4, 5]
    assert relative_error(movie(longer), expected["continued"]) < 0.05
