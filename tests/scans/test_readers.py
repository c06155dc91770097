import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from PIL import Image
from scanner_files import (
    COUNTS,
    DARKS,
    DEGREES,
    FLAT,
    FLATS,
    INTEGRALS,
    counts,
    write_exchange,
    write_folder,
    write_images,
    write_nikon,
    write_nxtomo,
)

import redpsm3d as rp
from redpsm3d.scans.readers.loading import read_scan

pytestmark = pytest.mark.filterwarnings("error")


def assert_clean(path, **options):
    loaded = read_scan(path, **options)
    np.testing.assert_allclose(loaded.scan.projections[:], INTEGRALS, atol=0.003)
    np.testing.assert_allclose(loaded.scan.geometry.angles, np.deg2rad(DEGREES), atol=1e-6)
    assert loaded.facts["center"] == pytest.approx(33, abs=0.3)
    return loaded


def refused(path, message, **options):
    with pytest.raises(rp.InputError, match=message):
        rp.load_scan(path, **options)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"units": None},
        {"theta": np.deg2rad(DEGREES), "units": None},
        {"theta": np.deg2rad(DEGREES), "units": np.bytes_("rad")},
        {"data": COUNTS.astype(">u2"), "theta": DEGREES.astype(">f4")},
        {"flats": FLATS[0], "darks": DARKS[0]},
        dict(hdf5plugin.Bitshuffle()),
    ],
)
def test_data_exchange(tmp_path, changes):
    assert_clean(write_exchange(tmp_path / "é scan.DAT", **changes))


def test_data_exchange_as_sinograms_with_sizes_and_times(tmp_path):
    path = write_exchange(tmp_path / "s.h5", COUNTS.transpose(1, 0, 2), flats=FLATS, darks=DARKS)
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
        file["measurement/instrument/objective/resolution"] = 2.0
        file["measurement/instrument/objective/resolution"].attrs["units"] = "microns"
        file["process/acquisition/image_date"] = [f"2020-01-01T10:00:{2 * k:02}+0100" for k in range(24)]
    scan = assert_clean(path).scan
    assert scan.geometry.voxel_size == (0.002,) * 3
    assert scan.times.tolist() == list(range(0, 48, 2))


def test_nxtomo_with_interleaved_flats_and_frames_to_skip(tmp_path):
    def flat(views_before):
        return counts(0 * INTEGRALS[:1], FLAT * (1 - views_before / 100))

    data = counts(INTEGRALS, FLAT * (1 - (np.arange(24) + 0.5) / 100)[:, None, None])
    frames = np.concatenate([DARKS, flat(0), data[:10], flat(10), DARKS[:1], data[10:], flat(24), data[:1]])
    keys = np.array([2, 2, 1] + [0] * 10 + [1, 3] + [0] * 14 + [1, 0])
    degrees = np.zeros(31)
    degrees[keys == 0] = [*DEGREES, 0]
    path = write_nxtomo(tmp_path / "s.nxs", frames, keys, degrees)
    with h5py.File(path, "a") as file:
        file["entry/instrument/detector/image_key_control"] = [*keys[:-1], -1]
        file["entry/instrument/detector/time_stamp"] = 1e9 + np.arange(31)
        file["entry/lost"] = h5py.ExternalLink("nowhere.h5", "/data")
        file["entry/loop"] = h5py.SoftLink("/entry")
    loaded = assert_clean(path, drift="off")
    assert (loaded.facts["format"], loaded.facts["flats"], loaded.facts["darks"]) == ("NXtomo", 3, 2)
    assert loaded.scan.times[9:11].tolist() == [9, 12]


def test_nexus_with_two_entries(tmp_path):
    frames, keys = np.concatenate([DARKS, FLATS, COUNTS]), [2, 2, 1, 1] + [0] * 24
    write_nxtomo(tmp_path / "s.nxs", frames[::-1], keys, DEGREES, "entry0")
    write_nxtomo(tmp_path / "s.nxs", frames, keys, DEGREES, "entry1")
    refused(tmp_path / "s.nxs", "several stacks.*::entry0")
    assert_clean(f"{tmp_path}/s.nxs::entry1")


