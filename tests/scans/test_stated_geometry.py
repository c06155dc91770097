"""What a file states about geometry or values is applied, or named in a warning."""

import numpy as np
import pytest
from scanner_files import (
    DARK,
    DEGREES,
    FLAT,
    INTEGRALS,
    add_to,
    counts,
    write_exchange,
    write_images,
    write_nikon,
    write_nxtomo,
)
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.scans.readers.loading import read_scan

pytestmark = pytest.mark.filterwarnings("error")

TURN = np.arange(60) * 6.0
DETECTOR = "entry/instrument/detector"
PLAIN = {"beam_hardening": "off", "rings": "off", "drift": "off", "zingers": "off"}
RANDOM = np.random.default_rng(0)
VOLUME = np.pad(ndimage.gaussian_filter(RANDOM.random((12, 22, 22)), 1.2) > 0.5, ((6, 6), (13, 13), (13, 13)))
VOLUME = ndimage.gaussian_filter(VOLUME * 0.05, 1.0).astype("f4")
UPRIGHT = rp.Geometry.parallel(np.deg2rad(TURN), (24, 48))


@pytest.fixture(scope="module")
def views():
    return rp.project(VOLUME, UPRIGHT)


def nxtomo(tmp_path, integrals, entries):
    frames = np.concatenate([counts(0 * integrals[:1], 0), counts(0 * integrals[:1]), counts(integrals)])
    return add_to(write_nxtomo(tmp_path / "s.nx", frames, [2, 1] + [0] * 60, [0, 0, *TURN]), entries)


def misfit(scan):
    """Of the known sample, seen through the scan's geometry."""
    extra = np.subtract(scan.geometry.volume_shape, VOLUME.shape) // 2
    volume = np.pad(VOLUME, np.c_[extra, extra]) / np.float32(scan.geometry.voxel_size[2])
    return np.linalg.norm(rp.project(volume, scan.geometry) - scan.projections[:]) / np.linalg.norm(
        scan.projections[:]
    )


@pytest.mark.parametrize(
    ("entries", "beam", "voxel"),
    [
        (
            {f"{DETECTOR}/x_pixel_size": (6.5, "µm"), "entry/sample/x_pixel_size": (0.65, "micrometer")},
            "parallel",
            0.65e-3,
        ),
        ({f"{DETECTOR}/x_pixel_size": (6.5e-6, "m"), f"{DETECTOR}/magnification": 10}, "parallel", 0.65e-3),
        (
            {
                f"{DETECTOR}/x_pixel_size": (4, "mm"),
                f"{DETECTOR}/distance": (0.9, "m"),
                "entry/instrument/source/distance": (-30, "cm"),
            },
            "cone",
            1,
        ),
        (
            {
                f"{DETECTOR}/x_pixel_size": (1, "um"),
                f"{DETECTOR}/distance": (0.145, "m"),
                "entry/instrument/source/distance": (-145, "m"),
            },
            "parallel",
            1e-3 / 1.001,
        ),
    ],
)
def test_scale_and_distances(tmp_path, views, entries, beam, voxel):
    geometry = rp.load_scan(nxtomo(tmp_path, views, entries), center=23.5).geometry
    assert (geometry.mode, geometry.voxel_size) == (beam, pytest.approx((voxel,) * 3))


def test_a_camera_behind_an_objective(tmp_path):
    entries = {
        "detector/pixel_size": (6.5, "um"),
        "detector/binning_x": 2,
        "detector/binning_y": 2,
        "objective/magnification": "10x",
    }
    path = add_to(
        write_exchange(tmp_path / "s.h5"), {f"measurement/instrument/{k}": v for k, v in entries.items()}
    )
    assert rp.load_scan(path).geometry.voxel_size == pytest.approx((1.3e-3,) * 3)


def test_a_length_without_a_unit_is_named(tmp_path, views):
    with pytest.warns(rp.InputWarning, match="x_pixel_size is 6.5 in no known unit"):
        rp.load_scan(nxtomo(tmp_path, views, {f"{DETECTOR}/x_pixel_size": 6.5}))


