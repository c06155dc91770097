"""Exports in fewer bits, tighter chunks and fewer frames."""

import json

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from stored_results import movie_of, smooth_field, stored_result
from written_movies import result_of

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results import budget
from redpsm3d.results.export import export as exporting
from redpsm3d.results.export.coding import Coding


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return stored_result(tmp_path_factory.mktemp("result"), times=range(6))


def opened(path):
    """The numbers and the header, by other libraries alone."""
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        return group["0"][:], group.attrs["redpsm3d"]
    with tifffile.TiffFile(path) as file:
        return file.asarray(), json.loads(file.imagej_metadata["Info"])["redpsm3d"]


@given(st.sampled_from(["uint8", "uint16"]), st.floats(-1e3, 1e3), st.floats(0, 1e3), st.integers(0, 9))
def test_a_value_comes_back_within_half_a_step(name, low, span, seed):
    values = (low + span * np.random.default_rng(seed).random(50)).astype(np.float32)
    coding = Coding.spanning(name, float(values.min()), float(values.max()))
    values[7] = np.nan
    np.testing.assert_allclose(coding.decode(coding.encode(values)), values, 1e-12, 0.5001 * coding.scale)


@pytest.mark.parametrize("name", ["a.zarr", "a.tif"])
@pytest.mark.parametrize("dtype", ["uint8", np.uint16])
def test_whole_numbers_span_all_values_and_record_their_scale(result, tmp_path, monkeypatch, name, dtype):
    monkeypatch.setattr(budget, "_LARGEST", 1200)
    numbers, header = opened(rp.export(result, tmp_path / name, dtype=dtype))
    assert (numbers.dtype, numbers.min(), numbers.max()) == (dtype, 1, np.iinfo(dtype).max)
    assert header["format_version"] == 2
    values = header["offset"] + header["scale"] * numbers
    np.testing.assert_allclose(values, movie_of(result), rtol=0, atol=0.51 * header["scale"])
    monkeypatch.undo()
    assert rp.compare(tmp_path / name, result, progress=False)["mae"] < 0.3 * header["scale"]


def test_limits_set_the_scale_which_imagej_is_told(result, tmp_path):
    path = tmp_path / "a.tif"
    assert main(["export", str(result._store), str(path), "--dtype", "uint8", "--limits", "2:4"]) == 0
    with tifffile.TiffFile(path) as file:
        line, numbers = file.imagej_metadata, file.asarray()
    assert (line["cf"], line["vunit"]) == (0, "1/mm")
    np.testing.assert_allclose(line["c0"] + line["c1"] * numbers, movie_of(result).clip(2, 4), atol=0.004)


def test_coarser_levels_share_the_scale(result, tmp_path):
    group = zarr.open_group(rp.export(result, tmp_path / "a.zarr", dtype="uint8", region="1:"), mode="r")
    means = group["0"][:].reshape(6, 4, 2, 7, 2, 9, 2).mean((2, 4, 6))
    np.testing.assert_allclose(group["1"][:], means, atol=0.5)


def test_compression_is_lossless_and_floats_keep_the_first_version(tmp_path):
    result = stored_result(tmp_path / "r", (16, 48, 48), [0], tile=48)
    paths = [rp.export(result, tmp_path / f"{tight}.zarr", compress=tight) for tight in (False, True)]
    (plain, header), (packed, _) = map(opened, paths)
    np.testing.assert_array_equal(packed, plain)
    assert header["format_version"] == 1 and "scale" not in header
    loose, tight = (sum(file.stat().st_size for file in path.rglob("*") if file.is_file()) for path in paths)
    assert tight < 0.92 * loose


def test_resolved_frames_are_the_stored_volumes(tmp_path):
    volumes = np.random.default_rng(0).random((7, 1, 12, 12), np.float32)
    result, path = result_of(volumes, views=41), tmp_path / "a.zarr"
    numbers, header = opened(rp.export(result, path, frames="resolved"))
    np.testing.assert_allclose(numbers, volumes, atol=1e-5)
    np.testing.assert_allclose(header["times"], np.arange(7) + 0.5)
    part = opened(rp.export(result, tmp_path / "b.zarr", frames="resolved", times="2:5"))[0]
    np.testing.assert_allclose(part, volumes[2:5], atol=1e-5)


def test_no_resolved_frame_lies_in_a_pause():
    result = result_of(np.ones((6, 1, 12, 12)), views=41, pause=(3, 50))
    np.testing.assert_allclose(result._movie.resolved_times, [0.5, 1.5, 2.5, 53.5, 54.5, 55.5])


def test_motion_earns_frames(tmp_path):
    result = stored_result(tmp_path / "r", times=range(60), field=smooth_field(0, 0.1))
    moved = np.array([result.displacement(time, (4, 7, 9)) for time in result._movie.resolved_times])
    steps = np.linalg.norm(np.diff(moved / result.geometry.voxel_size, axis=0), axis=1)
    assert 4 < len(moved) < 20 and steps.mean() < 1.1


def test_a_large_export_is_told_of_the_options_that_it_lacks(result, tmp_path, monkeypatch, capsys):
    def advice(name, *options):
        assert main(["export", str(result._store), str(tmp_path / name), *options]) == 0
        return capsys.readouterr().err

    assert not advice("small.tif")
    monkeypatch.setattr(exporting, "_LARGE", 1000)
    assert all(part in advice(f"{part}.tif") for part in ("2 of 6 frames", "--dtype", "--compress"))
    assert not advice("a.zarr", "--frames", "resolved", "--dtype", "uint8", "--compress")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.tif", {"dtype": "int8"}, "one of float32, uint16, uint8"),
        ("a.gif", {"dtype": "uint16"}, "always has 8 bits"),
        ("a.tif", {"compress": True}, "write a .ome.zarr"),
        ("a.zarr", {"compress": "no"}, "True or False"),
        ("a.zarr", {"frames": "few"}, "'resolved' or 'steps'"),
    ],
)
def test_bad_requests_are_refused(result, tmp_path, name, options, message):
    with pytest.raises(rp.InputError, match=message):
        rp.export(result, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