def test_broken_hdf5(tmp_path):
    path = tmp_path / "s.h5"
    refused(write_exchange(path, theta=None), "24 projections but no angles.*--angles")
    assert_clean(path, angles="0:180")
    refused(write_exchange(path, theta=DEGREES[1:]), "23 angles but .*s.h5 has 24")
    refused(write_exchange(path, flats=FLATS[:, 1:]), "flats have 5 x 64.*6 x 64")
    path.write_bytes(write_exchange(path).read_bytes()[:9000])
    refused(path, "s.h5 is truncated")
    for shape, message in (((10**9, 10**5, 10**5), "limits are"), ((900, 900, 900), "only 0 of")):
        with h5py.File(path, "w") as file:
            file.create_dataset("exchange/data", shape, "u2", chunks=(1, 8, 8))
        refused(path, message)
    with h5py.File(path, "w") as file:
        file["entry/detector/data"] = h5py.ExternalLink("frames.h5", "/data")
    refused(path, "frames.h5")
    layout = h5py.VirtualLayout(COUNTS.shape, "u2")
    layout[:] = h5py.VirtualSource("part.h5", "data", COUNTS.shape)
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    refused(path, "part.h5, which is missing")


def test_cil_in_three_dimensions(tmp_path):
    """CIL turns the sample anticlockwise, so our source turns the other way."""
    with h5py.File(tmp_path / "s.nxs", "w") as file:
        entry = file.create_group("entry1/tomo_entry")
        entry["data/data"] = INTEGRALS.transpose(1, 0, 2)
        entry["data/data"].attrs.update(
            data_type="AcquisitionData", dim0="vertical", dim1="angle", dim2="horizontal", pixel_size_h=0.5
        )
        entry["config/angles"] = DEGREES
        entry["config/source/position"] = [0, -100, 0]
        entry["config/detector/position"] = [1, 100, 0]
        entry["config/detector/direction_x"] = [1, 0, 0]
        entry["config/rotation_axis/position"] = [0, 0, 0]
    loaded = read_scan(tmp_path / "s.nxs")
    np.testing.assert_allclose(loaded.scan.projections[:], INTEGRALS, atol=1e-6)
    expected = rp.Geometry.cone(
        -np.deg2rad(DEGREES), (6, 64), 0.5, source_to_axis=100, source_to_detector=200, center=29.5
    )
    np.testing.assert_allclose(loaded.scan.geometry.vectors, expected.vectors, atol=1e-9)
    assert loaded.facts["center"] == 29.5


@pytest.mark.parametrize(
    "names",
    [
        {},
        {"data": "p{}.TIF", "flat": "WHITE{}.TIFF", "dark": "DC{}.TIF"},
        {"data": "données/a b {}.tiff", "flat": "ob/a_{}.tif", "dark": "dc/a_{}.tif"},
        {"data": "white_oak_{}.tif", "flat": "white_oak_flat_{}.tif", "dark": "white_oak_dark_{}.tif"},
        {"data": "s2_{}.tif", "flat": "s2_FlatField{}.tif", "dark": "s2_DarkField{}.tif"},
        {"byteorder": ">"},
        {"compression": "zlib"},
    ],
)
def test_image_folders(tmp_path, names):
    folder = write_folder(tmp_path / "my [scan] é", **names)
    (folder / "Thumbs.db").write_bytes(b"\xd0\xcf")
    (folder / "._proj_0001.tif").write_bytes(b"\0\5")
    (folder / "._angles.txt").write_bytes(b"\0\5")
    write_images(folder, "preview_{}.tif", COUNTS[:3])
    write_images(folder, "slice_{}.tif", np.zeros((40, 5, 5), np.float32))
    Image.new("RGB", (9, 9)).save(folder / "photo.png")
    facts = assert_clean(folder).facts
    assert (facts["flats"], facts["darks"]) == (2, 2)


