"""What the napari plugin hands to napari. test_napari.py has napari itself."""

import numpy as np
import pytest
from long_scan import LOCAL, drainage

import redpsm3d as rp
from redpsm3d.results.result import Result
from redpsm3d.results.viewer import napari_reader


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layers")
    drainage(8, 3)[0].save(folder / "scan.zarr")
    rp.reconstruct(drainage(8, 3)[0], folder / "result.zarr", **LOCAL)
    rp.export(folder / "result.zarr", folder / "other.zarr", frames=1)
    return folder


def test_only_our_own_folders_are_claimed(folder):
    assert [bool(napari_reader(str(folder / f"{name}.zarr"))) for name in ("scan", "result", "other")] == [
        1,
        1,
        0,
    ]


def test_a_result_is_lazy_and_in_its_place(folder, monkeypatch):
    from redpsm3d.results.viewer.layers import layers_of

    result, scan = rp.open_result(folder / "result.zarr"), drainage(8, 3)[0]
    with monkeypatch.context() as patch:
        for costly in ("_from_views", "strain", "change_time"):
            patch.setattr(Result, costly, lambda *_, **__: pytest.fail("worked out before it was shown"))
        layers_of(str(folder / "result.zarr"), scan)
    layers = {looks["name"]: (data, looks) for data, looks, _ in layers_of(str(folder / "result.zarr"), scan)}
    assert list(layers) == ["redpsm3d", "FBP", "uncertainty", "equivalent strain", "time of change"]
    assert layers["FBP"][1]["scale"] == pytest.approx((1 / 26.3, 1, 1, 1))
    assert layers["FBP"][1]["translate"] == (0, -1, -15.5, -15.5)
    time = result.times[100]
    wanted = result.frame(time, 1), rp.windowed_fbp(scan, time, 1), result.uncertainty(time, 1, scan)
    for (data, _), values in zip(layers.values(), wanted, strict=False):
        np.testing.assert_allclose(data[100, 1], values, atol=1e-6)
    np.testing.assert_array_equal(
        layers["time of change"][0][1], np.float32(result.change_time(1, scan=scan))
    )
    with pytest.warns(rp.InputWarning, match="no FBP layer"):
        assert len(layers_of(str(folder / "result.zarr"))) == 4


def test_a_scan_has_fbp_and_its_projections(folder):
    path, scan = str(folder / "scan.zarr"), drainage(8, 3)[0]
    (fbp, *_), (views, *_) = napari_reader(path)(path)
    np.testing.assert_allclose(fbp[50, 2], rp.windowed_fbp(scan, scan.times[50], 2), atol=1e-6)
    np.testing.assert_array_equal(views[50, 0], scan.projections[50])
