"""The solver against the paper's own statement of it, and its options against the truth."""

import long_scan
import numpy as np
import pytest
from analytic import relative_error
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.interpolate import BSpline
from small import ball, frames, psnr, run, with_holes

import redpsm3d as rp
from redpsm3d.model.temporal import Clock, TemporalBasis, bsplines
from redpsm3d.scans.phantoms import porous_ball, simulate

SIZE, VIEWS, RANK, DIM = 8, 12, 2, 3
PAPER = {
    "rank": RANK,
    "temporal_dim": DIM,
    "nodes": "all",
    "init": "random",
    "nonnegative": "off",
    "data_passes": 30,
}


def blur(volume):
    """Linear, symmetric and passive with Lipschitz constant 1: all that the theorem asks."""
    return ndimage.gaussian_filter(volume, (0, 0.7, 0.7), mode="constant")


@pytest.fixture(scope="module")
def tiny():
    """A scan, and the dense matrix of each of its views."""
    geometry = rp.Geometry.parallel(rp.bit_reversed_angles(VIEWS), (1, SIZE))
    pixels = np.eye(SIZE**2).reshape(-1, 1, SIZE, SIZE)
    matrices = np.stack([rp.project(pixel, geometry)[:, 0] for pixel in pixels], axis=2).astype(float)
    first, last = np.random.default_rng(0).uniform(size=(2, SIZE**2))
    movie = np.linspace(first, last, VIEWS)
    return rp.Scan(np.einsum("tpv,tv->tp", matrices, movie), geometry), matrices


def dense_algorithm_2(matrices, data, iterations, lam, beta, xi):
    basis = np.cos(np.pi * np.outer(np.arange(VIEWS) + 0.5, np.arange(DIM)) / VIEWS) * [
        1,
        *[np.sqrt(2)] * (DIM - 1),
    ]
    psi = basis @ np.random.default_rng(0).normal(size=(DIM, RANK))
    f = dual = np.zeros((VIEWS, SIZE**2))

    def minimiser(to_frames, to_penalised):
        """argmin over x of the three terms, where frame t is ``to_frames[t] @ x``."""
        rows = [*(matrices @ to_frames), *(np.sqrt(beta / 2) * to_frames), np.sqrt(xi) * to_penalised]
        wanted = [*data, *(np.sqrt(beta / 2) * (f - dual)), np.zeros(len(to_penalised))]
        return np.linalg.lstsq(np.vstack(rows), np.concatenate(wanted), rcond=None)[0]

    for _ in range(iterations):
        spatial = minimiser(
            np.array([np.kron(p, np.eye(SIZE**2)) for p in psi]), np.eye(RANK * SIZE**2)
        ).reshape(RANK, -1)
        z = minimiser(np.array([np.kron(u, spatial.T) for u in basis]), np.kron(basis, np.eye(RANK)))
        psi = basis @ z.reshape(DIM, RANK)
        denoised = blur(f.reshape(VIEWS, SIZE, SIZE)).reshape(f.shape)
        f = (lam * denoised + beta * (psi @ spatial + dual)) / (lam + beta)
        dual = dual + psi @ spatial - f
    return psi @ spatial


def test_tiled_solver_agrees_with_dense_algorithm_2(tiny):
    scan, matrices = tiny
    weights = {"prior_weight": 0.7, "penalty": 2.0, "factor_penalty": 0.05}
    result = run(
        scan, denoiser=blur, prior_step="single", tile=5, workers=1, iterations=4, **PAPER, **weights
    )
    expected = dense_algorithm_2(matrices, scan.projections[:, 0], 4, *weights.values())
    assert relative_error(frames(result, scan.times).reshape(VIEWS, -1), expected) < 1e-3


def test_weights_give_the_weighted_least_squares_of_dense_algorithm_2(tiny):
    scan, matrices = with_holes(tiny[0]), tiny[1]
    weights = {"prior_weight": 0.7, "penalty": 2.0, "factor_penalty": 0.05}
    result = run(scan, denoiser=blur, prior_step="single", tile=5, iterations=4, **PAPER, **weights)
    roots = np.sqrt(scan.weights[:, 0] / scan.weights[scan.weights > 0].mean())
    expected, unweighted = (
        dense_algorithm_2(matrices * root[..., None], tiny[0].projections[:, 0] * root, 4, *weights.values())
        for root in (roots, 1.0 * (roots > 0))
    )
    found = frames(result, scan.times).reshape(VIEWS, -1)
    assert relative_error(found, expected) < 1e-3 < relative_error(found, unweighted) / 5


def test_augmented_lagrangian_never_rises_under_the_theorem(tiny):
    lam = 0.5  # the theorem asks for β > 2λ(1 + L), with L = 1
    options = {"prior_weight": lam, "penalty": 4.2 * lam, "factor_penalty": 0.05}
    history = run(tiny[0], denoiser=blur, prior_step="exact", iterations=15, **PAPER, **options).history
    values = np.array([entry["lagrangian"] for entry in history])
    assert (np.diff(values) < 1e-5 * values[0]).all() and values[-1] < 0.9 * values[0]
    assert history[-1]["objective"] == pytest.approx(values[-1], rel=0.01)
    assert history[-1]["primal_residual"] < history[0]["primal_residual"] / 10


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"basis": "spline", "rank": 5},
        {"rank": 3, "temporal_dim": 6},
        {"rank": 3, "temporal_dim": 6, "basis": "spline", "init": "random"},
        {"init": "prosep"},
        {"init": "prosep", "rank": 3, "temporal_dim": 5},
        {"prior_step": "single"},
        {"prior_step": "exact"},
        {"nodes": "all"},
        *({"denoiser": name} for name in ("patch", "image", "tv-st")),
    ],
    ids=str,
)
def test_each_option_beats_the_best_static_answer(options):
    geometry = rp.Geometry.parallel(rp.bit_reversed_angles(64), (1, 40), 0.1)

    phantom = porous_ball(geometry, inclusions=20)
    scan = simulate(phantom, geometry, 1e5)
    truth = frames(lambda t: phantom.frame(t, geometry), scan.times)
    found = frames(run(scan, **{"rank": 4, "iterations": 12} | options), scan.times)
    assert psnr(found, truth) > psnr(truth.mean(axis=0), truth) + 2


