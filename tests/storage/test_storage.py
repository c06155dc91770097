import errno
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.job import site
from redpsm3d.options import parse_size
from redpsm3d.storage import stores
from redpsm3d.storage.arrays import ChunkedArray
from redpsm3d.storage.stores import MemoryStore
from redpsm3d.storage.tiling import Grid, split_volume
from redpsm3d_kernels import memory

FORMATS = Path(__file__).parents[1] / "formats"


@given(data=st.data(), shape=st.tuples(*[st.integers(1, 9)] * 3), chunks=st.tuples(*[st.integers(1, 5)] * 3))
def test_chunked_arrays_index_like_numpy(data, shape, chunks):
    values = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    array = ChunkedArray(MemoryStore(), "a", shape, chunks)
    for region in array.grid:
        array.write(region, values[region])
    index = tuple(data.draw(st.slices(n) | st.integers(-n, n - 1)) for n in shape)
    np.testing.assert_array_equal(array[index], values[index])


@given(
    shape=st.tuples(*[st.integers(1, 3000)] * 3), voxels=st.integers(10**5, 10**8), parts=st.integers(1, 64)
)
def test_tiles_cover_the_volume_within_their_limit(shape, voxels, parts):
    tiles = split_volume(shape, voxels, parts, 100)
    assert np.prod(tiles.box) <= voxels
    assert [part.stop for part in tiles[len(tiles) - 1]] == list(shape)


def test_regions_are_right_beyond_32_bits():
    tiles = Grid((4096, 4096, 4096), (2, 2, 2))
    assert len(tiles) == 2**33
    assert tiles[2**33 - 2049] == (slice(4094, 4096), slice(4092, 4094), slice(4094, 4096))


def test_sizes_read_as_people_write_them():
    assert [parse_size(s) for s in ("4GiB", "1.5 gb", "512M", 1e9, "2048")] == [2**32, 15e8, 512e6, 1e9, 2048]
    with pytest.raises(rp.InputError, match="4GiB"):
        parse_size("lots")


def test_a_saved_scan_comes_back_and_zarr_reads_it(tmp_path):
    scan, _ = ball()
    scan.save(tmp_path / "scan é.zarr")
    loaded = rp.load_scan(tmp_path / "scan é.zarr")
    assert loaded.geometry == scan.geometry
    np.testing.assert_array_equal(loaded.times, scan.times)
    np.testing.assert_array_equal(loaded.projections[:], scan.projections)
    np.testing.assert_array_equal(
        zarr.open_group(tmp_path / "scan é.zarr", mode="r")["projections"][:], scan.projections
    )
    with pytest.raises(rp.InputError, match="already exists"):
        scan.save(tmp_path / "scan é.zarr")


def test_the_documented_recipe_reads_a_result_with_zarr_alone(tmp_path):
    scan, _ = ball()
    result = run(scan, tmp_path / "r.zarr", tile=12, temporal_dim=4)
    root = zarr.open_group(tmp_path / "r.zarr", mode="r")
    generation = root[root.attrs["redpsm3d"]["generation"]]
    basis = np.cos(np.pi * np.arange(4) * 0.5 / 32) * [1, *[np.sqrt(2)] * 3]
    first = np.tensordot(basis @ generation["temporal"][:], generation["spatial"][:], 1)
    np.testing.assert_allclose(np.maximum(first, 0), result.frame(0), atol=1e-6)


@pytest.mark.parametrize("damage", ["missing", "truncated"])
def test_a_damaged_chunk_is_an_error(tmp_path, damage):
    scan, _ = ball()
    run(scan, tmp_path / "r", tile=12)
    chunk = next((tmp_path / "r").glob("generations/*/spatial/c.0.1.0.1"))
    chunk.unlink() if damage == "missing" else chunk.write_bytes(chunk.read_bytes()[:-4])
    result = rp.open_result(tmp_path / "r")
    assert result.frame(0, np.s_[:5]).any()
    with pytest.raises(rp.InputError, match=r"c\.0\.1\.0\.1.*damaged"):
        result.frame(0)


def test_a_newer_format_is_refused(tmp_path):
    run(ball()[0], tmp_path / "r")
    header = json.loads((tmp_path / "r" / "zarr.json").read_text())
    header["attributes"]["redpsm3d"]["format_version"] += 1
    (tmp_path / "r" / "zarr.json").write_text(json.dumps(header))
    for attempt in (lambda: rp.open_result(tmp_path / "r"), lambda: run(ball()[0], tmp_path / "r")):
        with pytest.raises(rp.InputError, match="Upgrade"):
            attempt()


