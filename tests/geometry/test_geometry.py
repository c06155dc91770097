import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from analytic import blob_volume, relative_error, tigre
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_detector, regrid_volume


def test_tigre_fields_compose_in_the_documented_order():
    euler, tilt = np.array([[0.7, 0.3, -0.2]]), (0.1, 0.2, 0.3)
    geometry = tigre(
        angles=euler, rotDetector=tilt, offDetector=(1, 2), offOrigin=(3, 4, 5), COR=0.5, dDetector=(2, 3)
    )
    gantry, detector = Rotation.from_euler("ZYZ", euler[0]), Rotation.from_euler("xyz", tilt)
    shift = 0.5 * np.array([-np.sin(0.7), np.cos(0.7), 0]) - (5, 4, 3)
    points = gantry.apply([[90, 0, 0], [-90, 2, 1]]) + shift
    steps = (gantry * detector).apply([[0, 3, 0], [0, 0, 2]])
    np.testing.assert_allclose(geometry.vectors[0], np.ravel([points, steps]), atol=1e-12)


def test_parallel_is_the_limit_of_cone():
    fields = {"offDetector": (1.5, -2), "offOrigin": (1, 2, -1), "COR": 0.7, "dDetector": (1, 1)}
    parallel, distant = tigre("parallel", **fields), tigre("cone", DSO=1e6, DSD=1e6 + 50, **fields)
    volume = blob_volume(parallel)
    assert relative_error(rp.project(volume, distant), rp.project(volume, parallel)) < 1e-3


def test_center_is_the_column_of_the_axis():
    geometry = rp.Geometry.parallel(rp.sequential_angles(7), (1, 21), center=7.25)
    point = np.zeros((1, 21, 21))
    point[0, 10, 10] = 1
    views = rp.project(point, geometry)[:1, 0]
    assert views @ np.arange(21) / views.sum(axis=1) == pytest.approx(7.25, abs=1e-4)


def test_regridding_keeps_everything_in_place():
    geometry = tigre()
    volume = blob_volume(geometry)
    views = rp.project(volume, geometry)
    assert (
        relative_error(rp.project(volume, regrid_detector(geometry, (4, 6), (20, 30))), views[:, 4:24, 6:36])
        < 1e-5
    )
    upper, lower = (regrid_volume(geometry, (13, 30, 32), 1, (z, 0, 0)) for z in (6.5, -6.5))
    assert relative_error(rp.project(volume[13:], upper) + rp.project(volume[:13], lower), views) < 1e-3


def test_geometries_are_values():
    geometry = tigre()
    assert geometry == tigre() and geometry != tigre(COR=1)
    assert geometry[2:5] == tigre(angles=geometry.angles[2:5])


@given(views=st.integers(1, 300), period=st.integers(1, 40))
def test_bit_reversal_permutes_even_steps(views, period):
    np.testing.assert_allclose(np.sort(rp.bit_reversed_angles(views)), rp.sequential_angles(views))
    repeated = rp.bit_reversed_angles(views, period=period)
    np.testing.assert_array_equal(repeated, np.resize(rp.bit_reversed_angles(period), views))


def test_bit_reversal_matches_the_papers_scan(shared_data):
    stored = np.load(shared_data / "walnut" / "walnut_256.npz")["angles"]
    np.testing.assert_allclose(rp.bit_reversed_angles(256), stored, atol=1e-6)


@given(start=st.integers(0, 500), count=st.integers(8, 100))
def test_any_run_of_golden_angles_is_nearly_even(start, count):
    angles = np.sort(rp.golden_angles(start + count)[start:])
    assert np.diff(angles, append=angles[0] + np.pi).max() < 2 * np.pi / count


@pytest.mark.parametrize(
    "angles",
    [np.arange(180), np.linspace(0, 360, 777), np.linspace(-90, 90, 32), np.rad2deg(rp.golden_angles(64))],
)
def test_degrees_draw_a_warning(angles):
    with pytest.warns(rp.InputWarning, match="degrees"):
        rp.Geometry.parallel(angles, (1, 8))


@pytest.mark.parametrize(
    "angles",
    [
        rp.sequential_angles(900, 2 * np.pi * 29),
        np.arange(200) * np.pi * (np.sqrt(5) - 1) / 2,
        np.linspace(0, 20 * np.pi, 333),
    ],
)
def test_many_turns_draw_no_warning(angles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rp.Geometry.parallel(angles, (1, 8))
    assert not caught


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"DSO": 15.0}, "source is inside the volume"),
        ({"DSD": None}, "no DSD"),
        ({"angles": [0, np.nan]}, "NaN"),
        ({"angles": np.zeros((4, 2))}, r"\(views, 3\)"),
        ({"offOrigin": np.zeros((7, 3))}, "offOrigin has shape"),
        ({"sVoxel": (1, 1, 1)}, "Make them agree"),
        ({"dVoxel": (1, 0, 1)}, "positive"),
        ({"nDetector": (8, 10**7)}, "limit"),
        ({"rotDetector": (0, 0, np.pi / 2)}, "no ray crosses"),
    ],
)
def test_bad_geometry_is_named(fields, message):
    with pytest.raises(rp.InputError, match=message):
        tigre(**fields)


def test_sizes_may_stand_for_spacings():
    geo = SimpleNamespace(
        mode="parallel", nVoxel=(2, 4, 4), sVoxel=(1, 1, 1), nDetector=(2, 4), sDetector=(1, 1)
    )
    assert rp.Geometry.from_tigre(geo, [0.0]).voxel_size == (0.5, 0.25, 0.25)


def test_bad_scans_are_named():
    geometry = rp.Geometry.parallel(rp.sequential_angles(5), (2, 8))
    spoilt = np.ones((5, 2, 8))
    spoilt[3, 1, 2] = np.inf
    for arguments, message in [
        ((np.ones((6, 2, 8)), geometry), "6 projections but 5 angles"),
        ((np.ones((5, 8, 2)), geometry), "order of the axes"),
        ((spoilt, geometry), "first in view 3"),
        ((np.ones((5, 2, 8)), geometry, [1, 2]), "one time for each view"),
        ((np.ones((5, 2, 8)), SimpleNamespace()), "from_tigre"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            rp.Scan(*arguments)
    with pytest.raises(rp.InputError, match=r"describes \(2, 8, 8\)"):
        rp.project(np.ones((8, 8, 2)), geometry)


def test_any_numeric_array_projects_alike():
    geometry = tigre()
    volume = (blob_volume(geometry) * 100).astype(np.int16)
    expected = rp.project(volume.astype(np.float32), geometry)
    for variant in (
        volume,
        np.asfortranarray(volume, float),
        volume.astype(">f4"),
        volume.repeat(2, 2)[..., ::2],
    ):
        np.testing.assert_array_equal(rp.project(variant, geometry), expected)
    np.testing.assert_array_equal(
        rp.backproject(np.asfortranarray(expected, float), geometry), rp.backproject(expected, geometry)
    )
