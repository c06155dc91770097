from datetime import datetime, timedelta

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scanner_files import COUNTS, DEGREES, FLATS, add_to, write_exchange

import redpsm3d as rp
from redpsm3d.scans.readers.angles import given_times, read_angle_file
from redpsm3d.scans.readers.raw_scan import Notes

pytestmark = pytest.mark.filterwarnings("error")

SPELLINGS = [
    "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S+01:00",
    "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M:%S",
    "%a %b %d %H:%M:%S %Y", "%d %b %Y %Hh:%Mm:%Ss", "%d-%b-%Y %H:%M:%S", "%Y%m%dT%H%M%S", "%Y%m%d_%H%M%S",
    "%Y-%m-%d_%H-%M-%S", "%Y:%m:%d %H:%M:%S", "%H:%M:%S", "%I:%M:%S %p", "%b %d %H:%M:%S", "%Y%m%d%H%M%S",
    "%Y-%m-%d %H:%M:%S +0100", "%H:%M:%S %d.%m.%Y",
]  # fmt: skip
SECONDS = np.arange(24) * 7 + 600 * (np.arange(24) > 11)


def stamps(spelling, start=datetime(2024, 3, 1, 23, 59)):
    return [(start + timedelta(seconds=int(second))).strftime(spelling) for second in SECONDS]


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("log") / "log.txt"

    def write(text):
        path.write_text(text if isinstance(text, str) else "\n".join(text))
        return path

    return write


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_clock_times_in_any_column_and_in_hdf5(tmp_path, log, spelling):
    assert given_times(log(stamps(spelling))).tolist() == SECONDS.tolist()
    for separator in (",", ";", "\t", "  "):
        for place in range(3):
            rows = [["No", "Angle"], *([str(k), f"{angle:.2f}"] for k, angle in enumerate(DEGREES))]
            for row, stamp in zip(rows, ["Time", *stamps(spelling)], strict=True):
                row.insert(place, stamp)
            angles = read_angle_file(log([separator.join(row) for row in rows]))
            assert (angles.values.tolist(), angles.times.values.tolist()) == (
                DEGREES.tolist(),
                SECONDS.tolist(),
            )
    path = add_to(write_exchange(tmp_path / "s.h5"), {"exchange/timestamp": np.array(stamps(spelling), "S")})
    assert rp.load_scan(path).times.tolist() == SECONDS.tolist()


@given(st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)), st.sampled_from(SPELLINGS[:13]))
def test_any_day(log, start, spelling):
    assert given_times(log(stamps(spelling, start.replace(microsecond=0)))).tolist() == SECONDS.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            "Date;Time;Angle\n01.03.2024;23:59:59,5;0,5\n02.03.2024;00:00:01,0;1,5\n02.03.2024;00:00:02,5;2,5",
            [0, 1.5, 3],
        ),
        ("2024-10-27T02:59:59+02:00\n2024-10-27T02:00:01+01:00", [0, 2]),
        ("59:58.5\n59:59.5\n00:01.0", [0, 1, 2.5]),
        ("10:00:00\n10:00:01\n10:00:01\n10:00:02\n10:00:02\n10:00:03", [0, 0.5, 1, 1.5, 2, 2.5]),
        ("frame,exposure time,elapsed (s),angle\n1,0.1,0.5,0\n2,0.2,0.75,5\n3,0.1,2,10", [0.5, 0.75, 2]),
        ("1 0.5\n2 0.75\n3 2", [0.5, 0.75, 2]),
        ("t=0.5 s angle=0\nt=0.75 s angle=5\nt=2 s angle=10", [0.5, 0.75, 2]),
    ],
)
def test_times(log, text, expected):
    assert given_times(log(text)).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index,angle\n0,0.0\n1,2.5\n2,5.0", "no columns that could be the times"),
        ("angle\n0.0\n2.5\n5.0", "no columns that could be the times"),
        ("index,load\n0,1.5\n1,2.5\n2,5.0", "no columns that could be the times"),
        ("angle,time\n0.0,noon\n2.5,later\n5.0,then", "line 2"),
        ("angle,time\n0.0,10:00:00\n2.5,\n5.0,10:00:02\n7.5,10:00:03", "line 3"),
        ("01/02/2024 10:00:00\n05/02/2024 10:00:00", "day or the month"),
    ],
)
def test_a_column_is_not_the_time_for_being_numeric(log, text, message):
    with pytest.raises(rp.InputError, match=message):
        given_times(log(text))


