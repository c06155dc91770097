"""A changed byte in a scan or a result is an error that names its chunk."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from long_scan import LOCAL, drainage, movie
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.storage import checksums
from redpsm3d.storage.arrays import ChunkedArray, stored_header
from redpsm3d.storage.results import FORMAT_VERSION
from redpsm3d.storage.stores import open_store

FORMATS = Path(__file__).parents[1] / "formats"


def flip(path, at):
    """One bit, in place. Flipping it again repairs the file."""
    with open(path, "r+b") as file:
        file.seek(at, 2 * (at < 0))
        byte = file.read(1)[0]
        file.seek(-1, 1)
        file.write(bytes([byte ^ 1]))


def names(chunk):
    return pytest.raises(rp.InputError, match=f"{re.escape(str(chunk))} does not match its checksum.*Restore")


@pytest.fixture
def large(tmp_path):
    """One chunk that is mapped: 24 planes, none of which fills a whole number of blocks."""
    values = np.random.default_rng(0).random((4, 6, 150, 150), np.float32)
    array = ChunkedArray(open_store(tmp_path), "a", values.shape, values.shape).declare()
    array.write(array.grid[0], values)
    return ChunkedArray.open(array.store, "a"), values, tmp_path / "a" / "c.0.0.0.0"


@given(data=st.data(), shape=st.lists(st.integers(1, 40), min_size=1, max_size=3))
def test_the_blocks_of_a_region_hold_all_of_it(data, shape):
    shape = (*shape[:-1], 50 * shape[-1])
    region = tuple(
        slice(a := data.draw(st.integers(0, n - 1)), data.draw(st.integers(a + 1, n))) for n in shape
    )
    holding = np.unique(np.arange(np.prod(shape)).reshape(shape)[region] * 8 // 2**16)
    blocks = np.flatnonzero(checksums.blocks_of(region, shape, 8))
    np.testing.assert_array_equal(blocks, holding)


def test_part_of_a_chunk_is_checked_without_the_rest(large):
    array, values, chunk = large
    flip(chunk, 4 * np.ravel_multi_index((2, 3, 70, 70), values.shape))
    for sound in (np.s_[:2], np.s_[3], np.s_[:, :2], np.s_[2, 5, 9]):
        np.testing.assert_array_equal(array[sound], values[sound])
    for damaged in (np.s_[2, 3, 70, 70], np.s_[:, 3], np.s_[:, :, :, 70], np.s_[:]):
        with names(chunk):
            array[damaged]


@pytest.mark.parametrize("at", [0, 4 * 4 * 6 * 150 * 150 - 1, 4 * 4 * 6 * 150 * 150, -20, -1])
def test_a_change_after_a_first_reading_is_noticed(large, at):
    array, values, chunk = large
    os.utime(chunk, (0, 0))  # or a coarse clock could give the change the time of the writing
    np.testing.assert_array_equal(array[:], values)
    flip(chunk, at)
    with names(chunk):
        array[:]


def test_zarr_reads_checks_and_edits_the_chunks(large):
    array, values, chunk = large
    theirs = zarr.open_array(chunk.parent, mode="r+")
    np.testing.assert_array_equal(theirs[:], values)
    theirs[1, 2] = 7
    assert (array[1, 2] == 7).all() and (array[3] == values[3]).all()
    flip(chunk, 5)
    with pytest.raises(ValueError, match="checksum"):
        theirs[0]
    with names(chunk):
        array[0]


@pytest.mark.parametrize("protocol", ["", "local://"], ids=["folder", "url"])
def test_every_array_of_a_saved_scan_is_checked(tmp_path, protocol):
    ball()[0].save(f"{protocol}{tmp_path}")
    chunks = list(tmp_path.glob("*/c.*"))
    assert len(chunks) == 4
    for chunk in chunks:
        flip(chunk, 9)
        with names(Path(chunk.parent.name, chunk.name).as_posix() if protocol else chunk):
            run(rp.load_scan(f"{protocol}{tmp_path}"))
        flip(chunk, 9)


@pytest.mark.parametrize("kind", ["global", "slabs"])
def test_every_chunk_of_a_result_is_checked(tmp_path, kind):
    if kind == "slabs":
        rp.reconstruct(drainage(8, 44)[0], tmp_path, **LOCAL | {"iterations": 1})
    else:
        run(ball()[0], tmp_path, tile=12, iterations=1)
    for_continuing = ("dual", "frames", "warm_start", "view_survey")
    chunks = [c for c in tmp_path.rglob("c.*") if c.parent.name not in for_continuing]
    assert sum(chunk.parent.name == "spatial" for chunk in chunks) > 2
    for chunk in chunks:
        flip(chunk, 2)
        with names(chunk):
            rp.open_result(tmp_path).frame(0)
        flip(chunk, 2)


def test_a_job_does_not_continue_from_a_changed_checkpoint(tmp_path):
    run(ball()[0], tmp_path, iterations=1)
    (chunk, *_) = tmp_path.glob("generations/*/dual/c.*")
    flip(chunk, 2)
    with names(chunk):
        run(ball()[0], tmp_path, iterations=2)
    flip(chunk, 2)
    np.testing.assert_array_equal(frames(run(ball()[0], tmp_path)), frames(run(ball()[0])))


def test_an_older_result_gains_checksums_when_it_is_continued(tmp_path):
    shutil.unpack_archive(FORMATS / "version-2.zip", tmp_path)
    path = tmp_path / "local.zarr"
    rp.reconstruct(rp.load_scan(tmp_path / "scan.zarr"), path, **LOCAL | {"iterations": 4})
    assert stored_header(open_store(path))["format_version"] == FORMAT_VERSION
    flip(chunk := min(path.glob("generations/*/spatial/c.*")), 2)
    with names(chunk):
        movie(rp.open_result(path))


def test_stores_with_checksums_open_as_they_were_written(tmp_path):
    """A scan of version 2, in a chunk of five blocks, and a result of version 3. Never write them again."""
    shutil.unpack_archive(FORMATS / "version-3.zip", tmp_path)
    scan, expected = rp.load_scan(tmp_path / "scan.zarr"), np.load(tmp_path / "expected.npz")
    for view in (130, 0, 207):
        np.testing.assert_array_equal(scan.projections[view], expected["projections"][view])
    np.testing.assert_allclose(
        movie(rp.open_result(tmp_path / "result.zarr"), 3), expected["frames"], atol=1e-7
    )