@pytest.mark.parametrize("kind", ["plain", "zlib", "imagej", "lzw"])
def test_image_stacks(tmp_path, kind):
    for name, frames in (("scan", COUNTS), ("flats", FLATS), ("darks", DARKS)):
        if kind == "lzw":
            first, *rest = map(Image.fromarray, frames)
            first.save(tmp_path / f"{name}.tif", save_all=True, append_images=rest, compression="tiff_lzw")
        else:
            storage = {"zlib": {"compression": "zlib"}, "imagej": {"imagej": True, "truncate": True}}
            tifffile.imwrite(tmp_path / f"{name}.tif", frames, **storage.get(kind, {}))
    assert_clean(tmp_path, angles="0:172.5:inclusive")
    assert_clean(tmp_path / "scan.tif", angles=np.deg2rad(DEGREES))
    whole = (tmp_path / "scan.tif").read_bytes()
    (tmp_path / "scan.tif").write_bytes(whole[: len(whole) * 9 // 10])
    refused(tmp_path / "scan.tif", "scan.tif is truncated", angles="0:180")


def test_flats_before_and_after(tmp_path):
    write_images(
        tmp_path, "p_{}.tif", counts(INTEGRALS, FLAT * (1 - (np.arange(24) + 0.5) / 48)[:, None, None])
    )
    write_images(tmp_path, "flat_before_{}.tif", FLATS)
    write_images(tmp_path, "flat_after_{}.tif", counts(0 * INTEGRALS[:1], FLAT / 2))
    write_images(tmp_path, "dark.tif", DARKS[:1])
    assert_clean(tmp_path, angles="0:180", drift="off")


def test_two_series_need_a_choice(tmp_path):
    write_folder(tmp_path, data="scan1_{}.tif")
    write_images(tmp_path, "scan2_{}.tif", COUNTS[::-1])
    refused(tmp_path, "2 series.*scan1_0.tif.*scan2_0.tif")
    assert_clean(tmp_path / "scan1_0.tif")
    assert_clean(tmp_path / "scan1_*.tif")
    loaded = read_scan(tmp_path, angles=np.deg2rad([*DEGREES, *DEGREES[::-1]]))
    assert loaded.facts["views"] == 48


def test_broken_folders(tmp_path):
    refused(tmp_path, "holds no scan")
    refused(tmp_path / "absent", "no file or folder")
    image = write_folder(tmp_path) / "proj_0007.tif"
    image.write_bytes(image.read_bytes()[:-100])
    refused(tmp_path, "proj_0007.tif is truncated")
    tifffile.imwrite(image, COUNTS[0, 1:])
    refused(tmp_path, "proj_0007.tif has 5 x 64.*6 x 64")
    image.unlink()
    with pytest.warns(rp.InputWarning, match="first at 7"):
        scan = rp.load_scan(tmp_path)
    assert scan.times.tolist() == [*range(7), *range(8, 24)]
    np.testing.assert_allclose(scan.geometry.angles, np.deg2rad(np.delete(DEGREES, 7)))


def test_flats_and_geometry_from_options(tmp_path):
    write_folder(tmp_path, flat="a/i{}.tif")
    np.save(tmp_path / "d.npy", DARKS[0])
    (tmp_path / "set.toml").write_text('flats = "a"\npixel-size = 0,5 # mm\ncenter = 30\nangles = "0:180"\n')
    scan = assert_clean(tmp_path, geometry=tmp_path / "set.toml", darks=tmp_path / "d.npy", center=33).scan
    assert scan.geometry.voxel_size == (0.5,) * 3


@pytest.mark.parametrize("sense", [-1, 1])
@pytest.mark.parametrize("angle_file", [".ang", "_ctdata.txt", None])
def test_nikon(tmp_path, sense, angle_file):
    path, integrals = write_nikon(tmp_path, sense=sense)
    if angle_file != ".ang":
        path.with_suffix(".ang").unlink()
    if angle_file == "_ctdata.txt":
        rows = "".join(f"{k + 1}\t{5 * k:08.4f}\t {3 + k / 2}\n" for k in range(73))
        title = "Projections\tFrames\tExposure(ms)\n72\t1\t354.00\nProjection\tAngle(deg)\tTime(s)\n"
        (tmp_path / angle_file).write_text(title + rows)
    path.write_text(path.read_text().replace("0.2", "0,2"), encoding="utf-16", newline="\r\n")
    loaded = read_scan(tmp_path)
    np.testing.assert_allclose(loaded.scan.projections[:], integrals, atol=0.003)
    np.testing.assert_allclose(loaded.scan.geometry.angles, sense * np.deg2rad(5 * np.arange(72)), atol=1e-9)
    assert loaded.facts["center"] == pytest.approx(33, abs=0.1)
    assert loaded.facts["voxel_size"] == [0.1] * 3
    assert loaded.scan.times[2] == (4 if angle_file == "_ctdata.txt" else 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"DetectorPixelsX": 10**9}, "limits are"),
        ({"Projections": 10**12}, "limits are"),
        ({"Projections": 20}, "20 projections.*are 8"),
        ({"SrcToObject": None}, "no SrcToObject"),
        ({"SrcToObject": "far"}, "SrcToObject must be a plain number"),
        ({"WhiteLevel": "20,000"}, "could be 20.000 or 20000"),
    ],
)
def test_broken_nikon_headers(tmp_path, changes, message):
    refused(write_nikon(tmp_path, 8, **changes)[0], message)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, lambda a: a.astype(">f4")])
