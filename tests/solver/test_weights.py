"""``Scan(weights=)`` from the solver's rows to the result, and through all that reads a scan."""

import dask.array
import numpy as np
import pytest
import scipy.fft
import zarr
from analytic import relative_error
from faulty_jobs import JOBS, narrow
from hypothesis import given
from hypothesis import strategies as st
from long_scan import LOCAL, drainage, filling, movie, scan_of, truth
from small import QUICK, ball, with_holes

import redpsm3d as rp
from redpsm3d.job.forecast import forecast
from redpsm3d.job.survey import row_noise
from redpsm3d.options import Options
from redpsm3d.projector import fourier_route
from redpsm3d.scans.blocks import read_block
from redpsm3d.solver.data_term import solve_rows


def weighted(scan, weights, projections=None):
    return rp.Scan(
        scan.projections if projections is None else projections, scan.geometry, scan.times, weights
    )


def as_complex(scan):
    return rp.Scan(scan.projections * (1 + 0.5j), scan.geometry, scan.times)


CASES = {name: (lambda job=job: job.scan, job.options) for name, job in JOBS.items() if name != "paths"} | {
    "complex": (lambda: as_complex(ball(12, 16)[0]), QUICK | {"iterations": 2}),
    "prosep": (lambda: drainage(4)[0], QUICK | {"init": "prosep", "iterations": 1}),
    "low-rank trials": (lambda: drainage(4)[0], {"denoiser": "tv", "motion": "off", "iterations": 1}),
    "local trials": (lambda: scan_of(filling(), 8, 40), {"iterations": 1}),
}


def run(scan, path=None, **options):
    return rp.reconstruct(scan, path, **{"progress": False} | options)


@pytest.mark.parametrize("case", CASES)
def test_what_a_ray_of_weight_0_holds_has_no_effect_and_nor_has_the_scale(case):
    make_scan, options = CASES[case]
    scan, other = with_holes(make_scan()), with_holes(make_scan(), holding=1e6)
    found, expected = run(scan, **options), run(weighted(other, 1000 * other.weights), **options)
    assert np.isfinite(movie(found)).all() and relative_error(movie(found), movie(expected)) < 2e-3
    errors = [result.settings["held_out_error"] or 0 for result in (found, expected)]
    assert errors[0] == pytest.approx(errors[1], rel=0.01) and (errors[0] or "trials" not in case)


@pytest.mark.parametrize("case", ["global", "slabs", "local trials"])
def test_equal_weights_change_nothing(case):
    make_scan, options = CASES[case]
    scan = make_scan()
    for weights in (np.ones(scan.projections.shape), 4):
        np.testing.assert_array_equal(
            movie(run(weighted(scan, weights), **options)), movie(run(scan, **options))
        )


def error(result, fill):
    times = np.linspace(1, 15, 8)
    return relative_error(
        np.array(list(map(result.frame, times))), np.array([truth(fill, time) for time in times])
    )


@pytest.mark.parametrize("route", ["tiles", "fourier"])
@pytest.mark.parametrize("options", [LOCAL, QUICK | {"rank": 6}], ids=["local", "low rank"])
@pytest.mark.parametrize("lost", ["rays", "views", "a half turn", "columns"])
def test_a_few_lost_rays_cost_little(lost, options, route, monkeypatch):
    if route == "fourier":
        monkeypatch.setattr(fourier_route, "_LEAST_WORK", 0)
        monkeypatch.setattr(fourier_route, "_TILES_THIN", 1e9)
    (scan, fill), random, options = drainage(), np.random.default_rng(0), options | {"iterations": 8}
    valid = {
        "rays": random.random(scan.projections.shape) > 0.05,
        "views": random.random((len(scan.times), 1, 1)) > 0.05,
        "a half turn": (np.abs(scan.times - 12.9) > 0.6)[:, None, None],
        "columns": ~np.isin(np.arange(32), (9, 21)),
    }[lost]
    found = run(weighted(scan, valid, np.where(valid, scan.projections, np.nan)), **options)
    assert found.settings["route"] == route
    assert error(found, fill) < 1.15 * error(run(scan, **options), fill)


