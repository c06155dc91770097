import numpy as np
import pytest
import tifffile
from scanner_files import (
    DARK,
    DISCS,
    FLAT,
    add_to,
    counts,
    sinogram,
    stack,
    write_exchange,
    write_images,
    write_nxtomo,
)

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.scans.readers.loading import read_scan

pytestmark = pytest.mark.filterwarnings("error")

HALF = np.arange(30) * 6.0
PLAIN = {"rings": "off", "drift": "off"}


def integrals(degrees, growth=0.0):
    return stack(sinogram(np.deg2rad(degrees), center=33.0, discs=[*DISCS, (-5, 12, 1 + growth, 0.05)]), 2)


def flats(beam=FLAT):
    return counts(np.zeros((2, 2, 64)), beam)


def assert_holds(scan, parts, degrees):
    np.testing.assert_allclose(scan.projections[:], np.concatenate(parts), atol=0.003)
    np.testing.assert_allclose(np.exp(1j * scan.geometry.angles), np.exp(1j * np.deg2rad(degrees)), atol=1e-5)


@pytest.fixture
def run(tmp_path):
    """Eleven files, each under a beam of its own."""
    parts = [integrals(HALF, k / 4) for k in range(11)]
    for k, part in enumerate(parts):
        write_exchange(tmp_path / f"run_{k}.h5", counts(part, FLAT - 1000 * k), HALF, flats(FLAT - 1000 * k))
    return parts


def test_files_by_a_pattern_or_a_list(tmp_path, run):
    (tmp_path / "run_notes.txt").write_text("nothing")
    for given in (tmp_path / "run_*", sorted(map(str, tmp_path.glob("*.h5")))):
        assert_holds(rp.load_scan(given, **PLAIN), run, np.tile(HALF, 11))
    assert_holds(
        rp.load_scan([tmp_path / "run_3.h5", tmp_path / "run_1.h5"]), [run[3], run[1]], np.tile(HALF, 2)
    )
    given = rp.load_scan(tmp_path / "run_*.h5", angles="0:180", times=np.arange(11) * 5, **PLAIN)
    assert_holds(given, run, np.tile(HALF, 11))
    assert given.times[[29, 30]].tolist() == [0, 5]
    part = rp.load_scan(tmp_path / "run_*.h5", views="25:70:2", rows="1:2", **PLAIN)
    np.testing.assert_allclose(part.projections[:], np.concatenate(run)[25:70:2, 1:], atol=0.003)


def test_a_series_gives_the_movie_of_one_file(tmp_path):
    degrees = np.arange(120) * 6.0
    data = counts(integrals(degrees, np.linspace(0, 3, 120)))
    write_exchange(tmp_path / "whole.h5", data, degrees)
    for k in range(4):
        write_exchange(tmp_path / f"part_{k}.h5", data[30 * k :][:30], degrees[30 * k :][:30])
    options = {
        "rank": 2,
        "motion": "off",
        "strength": 1,
        "detector_sharpness": 0,
        "iterations": 2,
        "progress": False,
    }
    one, series = (
        rp.reconstruct(rp.load_scan(tmp_path / n), **options).frame(70) for n in ("whole.h5", "part_*.h5")
    )
    assert np.array_equal(one, series)


def test_the_command_line_takes_what_a_shell_expands(tmp_path, run, capsys):
    assert main(["inspect", *sorted(map(str, tmp_path.glob("run_*"))), "--bin", "2"]) == 0
    assert "330 of 1 x 32" in capsys.readouterr().out
    before = (tmp_path / "run_2.h5").read_bytes()
    assert main(["reconstruct", *(str(tmp_path / f"run_{k}.h5") for k in range(3))]) == 2
    assert (tmp_path / "run_2.h5").read_bytes() == before


def test_odd_parts_are_named(tmp_path, run):
    with pytest.raises(rp.InputError, match=r"11 scans.*run_\*\.h5"):
        rp.load_scan(tmp_path)
    with pytest.raises(rp.InputError, match=r"run_1\.h5 is in the series twice"):
        rp.load_scan([tmp_path / "run_1.h5"] * 2)
    write_exchange(tmp_path / "run_flats.h5", flats(), HALF[:2])
    with pytest.warns(rp.InputWarning, match=r"run_flats\.h5, which are left out"):
        assert len(rp.load_scan(tmp_path / "run_*.h5").times) == 330
    write_exchange(tmp_path / "run_5.h5", counts(run[5])[..., 1:], HALF)
    with pytest.raises(rp.InputError, match=r"run_5\.h5 has frames of \(2, 63\)"):
        rp.load_scan(tmp_path / "run_?.h5")


