"""Files that could be read wrongly in silence."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scanner_files import (
    COUNTS,
    DARK,
    DEGREES,
    DISCS,
    FLATS,
    INTEGRALS,
    add_to,
    counts,
    sinogram,
    stack,
    write_exchange,
    write_images,
    write_nikon,
    write_nxtomo,
    write_ole,
    zeiss_streams,
)

import redpsm3d as rp
from redpsm3d.scans.readers.loading import read_scan

pytestmark = pytest.mark.filterwarnings("error")

TURN = np.arange(72) * 5.0
FAN = counts(stack(sinogram(-np.deg2rad(TURN), center=33.0, fan=80))) - DARK


def series(folder, names):
    for k, name in enumerate(names):
        degrees = DEGREES + 180 * k
        write_exchange(folder / name, counts(stack(sinogram(np.deg2rad(degrees), center=33.0))), degrees)


@pytest.mark.parametrize("numbers", [(1, 2, 3, 5, 6), (10, 20, 30, 50, 60, 70)])
def test_a_missing_part_is_named(tmp_path, numbers):
    series(tmp_path, [f"run_{number}.h5" for number in numbers])
    with pytest.warns(rp.InputWarning, match="number 40? is missing"):
        rp.load_scan(tmp_path / "run_*.h5")


def test_uneven_loads_are_no_gaps(tmp_path):
    series(tmp_path, [f"load_{load}N.h5" for load in (0, 10, 20, 50, 100)])
    assert len(rp.load_scan(tmp_path / "*.h5").times) == 120


@pytest.mark.parametrize("name", ["run_2 (copy).h5", "run_2 (1).h5", "Copy of run_2.h5", "run_2_old.h5"])
def test_a_stray_copy_is_left_out(tmp_path, name):
    series(tmp_path, [f"run_{number}.h5" for number in (1, 2, 3)])
    expected = rp.load_scan(tmp_path / "*.h5")
    shutil.copy(tmp_path / "run_2.h5", tmp_path / name)
    with pytest.warns(rp.InputWarning, match=r"is a copy of .*run_2.h5"):
        assert rp.load_scan(tmp_path / "*.h5").geometry == expected.geometry
    write_exchange(tmp_path / name, COUNTS + 1, DEGREES)
    with pytest.warns(rp.InputWarning, match="named like a version"):
        assert len(rp.load_scan(tmp_path / "*.h5").times) == 96


@pytest.mark.parametrize("later", ["rock@000{}.tif", "rock_{}.tif"])
def test_one_recording_in_several_stacks(tmp_path, later):
    for k, frames in enumerate(np.split(INTEGRALS.astype("f4"), [5, 10, 15, 20])):
        tifffile.imwrite(tmp_path / (later.format(k) if k else "rock.tif"), frames, photometric="minisblack")
    for given in (tmp_path, tmp_path / "rock*.tif", sorted(tmp_path.iterdir())):
        np.testing.assert_allclose(rp.load_scan(given, angles="0:180").projections[:], INTEGRALS, atol=1e-6)
    with pytest.warns(rp.InputWarning) as said:
        rp.load_scan(tmp_path / "rock.tif", angles="0:37.5")
        (tmp_path / later.format(3)).unlink()
        rp.load_scan(tmp_path, angles="0:180")
    assert all(
        any(text in str(one.message) for one in said) for text in ("seems to go on", "number 3 is missing")
    )


@pytest.mark.parametrize("given", ["", "my scan.xtekhelixct", "*.tif"])
def test_a_helix_is_not_read_as_a_parallel_beam(tmp_path, given):
    header = write_nikon(tmp_path)[0]
    header.with_suffix(".xtekhelixct").write_text(header.read_text().replace("XTekCT", "XTekHelixCT"))
    header.unlink()
    with pytest.raises(rp.InputError, match="helical"):
        rp.load_scan(tmp_path / given)


def test_scans_at_several_heights_are_no_series_in_time(tmp_path):
    for k in range(2):
        write_images(tmp_path / "skyscan", f"rock_~0{k}_{{:04}}.tif", COUNTS)
        streams = zeiss_streams(FAN, TURN) | {"ImageInfo/YPosition": np.full(72, 500 * k, "f4")}
        write_ole(tmp_path / f"rock_{k}.txrm", streams)
    with pytest.raises(rp.InputError, match="stacked in height") as refusal:
        rp.load_scan(tmp_path / "skyscan", angles="0:180")
    assert "~*" not in str(refusal.value)
    with pytest.warns(rp.InputWarning, match=r"height differs by 0\.5 mm"):
        rp.load_scan(tmp_path / "*.txrm")


@pytest.mark.parametrize(("stated", "column"), [(12.0, 43.5), (-12.0, 19.5), (50.0, 50.0)])
def test_nxtomo_counts_its_axis_from_the_middle(tmp_path, stated, column):
    entry = {"entry/instrument/detector/x_rotation_axis_pixel_position": stated}
    degrees, discs = np.arange(72.0) * 5, [(0, 0, 90, 0.003), *DISCS[1:]]
    frames = counts(stack(sinogram(np.deg2rad(degrees), center=column, discs=discs)))
    for name, views in (("few", 5), ("turn", 72)):
        keys, angles = [1, 1] + [0] * views, np.r_[0, 0, degrees[:views]]
        add_to(write_nxtomo(tmp_path / name, np.r_[FLATS, frames[:views]], keys, angles), entry)
    with warnings.catch_warnings(action="ignore"):
        few, turn = read_scan(tmp_path / "few"), read_scan(tmp_path / "turn")
    assert few.facts["center"] == column == pytest.approx(turn.facts["center"], abs=0.2)
    assert not any("puts the axis" in note for note in turn.warned)


@pytest.mark.parametrize("center", [6.3, 12.0, 120.6, None])
@pytest.mark.parametrize("radius", [110, 300])
def test_an_axis_near_the_edge_of_a_much_wider_sample(tmp_path, center, radius):
    """Without grains there is nothing to find."""
    random, degrees = np.random.default_rng(0), np.arange(120) * 3.0
    grains = [
        (x, y, r, 0.004) for x, y, r in random.uniform((-70, -70, 1.5), (70, 70, 5), (40 * bool(center), 3))
    ]
    lines = stack(sinogram(np.deg2rad(degrees), 128, center or 4, [(0, 0, radius, 1 / radius), *grains]), 4)
    path = write_exchange(tmp_path / "s.h5", random.poisson(counts(lines)), degrees)
    with warnings.catch_warnings(action="ignore"):
        loaded = read_scan(path, rings="off")
    is_shown = not any("do not show the rotation axis" in note for note in loaded.warned)
    assert is_shown == bool(center) and loaded.facts["center"] == pytest.approx(center or 63.5, abs=0.3)


@pytest.mark.parametrize("turns", [1, 3])
@pytest.mark.parametrize("distance", [28, 45])
def test_two_opposite_tie_rods_do_not_contradict_the_angles(tmp_path, turns, distance):
    degrees = np.arange(120 * turns) * 3.0
    rods = [(side * distance, 0, 3, 0.4) for side in (-1, 1)]
    lines = stack(sinogram(np.deg2rad(degrees), center=32.0, discs=[*DISCS, *rods]))
    loaded = read_scan(write_exchange(tmp_path / "s.h5", counts(lines), degrees), bad_rays="off")
    assert loaded.facts["center"] == pytest.approx(32, abs=0.2)


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_zeiss_cone_without_its_distance(tmp_path, value):
    streams = zeiss_streams(FAN, TURN)
    expected = rp.load_scan(write_ole(tmp_path / "a.txrm", streams)).geometry
    path = write_ole(tmp_path / "b.txrm", streams | {"ImageInfo/StoRADistance": np.full(72, value, "f4")})
    with pytest.raises(rp.InputError, match="--source-to-axis"):
        rp.load_scan(path)
    assert rp.load_scan(path, source_to_axis=8, source_to_detector=16).geometry == expected


def test_a_zeiss_file_with_a_wrong_height_or_a_lost_image(tmp_path):
    streams = zeiss_streams(FAN, TURN)
    with pytest.raises(rp.InputError, match="5 x 64 pixels"):
        rp.load_scan(write_ole(tmp_path / "a.txrm", streams | {"ImageInfo/ImageHeight": np.int32(5)}))
    del streams["ImageData1/Image10"]
    with pytest.warns(rp.InputWarning, match="lost 1 of its images, first number 10"):
        scan = rp.load_scan(write_ole(tmp_path / "b.txrm", streams))
    np.testing.assert_allclose(np.rad2deg(np.abs(scan.geometry.angles)), np.delete(TURN, 9), atol=1e-4)
    assert scan.times[9] == 10


@pytest.mark.parametrize(("key", "value"), [("PCOUNT", -5760), ("NAXIS", 10**9)])
def test_fits_sizes_that_would_hang_its_library(tmp_path, key, value):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(COUNTS)]).writeto(path := tmp_path / "s.fits")
    content = path.read_bytes()
    at = content.rindex(f"{key:8}=".encode()) + 10
    path.write_bytes(content[:at] + b"%20d" % value + content[at + 20 :])
    with pytest.raises(rp.InputError, match=f"{key} is {value}"):
        rp.load_scan(path, angles="0:180")


def test_a_flat_with_a_nan_beside_whole_counts(tmp_path):
    flats = FLATS.astype("f4")
    flats[:, 0, 0] = np.nan
    with warnings.catch_warnings(action="ignore", category=rp.InputWarning):
        scan = rp.load_scan(write_exchange(tmp_path / "s.h5", flats=flats))
    np.testing.assert_allclose(scan.projections[:], INTEGRALS, atol=0.003)


def test_a_count_must_be_whole(tmp_path):
    write_images(tmp_path, "rock_{:04}.tif", COUNTS)
    (tmp_path / "rock_.info").write_text("TOMO_N= 0.5\nScanRange= 180\n")
    with pytest.raises(rp.InputError, match=r"TOMO_N is 0\.5"):
        rp.load_scan(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_spoilt_files_load_or_are_refused():
    command = [sys.executable, str(Path(__file__).with_name("fuzzing.py")), "0", "220"]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    assert not done.returncode and int(done.stdout.split()[0]) > 20, done.stdout + done.stderr