@pytest.mark.parametrize("options", [LOCAL, QUICK | {"rank": 6}], ids=["local", "low rank"])
@pytest.mark.parametrize("shape", [(-1, 1, 1), (-1, 1, 32)], ids=["views", "rays"])
def test_noisy_rays_that_say_so_do_less_harm(options, shape):
    (scan, fill), random, options = drainage(), np.random.default_rng(0), options | {"iterations": 8}
    noise = np.where(random.random((len(scan.times), *shape[1:])) < 0.2, 0.5, 0.05)
    noisy = scan.projections + np.sqrt(noise**2 - 0.05**2) * random.normal(size=scan.projections.shape)
    found = run(weighted(scan, noise**-2, noisy), **options)
    assert error(found, fill) < 0.8 * error(run(weighted(scan, None, noisy), **options), fill)
    assert found.settings["noise"] == pytest.approx(np.mean(noise**-2) ** -0.5, rel=0.25)


def test_a_dead_row_starts_from_its_neighbours():
    scan, options = scan_of(filling(3.3), 8, rows=9), LOCAL | {"iterations": 6}
    valid = (np.arange(9) != 4)[:, None]
    found = movie(run(weighted(scan, valid, np.where(valid, scan.projections, np.nan)), **options))
    assert relative_error(found[:, 4], movie(run(scan, **options))[:, 4]) < 0.1


@given(st.integers(0, 99), st.sampled_from([0, 0.1]), st.floats(1, 5))
def test_rows_are_solved_as_by_the_dense_covariance(seed, holes, spread):
    random, columns, white = np.random.default_rng(seed), 24, 2.0
    weights = spread ** random.uniform(-1, 1, columns) * (random.permutation(columns) >= holes * columns)
    variances, misfit = white + 12 / (np.arange(columns) + 0.5), random.normal(size=columns)
    cosines, valid = scipy.fft.dct(np.eye(columns), norm="ortho", axis=0), weights > 0
    covariance = (cosines.T * variances @ cosines)[valid][:, valid] + white * np.diag(1 / weights[valid] - 1)
    found = solve_rows(*(np.float32(a)[None, None] for a in (misfit, weights, 1 / variances)), white)[0, 0]
    assert not found[~valid].any()
    assert relative_error(found[valid], np.linalg.solve(covariance, misfit[valid])) < 0.03


@given(
    st.integers(0, 99),
    st.integers(0, 5),
    st.integers(1, 6),
    st.sampled_from([(4, 7, 9), (1, 7, 9), (4, 7, 1)]),
)
def test_a_block_is_the_same_however_it_is_cut(seed, first, count, shape):
    random = np.random.default_rng(seed)
    values, weights = (
        random.normal(size=(4, 7, 9)),
        (random.random(shape) < 0.7) * (random.random((7, 1)) < 0.7),
    )
    spoiled, rows = np.where(weights, values, np.nan), slice(first, min(first + count, 7))
    everything = read_block(spoiled, weights, (slice(0, 4), slice(0, 7)))
    np.testing.assert_array_equal(np.where(weights, everything, 0), np.where(weights, np.float32(values), 0))
    np.testing.assert_array_equal(read_block(spoiled, weights, (slice(1, 3), rows)), everything[1:3, rows])


def test_the_noise_is_that_of_weight_1_and_passes_over_holes():
    random = np.random.default_rng(0)
    weights = random.uniform(0.2, 3, (40, 1, 300)) * (random.random((40, 1, 300)) > 0.05)
    block = np.where(weights, random.normal(size=weights.shape) * 0.1 / np.sqrt(weights + 1e-9), 7)
    assert row_noise(np.float32(block), np.float32(weights)).mean() == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize("shape", [(33, 1, 1), (1, 24, 8), (33, 24, 8)], ids=["views", "pixels", "rays"])
