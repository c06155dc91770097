import json
import sys

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from stored_results import movie_of, smooth_field, stored_result

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results import budget
from redpsm3d.results.excerpt import Excerpt
from redpsm3d.results.export import hyperstack
from redpsm3d.results.export.export import export
from redpsm3d.storage.tiling import Grid, choose_box, whole


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return stored_result(tmp_path_factory.mktemp("result"), times=[10, 12, 14], field=smooth_field(0.02))


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(budget, "_LARGEST", 700)


def read_ome(path):
    """Through an independent library, which validates the metadata against the arrays."""
    models = pytest.importorskip("ome_zarr_models.v05")
    group = zarr.open_group(path, mode="r")
    return models.Image.from_zarr(group).attributes.ome.multiscales[0], group


def test_ome_zarr_has_units_a_position_and_a_pyramid(result, tmp_path, small_pieces):
    export(result, tmp_path / "a.ome.zarr", region=np.s_[1:, :, 2:], time_unit="second")
    image, group = read_ome(tmp_path / "a.ome.zarr")
    assert [(axis.name, axis.unit) for axis in image.axes] == [("t", "second")] + [
        (n, "millimeter") for n in "zyx"
    ]
    (scale, start), (coarse, coarse_start) = (dataset.coordinateTransformations for dataset in image.datasets)
    assert (scale.scale, coarse.scale) == ([2, 0.5, 0.25, 0.25], [2, 1, 0.5, 0.5])
    assert start.translation == [10, -1.5, -1.625, -1.625]
    assert coarse_start.translation == [10, -1.25, -1.5, -1.5]
    movie = movie_of(result)[:, 1:, :, 2:]
    np.testing.assert_allclose(group["0"][:], movie, atol=1e-4)
    np.testing.assert_allclose(group["1"][:], movie.reshape(3, 4, 2, 7, 2, 8, 2).mean((2, 4, 6)), atol=1e-4)


def test_a_pyramid_keeps_a_single_slice_and_odd_edges(tmp_path):
    result = stored_result(tmp_path / "r", (1, 131, 21), times=[0], tile=64)
    image, group = read_ome(export(result, tmp_path / "a.zarr"))
    assert [group[d.path].shape[1:] for d in image.datasets] == [(1, 131, 21), (1, 66, 11), (1, 33, 6)]
    assert image.datasets[2].coordinateTransformations[0].scale[1:] == [0.5, 1, 1]
    assert group["1"][0, 0, -1, -1] == result.frame(0)[0, -1, -1]


def test_uneven_times_are_listed_or_resampled(tmp_path):
    result = stored_result(tmp_path / "r", times=[0, 1, 6])
    with pytest.warns(rp.InputWarning, match="uneven"):
        image, group = read_ome(export(result, tmp_path / "a.zarr", time_unit="second"))
    assert image.axes[0].unit is None and group.attrs["redpsm3d"]["times"] == [0, 1, 6]
    np.testing.assert_array_equal(group["0"][:], movie_of(result))
    image, group = read_ome(export(result, tmp_path / "b.zarr", frames=4))
    assert image.datasets[0].coordinateTransformations[0].scale[0] == 2
    np.testing.assert_array_equal(group["0"][:], movie_of(result, [0, 2, 4, 6]))


def test_tiff_is_a_calibrated_hyperstack(result, tmp_path, small_pieces):
    path = tmp_path / "é a.TIF"
    assert main(["export", str(result._store), str(path), "--times", "11:", "--time-unit", "minute"]) == 0
    with tifffile.TiffFile(path) as file:
        metadata = file.imagej_metadata
        assert file.series[0].axes == "TZYX" and file.pages[0].resolution == (4, 4)
        np.testing.assert_allclose(file.asarray(), movie_of(result)[1:], atol=1e-4)
    assert [metadata[key] for key in ("spacing", "unit", "finterval", "tunit")] == [0.5, "mm", 2, "min"]
    assert json.loads(metadata["Info"])["redpsm3d"]["times"] == [12, 14]


@pytest.mark.skipif(sys.platform != "linux", reason="relies on sparse files")
def test_a_tiff_past_4_gb_has_imagejs_layout(tmp_path):
    shape, path = (64, 512, 512), tmp_path / "big.tif"
    result = stored_result(tmp_path / "r", shape, range(70), tile=8, fill=False)
    result._movie.spatial.write(np.s_[0:2, 56:64, 504:512, 504:512], np.ones((2, 8, 8, 8)))
    excerpt, tiles = Excerpt(result, result.times, whole(shape), "value", None), Grid(shape, (8, 8, 8))
    hyperstack.write_piece(excerpt, path, hyperstack.lay_out(excerpt, path), tiles, 70 * len(tiles) - 1)
    with tifffile.TiffFile(path) as file:
        assert path.stat().st_size > 1 << 32 and not file.is_bigtiff and len(file.pages) == 1
    corner = np.s_[-8:, -8:, -8:]
    np.testing.assert_array_equal(tifffile.memmap(path, mode="r")[69][corner], result.frame(69, corner))
    path.unlink()