def test_npz(tmp_path, save, layout):
    save(
        tmp_path / "s.npz", truth=[0], projections=layout(INTEGRALS), angles=DEGREES, times=np.arange(24) // 2
    )
    assert assert_clean(tmp_path / "s.npz").scan.times[5] == 2


def test_npy_real_and_complex(tmp_path):
    np.save(tmp_path / "s.npy", INTEGRALS)
    assert_clean(tmp_path / "s.npy", angles="0:180")
    np.save(tmp_path / "s.npy", np.exp(-INTEGRALS))
    assert_clean(tmp_path / "s.npy", angles="0:180")
    np.save(tmp_path / "s.npy", INTEGRALS[:, 0] * (1 + 2j))
    values = rp.load_scan(tmp_path / "s.npy", angles="0:180").projections[:]
    assert values.dtype == np.complex64
    np.testing.assert_allclose(values, INTEGRALS[:, :1] * (1 + 2j), rtol=1e-6)


def test_broken_arrays(tmp_path):
    path = tmp_path / "s.npy"
    np.save(path, np.array([{}], dtype=object))
    refused(path, "pickles are not read")
    np.save(path, INTEGRALS)
    path.write_bytes(path.read_bytes()[:-8])
    refused(path, "truncated")
    np.save(path, np.where(np.arange(24)[:, None, None] == 9, np.nan, INTEGRALS))
    with pytest.raises(rp.InputError, match=r"NaN.*view 9"):
        rp.load_scan(path, angles="0:180").projections[:]
    np.savez(tmp_path / "s.npz", other=[1])
    refused(tmp_path / "s.npz", "no array 'projections'")


def test_saved_scans_keep_their_geometry_and_take_options(tmp_path):
    geometry = rp.Geometry.parallel(np.deg2rad(DEGREES), (6, 64), center=30, volume_shape=(6, 50, 50))
    rp.Scan(INTEGRALS, geometry, np.arange(24) // 3).save(tmp_path / "s.zarr")
    scan = rp.load_scan(tmp_path / "s.zarr")
    assert scan.geometry == geometry
    assert np.array_equal(scan.projections[:], INTEGRALS.astype(np.float32))
    assert_clean(tmp_path / "s.zarr", center="auto")
    turned = rp.load_scan(tmp_path / "s.zarr", angles="0:360", center=33, views="1::2")
    expected = rp.Geometry.parallel(np.deg2rad(2 * DEGREES[1::2]), (6, 64), center=33)
    np.testing.assert_allclose(turned.geometry.vectors, expected.vectors, atol=1e-9)
    header = tmp_path / "s.zarr" / "zarr.json"
    header.write_text(header.read_text().replace('"scan"', '"result"'))
    refused(tmp_path / "s.zarr", "is a result, not a scan")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centre": 3}, "no option 'centre'. Did you mean center"),
        ({"center": 64}, "outside the 64 columns"),
        ({"center": "nan"}, "plain number"),
        ({"bin": 0}, "whole number"),
        ({"bin": 65}, "more than the 64"),
        ({"rows": "4:9"}, "has 6 rows"),
        ({"views": "5:5"}, "empty"),
        ({"views": "::-1"}, "START:STOP"),
        ({"rings": "maybe"}, "auto, on, off"),
        ({"angles": "0:180:2"}, "not a range"),
        ({"times": [1, 2]}, "2 times but there are 24"),
        ({"source_to_axis": 100}, "cone beam needs"),
    ],
)
def test_bad_options(tmp_path, options, message):
    refused(write_exchange(tmp_path / "s.h5"), message, **options)