def test_saved_weights_are_not_expanded_and_give_the_same_job(tmp_path, shape):
    scan, options = with_holes(narrow(4, 24), shape), LOCAL | {"iterations": 2}
    weighted(scan, np.broadcast_to(scan.weights, scan.projections.shape)).save(tmp_path / "s")
    assert zarr.open_group(tmp_path / "s", mode="r")["weights"].shape == shape
    loaded, expected = rp.load_scan(tmp_path / "s"), movie(run(scan, **options))
    np.testing.assert_array_equal(movie(run(loaded, tmp_path / "r", **options)), expected)
    lazy = weighted(scan, dask.array.from_array(scan.weights, 5), dask.array.from_array(scan.projections, 7))
    np.testing.assert_array_equal(movie(run(lazy, **options)), expected)
    with pytest.raises(rp.InputError, match="values or weights have changed"):
        run(weighted(scan, np.where(scan.weights > 1.9, 1, scan.weights)), tmp_path / "r", **options)

    part = rp.load_scan(tmp_path / "s", views="3:20", rows="4:8", bin=2)
    full = np.broadcast_to(scan.weights, scan.projections.shape)[3:20, 4:8]
    means = full.reshape(17, 2, 2, 4, 2).mean(axis=(2, 4))
    np.testing.assert_allclose(np.broadcast_to(part.weights[:], means.shape), means, rtol=1e-5)
    assert np.isfinite(part.projections[:]).all()


def test_a_series_of_saved_scans_keeps_the_weights_of_each(tmp_path):
    plain = narrow(2, 2)
    holed = with_holes(plain, (1, 2, 8))
    plain.save(tmp_path / "a")
    holed.save(tmp_path / "b")
    first, second = np.split(rp.load_scan([tmp_path / "a", tmp_path / "b"]).weights[:], 2)
    assert (first == 1).all() and (second == np.float32(holed.weights)).all()


def test_worker_processes_read_the_weights(tmp_path):
    scan, options = with_holes(narrow(4, 44)), LOCAL | {"iterations": 2}
    scan.save(tmp_path / "s")
    for name, source in (("sent", scan), ("saved", rp.load_scan(tmp_path / "s"))):
        found = run(source, tmp_path / name, scheduler="processes", workers=2, **options)
        assert relative_error(movie(found), movie(run(scan, **options))) < 1e-4


def test_fbp_the_measures_the_report_and_the_forecast_pass_over_lost_rays(tmp_path):
    scan = drainage()[0]
    valid = np.random.default_rng(0).random(scan.projections.shape) > 0.05
    valid[5::17] = False
    holed = weighted(scan, valid, np.where(valid, scan.projections, np.nan))
    expected = truth(drainage()[1], 2)
    errors = [relative_error(rp.windowed_fbp(one, 2.0, window=80), expected) for one in (holed, scan)]
    assert errors[0] < 1.15 * errors[1]
    result = run(holed, tmp_path / "r", **LOCAL | {"iterations": 8})
    assert result.change_time(scan=holed)[0, 11, 8] == pytest.approx(4.3, abs=0.15)
    assert f"{1 - valid.mean():.2%} of the rays are left out" in rp.report(result, scan=holed).read_text()
    assert "Time" in forecast(holed, Options(basis="local", strength=1, detector_sharpness=0), timed=True)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.ones(32), r"give weights\[:, None, None\]"),
        (np.ones((2, 32, 20, 20)), "does not broadcast"),
        (-1, "not negative"),
        (np.full(20, np.nan), "finite"),
        ("heavy", "real numbers"),
        (1j, "real numbers"),
        (0, "All weights are 0"),
    ],
    ids=["for each view", "4D", "negative", "NaN", "text", "complex", "zero"],
)
def test_bad_weights_are_refused(weights, message, tmp_path):
    with pytest.raises(rp.InputError, match=message):
        run(weighted(ball()[0], weights), tmp_path / "r", **QUICK)
    assert not (tmp_path / "r").exists()


def test_a_ray_that_counts_must_still_be_a_number():
    scan = with_holes(ball()[0])
    with pytest.raises(rp.InputError, match="NaN or infinite values, first in view 0"):
        weighted(scan, scan.weights + 1)
