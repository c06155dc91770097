"""Less common ways of saving logs, series and geometry."""

import zipfile
from datetime import datetime, timedelta

import h5py
import numpy as np
import pytest
from scanner_files import FLAT, add_to, counts, sinogram, stack, write_exchange, write_images, write_nxtomo

import redpsm3d as rp
from redpsm3d.scans.readers.angles import given_times, read_angle_file
from redpsm3d.scans.readers.detect import read_raw_scan
from redpsm3d.scans.readers.gathering import gather
from redpsm3d.scans.readers.members import members_of
from redpsm3d.scans.readers.options import Options
from redpsm3d.scans.readers.paths import in_order
from redpsm3d.scans.readers.raw_scan import Notes

pytestmark = pytest.mark.filterwarnings("error")

HALF = np.arange(30) * 6.0
QUICK = {"rings": "off", "drift": "off", "zingers": "off", "pad": 0, "center": 33}
SECONDS = [0, 7, 63, 70]
MOMENTS = [datetime(2023, 12, 31, 23, 59) + timedelta(seconds=second) for second in SECONDS]


def frames(degrees=HALF):
    return counts(stack(sinogram(np.deg2rad(degrees), center=33.0), 2))


def flats(beam=FLAT):
    return counts(np.zeros((2, 2, 64)), beam)


def log(folder, lines):
    (folder / "log.txt").write_text("\n".join(lines), encoding="utf-8")
    return folder / "log.txt"


def raw(path):
    return read_raw_scan(str(path), Options(), Notes())


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("angle,time", "{a},{m:%d/%b/%Y:%H:%M:%S}"),
        ("angle,time", "{a},{m:%d.%m.%Y %H.%M.%S}"),
        ("angle,time", "{a},{m:%Y-%m-%d %H-%M-%S}"),
        ("angle,time", "{a},{m:%Y_%m_%d_%H_%M_%S}"),
        ("angle,time", "{a},{m:%Y%m%d-%H:%M:%S}"),
        ("angle,time", "{a},{m:%y-%m-%d %H:%M:%S}"),
        ("angle,time", "{a},{m:%H%M%S}"),
        ("angle,time", "{a},{m.hour}:{m.minute}:{m.second}"),
        ("time,angle", "{m:%H:%M:%S},{a}"),
        ("angle,start time,end time", "{a},{m},{m}"),
        ("angle,exposure,time", "{a},00:00:0{k},{m:%H:%M:%S}"),
        ("angle,time remaining,time", "{a},0:10:0{k},{m:%H:%M:%S}"),
        ("angle,hour,minute,second", "{a},{m:%H,%M,%S}"),
        ("angle/deg,time/s", "{a},{s}"),
        ("angle,T (s)", "{a},{s}"),
        ("angle,T,t", "{a},30{k},{s}"),
        ("angle,T [°C],beam lifetime,secondary current,clock", "{a},30{k},1{k},2{k},{m:%H:%M:%S}"),
        ("angle,Temp (deg C),time", "{a},2{s},{s}"),
        ("", '{{"angle": {a}, "time": "{m}"}}'),
    ],
)
def test_columns_of_a_log(tmp_path, header, row):
    rows = [row.format(k=k, a=100 + 5 * k, s=SECONDS[k], m=MOMENTS[k]) for k in range(4)]
    angles = read_angle_file(log(tmp_path, [header, *rows]))
    assert (angles.values.tolist(), angles.times.values.tolist()) == ([100, 105, 110, 115], SECONDS)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["31. Dez 2023 23:59:59", "1. Januar 2024 00:00:01"], [0, 2]),
        (["23:59:59", "1 day, 0:00:01", "2 days, 0:00:01"], [0, 2, 86_402]),
        (["2023-11-05 01:59:59 -0400", "2023-11-05 01:00:01 -0500"], [0, 2]),
        (
            ["time_sec,time_nsec", "1700000000,500000000", "1700000000,750000000", "1700000001,0"],
            [0, 0.25, 0.5],
        ),
        (["no,time", "1,100000", "2,100100", "3,100200"], [100_000, 100_100, 100_200]),
        (["no\tload\theat\ttime", "1\t\t20\t0.5", "2\t3.5\t\t1", "3\t\t21\t4"], [0.5, 1, 4]),
    ],
)
def test_times(tmp_path, lines, expected):
    assert given_times(log(tmp_path, lines)).tolist() == pytest.approx(expected)


