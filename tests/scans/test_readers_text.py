import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import redpsm3d as rp
from redpsm3d.geometry.angles import golden_angles, sequential_angles
from redpsm3d.scans.readers.angles import read_angle_file
from redpsm3d.scans.readers.raw_scan import Angles, Notes
from redpsm3d.scans.readers.readings import in_radians


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "angles.txt"

    def read(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_angle_file(path)

    return read


@given(
    thousandths=st.lists(st.integers(-360_000, 360_000), min_size=4, max_size=12, unique=True),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Scan 12, café", "# 3 turns"]),
    style=st.sampled_from([";.", ";,", "\t.", "\t,", " .", " ,", ",."]),
    index=st.booleans(),
    header=st.booleans(),
)
def test_tables_as_people_write_them(read, thousandths, encoding, newline, title, style, index, header):
    separator, point = style
    rows = [[str(k), f"{n / 1000:.3f}".replace(".", point)] for k, n in enumerate(thousandths)]
    lines = [separator.join(row[not index :]) for row in [["No", "Angle (°)"]] * header + rows]
    angles = read(newline.join([title, *lines]), encoding)
    assert angles.values.tolist() == [n / 1000 for n in thousandths]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0\n2,45\n3,90\n4,135", [0, 45, 90, 135]),
        ("0,0\n1,0\n2,0\n3,0", [0, 1, 2, 3]),
        ("0\n0,5\n1\n1,5\n2", [0, 0.5, 1, 1.5, 2]),
        ("0, 45, 90", [0, 45, 90]),
        ("[0.0, 45.0, 90.0]", [0, 45, 90]),
        ("p1.tif,0\np2.tif,90\np3.tif,45", [0, 90, 45]),
        ("time,theta\n0.5,0\n0.7,1\n0.9,2", [0, 1, 2]),
        ("0°\n−45°\n", [0, -45]),
    ],
)
def test_columns(read, text, expected):
    assert read(text).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("0\n1\nnan\n3\n4", "line 3"),
        ("(2.5)\n0\n2.5\n5", "line 1"),
        ("1 0.5\n2\n3 1.5\n4 2.0", "line 2"),
        ("0.1 5\n0.2 7\n0.3 9", "2 columns"),
    ],
)
def test_ambiguous_tables_are_refused(read, text, message):
    with pytest.raises(rp.InputError, match=message):
        read(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "radians",
    [
        sequential_angles(181),
        sequential_angles(400, 8 * np.pi),
        sequential_angles(7200, 80 * np.pi),
        np.deg2rad(np.arange(-60, 61, 2)),
        golden_angles(50),
        np.arange(200) * np.pi * (np.sqrt(5) - 1) / 2,
    ],
)
def test_the_unit_shows_in_the_values(radians):
    for values in (radians, np.rad2deg(radians)):
        found = in_radians(Angles(values.round(6), "angles"), None, Notes()).choices[0][0]
        np.testing.assert_allclose(found, radians, atol=1e-5)
