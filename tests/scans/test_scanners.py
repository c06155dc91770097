import h5py
import numpy as np
import pytest
from astropy.io import fits
from fabio.edfimage import EdfImage
from PIL import Image
from scanner_files import (
    COUNTS,
    DARK,
    DARKS,
    DEGREES,
    FLAT,
    FLATS,
    HEADERS,
    INTEGRALS,
    add_to,
    counts,
    sinogram,
    stack,
    write_exchange,
    write_images,
    write_ole,
)

import redpsm3d as rp
from redpsm3d.scans.readers.loading import read_scan

pytestmark = pytest.mark.filterwarnings("error")

TURN = np.arange(73) * 5.0
FAN = stack(sinogram(-np.deg2rad(TURN), center=33.0, fan=80))


def assert_parallel(path, **options):
    loaded = read_scan(path, **options)
    np.testing.assert_allclose(loaded.scan.projections[:], INTEGRALS, atol=0.003)
    np.testing.assert_allclose(loaded.scan.geometry.angles, np.deg2rad(DEGREES), atol=1e-6)
    return loaded


@pytest.mark.parametrize("name", HEADERS)
@pytest.mark.parametrize("given", ["folder", "header", "pattern"])
def test_laboratory_scanners(tmp_path, name, given):
    dark = DARK * ("XRE" in name)
    write_images(tmp_path, "rock_{:08}.tif", counts(FAN) - DARK + dark)
    write_images(tmp_path, "rock_arc.tif", COUNTS[:1])
    if dark:
        write_images(tmp_path, "io{:06}.tif", FLATS)
        write_images(tmp_path, "di{:06}.tif", DARKS[:1])
    (tmp_path / name).write_text(HEADERS[name], newline="\r\n")
    scan = rp.load_scan(tmp_path / {"folder": "", "header": name, "pattern": "rock_0*.tif"}[given])
    np.testing.assert_allclose(scan.projections[:], FAN, atol=0.003)
    expected = rp.Geometry.cone(
        -np.deg2rad(TURN), (6, 64), 0.2, source_to_axis=8, source_to_detector=16, center=33
    )
    raised = expected.vectors + np.array(
        [0, 0, 0.15, 0, 0, -0.15, 0, 0, 0, 0, 0, 0]
    )  # the level rays meet row 4
    np.testing.assert_allclose(scan.geometry.vectors, raised, atol=0.02)


def test_a_header_that_does_not_fit(tmp_path):
    write_images(tmp_path, "rock_{:05}.tif", FAN.astype("f4"))
    (tmp_path / "rock_.pca").write_text(HEADERS["rock_.pca"].replace("FOD=8\n", ""))
    with pytest.raises(rp.InputError, match=r"rock_\.pca has no FOD"):
        rp.load_scan(tmp_path)
    with pytest.warns(rp.InputWarning, match="that header is not used"):
        assert rp.load_scan(tmp_path, angles="0:360:inclusive").geometry.mode == "parallel"
    np.savetxt(tmp_path / "angles.txt", -TURN)
    (tmp_path / "rock_.pca").write_text(HEADERS["rock_.pca"].replace("Tilt=0.0", "Tilt=30"))
    with pytest.warns(rp.InputWarning, match="Tilt=30, which redpsm3d does not apply"):
        np.testing.assert_allclose(
            rp.load_scan(tmp_path, values="line-integrals").geometry.angles, np.deg2rad(-TURN)
        )