def half_turn(vector):
    return (180, {"transformation_type": "rotation", "vector": vector, "units": "degree"})


@pytest.mark.parametrize(
    ("entries", "axes"),
    [
        ({"x_flipped": True, "y_flipped": False}, 2),
        ({"y_flipped": True}, 1),
        ({"transformations/ry": half_turn([0, 1, 0])}, 2),
        ({"transformations/rx": half_turn([1, 0, 0]), "transformations/ry": half_turn([0, 1, 0])}, (1, 2)),
    ],
)
def test_flips(tmp_path, views, entries, axes):
    path = nxtomo(
        tmp_path, np.flip(views, axes), {f"{DETECTOR}/{name}": value for name, value in entries.items()}
    )
    assert misfit(rp.load_scan(path, **PLAIN)) < 0.02
    stored = np.flip(views, axes)[:, 9]
    np.testing.assert_allclose(rp.load_scan(path, rows=9, **PLAIN).projections[:, 0], stored, atol=1e-3)


@pytest.mark.parametrize(("motor", "axis"), [("x", 1), ("y", 0), ("z", 0), ("y", 1)])
@pytest.mark.parametrize("sign", [1, -1])
def test_translations_of_the_sample(tmp_path, views, motor, axis, sign):
    steps = np.arange(60) * 7 % 9 - 4
    moved = np.array([np.roll(view, sign * step, axis) for view, step in zip(views, steps, strict=True)])
    entries = {
        f"entry/sample/{motor}_translation": (np.r_[9e3, 9e3, 500 + 2 * steps], "um"),
        f"{DETECTOR}/x_pixel_size": (2, "um"),
    }
    assert misfit(rp.load_scan(nxtomo(tmp_path, moved, entries), **PLAIN)) < 0.03


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_shifts_of_the_detector_in_a_log(tmp_path, recwarn, views, sign):
    steps = np.arange(60) * 7 % 9 - 4
    write_images(
        tmp_path, "p{}.tif", [np.roll(view, sign * step, 1) for view, step in zip(views, steps, strict=True)]
    )
    rows = [f"{k + 1}\t{TURN[k]:.3f}\t{steps[k]}" for k in range(60)]
    (tmp_path / "p.pcp").write_text("\n".join(["datos|x 2", "ImgNr\tRotPos\tXDShift", *rows]))
    loaded = read_scan(tmp_path)
    assert misfit(loaded.scan) < 0.03
    assert any("XDShift" in warning for warning in loaded.warned) == (sign == 0)


def leaning(integrals, degrees):
    return ndimage.rotate(integrals, degrees, axes=(1, 2), reshape=False, mode="nearest")


@pytest.mark.parametrize("degrees", [3.0, -3.0])
def test_a_leaning_axis(tmp_path, views, degrees):
    path = nxtomo(tmp_path, leaning(views, degrees), {})
    rod = leaning(np.eye(49)[None, [24] * 25], degrees)[0]
    assert np.sign(rod[20].argmax() + rod[23].argmax() - rod[4].argmax() - rod[1].argmax()) == np.sign(
        degrees
    )
    assert misfit(rp.load_scan(path, **PLAIN)) > 0.06
    scan = rp.load_scan(path, tilt=degrees, **PLAIN)
    assert misfit(scan) < 0.02
    assert np.array_equal(
        rp.load_scan(path, tilt=degrees, rows="9:11", **PLAIN).projections[:], scan.projections[:, 9:11]
    )
    assert read_scan(path, tilt="auto", **PLAIN).facts["tilt"] == pytest.approx(degrees, abs=0.4)
    add_to(
        path,
        {f"{DETECTOR}/transformations/roll": (3, {"transformation_type": "rotation", "vector": [0, 0, 1]})},
    )
    with pytest.warns(rp.InputWarning, match="the data agree"):
        assert misfit(rp.load_scan(path, **PLAIN)) < 0.02