def test_times_in_python():
    assert given_times(MOMENTS).tolist() == given_times([str(m) for m in MOMENTS]).tolist() == SECONDS


def test_doubtful_times_are_named(tmp_path):
    with pytest.raises(rp.InputError, match="no columns that could be the times"):
        given_times(log(tmp_path, ["angle,T (K)", "0,300", "5,310", "10,330"]))
    with pytest.warns(rp.InputWarning, match="line 2.*no time that can be read"):
        read_angle_file(log(tmp_path, ["angle;time", "0;12h00", "5;12h01", "10;12h02"]))
    with pytest.warns(rp.InputWarning, match="go back after view 19"):
        times = log(tmp_path, [str(k % 20) for k in range(30)])
        rp.load_scan(write_exchange(tmp_path / "s.h5", frames(), HALF), times=times, **QUICK)


def test_thousandths_of_an_angle_and_mistyped_ranges(tmp_path):
    path = write_exchange(tmp_path / "s.h5", frames(), np.deg2rad(HALF) * 1e3, units="mrad")
    for angles in (raw(path).angles, read_angle_file(log(tmp_path, ["angle (mrad)", "0", "3036.8729"]))):
        assert (angles.unit, angles.values[-1]) == ("radians", pytest.approx(np.deg2rad(174)))
    with pytest.raises(rp.InputError, match="Write degrees as 0:180"):
        rp.load_scan(path, angles="0-180")


@pytest.mark.parametrize(
    ("name", "factor"), [("exchange/time_ms", 1e3), ("exchange/acquisition_time", 1), ("timestamps", 1)]
)
def test_names_of_clocks_in_hdf5(tmp_path, name, factor):
    path = add_to(write_exchange(tmp_path / "s.h5", frames(), HALF), {name: HALF * factor})
    np.testing.assert_allclose(raw(path).times.values, HALF)


def test_the_length_of_a_frame_is_no_clock(tmp_path):
    path = write_exchange(tmp_path / "s.h5", frames(), HALF)
    assert raw(add_to(path, {"exchange/frame_time": [0.1] * 29 + [0.1001]})).times is None


def test_decimal_numbers_in_names():
    for names in (["0.25kN.h5", "0.5kN.h5", "1kN.h5", "1.5kN.h5"], ["1.2", "1.9", "1.10", "2.1"]):
        assert in_order(sorted(names)) == names


def test_what_a_pattern_or_a_list_also_holds(tmp_path):
    paths = [write_exchange(tmp_path / f"white_oak_{k}.h5") for k in range(3)]
    write_images(tmp_path, "white_oak_{}.tif", frames()[:3])
    assert members_of(tmp_path / "white*", Notes()) == list(map(str, paths))
    write_exchange(tmp_path / "white_oak_flat.h5")
    with pytest.warns(rp.InputWarning, match=r"white_oak_flat\.h5, which are left out"):
        assert members_of(tmp_path / "white*.h5", Notes()) == list(map(str, paths))
    with pytest.warns(rp.InputWarning, match="order of the list"):
        members_of([paths[1], paths[2], paths[0]], Notes())


def test_groups_below_an_entry_keep_their_own(tmp_path):
    path = add_to(tmp_path / "s.h5", {"test/notes": "none"})
    for k in (1, 2, 10):
        own = {"data": frames(HALF + k), "theta": HALF + k, "flat": flats(), "time": 100 * k + np.arange(30)}
        add_to(path, {f"test/t{k}/{name}": value for name, value in own.items()})
    found = gather(f"{path}::test/*", Options(), Notes())
    assert [(part.angles.values[0], len(part.flats)) for part in found.parts] == [(1, 1), (2, 1), (10, 1)]
    assert found.times.values[::30].tolist() == [0, 100, 900]
    with pytest.warns(rp.InputWarning, match=r"left out.*::test/t\*/data"):
        raw(path)


