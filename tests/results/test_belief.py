"""The uncertainty, the backprojected residual and the verdict."""

from functools import cache

import numpy as np
import pytest
import tifffile
from flawed import ANGLES, COLUMNS, GRAINS, PHASE, as_file, as_scan, lines, moved
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from small import ball, run
from written_movies import result_of

import redpsm3d as rp
from redpsm3d.cli import main

Y, X = np.indices((COLUMNS, COLUMNS)) - (COLUMNS - 1) / 2
INSIDE, FIRST_FILLS = np.hypot(X, Y) < 24, [(*GRAINS[1][:3], -0.02 * (np.pi * 5 > ANGLES))]


def drawn(discs):
    y, x = (np.indices((4 * COLUMNS,) * 2) - (4 * COLUMNS - 1) / 2) / 4
    fine = sum(density * (np.hypot(x - a, y - b) < radius) for a, b, radius, density in discs)
    return fine.reshape(COLUMNS, 4, COLUMNS, 4).mean(axis=(1, 3))


@cache
def solved():
    scan = as_scan(lines(discs=[GRAINS[0], *FIRST_FILLS, *GRAINS[2:]]))
    return scan, rp.reconstruct(scan, basis="local", progress=False)


def written(discs, weights=None):
    """A scan of the grains, and a result that shows these ``discs``."""
    result = result_of(np.float32([drawn(discs)[None]] * 10), 60, noise=0.017)
    return rp.Scan(as_scan(lines()).projections, result.geometry, result.times, weights), result


def test_it_covers_the_errors_and_ranks_them():
    scan, result = solved()
    errors = np.abs(result.frame(450)[0] - drawn([GRAINS[0], *GRAINS[2:]]))[INSIDE]
    expected = result.uncertainty(450, scan=scan)[0][INSIDE]
    best, *_, worst = (np.sqrt(np.mean(part**2)) for part in np.array_split(errors[np.argsort(expected)], 5))
    assert 0.85 < np.mean(errors < 2 * expected) < 0.999 and worst > 3 * best


def test_a_planted_grain_stands_out_from_real_ones():
    planted = (-6.0, 15.0, 2.5, 0.025)
    scan, result = written([*GRAINS, planted])
    expected = result.uncertainty(5, scan=scan)[0]
    false, *real = (expected[np.hypot(X - x, Y - y) < 2.5].mean() for x, y, *_ in [planted, *GRAINS[1:]])
    assert false > 2 * max(real)


@pytest.mark.parametrize(
    ("noise", "pause", "time", "doubted"),
    [(0.02, 0, 8, True), (0.02, 0, 6, False), (0.2, 0, 6, True), (0.2, 0, 2, False), (0.2, 50, 8, False)],
)
def test_a_pore_is_in_doubt_around_its_filling_for_longer_in_noise_but_not_in_another_step(
    noise, pause, time, doubted
):
    fills, stays = np.hypot(X - 10, Y) < 6, np.hypot(X + 10, Y) < 6
    volumes = np.float32([[0.02 * (INSIDE & ~stays & ~(fills & (k < 9)))] for k in range(18)])
    expected = result_of(volumes, 60, noise=noise, pause=(9, pause)).uncertainty(time)[0]
    ratio = expected[31, 41] / expected[31, 22]
    assert ratio > 3 if doubted else ratio == pytest.approx(1)


def test_it_covers_a_texture_of_about_a_percent_that_the_frames_have_lost():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=X.shape), 0.7)
    result = result_of(np.float32([[0.02 * (np.hypot(X, Y) < 30)]] * 10), 60, noise=0.002)
    errors = 0.02 * 0.012 * np.abs(texture / texture.std())
    assert np.mean((errors < 2 * result.uncertainty(5)[0])[INSIDE]) > 0.85


def test_it_is_large_where_the_views_do_not_reach():
    weights = np.where(np.abs(np.arange(COLUMNS) - 31.5) < 3, 0, 1)
    scan, result = written(GRAINS, weights)
    expected, usual = (result.uncertainty(5, scan=given)[0] for given in (scan, False))
    assert (
        min(expected[31, 31], usual[0, 0]) > 5 * np.median(usual[INSIDE])
        and usual[31, 31] < expected[31, 31] / 5
    )


@settings(max_examples=8)
@given(st.integers(0, 50), st.integers(0, 50), st.integers(1, 14))
def test_it_does_not_depend_on_the_region(top, left, size):
    (scan, result), region = solved(), np.s_[0, top : top + size, left : left + size]
    whole = result.uncertainty(310, scan=scan)
    np.testing.assert_allclose(result.uncertainty(310, region, scan), whole[region], rtol=1e-3)


def test_the_residual_puts_back_what_the_frames_lack(tmp_path):
    scan, result = written([GRAINS[0], *GRAINS[2:]])
    path = rp.export(result, tmp_path / "a.tif", times=5, quantity="with_residual", scan=scan, progress=False)
    missing = np.hypot(X - GRAINS[1][0], Y - GRAINS[1][1]) < 1.5
    assert tifffile.imread(path)[missing].mean() == pytest.approx(drawn(GRAINS)[missing].mean(), abs=0.003)
    with pytest.raises(rp.InputError, match="needs the scan"):
        rp.export(result, tmp_path / "b.tif", quantity="residual")


def test_a_sound_result_is_favourable():
    assert solved()[1].verdict.startswith("Favourable. The frames explain the views to their noise.")


def test_a_flaw_that_is_switched_off_is_adverse():
    scan = as_scan(lines(0.6 * np.sin(3 * ANGLES)))
    assert run(scan, rank=1, iterations=12).verdict.startswith("Favourable")
    verdict = run(scan, rank=1, iterations=12, shifts="off").verdict
    assert verdict.startswith("Adverse") and "leave out --shifts off" in verdict