def test_a_tilt_that_the_data_deny_is_named(tmp_path):
    path, integrals = write_nikon(tmp_path, CentreOfRotationTop=0.1, CentreOfRotationBottom=0.3, ObjectTilt=2)
    with pytest.warns(rp.InputWarning) as caught:
        scan = rp.load_scan(path)
    assert ["ObjectTilt" in str(w.message) or "CentreOfRotation" in str(w.message) for w in caught] == [
        True
    ] * 2
    np.testing.assert_allclose(scan.projections[:], integrals, atol=0.003)


def test_other_exposure_times(tmp_path, views):
    times = np.r_[0.1, 0.05, [0.1] * 40, [0.2] * 20]
    frames = counts(np.concatenate([0 * views[:2], views]), FLAT * (np.r_[0, times[1:]] / 0.1)[:, None, None])
    path = add_to(
        write_nxtomo(tmp_path / "s.nx", frames, [2, 1] + [0] * 60, [0, 0, *TURN]),
        {f"{DETECTOR}/count_time": (times, "s")},
    )
    np.testing.assert_allclose(rp.load_scan(path, **PLAIN).projections[:], views, atol=1e-3)
    path = write_exchange(tmp_path / "s.h5", flats=np.full((2, 6, 64), DARK + FLAT / 4))
    add_to(
        path,
        {
            "measurement/instrument/detector/exposure_time": 0.2,
            "process/acquisition/flat_fields/flat_exposure_time": 0.05,
        },
    )
    np.testing.assert_allclose(rp.load_scan(path, **PLAIN).projections[:], INTEGRALS, atol=1e-3)


def test_values_that_cil_packed(tmp_path):
    labels = {
        "data_type": "AcquisitionData",
        "dim0": "angle",
        "dim1": "vertical",
        "dim2": "horizontal",
        "pixel_size_h": 1,
    }
    config = {"angles": DEGREES, "ray/direction": [0, 1, 0], "detector/direction_x": [1, 0, 0]}
    config |= {"detector/position": [0, 0, 0], "rotation_axis/position": [0, 0, 0]}
    path = add_to(
        tmp_path / "s.nxs", {f"entry1/tomo_entry/config/{name}": value for name, value in config.items()}
    )
    packed = np.round(INTEGRALS * 3e4 + 500).astype("u2")
    add_to(path, {"entry1/tomo_entry/data/data": (packed, labels | {"scale": 3e4, "offset": 500})})
    np.testing.assert_allclose(rp.load_scan(path).projections[:], INTEGRALS, atol=1e-4)


def test_a_helix_makes_the_volume_taller(tmp_path, views):
    rises = np.linspace(-4, 4, 60)
    moved = np.array([ndimage.shift(view, (rise, 0)) for view, rise in zip(views, rises, strict=True)])
    entries = {
        "entry/sample/y_translation": (np.r_[0, 0, 7 - rises], "mm"),
        f"{DETECTOR}/x_pixel_size": (1, "mm"),
    }
    scan = rp.load_scan(nxtomo(tmp_path, moved, entries), **PLAIN)
    assert scan.geometry.volume_shape[0] == 32
    assert misfit(scan) < 0.03


def test_data_exchange_with_shifts_and_a_near_source(tmp_path, views):
    steps = np.arange(60) * 7 % 5 - 2
    moved = np.array([np.roll(view, step, 1) for view, step in zip(views, steps, strict=True)])
    path = add_to(write_exchange(tmp_path / "s.h5", counts(moved), TURN), {"exchange/data_shift_x": steps})
    assert misfit(rp.load_scan(path, **PLAIN)) < 0.03
    with pytest.warns(rp.InputWarning, match="source/distance"):
        rp.load_scan(add_to(path, {"measurement/instrument/source/distance": (0.2, "m")}))


STAGE = "measurement/instrument/sample_motor_stack/setup"
CONE = {
    f"{DETECTOR}/x_pixel_size": (2, "mm"),
    f"{DETECTOR}/y_pixel_size": (2, "mm"),
    f"{DETECTOR}/distance": (100, "mm"),
    "entry/instrument/source/distance": (-100, "mm"),
}


def exchange(tmp_path, integrals, entries):
    flats, darks = counts(0 * integrals[:1]), counts(0 * integrals[:1], 0)
    return add_to(write_exchange(tmp_path / "s.h5", counts(integrals), TURN, flats, darks), entries)