@pytest.mark.parametrize(
    "text",
    [
        "no,,angle,note\n1,,0,\n2,,2.5,beam dump\n3,,5,",
        "no;angle;temperature\n1;0;\n2;2,5;20,5\n3;5;21",
        "\tangle\tload\n\t0\t1.5\n\t2.5\t\n\t5\t1.7",
        "load,angle\nNaN,0\n1.5,2.5\n1.7,5",
        "angle set,angle\n0.1,0\n2.6,2.5\n5.1,5",
        "No  Rotation angle  Exposure time\n1  0  0.1\n2  2.5  0.2\n3  5  0.1",
        "no,angle\n-,deg\n1,0\n2,2.5\nno,angle\n3,5\nEnd of scan",
        "deg,rad\n0,0\n2.5,0.04363\n5,0.08727",
        "0 # start\n2.5\n5",
        "TIME STAMP  IMAGE TYPE\n\nSun Feb 10 00:22:04 2019  Projection:  0  angle: 0.0  Monitor 3 before:  45\n"
        "Sun Feb 10 00:22:37 2019  Projection:  1  angle: 2.5  Monitor 3 before:  47\n"
        "Sun Feb 10 00:22:50 2019  Dark Field:  1  Monitor 3 before:  48\n"
        "Sun Feb 10 00:23:10 2019  Projection:  2  angle: 5.0  Monitor 3 before:  49",
    ],
)
def test_logs_with_gaps_labels_and_remarks(log, text):
    assert read_angle_file(log(text), Notes()).values.tolist() == [0, 2.5, 5]


def test_a_missing_angle_is_named_by_its_line(log):
    with pytest.raises(rp.InputError, match=r"line 3.*no angle"):
        read_angle_file(log("no,angle,load\n1,0,1.5\n2,,1.6\n3,5,1.7\n4,7.5,1.9"))
    with pytest.raises(rp.InputError, match=r"line 2.*no angle"):
        read_angle_file(log("no,angle,load\n1,about 0,1.5\n2,2.5,1.6\n3,5,1.7\n4,7.5,1.9"))


@pytest.mark.parametrize("angles", ["stored", "planned", "range"])
@pytest.mark.parametrize("stamped", [False, True])
def test_dropped_frames_leave_a_gap(tmp_path, angles, stamped):
    kept = np.delete(np.arange(24), [5, 6])
    path = write_exchange(tmp_path / "s.h5", COUNTS[kept], DEGREES if angles == "planned" else DEGREES[kept])
    places = ["/exchange/data_dark"] * 2 + ["/exchange/data_white"] * 2 + ["/exchange/data"] * 22
    entries = {"NDArrayUniqueId": [1, 2, 1, 2, *kept + 1], "HDF5FrameLocation": np.array(places, "S")}
    if stamped:
        entries |= {
            "NDArrayEpicsTSSec": [0] * 4 + [*10**9 + kept // 4],
            "NDArrayEpicsTSnSec": [0] * 4 + [*kept % 4 * 25e7],
        }
    add_to(path, {f"defaults/{name}": value for name, value in entries.items()})
    scan = rp.load_scan(path, angles="0:180" if angles == "range" else None)
    assert scan.times.tolist() == (kept / (4 if stamped else 1)).tolist()
    np.testing.assert_allclose(scan.geometry.angles, np.deg2rad(DEGREES[kept]))


def test_stamps_in_tiff_tags_and_options_in_hdf5(tmp_path):
    for k, frame in enumerate(COUNTS):
        tags = [(65000, "d", 1, 1e9 + SECONDS[k]), (65001, "I", 1, k)]
        tifffile.imwrite(tmp_path / f"p_{k}.tif", frame, extratags=tags)
    tifffile.imwrite(tmp_path / "flat.tif", FLATS[0])
    (tmp_path / "meta").mkdir()
    meta = add_to(tmp_path / "meta" / "m.hdf", {"a/theta": DEGREES, "a/clock": (SECONDS * 2000, "ms")})
    assert rp.load_scan(tmp_path / "p_*.tif", angles=meta).times.tolist() == SECONDS.tolist()
    assert (
        rp.load_scan(tmp_path / "p_*.tif", angles=meta, times=f"{meta}::a/clock").times.tolist()
        == (2 * SECONDS).tolist()
    )