def test_the_reported_residual_is_the_real_one():
    scan, _ = ball()
    result = run(scan, denoiser="none", nonnegative="off", iterations=2)
    predicted = np.concatenate(
        [rp.project(result.frame(t), scan.geometry[i]) for i, t in enumerate(scan.times)]
    )
    assert result.history[-1]["residual"] == pytest.approx(
        relative_error(predicted, scan.projections), rel=1e-3
    )


def test_tolerance_stops_the_run():
    result = run(ball()[0], iterations=200, tolerance=0.01)
    changes = [entry["dual_residual"] for entry in result.history]
    assert result.finished and changes[-1] < 0.01 <= min(changes[:-1])


def test_prosep_names_the_geometry_that_it_needs(tmp_path):
    with pytest.raises(rp.InputError, match="parallel"):
        run(ball()[0], tmp_path / "r", init="prosep")
    assert not (tmp_path / "r").exists()


@given(count=st.integers(4, 20))
def test_splines_are_scipys(count):
    positions = np.linspace(0, 1, 37)
    reference = BSpline((np.arange(count + 4) - 3) / (count - 3), np.eye(count), 3)
    np.testing.assert_allclose(bsplines(count, positions), reference(positions), atol=1e-12)
    np.testing.assert_allclose(
        bsplines(count, positions, derivative=True), reference(positions, 1), atol=1e-10
    )


@given(size=st.integers(1, 12), kind=st.sampled_from(["dct", "spline"]))
def test_modes_are_orthonormal_and_start_with_the_constant(size, kind):
    basis = TemporalBasis(kind, size)
    values = basis((np.arange(4000) + 0.5) / 4000) @ basis.modes
    np.testing.assert_allclose(values.T @ values / 4000, np.eye(size), atol=0.02)
    np.testing.assert_allclose(values[:, 0], 1, atol=1e-6)


def test_a_long_pause_does_not_use_up_the_basis():
    phases = Clock.by_steps(np.r_[np.arange(100.0), 1e6 + np.arange(100)]).phases
    assert (np.diff(phases) > 0).all() and phases[100] - phases[99] < 0.15


def test_a_slow_reference_scan_does_not_starve_the_movie():
    fast = long_scan.scan_of(lambda time: [time / 15] * 4, 12, 20, noise=0.01)
    slow = long_scan.scan_of(lambda time: [0] * 4, 1, 120, noise=0.01)
    geometry = rp.Geometry.parallel(np.r_[slow.geometry.angles, fast.geometry.angles], (1, 32), 1.0)
    errors = []
    for times in (np.r_[slow.times * 60, 3600 + fast.times / 5], np.arange(360.0)):
        result = run(
            rp.Scan(np.r_[slow.projections, fast.projections], geometry, times), rank=4, iterations=8
        )
        errors.append(
            [
                result.frame(times[120 + v]) - long_scan.truth(lambda t: [t / 15] * 4, v / 20)
                for v in (10, 230)
            ]
        )
    assert np.linalg.norm(errors[0]) < 1.2 * np.linalg.norm(errors[1])


def test_radial_mri_gives_a_complex_movie():
    size, spokes = 24, 96
    y, x = np.mgrid[:size, :size] - size // 2
    times, angles = np.repeat(np.linspace(0, 1, spokes // 4), 4), rp.golden_angles(spokes)

    def image(time):
        spot = np.exp(-((x - 3) ** 2 + (y + 2) ** 2) / 8)
        return ((np.exp(-((x**2 + y**2) ** 2) / 3000) + spot * time) * np.exp(1j * (0.2 * x + time)))[None]

    frequency = (np.arange(2 * size) - size)[:, None, None] / (2 * size)
    waves = (np.exp(-2j * np.pi * frequency * (x * np.cos(a) + y * np.sin(a))) for a in angles)
    kspace = [(image(t) * wave).sum(axis=(1, 2)) for t, wave in zip(times, waves, strict=True)]
    result = run(
        rp.scan_from_spokes(kspace, angles, times, pixel_size=0.5, oversampling=2), rank=5, iterations=15
    )
    assert result.frame(0.5).dtype == np.complex64
    assert relative_error(frames(result), frames(image)) < 0.1


def test_a_global_basis_draws_no_blotches_on_a_noisy_scan_of_many_views():
    scan = long_scan.scan_of(long_scan.filling(), 24, 50, noise=0.1)
    found = (
        frames(run(scan, denoiser="patch", rank=12, iterations=24), np.linspace(0, 23, 12))[:, 0]
        / long_scan.SCALE
    )
    plain = ndimage.minimum_filter(long_scan.truth(long_scan.filling(), 0)[0], 5) > 0.99 * long_scan.SCALE
    assert found[:, plain].std() < 0.04
