"""A scan that changes under a job or a result, and a result that loses chunks."""

import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from long_scan import LOCAL, drainage, filling, movie, scan_of
from s3_server import local_bucket
from scanner_files import write_exchange
from scipy import ndimage
from small import ball, frames, run

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.job import stages
from redpsm3d.job.piece_task import PieceTask
from redpsm3d.storage.stores import open_store

ROWS, FLAGS = 44, ["--basis", "local", "--strength", "1", "--iterations", "3", "--center", "15.5", "--quiet"]


@pytest.fixture(scope="module")
def expected():
    return movie(rp.reconstruct(drainage(8, ROWS)[0], **LOCAL))


def before_slab(monkeypatch, number, action):
    """Return the slabs that get solved."""
    solved, solve = [], PieceTask.run

    def watched(task, slab, *rest):
        if slab == number:
            action()
        solved.append(slab)
        return solve(task, slab, *rest)

    monkeypatch.setattr(PieceTask, "run", watched)
    return solved


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("where", [np.s_[:], np.s_[100, 20, 7]], ids=["all", "one ray"])
def test_no_slab_comes_from_another_scan(tmp_path, monkeypatch, expected, where):
    original = drainage(8, ROWS)[0]
    scan = rp.Scan(original.projections.copy(), original.geometry, original.times)
    with monkeypatch.context() as patch, pytest.raises(rp.InputError, match="scan has changed"):
        before_slab(patch, 1, lambda: scan.projections.__setitem__(where, 0))
        rp.reconstruct(scan, tmp_path / "r", **LOCAL)
    with pytest.raises(rp.InputError, match="data differ"):
        rp.reconstruct(scan, tmp_path / "r", **LOCAL)
    np.testing.assert_array_equal(movie(rp.reconstruct(original, tmp_path / "r", **LOCAL)), expected)


def test_a_file_that_goes_from_behind_a_virtual_dataset_stops_the_job(tmp_path, monkeypatch):
    scan = drainage(8, ROWS)[0]
    layout = h5py.VirtualLayout(scan.projections.shape, "f4")
    for name, rows in (("top", np.s_[:30]), ("bottom", np.s_[30:])):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            layout[:, rows] = h5py.VirtualSource(file.create_dataset("d", data=scan.projections[:, rows]))
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("d", layout)

    class Opened:
        shape, dtype, ndim = layout.shape, np.dtype("f4"), 3

        def __getitem__(self, index):
            with h5py.File(tmp_path / "all.h5") as file:
                return file["d"][index]

    before_slab(monkeypatch, 1, (tmp_path / "bottom.h5").unlink)
    with pytest.raises(rp.InputError, match="scan has changed"):
        rp.reconstruct(rp.Scan(Opened(), scan.geometry, scan.times), tmp_path / "r", **LOCAL)


def test_a_scan_that_changes_before_its_corrected_reading_is_noticed(monkeypatch):
    original = drainage(8, 8)[0]
    scan, shifts = rp.Scan(original.projections.copy(), original.geometry), np.zeros((len(original.times), 2))
    shifts[::2, 0] = 0.5
    monkeypatch.setattr(stages, "flaws_left", lambda *_: scan.projections.fill(1) or [])
    with pytest.raises(rp.InputError, match="scan has changed"):
        rp.reconstruct(scan, shifts=shifts, **LOCAL)


def written(path, moment):
    scan = scan_of(filling(moment), 8, noise=0.01)
    np.savez(path, projections=scan.projections, angles=scan.geometry.angles)
    return str(path)


def test_a_replaced_scan_is_not_used_again_and_a_moved_one_is_found(tmp_path):
    path, result, pore = written(tmp_path / "a.npz", 5.2), str(tmp_path / "r"), np.s_[0, 11, 8]
    assert not main(["reconstruct", path, result, *FLAGS])
    assert rp.open_result(result).change_time(pore) == pytest.approx(5.2 * 26.3, abs=2)
    moved = shutil.move(path, tmp_path / "moved.npz")
    written(path, 4.3)
    with pytest.warns(rp.InputWarning, match="frames alone.*files have changed"):
        assert rp.open_result(result).change_time(pore) == pytest.approx(5.2 * 26.3, abs=8)
    with pytest.warns(rp.InputWarning, match="not those that this result was made from"):
        rp.open_result(result).uncertainty(9, scan=path)
    assert not main(["reconstruct", str(moved), result, *FLAGS])
    assert rp.open_result(result)._record.source["path"] == str(moved)


def spoil(file, how):
    if how == "lost":
        file.unlink()
    else:
        content = bytearray(file.read_bytes())
        content[100] ^= 1
        file.write_bytes(content[: None if how == "flipped" else -9])