def test_version_1_stores_open_and_continue(tmp_path):
    """tests/formats holds stores as released. They must never be regenerated."""
    shutil.unpack_archive(FORMATS / "version-1.zip", tmp_path)
    scan, expected = rp.load_scan(tmp_path / "scan.zarr"), np.load(tmp_path / "expected.npz")
    np.testing.assert_array_equal(scan.projections[:], expected["projections"])
    result = rp.open_result(tmp_path / "result.zarr")
    np.testing.assert_allclose(frames(result), expected["frames"], atol=1e-5)
    np.testing.assert_allclose(result.displacement(1.0), expected["displacement"], atol=1e-5)
    longer = run(scan, tmp_path / "result.zarr", rank=2, temporal_dim=3, motion="on", iterations=5)
    assert [entry["iteration"] for entry in longer.history] == [1, 2, 3, 4, 5]
    assert longer.history[:4] == result.history
    assert 0 < np.abs(frames(longer) - expected["frames"]).mean() < 0.05 * expected["frames"].mean()


@pytest.mark.parametrize("declined", [False, True], ids=["direct", "declined"])
def test_a_mirrored_folder_holds_what_a_plain_one_does(tmp_path, monkeypatch, declined):
    def refuse(*_):
        raise OSError(errno.EINVAL, "this file system has no direct writes")

    if declined:
        monkeypatch.setattr(stores.os, "write", refuse)
    store, plain = stores.mirrored(stores.FolderStore(tmp_path)), stores.FolderStore(tmp_path)
    with memory.recycling():
        values = memory.empty((1 << 20) + 5)  # on a page's start, with a tail
    values[:] = np.arange(len(values))
    for key, part in {"a/whole": values, "a/askew": values[1:], "b/small": values[:9]}.items():
        store.put(key, part)
        np.testing.assert_array_equal(plain.get(key, part.shape, np.float32), part)
        assert np.shares_memory(store.get(key, part.shape, np.float32), part)
    store.delete("a")
    assert list(store.mirror.values) == ["b/small"] and plain.names() == ["b"]


def test_a_folder_is_copied_where_reading_one_is_a_permission_error(tmp_path, monkeypatch):
    """So it is on Windows. A file that may not be read must still be an error."""
    read_bytes = Path.read_bytes

    def read_as_on_windows(path):
        if path.is_dir() or path.name == "secret":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return read_bytes(path)

    monkeypatch.setattr(Path, "read_bytes", read_as_on_windows)
    store = stores.FolderStore(tmp_path)
    store.put("a/b/c", np.arange(3, dtype=np.uint8))
    assert stores.copy_to_memory(store).read_bytes("a/b/c") == bytes([0, 1, 2])
    store.put("a/secret", np.zeros(1))
    with pytest.raises(PermissionError, match="secret"):
        stores.copy_to_memory(store)


def test_a_mirror_keeps_one_generation(tmp_path, monkeypatch):
    made = []
    monkeypatch.setattr(site, "mirrored", lambda store: made.append(stores.mirrored(store)) or made[-1])
    run(ball()[0], tmp_path / "r", memory="4GiB")
    assert len(made[-1].mirror.names("generations")) == 1


def test_a_version_1_job_on_a_scanner_file_with_rings_continues(tmp_path):
    shutil.unpack_archive(FORMATS / "version-1-rings.zip", tmp_path)
    scan = rp.load_scan(tmp_path / "scan.h5")
    options = {"rank": 1, "motion": "off", "strength": 1, "detector_sharpness": 0, "progress": False}
    other = rp.Scan(scan.projections[:] * 1.01, scan.geometry, scan.times)
    with pytest.raises(rp.InputError, match="the data differ"):
        rp.reconstruct(other, tmp_path / "result.zarr", iterations=2, **options)
    with pytest.warns(rp.InputWarning, match="prepared scans in another way"):
        assert len(rp.reconstruct(scan, tmp_path / "result.zarr", iterations=2, **options).history) == 2
    with warnings.catch_warnings(action="error"):  # its digest is now today's
        assert len(rp.reconstruct(scan, tmp_path / "result.zarr", iterations=3, **options).history) == 3