def test_the_displacement_has_three_channels(result, tmp_path, small_pieces):
    field = np.array([result.displacement(time) for time in result.times])
    image, group = read_ome(export(result, tmp_path / "u.zarr", quantity="displacement"))
    assert [axis.name for axis in image.axes] == list("tczyx") and np.abs(field).max() > 0.01
    np.testing.assert_allclose(group["0"][:], field, atol=1e-5)
    stack = tifffile.imread(export(result, tmp_path / "u.tif", quantity="displacement"))
    np.testing.assert_allclose(stack, field.swapaxes(1, 2), atol=1e-5)


@pytest.mark.parametrize(
    ("quantity", "part"), [("value", np.abs), ("imaginary", np.imag), ("phase", np.angle)]
)
def test_parts_of_a_complex_result(tmp_path, quantity, part):
    result = stored_result(tmp_path / "r", parts=2)
    path = export(result, tmp_path / "a.tif", quantity=quantity)
    np.testing.assert_array_equal(tifffile.imread(path), part(movie_of(result)))


@pytest.mark.parametrize("kind", ["gif", "webp", "apng"])
def test_a_movie_shows_the_slice_with_square_pixels(result, tmp_path, kind):
    path = export(result, tmp_path / f"a.{kind}", region=":,6", frames=4, limits="0:8")
    with Image.open(path) as image:
        assert image.n_frames == 4 and image.size == (18 * 22, 9 * 44 + 24)
        image.seek(3)
        pixels = np.array(image.convert("L"))[22 : 9 * 44 : 44, 11::22]
    np.testing.assert_allclose(pixels, result.frame(14, np.s_[:, 6]) * 255 / 8, atol=0.51)


def test_mp4_plays_back(result, tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    header, *frames = ffmpeg.read_frames(str(export(result, tmp_path / "a.mp4", fps=10, limits=(0, 8))))
    assert len(frames) == 3 and header["fps"] == 10
    pixels = np.frombuffer(frames[2], np.uint8).reshape(*header["size"][::-1], 3)[
        11 : 14 * 22 : 22, 11::22, 1
    ]
    np.testing.assert_allclose(pixels, result.frame(14, 4) * 255 / 8, atol=6)


def test_mp4_without_ffmpeg_says_what_to_install(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    with pytest.raises(rp.InputError, match="pip install imageio-ffmpeg"):
        export(result, tmp_path / "a.mp4")


@pytest.mark.parametrize("name", ["a.zarr", "a.tif", "a.gif"])
def test_an_interrupted_export_leaves_nothing(result, tmp_path, monkeypatch, name):
    read = Excerpt.read

    def interrupted(self, frame, piece):
        assert not (tmp_path / name).exists()
        if frame == 2:
            raise KeyboardInterrupt
        return read(self, frame, piece)

    monkeypatch.setattr(Excerpt, "read", interrupted)
    with pytest.raises(KeyboardInterrupt):
        export(result, tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mine.tif", "already exists"),
        ("mine.tif/a.tif", "not a folder"),
        ("a.avi", "which format"),
        ("a.tif --times 9,12", "from 10 to 14"),
        ("a.tif --times nan", "outside"),
        ("a.tif --times soon", "times must be"),
        ("a.tif --times 10.5:11", "No measured time"),
        ("a.tif --frames 0", "frames must be"),
        ("a.tif --region 9", "within (9, 14, 18)"),
        ("a.tif --region ::2", "has a step"),
        ("a.tif --region top", "region must be"),
        ("a.tif --memory 50MiB", "needs at least"),
        ("a.gif --frames 100000 --memory 1GiB", "fewer frames"),
        ("a.gif --limits -1:-2", "limits must be"),
        ("a.gif --fps 0", "fps must be"),
    ],
)
def test_bad_requests_are_refused(result, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.tif").write_text("mine")
    assert main(["export", str(result._store), *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@given(st.integers(-9, 8), st.integers(0, 6), st.integers(7, 20))
def test_a_region_as_text_is_numpys(z, start, stop):
    volume = np.arange(9 * 14 * 18).reshape(9, 14, 18)
    box = choose_box(f"{z}, {start}:{stop},:{stop}", volume.shape)
    np.testing.assert_array_equal(volume[box][0], volume[z, start:stop, :stop])


@given(st.tuples(*[st.integers(1, 4096)] * 3), st.integers(380, 2000))
def test_tiles_and_threads_fit_the_budget(shape, mebibytes):
    fitted = budget.Budget.of(f"{mebibytes}MiB", 112, 20 << 20, False)
    voxels = np.prod(np.minimum(np.add(fitted.tiles(shape, [6] * 3).box, 12), shape))
    assert fitted.threads >= 1
    assert budget.PROCESS_BYTES + fitted.threads * ((20 << 20) + 112 * voxels) <= mebibytes << 20