def swirled(phase):
    return moved(lambda p: p * np.exp(0.5j * phase * (1 - abs(p) ** 2 / 21**2) ** 2))


@pytest.mark.parametrize("excess", [0.005, -0.005])
def test_a_speed_that_only_the_rim_of_a_swirl_shows_is_marked_until_the_user_decides(excess):
    scan, truth = as_scan(lines(angles=ANGLES * (1 + excess), discs=swirled(PHASE))), drawn(swirled(0.75))
    left, taken, kept = (run(scan, rank=None, basis="local", speed=each) for each in ("auto", "on", "off"))
    assert left.verdict.startswith("Adverse") and "--speed on" in left.verdict
    assert "rim" not in taken.verdict + kept.verdict
    np.testing.assert_array_equal(left.frame(450), kept.frame(450))
    errors, mended = (np.abs(each.frame(450)[0] - truth) for each in (left, taken))
    assert np.linalg.norm(mended) < 0.5 * np.linalg.norm(errors)
    marked, unmarked = (
        (errors < 2 * each.uncertainty(450)[0])[errors > 0.01].mean() for each in (left, kept)
    )
    assert marked > 0.7 and unmarked < marked / 2
    region = np.s_[:, 5:20, 30:50]
    np.testing.assert_allclose(left.uncertainty(450, region), left.uncertainty(450)[region], rtol=1e-3)


def test_views_that_nothing_explains_are_named():
    integrals = lines()
    integrals[400:410] = integrals[400:410, :, ::-1] * 1.5
    verdict = run(as_scan(integrals), rank=1, iterations=12).verdict
    assert verdict.startswith("Adverse") and "times their noise" in verdict and "t = 400 to 409" in verdict


def test_the_log_and_the_report_have_it_with_what_loading_doubted(tmp_path, capsys):
    path, result = as_file(tmp_path, np.log1p(2.5 * lines(discs=GRAINS[:1])) / 1.2), str(tmp_path / "r")
    quick = ["--rank", "1", "--iterations", "2", "--denoiser", "tv", "--motion", "off", "--strength", "1"]
    assert not main(["reconstruct", str(path), result, *quick]) and not main(["report", result])
    verdict, page = rp.open_result(result).verdict, (tmp_path / "r.html").read_text(encoding="utf-8")
    assert verdict.startswith("Adverse") and "cupping" in verdict and verdict in capsys.readouterr().err
    assert page.index("Adverse.") < page.index("Data residual") and "Backprojected residual" in page


@pytest.mark.parametrize("beam", ["cone", "parallel"])
@pytest.mark.parametrize(
    "options", [{}, {"rank": 1}, {"rank": 1, "motion": "on"}, {"basis": "local"}], ids=str
)
def test_every_kind_of_result_has_one(beam, options):
    scan = ball(beam=beam)[0]
    result = run(scan, **options)
    for time in (scan.times[0], scan.times[-1]):
        expected = result.uncertainty(time, scan=scan)
        assert 0 < np.median(expected[5:-5, 5:-5, 5:-5]) < 0.3 * result.frame(time).max()


def test_slices_that_are_not_finished_have_none():
    slabs = {"generation": "generations/1", "iterations": 1, "slices": 2}
    result = result_of(np.ones((4, 24, 16, 16), np.float32), finished=False, slabs=slabs)
    expected = result.uncertainty(2)
    assert np.isfinite(expected[:2]).all() and np.isnan(expected[2:]).all() and result.verdict is None
    assert np.isnan(result.uncertainty(2, np.s_[20])).all()


@pytest.mark.parametrize("seed", range(2))
def test_heavy_correlated_noise_leaves_no_specks_in_a_uniform_sample(seed):
    noise = ndimage.gaussian_filter1d(np.random.default_rng(seed).normal(size=(100, 1, 128)), 0.9)
    geometry, disc = (
        rp.Geometry.parallel(np.arange(100) * np.pi / 100, (1, 128), 1.0),
        np.hypot(*np.indices((128, 128)) - 63.5),
    )
    scan = rp.Scan(rp.project(np.float32(disc < 49)[None] / 128, geometry) + 0.22 * noise, geometry)
    frame = run(scan, rank=1, denoiser="patch", iterations=None).frame(0)[0]
    assert np.abs(128 * frame - 1)[disc < 43].max() < 0.25


def test_noise_that_the_survey_missed_raises_it_but_is_no_contradiction():
    scan, result = written(GRAINS)
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.4, scan.projections.shape), 1.5)
    noisy = rp.Scan(scan.projections + noise, scan.geometry, scan.times)
    usual, raised = (result.uncertainty(5, scan=each)[0][INSIDE] for each in (scan, noisy))
    assert 1.1 < np.median(raised / usual) < np.quantile(raised / usual, 0.9) < 4


def test_a_faint_grain_that_appears_in_heavy_noise_is_drawn_and_found():
    geometry, places = (
        rp.Geometry.parallel(np.arange(1600) * np.pi / 100, (1, 128), 1.0),
        np.indices((128, 128)),
    )
    disc, grain = np.hypot(*places - 63.5), np.hypot(places[0] - 70, places[1] - 45)
    views, more = (rp.project(np.float32(each)[None] / 128, geometry) for each in (disc < 49, grain < 9))
    views[800:] += 0.33 * more[800:]
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 0.22, views.shape), 0.9)
    result = rp.reconstruct(rp.Scan(views + noise, geometry), progress=False)
    assert 128 * (result.frame(1200) - result.frame(400))[0][grain < 7].mean() > 0.25
    found = np.isfinite(result.change_time()[0])
    assert found[grain < 8].mean() > 0.7 and found[grain > 12].mean() < 0.01
