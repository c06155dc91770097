import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scanner_files import DISCS, sinogram

import redpsm3d as rp
from redpsm3d.scans.readers.loading import read_scan
from redpsm3d.scans.readers.units import likely_unit

pytestmark = pytest.mark.filterwarnings("error")

CONE = {"source_to_axis": 110, "source_to_detector": 220, "pixel_size": 2}


def load(tmp_path, true, stated, center=33.0, fan=None, discs=DISCS, columns=64, **options):
    sino = sinogram(np.deg2rad(true), columns, center, discs, fan)
    sino += np.random.default_rng(0).normal(0, 0.01, sino.shape)
    np.savez(tmp_path / "s.npz", projections=sino, angles=stated)
    return read_scan(tmp_path / "s.npz", rings="off", **options | (CONE if fan else {}))


@given(
    half_turns=st.integers(1, 200),
    views=st.sampled_from([60, 90, 150, 300, 301, 500, 720, 1000, 1500]),
    jitter=st.sampled_from([0, 0.02, 0.2]),
    start=st.sampled_from([0, -90, 12_345.6]),
    wrap=st.booleans(),
)
def test_the_unit_over_many_turns_with_jitter(half_turns, views, jitter, start, wrap):
    steps = np.arange(half_turns * views)
    degrees = start + (steps + np.random.default_rng(0).normal(0, jitter, len(steps))) * 180 / views
    degrees = degrees % 360 if wrap else degrees
    assert likely_unit(degrees)[0] == "degrees"
    assert likely_unit(np.deg2rad(degrees).astype("f4").astype(float))[0] == "radians"


def test_the_data_settle_a_doubtful_unit(tmp_path):
    radians = np.arange(1500) * 0.12 + np.random.default_rng(0).normal(0, 0.002, 1500)
    np.testing.assert_allclose(load(tmp_path, np.rad2deg(radians), radians).scan.geometry.angles, radians)
    np.testing.assert_allclose(load(tmp_path, radians, radians).scan.geometry.angles, np.deg2rad(radians))


@pytest.mark.parametrize("fan", [None, 110])
@pytest.mark.parametrize(
    ("true", "stated"),
    [(1080, 180), (720, 360), (360, 180), (3600, 360), (1080, "restarting"), (1440, 1300), (23_400, 180)],
)
def test_angles_that_the_data_contradict(tmp_path, recwarn, true, stated, fan):
    true = np.arange(max(360, true // 5)) * true / max(360, true // 5)
    stated = true % 180 if stated == "restarting" else np.linspace(0, stated, len(true), endpoint=False)
    assert any(
        "contradict" in warning
        for warning in load(tmp_path, true, stated, fan=fan, angle_unit="degrees").warned
    )


@pytest.mark.parametrize(("true", "stated"), [(180, 360), (360, "restarting")])
def test_parallel_views_that_should_repeat_are_mirrored(tmp_path, recwarn, true, stated):
    true = np.arange(180) * true / 180
    stated = true % 180 if stated == "restarting" else np.arange(180) * stated / 180
    assert any("mirror images" in warning for warning in load(tmp_path, true, stated).warned)


@pytest.mark.parametrize("span", [180, 360, 1080, 3600])
@pytest.mark.parametrize("sample", ["drifting", "swelling", "symmetric", "tube", "one grain", "taking up"])
def test_right_angles_are_not_doubted(tmp_path, recwarn, span, sample):
    degrees, clock = np.arange(400) * span / 400, np.linspace(0, 1, 400)
    discs = {
        "drifting": [(x + 8 * clock, y, r, d) for x, y, r, d in DISCS],
        "swelling": [(x * (0.6 + 0.6 * clock), y, r * (0.6 + 0.6 * clock), d) for x, y, r, d in DISCS],
        "symmetric": [(10, 4, 6, 0.05), (-10, -4, 6, 0.05)],
        "tube": [(0, 0, 22, 0.03), (0, 0, 19, -0.03)],
        "one grain": [(20 * clock - 10, 3, 5, 0.1)],
        "taking up": [(0, 0, 22, 0.005 + 0.05 * clock), (4, 4, 3, 0.01)],
    }[sample]
    assert not any(
        "contradict" in warning for warning in load(tmp_path, degrees, degrees, discs=discs).warned
    )


@pytest.mark.parametrize("span", [200, 220, 270])
def test_the_sense_and_axis_of_a_short_cone_scan(tmp_path, span):
    degrees = np.arange(0, span + 1, 2.0)
    assert load(tmp_path, degrees, degrees, fan=110).facts["center"] == pytest.approx(33, abs=0.25)
    with pytest.warns(rp.InputWarning, match="other way"):
        load(tmp_path, -degrees, degrees, fan=110)


@pytest.mark.parametrize("center", [6.3, 15.5, 40.2, 150.0, 193.6])
@pytest.mark.parametrize("fan", [None, 900])
def test_the_axis_anywhere_on_the_detector(tmp_path, center, fan):
    degrees = np.arange(240) * 1.5
    grains = [(x, y, 4, 0.02) for x, y in np.random.default_rng(1).uniform(-100, 100, (60, 2))]
    cone = {"source_to_axis": 900, "source_to_detector": 1800, "pixel_size": 2} if fan else {}
    sino = sinogram(np.deg2rad(degrees), 200, center, [(0, 0, 150, 0.004), *grains], fan)
    np.savez(
        tmp_path / "s.npz",
        projections=sino + np.random.default_rng(0).normal(0, 0.01, sino.shape),
        angles=degrees,
    )
    assert read_scan(tmp_path / "s.npz", rings="off", **cone).facts["center"] == pytest.approx(
        center, abs=0.4
    )