@pytest.mark.parametrize(
    ("write", "name", "value"),
    [
        (exchange, "process/rot_center", [30.0]),
        (exchange, "exchange/rot_center", 300.0),
        (exchange, "process/rotation_axis_position", (1.5, "mm")),
        (exchange, f"{STAGE}/pitch", (20.0, "deg")),
        (exchange, f"{STAGE}/roll", (np.linspace(0, 3, 60), "deg")),
        (nxtomo, f"{DETECTOR}/beam_center_x", (30.0, "pixel")),
        (nxtomo, f"{DETECTOR}/beam_center_y", (-3.0, "mm")),
        (nxtomo, "entry/sample/pitch", (0.1, "rad")),
        (nxtomo, "entry/instrument/sample_roll/value", (5.0, "degrees")),
    ],
)
def test_an_alignment_that_is_not_applied_is_named(tmp_path, views, write, name, value):
    with pytest.warns(rp.InputWarning, match=name):
        scan = rp.load_scan(write(tmp_path, views, {name: value}), **PLAIN)
    assert misfit(scan) < 0.02


@pytest.mark.parametrize(
    ("write", "entries"),
    [
        (
            exchange,
            {"process/rot_center": 24.0, f"{STAGE}/pitch": (0.0, "deg"), f"{STAGE}/roll": (2.0, "mrad")},
        ),
        (exchange, {"process/rot_center": -1.0, "measurement/instrument/mirror/setup/pitch": (3.0, "deg")}),
        (nxtomo, {f"{DETECTOR}/beam_center_x": 0.0, f"{DETECTOR}/pixel_pitch": (6.5, "um")}),
        (
            nxtomo,
            CONE | {f"{DETECTOR}/beam_center_x": (48, "mm"), f"{DETECTOR}/beam_center_y": (12, "pixels")},
        ),
    ],
)
def test_an_alignment_that_agrees_or_is_not_set_draws_no_warning(tmp_path, views, write, entries):
    assert not read_scan(write(tmp_path, views, entries), **PLAIN).warned


def test_a_stored_axis_is_used_where_the_data_show_none(tmp_path, views):
    with pytest.warns(rp.InputWarning, match="column 20 by process/rot_center"):
        loaded = read_scan(exchange(tmp_path, 0 * views, {"process/rot_center": 20.0}), **PLAIN)
    assert loaded.facts["center"] == 20


def test_a_roll_motor_that_the_data_confirm(tmp_path, views):
    with pytest.warns(rp.InputWarning, match="roll.*the data agree"):
        loaded = read_scan(exchange(tmp_path, leaning(views, 3), {f"{STAGE}/roll": (3.0, "deg")}), **PLAIN)
    assert abs(loaded.facts["tilt"]) == 3 and misfit(loaded.scan) < 0.6 * misfit(
        rp.Scan(leaning(views, 3), UPRIGHT)
    )


@pytest.mark.parametrize("flipped", [False, True])
def test_the_beam_centre_of_a_cone(tmp_path, views, flipped):
    entries = CONE | {f"{DETECTOR}/beam_center_y": (0.017, "m"), f"{DETECTOR}/y_flipped": flipped}
    with pytest.warns(rp.InputWarning, match="beam_center_y"):
        source, middle, _, up = (
            rp.load_scan(nxtomo(tmp_path, views, entries), **PLAIN).geometry.vectors[0].reshape(4, 3)
        )
    assert 11.5 + (source - middle)[2] / up[2] == pytest.approx(15 if flipped else 8)


def test_a_clock_of_another_length_is_named_unless_it_is_a_log(tmp_path, views):
    with pytest.warns(rp.InputWarning, match="exchange/timestamps has 59 times for 60 projections"):
        rp.load_scan(exchange(tmp_path, views, {"exchange/timestamps": np.arange(59.0)}), **PLAIN)
    log = {f"entry/sample/temperature/{name}": np.arange(7.0) for name in ("time", "value")}
    assert not read_scan(nxtomo(tmp_path, views, log), **PLAIN).warned