@pytest.mark.parametrize("how", ["lost", "flipped", "cut"])
def test_a_damaged_chunk_costs_only_its_slab(tmp_path, monkeypatch, expected, how):
    scan = drainage(8, ROWS)[0]
    history = rp.reconstruct(scan, tmp_path / "r", **LOCAL).history
    spoil(next(tmp_path.glob("r/generations/*/spatial/c.0.1.0.0")), how)
    solved = before_slab(monkeypatch, None, None)
    result = rp.reconstruct(scan, tmp_path / "r", **LOCAL)
    np.testing.assert_array_equal(movie(result), expected)
    assert solved == [1] and result.finished and result.history == history


def test_an_unfinished_job_mends_its_slabs_and_asks_only_for_the_disk_that_is_left(
    tmp_path, monkeypatch, expected
):
    scan = drainage(8, ROWS)[0]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_slab(patch, 2, interrupt)
        rp.reconstruct(scan, tmp_path / "r", **LOCAL)
    with pytest.warns(rp.InputWarning), pytest.raises(rp.InputError, match="only its first 30 slices"):
        rp.compare(tmp_path / "r", expected, progress=False)
    spoil(next(tmp_path.glob("r/generations/*/spatial/c.0.0.0.0")), "flipped")
    solved, left = before_slab(monkeypatch, None, None), 4 * 8 * 14 * 32**2
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=left // 2))
    with pytest.raises(rp.InputError, match="of disk"):
        rp.reconstruct(scan, tmp_path / "r", **LOCAL)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.1 * left))
    np.testing.assert_array_equal(movie(rp.reconstruct(scan, tmp_path / "r", **LOCAL)), expected)
    assert solved == [0, 2]


@pytest.mark.parametrize(("name", "finished"), [("spatial", True), ("view_residuals", True), ("dual", False)])
def test_a_damaged_job_of_one_piece_is_solved_anew(tmp_path, name, finished):
    scan = ball()[0]
    record = run(scan, tmp_path / "r", iterations=4 if finished else 2)._record
    replace(record, finished=finished).commit(open_store(tmp_path / "r"))
    spoil(next(tmp_path.glob(f"r/generations/*/{name}/c.*")), "flipped")
    np.testing.assert_array_equal(frames(run(scan, tmp_path / "r")), frames(run(scan)))


def test_the_memory_that_an_export_asks_for_is_enough(tmp_path):
    scan = drainage()[0]
    result = rp.reconstruct(scan, **LOCAL)
    for quantity in ("change_time", "uncertainty"):
        asked = {"quantity": quantity, "scan": scan, "times": None if quantity == "change_time" else 3}
        with pytest.raises(rp.InputError, match="at least") as refusal:
            rp.export(result, tmp_path / "a.tif", memory="100MiB", **asked)
        memory = re.search(r"at least (\S+ \w+)", str(refusal.value))[1]
        assert rp.export(result, tmp_path / f"{quantity}.tif", memory=memory, **asked).exists()


def test_a_folder_may_have_two_colons_in_its_name(tmp_path):
    try:
        (folder := tmp_path / "a::b").mkdir()
    except OSError:
        pytest.skip("a folder cannot have this name here")
    drainage()[0].save(folder / "scan")
    result = rp.reconstruct(rp.load_scan(folder / "scan"), folder / "r", **LOCAL)
    assert rp.export(result, folder / "when.zarr", quantity="change_time").exists()
    assert rp.compare(folder / "r", rp.export(result, folder / "movie.zarr", frames=3))["psnr"] > 100


def test_an_empty_s3_folder_with_a_marker_is_vacant():
    import fsspec

    with local_bucket() as bucket:
        system, root = fsspec.url_to_fs(bucket)
        system.call_s3("put_object", Bucket=root, Key="r/", Body=b"")
        assert open_store(f"{bucket}/r").names() == []
        assert run(ball()[0], f"{bucket}/r", iterations=1).finished


@pytest.mark.filterwarnings("ignore::redpsm3d.InputWarning")
@pytest.mark.parametrize(
    "loading",
    [
        {},
        {"tilt": 1.5},
        {"bin": 2},
        {"paganin": 50, "energy": 20, "propagation_distance": 50, "pixel_size": 1e-3},
    ],
    ids=lambda options: "".join(options)[:7],
)
def test_no_preparation_makes_a_slab_read_other_values_than_the_survey(tmp_path, loading):
    random, scan = np.random.default_rng(0), drainage(2, 52)[0]

    def detected(lines):
        light = ndimage.gaussian_filter(1.0 * random.poisson(3000 * np.exp(-lines)), (0, 0.9, 0.9))
        light[:, 14:17], light[:, :, 9] = 0, 0
        return (100 + light + 9000 * (random.random(light.shape) < 1e-3)).astype("u2")

    counts, shifts = detected(scan.projections), random.normal(0, 0.7, (len(scan.times), 2))
    counts[40:42] = 100
    path = write_exchange(tmp_path / "s.h5", counts, 180 * scan.times, detected(np.zeros((12, 52, 32))))
    result = rp.reconstruct(
        rp.load_scan(path, center=15.5, **loading), shifts=shifts, **LOCAL | {"iterations": 1}
    )
    assert result.finished and result.settings["piece"][1] < result.geometry.volume_shape[0]
