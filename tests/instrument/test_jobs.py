"""A job takes out what it finds, stores it, and says so."""

from unittest.mock import patch

import numpy as np
import pytest
from flawed import ANGLES, GRAINS, as_file, as_scan, error, lines
from small import run

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.job import stages

JITTER = np.random.default_rng(3).normal(0, 0.8, len(ANGLES))
OFF = dict.fromkeys(("shifts", "speed", "blur", "flicker"), "off")
STATIC = {"rank": 1, "iterations": 6}


def flawed_file(folder):
    integrals = lines(JITTER, ANGLES * 1.003, rows=4)
    integrals[200:220] = 30
    return as_file(folder, integrals, blur=0.8)


def flawed_scan(folder):
    with pytest.warns(rp.InputWarning, match="20 of 600 views have no beam"):
        return rp.load_scan(flawed_file(folder), pixel_size=1.0)


@pytest.mark.parametrize("method", [STATIC, {"rank": None, "basis": "local"}], ids=["low-rank", "local"])
def test_the_corrections_halve_the_error(tmp_path, method):
    scan = flawed_scan(tmp_path)
    assert error(run(scan, **method)) < 0.5 * error(run(scan, **method, **OFF))


@pytest.mark.slow
def test_a_gpu_gives_the_same_frames(tmp_path, cuda):
    scan = flawed_scan(tmp_path)
    frames = [run(scan, rank=1, iterations=2, device=each).frame(0) for each in ("cpu", "cuda")]
    np.testing.assert_allclose(*frames, atol=2e-4)


def test_a_resumed_job_is_not_calibrated_again(tmp_path):
    scan = flawed_scan(tmp_path)
    with patch.object(stages, "solve", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        run(scan, tmp_path / "r", **STATIC)
    with patch.object(stages, "calibrate", side_effect=AssertionError("calibrated again")):
        resumed = run(scan, tmp_path / "r", **STATIC)
    np.testing.assert_allclose(resumed.frame(0), run(scan, **STATIC).frame(0), atol=1e-6)


def test_inspect_the_log_and_the_report_give_each_finding(tmp_path, capsys):
    path, result = str(flawed_file(tmp_path)), str(tmp_path / "r")
    quick = ["--rank", "1", "--iterations", "1", "--denoiser", "tv", "--motion", "off", "--strength", "1"]
    texts = []
    for command in (["inspect", path], ["reconstruct", path, result, *quick]):
        assert not main(command)
        texts.append(" ".join("".join(capsys.readouterr()).split()))
    assert not main(["report", result, str(tmp_path / "r.html")])
    texts.append((tmp_path / "r.html").read_text(encoding="utf-8"))
    for text in texts:
        assert all(words in text for words in ("jitter by 0.", "% faster", "blur of 0.", "left out"))
    assert "The shift of each view" in texts[-1] and "The weight of each view" in texts[-1]


def test_a_blur_that_the_noise_does_not_show_can_be_given():
    from scipy import ndimage

    scan = as_scan(ndimage.gaussian_filter1d(lines(), 1.2))
    assert error(run(scan, blur=1.2, **STATIC)) < 0.8 * error(run(scan, **STATIC))


def test_metal_in_line_integrals_is_left_out_with_a_warning():
    scan = as_scan(lines(discs=[*GRAINS, (-45, 0, 4, 1.5)]))
    with pytest.warns(rp.InputWarning, match="rays are left out"):
        screened = run(scan, **STATIC)
    kept = run(rp.Scan(scan.projections, scan.geometry, weights=1), **STATIC, **OFF)
    assert error(screened) < 0.3 * error(kept)


TABLES = {
    "one column": "".join(f"{shift}\n" for shift in JITTER),
    "rows and columns": "".join(f"0 {shift}\n" for shift in JITTER),
    "named, in another order": "\ufeffdx,dy\r\n" + "".join(f"{shift},0\r\n" for shift in JITTER),
    "numbered": "# measured\n" + "".join(f"{view}\t{shift}\n" for view, shift in enumerate(JITTER)),
}


@pytest.mark.parametrize("table", TABLES)
def test_shifts_are_read_from_a_file(tmp_path, table):
    (tmp_path / "shifts.txt").write_text(TABLES[table], encoding="utf-8", newline="")
    result = run(as_scan(lines(JITTER)), shifts=tmp_path / "shifts.txt", **STATIC)
    np.testing.assert_allclose(result._calibration.shifts, np.outer(JITTER, (0, 1)), atol=1e-6)
    assert error(result) < 0.08


def test_other_shifts_make_another_job(tmp_path):
    scan = as_scan(lines(JITTER))
    run(scan, tmp_path / "r", shifts=JITTER, **STATIC)
    assert run(scan, tmp_path / "r", shifts=JITTER.tolist(), **STATIC).finished
    with pytest.raises(rp.InputError, match="shifts"):
        run(scan, tmp_path / "r", shifts=-JITTER, **STATIC)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shifts": JITTER[1:]}, "600 views"),
        ({"shifts": 100 * JITTER}, "in pixels"),
        ({"shifts": np.nan * JITTER}, "shifts"),
        ({"shifts": "absent.txt"}, "no file"),
        ({"blur": 50}, "0 to 5 pixels"),
        ({"speed": 0.002}, "auto, on, off"),
    ],
)
def test_bad_corrections_are_refused_before_anything_is_written(tmp_path, options, cause):
    with pytest.raises(rp.InputError, match=cause):
        run(as_scan(lines()), tmp_path / "r", **options)
    assert not (tmp_path / "r").exists()


@pytest.mark.slow
def test_slabs_on_worker_processes_get_the_same_corrections(tmp_path):
    rises, layers = np.random.default_rng(4).normal(0, 0.5, (len(ANGLES), 1)), np.arange(36)
    integrals = lines(JITTER) * (1 + 0.3 * np.sin(0.8 * (layers - rises)))[..., None]
    integrals[200:220] = 30
    with pytest.warns(rp.InputWarning, match="no beam"):
        scan = rp.load_scan(as_file(tmp_path, integrals, blur=0.8), pixel_size=1.0)
    local = {"rank": None, "basis": "local", "iterations": 2}
    apart, together = run(scan, tmp_path / "r", scheduler="processes", workers=2, **local), run(scan, **local)
    assert apart._calibration.shifts.std(axis=0) == pytest.approx((0.5, 0.8), rel=0.15)
    np.testing.assert_allclose(apart.frame(300), together.frame(300), atol=1e-5)