def test_entries_borrow_flats_and_keep_their_starts(tmp_path):
    parts = [integrals(HALF, k) for k in range(3)]
    for k, part in enumerate(parts):
        own = [] if k == 1 else [np.full((1, 2, 64), DARK, "u2"), flats(FLAT / (1 + k))]
        keys = [2, 1, 1] * bool(own) + [0] * 30
        path = write_nxtomo(
            tmp_path / "run.nx",
            np.concatenate([*own, counts(part, FLAT / (1 + k // 2 * 2))]),
            keys,
            HALF,
            f"entry{k + 9}",
        )
        moments = [
            f"2024-03-0{day}T{clock}+01:00"
            for day, clock in (
                (1 + (k > 0), f"{(23 + k) % 24:02}:59:00"),
                (1 + (k > 0), f"{(23 + k) % 24:02}:59:30"),
            )
        ]
        add_to(path, dict(zip((f"entry{k + 9}/start_time", f"entry{k + 9}/end_time"), moments, strict=True)))
    scan = rp.load_scan(f"{path}::entry*", **PLAIN)
    assert_holds(scan, parts, np.tile(HALF, 3))
    assert scan.times[[0, 1, 30, 89]].tolist() == pytest.approx([0, 1, 3600, 7229])


@pytest.mark.parametrize(("starts", "expected"), [((1e9, 1e9 + 100), 100), ((0, 0), 30)])
def test_stamps_of_one_clock_or_of_each_part(tmp_path, recwarn, starts, expected):
    for k, start in enumerate(starts):
        path = write_exchange(tmp_path / f"{k}.h5", counts(integrals(HALF)), HALF)
        add_to(path, {"exchange/time_stamp": start + np.arange(30.0)})
    loaded = read_scan(tmp_path / "*.h5")
    assert loaded.scan.times[30] == expected
    assert any("starts again" in warning for warning in loaded.warned) == (expected == 30)


@pytest.mark.parametrize("pattern", ["step_*", "step_*/proj_*.tif", "step_*/*.tif"])
@pytest.mark.parametrize("onward", [False, True])
def test_folders_with_the_angles_of_one_tomogram(tmp_path, pattern, onward):
    degrees = [HALF + 180 * k * onward for k in range(4)]
    for k, own in enumerate(degrees):
        write_images(tmp_path / f"step_{k + 8}", "proj_{}.tif", counts(integrals(own), FLAT / (k + 1)) - DARK)
        write_images(tmp_path / f"step_{k + 8}", "flat_{}.tif", flats(FLAT / (k + 1)) - DARK)
    np.savetxt(tmp_path / "list.txt", HALF)
    for angles in ("0:180", tmp_path / "list.txt"):
        scan = rp.load_scan(tmp_path / pattern, angles=angles, **PLAIN)
        assert_holds(scan, [integrals(own) for own in degrees], np.concatenate(degrees))


@pytest.mark.parametrize("tomograms", [1, 3])
def test_stacks_are_tomograms_or_pieces_of_one(tmp_path, tomograms):
    degrees = np.arange(90) * 2.0 * tomograms % 180
    for k in range(3):
        tifffile.imwrite(
            tmp_path / f"s{k}.tif", integrals(degrees[30 * k :][:30]).astype("f4"), photometric="minisblack"
        )
    assert_holds(rp.load_scan(tmp_path / "s*.tif", angles="0:180"), [integrals(degrees)], degrees)


@pytest.mark.parametrize("onward", [False, True])
def test_four_dimensions_and_the_angles_of_one_rotation(tmp_path, onward):
    degrees = np.concatenate([HALF + 180 * k * onward for k in range(4)])
    data = integrals(degrees)
    np.save(tmp_path / "s.npy", data.reshape(4, 30, 2, 64))
    assert_holds(rp.load_scan(tmp_path / "s.npy", angles="0:180"), [data], degrees)
    for shape in ((120, 2, 64), (4, 30, 2, 64)):
        write_exchange(tmp_path / "s.h5", counts(data).reshape(shape), HALF, flats(), 0 * flats() + DARK)
        assert_holds(rp.load_scan(tmp_path / "s.h5", **PLAIN), [data], degrees)


def test_what_is_left_out_draws_a_warning(tmp_path):
    for name, count in {"reference": 90, "step_1": 30, "step_2": 30}.items():
        write_images(tmp_path / name, "p_{}.tif", integrals(np.arange(count) * 180 / count).astype("f4"))
    with pytest.warns(rp.InputWarning, match=r"left out.*step_\*/p_\*\.tif"):
        rp.load_scan(tmp_path, angles="0:180")
    path = add_to(write_exchange(tmp_path / "s.h5"), {"exchange1/data": counts(integrals(HALF))})
    with pytest.warns(rp.InputWarning, match="exchange1, which is left out"):
        rp.load_scan(path)


def test_brackets_in_a_folder_are_no_pattern(tmp_path):
    for name, growth in (("run[1]", 0), ("run1", 3)):
        write_images(tmp_path / name, "p_{}.tif", integrals(HALF, growth).astype("f4"))
    assert_holds(rp.load_scan(tmp_path / "run[1]" / "p_*.tif", angles="0:180"), [integrals(HALF)], HALF)
