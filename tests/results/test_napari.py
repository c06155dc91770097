"""Outputs in napari's own model of a viewer, which needs no display; and ``redpsm3d view`` in a real window."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from long_scan import LOCAL, drainage
from PIL import Image
from stored_results import smooth_field, stored_result

import redpsm3d as rp

pytestmark = pytest.mark.slow
WHY = "napari is not installed: `make slow` does that"

# Runs the command, and in place of a user moves the slider and shows each layer in turn.
USER = """
import json, sys, napari
from redpsm3d.cli import main

def look():
    viewer, seen = napari.current_viewer(), {}
    viewer.dims.set_current_step(0, 150)
    for shown in viewer.layers:
        for layer in viewer.layers:
            layer.visible = layer is shown
        seen[shown.name] = float(shown.get_value((*viewer.dims.point[:2], -3.5, -6.5), world=True))
        viewer.screenshot(f"{shown.name}.png", flash=False)
    viewer.screenshot("window.png", canvas_only=False, flash=False)
    print(json.dumps(seen))
    viewer.close()

napari.run = look
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return stored_result(tmp_path_factory.mktemp("result"), times=[10, 12, 14], field=smooth_field(0.02))


@pytest.fixture
def viewer(tmp_path, monkeypatch):
    components = pytest.importorskip("napari.components", reason=WHY)
    pytest.importorskip("napari_ome_zarr", reason=WHY)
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


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder, scan = tmp_path_factory.mktemp("job"), drainage(8, 3)[0]
    scan.save(folder / "scan.zarr")
    return folder, scan, rp.reconstruct(scan, folder / "result.zarr", **LOCAL | {"iterations": None})


def test_the_plugin_opens_a_result_and_a_scan(viewer, job):
    folder, scan, result = job
    with pytest.warns(rp.InputWarning, match="no FBP"):
        frames, *_ = viewer.open(str(folder / "result.zarr"), plugin="redpsm3d")
    fbp, views = viewer.open(str(folder / "scan.zarr"), plugin="redpsm3d")
    viewer.dims.set_point((0, 1), (result.times[40], 1))
    views.visible, point = True, (result.times[40], 1, 0.5, -3.5)
    assert frames.get_value(point, world=True) == result.frame(result.times[40], (2, 16, 12))
    assert fbp.get_value(point, world=True) == pytest.approx(
        rp.windowed_fbp(scan, result.times[40], 2)[16, 12]
    )
    assert views.get_value((*point[:2], 0, -3.5), world=True) == scan.projections[40, 1, 12]


def test_view_draws_each_layer_in_a_real_window(job, monkeypatch):
    pytest.importorskip("napari", reason=WHY)
    if not shutil.which("xvfb-run"):
        pytest.skip("there is no xvfb-run on PATH")
    folder, scan, result = job
    monkeypatch.setenv("NAPARI_CONFIG", str(folder / "settings.yaml"))
    command = ["xvfb-run", "-a", "-s", "-screen 0 1280x900x24", sys.executable, "-c", USER]
    done = subprocess.run(
        [*command, "view", "result.zarr", "--scan=scan.zarr"],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    seen, time, voxel = json.loads(done.stdout.splitlines()[-1]), result.times[150], (1, 12, 9)
    assert seen["redpsm3d"] == result.frame(time, voxel) and seen["time of change"] == pytest.approx(
        4.3, abs=0.3
    )
    assert seen["uncertainty"] == pytest.approx(result.uncertainty(time, voxel, scan))
    pictures = [
        np.asarray(Image.open(folder / f"{name}.png").convert("L"), float) for name in ("redpsm3d", "FBP")
    ]
    assert pictures[0].std() > 30 and 0.7 < np.corrcoef(*map(np.ravel, pictures))[0, 1] < 0.999