@pytest.mark.parametrize("rows", [6, 40])
def test_zeiss(tmp_path, rows):
    shifts = np.arange(73) * 7 % 5 - 2
    clean = stack(FAN[:, 0], rows)
    frames = [np.roll(frame, -shift, 1) for frame, shift in zip(counts(clean) - DARK, shifts, strict=True)]
    whole = {"ImageWidth": 64, "ImageHeight": rows, "DataType": 5, "NoOfImages": 73, "XrayGeometry": 1}
    real = {
        "Angles": TURN,
        "PixelSize": 100,
        "StoRADistance": [-8] * 73,
        "DtoRADistance": [8] * 73,
        "ExpTimes": [2] * 73,
    }
    streams = {f"ImageInfo/{k}": np.int32(v) for k, v in whole.items()} | {
        f"ImageInfo/{k}": np.float32(v) for k, v in real.items()
    }
    streams["ImageInfo/Date"] = b"".join(
        f"01/02/24 10:{k // 6:02}:{k % 6}0".encode().ljust(40, b"\0") for k in range(73)
    )
    streams |= {f"ImageData1/Image{k + 1}": frame for k, frame in enumerate(frames)} | {
        "Alignment/X-Shifts": np.float32(shifts)
    }
    streams |= {
        "ReferenceData/Image": np.full((rows, 64), FLAT / 2, "f4"),
        "ReferenceData/DataType": np.int32(10),
        "ReferenceData/ExpTime": np.float32(1),
    }
    path = write_ole(tmp_path / "s.txrm", streams)
    loaded = read_scan(tmp_path, rings="off")
    moved = [np.roll(view, shift, 1) for view, shift in zip(loaded.scan.projections[:], shifts, strict=True)]
    np.testing.assert_allclose(moved, clean, atol=0.003)
    assert [loaded.facts[key] for key in ("beam", "voxel_size", "time_range")] == [
        "cone",
        [0.1] * 3,
        [0, 720],
    ]
    assert loaded.facts["center"] == pytest.approx(33, abs=0.15)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(rp.InputError, match="truncated"):
        rp.load_scan(path)


@pytest.mark.filterwarnings("ignore::redpsm3d.InputWarning")
def test_a_measured_zeiss_file(shared_data):
    import olefile

    path = shared_data / "zeiss" / "txrm_test_chip_tomo.txrm"
    loaded = read_scan(path, values="line-integrals", rows="100:140")
    with olefile.OleFileIO(str(path)) as file:
        stored = np.frombuffer(file.openstream("ImageData1/Image3").read(), "<u2").reshape(256, 256)
    assert np.array_equal(loaded.scan.projections[2], stored[100:140])
    assert (loaded.facts["beam"], loaded.scan.times[1]) == ("parallel", 8)
    assert loaded.facts["voxel_size"][2] == pytest.approx(0.1558e-3, rel=1e-3)


@pytest.mark.parametrize("after", [0, 2])
def test_tomcat(tmp_path, after):
    write_images(
        tmp_path / "tif", "rock{:04}.tif", np.concatenate([DARKS[:1], FLATS, COUNTS, FLATS[:after]]), first=1
    )
    lines = [
        "User ID : e1",
        "----Scan Settings----",
        "Number of projections  : 24",
        "Number of darks : 1",
        "Number of flats : 2",
    ]
    lines += [
        "Rot Y min position  [deg] : -0.0",
        "Rot Y max position  [deg] : 172.5",
        "Actual pixel size [um] : 0.325",
        "Start logging",
    ]
    (tmp_path / "tif" / "rock.log").write_text("\n".join(lines))
    for path in (tmp_path, tmp_path / "tif"):
        facts = assert_parallel(path).facts
        assert (facts["flats"], facts["darks"], facts["voxel_size"][0]) == (2 + after, 1, 0.000325)


