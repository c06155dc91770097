"""Exports for programs that take a folder of slices, and for ParaView."""

import h5py
import numpy as np
import pytest
import tifffile
from stored_results import smooth_field, stored_result

import redpsm3d as rp
from redpsm3d.results import budget

TIMES, REGION = [0.5, 1, 4], np.s_[2:7, 1:, :15]


@pytest.fixture
def result(tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "_LARGEST", 300)
    return stored_result(tmp_path / "r", field=smooth_field(0.02))


@pytest.mark.parametrize("quantity", ["value", "displacement"])
def test_a_folder_of_slices_for_each_time(result, tmp_path, quantity):
    root = rp.export(
        result, tmp_path / "out", format="tiff-folders", times=TIMES, region=REGION, quantity=quantity
    )
    assert (root / "times.csv").read_text().split() == ["folder,time", "t0000,0.5", "t0001,1.0", "t0002,4.0"]
    assert [path.name for path in sorted(root.glob("t0002/*"))] == [f"z000{z}.tif" for z in range(2, 7)]
    wanted = result.frame(1, REGION) if quantity == "value" else result.displacement(1, REGION).swapaxes(0, 1)
    np.testing.assert_allclose(list(map(tifffile.imread, sorted(root.glob("t0001/*")))), wanted, atol=1e-5)


def test_vtkhdf_holds_the_frames(result, tmp_path):
    with h5py.File(rp.export(result, tmp_path / "a.vtkhdf", times=TIMES, region=REGION)) as file:
        np.testing.assert_allclose(file["VTKHDF/PointData/value"][1], result.frame(1, REGION), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("quantity", ["value", "displacement", "strain"])
def test_vtk_reads_each_time_in_millimetres(result, tmp_path, quantity):
    reader = pytest.importorskip("vtkmodules.vtkIOHDF", reason="VTK is not installed").vtkHDFReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader.SetFileName(
        str(rp.export(result, tmp_path / "a.vtkhdf", times=TIMES, region=REGION, quantity=quantity))
    )
    for time in TIMES:
        reader.UpdateTimeStep(time)
        image = reader.GetOutput()
        assert (reader.GetTimeValue(), image.GetDimensions()) == (time, (15, 13, 5))
        assert (image.GetSpacing(), image.GetOrigin()) == ((0.25, 0.25, 0.5), (-2.125, -1.375, -1))
        wanted = {
            "value": result.frame(time, REGION)[None],
            "displacement": result.displacement(time, REGION)[::-1],
            "strain": result.strain(time, REGION)[[2, 1, 0, 5, 3, 4]],
        }[quantity]
        np.testing.assert_allclose(
            vtk_to_numpy(image.GetPointData().GetArray(quantity)).T.ravel(), wanted.ravel(), atol=1e-5
        )
