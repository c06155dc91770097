import json
from unittest.mock import patch

import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_laplace
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from stored_results import movie_of, stored_result

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results import budget
from redpsm3d.results.compare.compare import compare
from redpsm3d.results.export.export import export


def noisy(movie):
    return (movie + np.random.default_rng(1).normal(0, 0.1, movie.shape)).astype(np.float32)


@given(st.sampled_from([1, 7, 9]), st.integers(7, 40), st.integers(7, 30), st.sampled_from([3000, 1 << 20]))
def test_scores_agree_with_scikit_image_for_any_tiling(depth, height, width, voxels):
    truth = np.random.default_rng(0).random((2, depth, height, width)).cumsum(axis=2) / height
    estimate, peak = noisy(truth), np.ptp(truth)
    with patch.object(budget, "_LARGEST", voxels):
        scores = compare(estimate, truth)
    pairs = [(a.squeeze().astype(float), b.squeeze()) for a, b in zip(estimate, truth, strict=True)]
    ssim = [structural_similarity(a, b, data_range=peak) for a, b in pairs]
    hfen = [np.linalg.norm(gaussian_laplace(a, 1.5) - gaussian_laplace(b, 1.5)) for a, b in pairs]
    psnr = [peak_signal_noise_ratio(b, a, data_range=peak) for a, b in pairs]
    np.testing.assert_allclose(
        [scores["by_time"][name] for name in ("ssim", "hfen", "psnr")], [ssim, hfen, psnr]
    )
    np.testing.assert_allclose(
        [scores[name] for name in ("ssim", "hfen", "mae", "psnr")],
        [
            np.mean(ssim),
            np.linalg.norm(hfen),
            np.abs(estimate - truth).mean(),
            peak_signal_noise_ratio(truth, estimate.astype(float), data_range=peak),
        ],
    )


def test_the_papers_ssim_has_a_window_across_time(monkeypatch):
    monkeypatch.setattr(budget, "_LARGEST", 4000)
    truth = np.random.default_rng(0).random((20, 24, 22)).cumsum(axis=0) / 10
    estimate = noisy(truth).astype(float)
    expected = structural_similarity(truth, estimate, data_range=np.ptp(estimate))
    assert compare(estimate, truth, ssim="paper")["ssim"] == pytest.approx(expected)


SAVERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, movie: np.save(path, np.asfortranarray(movie).astype(">f8")),
    "a.npz": lambda path, movie: np.savez_compressed(path, angles=np.zeros(3), truth=movie),
    "a.zarr": lambda path, movie: zarr.create_array(path, data=movie),
    "a.tif": lambda path, movie: tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "TZYX"}),
    "zipped.tif": lambda path, movie: tifffile.imwrite(path, movie, compression="zlib"),
}


@pytest.mark.parametrize("depth", [1, 9])
@pytest.mark.parametrize("name", SAVERS)
def test_every_kind_of_reference_gives_the_same_scores(tmp_path, capsys, name, depth):
    result = stored_result(tmp_path / "result", (depth, 14, 18))
    truth = noisy(movie_of(result))
    SAVERS[name](tmp_path / name, truth)
    assert main(["compare", str(tmp_path / "result"), str(tmp_path / name), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == compare(movie_of(result), truth)


@pytest.mark.parametrize("name", ["a.tif", "a.zarr"])
def test_an_export_is_compared_at_its_own_times(tmp_path, capsys, name):
    export(stored_result(tmp_path / "result"), tmp_path / name, times=[0.5, 2.5])
    assert main(["compare", str(tmp_path / "result"), str(tmp_path / name), "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert (scores["psnr"], scores["mae"], scores["by_time"]["time"]) == (None, 0, [0.5, 2.5])


def test_results_functions_and_complex_movies(tmp_path, capsys):
    real, with_phase = stored_result(tmp_path / "a"), stored_result(tmp_path / "b", parts=2)
    expected = compare(movie_of(real), np.abs(movie_of(with_phase)))
    assert compare(real, with_phase) == compare(real.frame, with_phase) == expected
    assert compare(real.frame, movie_of(with_phase), times=real.times) == expected
    assert main(["compare", str(tmp_path / "a"), str(tmp_path / "b")]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[:2] == ["overall", f"{expected['psnr']:.2f}"]


def test_bad_references_are_refused(tmp_path):
    result = stored_result(tmp_path / "result")
    movie = movie_of(result)
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    np.savez(tmp_path / "other.npz", a=movie, b=movie)
    np.save(tmp_path / "cut.npy", movie)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-9])
    for reference, message in [
        (movie[:3], "give the array's times"),
        (movie.swapaxes(2, 3), "same voxels"),
        (stored_result(tmp_path / "shorter", times=[0, 1]), "outside the result"),
        (np.where(movie > 4, np.nan, movie), "NaN"),
        (0 * movie, "no range"),
        (lambda time, region: movie[0, 0], "just that part"),
        (tmp_path / "pickle.npy", "cannot be read"),
        (tmp_path / "cut.npy", "cannot be read"),
        (tmp_path / "other.npz", "no array 'truth'"),
        (tmp_path / "nothing.npy", "does not exist"),
    ]:
        with pytest.raises(rp.InputError, match=message):
            compare(result, reference)
