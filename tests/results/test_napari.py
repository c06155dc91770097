"""Outputs in napari's own model of a viewer, which slices layers as its window does but needs no display."""

import numpy as np
import pytest
from stored_results import smooth_field, stored_result

import redpsm3d as rp

WHY = "napari is not installed: pip install napari napari-ome-zarr"
components = pytest.importorskip("napari.components", reason=WHY)
pytest.importorskip("napari_ome_zarr", reason=WHY)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return stored_result(tmp_path_factory.mktemp("result"), times=[10, 12, 14], field=smooth_field(0.02))


@pytest.fixture
def viewer(tmp_path, monkeypatch):
    from npe2 import PluginManager

    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "settings.yaml"))
    PluginManager.instance().discover()
    return components.ViewerModel()


@pytest.mark.parametrize("options", [{}, {"dtype": "uint16", "compress": True}])
def test_an_ome_zarr_opens_in_millimetres_with_its_pyramid(viewer, result, tmp_path, options):
    path = rp.export(result, tmp_path / "a.ome.zarr", limits=(0, 8), **options)
    (layer,) = viewer.open(str(path), plugin="napari-ome-zarr")
    assert layer.multiscale and list(layer.scale) == [2, 0.5, 0.25, 0.25]
    values = np.asarray(layer.data[0][1])
    np.testing.assert_allclose((values - 1.0) * 8 / 65534 if options else values, result.frame(12), atol=1e-4)


def test_a_strain_opens_as_six_layers(viewer, result, tmp_path):
    layers = viewer.open(
        str(rp.export(result, tmp_path / "a.zarr", quantity="strain")), plugin="napari-ome-zarr"
    )
    np.testing.assert_allclose([layer.data[0][2] for layer in layers], result.strain(14), atol=1e-6)


def test_a_tiff_and_a_lazy_array_show_the_frame_at_the_sliders(viewer, result, tmp_path):
    viewer.open(str(rp.export(result, tmp_path / "a.tif")), plugin="napari")
    viewer.add_image(result.to_dask(), contrast_limits=(0, 8))
    viewer.dims.set_point((0, 1), (2, 3))
    shown = [layer.get_value((2, 3, 5, 6)) for layer in viewer.layers]
    np.testing.assert_allclose(shown, [result.frame(14, (3, 5, 6))] * 2, atol=1e-4)