@pytest.mark.parametrize("length", [2, 30])
def test_files_that_are_pieces_of_one_rotation(tmp_path, length):
    degrees = np.arange(90) * 2.0 if length == 30 else np.arange(12) * 2.0
    for k, own in enumerate(degrees.reshape(-1, length)):
        write_exchange(tmp_path / f"{k}.h5", frames(own), own, units=None)
    scan = rp.load_scan(tmp_path / "*.h5", angles="0:180" if length == 30 else None, **QUICK)
    np.testing.assert_allclose(scan.geometry.angles, np.deg2rad(degrees))


def test_a_file_for_each_frame(tmp_path):
    for k in range(4):
        write_exchange(tmp_path / f"{k}.h5", frames()[k : k + 1], None)
    found = gather(tmp_path / "*.h5", Options(angles="0:180"), Notes())
    np.testing.assert_allclose(found.readings.choices[0][0], np.arange(4) * np.pi / 4)


def test_four_axes_with_flats_and_a_time_for_each_tomogram(tmp_path):
    data, beams, times = np.stack([frames()] * 3), np.stack([flats()] * 3), [0, 50, 70]
    np.savez(tmp_path / "s.npz", data=data, flats=beams, theta=HALF, times=times)
    add_to(tmp_path / "s.hdf", {"data": data, "flats": beams, "theta": HALF, "times": times})
    add_to(write_exchange(tmp_path / "s.h5", data, HALF, beams, 0 * flats()), {"exchange/times": times})
    for name in ("s.npz", "s.hdf", "s.h5"):
        found = raw(tmp_path / name)
        assert [group.position for group in found.flats] == [0, 30, 60]
        assert found.times.values.tolist() == np.repeat(times, 30).tolist()


def test_arrays_with_a_channel_or_more_than_is_read(tmp_path):
    np.save(tmp_path / "s.npy", frames()[..., None])
    assert raw(tmp_path / "s.npy").frames.shape == (30, 2, 64)
    np.savez(tmp_path / "s.npz", projections=frames(), angles=HALF, pixel_size=0.1, author=1)
    with pytest.warns(rp.InputWarning, match="sets pixel_size, which"):
        raw(tmp_path / "s.npz")


def test_geometry_in_words(tmp_path):
    path = write_nxtomo(tmp_path / "s.nx", frames(), [0] * 30, HALF)
    words = {"x_flipped": "False", "y_flipped": "True", "pixel_size": "6.5 um"}
    found = raw(add_to(path, {f"entry/instrument/detector/{name}": word for name, word in words.items()}))
    assert (found.flipped, found.pixel_size) == ((True, False), pytest.approx((0.0065, 0.0065)))
    with pytest.warns(rp.InputWarning, match="sample/tilt_angle"):
        raw(add_to(path, {"entry/sample/tilt_angle": (20.0, "deg")}))


def test_other_formats_are_named(tmp_path):
    (tmp_path / "run" / "images").mkdir(parents=True)
    (tmp_path / "run" / "images" / "1.dcm").write_bytes(bytes(9))
    (tmp_path / "page.h5").write_text("<!DOCTYPE html>")
    with zipfile.ZipFile(tmp_path / "report.docx", "w") as archive:
        archive.writestr("text.xml", "")
    for name, message in (("run", "DICOM"), ("page.h5", "web page"), ("report.docx", "ZIP archive")):
        with pytest.raises(rp.InputError, match=message):
            raw(tmp_path / name)
    with pytest.raises(rp.InputError, match="DICOM"):
        rp.load_scan(write_exchange(tmp_path / "s.h5"), flats=tmp_path / "run" / "images")
    with h5py.File(tmp_path / "s.mat", "w", userblock_size=512) as file:
        file["views"] = frames()
    with (tmp_path / "s.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.warns(rp.InputWarning, match="axes in reverse"):
        raw(tmp_path / "s.mat")