def test_als(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        frames = {f"_0000_{k:04}": frame for k, frame in enumerate(COUNTS)} | {"drk_0000_0023": DARKS[0]}
        for name, frame in (frames | {"bak_0000_0000": FLATS[0], "bak_0000_0023": FLATS[0]}).items():
            file[f"20130807_white_rock/20130807_white_rock{name}.tif"] = frame[None]
        file["20130807_white_rock"].attrs.update(nangles="24", arange="172.5", pxsize="0.0013")
    facts = assert_parallel(tmp_path / "s.h5").facts
    assert (facts["flats"], facts["darks"], facts["voxel_size"][0]) == (2, 1, 0.0013)


@pytest.mark.parametrize("kind", ["u2", "f4", "cube", "compressed"])
def test_fits(tmp_path, kind):
    for name, frames, exposure in (("p", COUNTS, 2), ("ob", FLATS - FLAT // 2, 1), ("dc", DARKS, 2)):
        for k, frame in enumerate([frames] if kind == "cube" else frames):
            frame = frame.astype("f4" if kind == "f4" else "u2")
            header = fits.Header({"EXPOSURE": exposure, "DATE-OBS": f"2024-03-01T10:{k:02}:00"})
            if kind == "cube" and name == "ob":
                frame = FLATS
            units = (
                [fits.PrimaryHDU(), fits.CompImageHDU(frame, header)]
                if kind == "compressed"
                else [fits.PrimaryHDU(frame, header)]
            )
            fits.HDUList(units).writeto(tmp_path / f"{name}_{k}.fits")
    assert assert_parallel(tmp_path, angles="0:180", drift="off").scan.times[1] == (
        1 if kind == "cube" else 60
    )
    (tmp_path / "p_0.fits").write_bytes((tmp_path / "p_0.fits").read_bytes()[:2900])
    with pytest.raises(rp.InputError, match=r"p_0\.fits"):
        rp.load_scan(tmp_path, angles="0:180")


def test_edf_as_the_esrf_writes_it(tmp_path):
    frames = {f"rock_{k:04}": frame for k, frame in enumerate([*COUNTS, *COUNTS[::-12]])}
    frames |= {"refHST0000": FLATS[0], "refHST0024": FLATS[0], "dark": DARKS[0], "darkend0000": 20 * DARKS[0]}
    for name, frame in frames.items():
        EdfImage(frame).write(str(tmp_path / f"{name}.edf"))
    (tmp_path / "rock_.info").write_text(
        "Energy= 19\nDistance= 50\nTOMO_N= 24\nScanRange= 180\nPixelSize= 0.7\n"
    )
    assert assert_parallel(tmp_path).facts["voxel_size"][0] == 0.0007


@pytest.mark.parametrize("layout", ["entry/data/data", "exchange", "flat", "nxtomo"])
def test_flats_in_a_file_of_their_own(tmp_path, layout):
    entries = {
        "exchange": {"exchange/data": COUNTS, "exchange/data_white": FLATS},
        "flat": {"image": FLATS[0]},
        "nxtomo": {"entry/d/data": np.concatenate([DARKS, FLATS]), "entry/d/image_key": [2, 2, 1, 1]},
    }.get(layout, {layout: FLATS})
    scan = add_to(tmp_path / "s.h5", {"entry/data/data": COUNTS})
    darks = add_to(tmp_path / "d.h5", {"a": DARKS, "b": FLATS})
    assert_parallel(
        scan, angles="0:180", flats=add_to(tmp_path / "f.h5", entries), darks=f"{darks}::a", drift="off"
    )


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.dcm", bytes(128) + b"DICM", "DICOM"),
        ("a.dat", b"MATLAB 5.0 MAT-file", "MATLAB"),
        ("a.mrc", bytes(300), "MRC"),
        ("a.zip", b"PK\3\4" + bytes(40), "ZIP"),
        ("a.xlsx", b"PK\3\4" + bytes(40), "Excel"),
        ("a.txm", bytes.fromhex("d0cf11e0a1b11ae1"), "TXM"),
        ("a.pkl", b"\x80\x04.", "pickle"),
        ("a.tif", None, "JPEG"),
        ("a.h5", b"version https://git-lfs", "Git LFS"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, kind):
    path = tmp_path / "in" / name
    path.parent.mkdir()
    path.write_bytes(content) if content else Image.new("L", (9, 9)).save(path, "JPEG")
    scan = write_exchange(tmp_path / "s.h5")
    for given, options in ((path, {}), (path.parent, {}), (scan, {"flats": path})):
        with pytest.raises(rp.InputError, match=kind) as refusal:
            rp.load_scan(given, angles="0:180", **options)
        assert "damaged" not in str(refusal.value)
    if kind == "Excel":
        with pytest.raises(rp.InputError, match="as CSV"):
            rp.load_scan(scan, angles=path)
