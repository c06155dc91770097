"""What loading finds of an instrument: rays that do not count, a white beam, and an axis that is not upright."""

import warnings

import numpy as np
import pytest
from flawed import GRAINS, as_file, detected, lines
from scanner_files import counts, write_exchange
from scipy.io import loadmat

import redpsm3d as rp

DEGREES = np.arange(90) * 4.0
BALLS = [(0, 0, 0, 13, 0.02), (7, 3, 5, 4, 0.08), (-6, 5, -6, 3, 0.1), (2, -14, 9, 3, 0.1)]


def quietly(path, **options):
    with warnings.catch_warnings(action="error"):
        return rp.load_scan(path, **options)


def balls(lean=0.0):
    turn, lean, places = np.deg2rad(DEGREES)[:, None, None], np.deg2rad(lean), np.arange(40) - 19.5
    total = 0
    for x, y, z, radius, density in BALLS:
        height = z * np.cos(lean) + (x * np.cos(turn) + y * np.sin(turn)) * np.sin(lean)
        miss = (places - y * np.cos(turn) + x * np.sin(turn)) ** 2 + (places[:, None] - height) ** 2
        total = total + 2 * density * np.sqrt((radius**2 - miss).clip(0))
    return total


def test_a_flawless_file_keeps_every_ray(tmp_path):
    assert np.all(quietly(as_file(tmp_path, lines(rows=2))).weights[:] == 1)


def test_views_without_beam_get_no_weight_and_do_not_mislead_the_axis(tmp_path):
    integrals = lines(2.0, rows=2)
    integrals[:70] = integrals[555] = 30
    with pytest.warns(rp.InputWarning, match="71 of 600 views have no beam"):
        scan = rp.load_scan(as_file(tmp_path, integrals))
    np.testing.assert_array_equal(np.flatnonzero(~scan.weights[:].any(axis=(1, 2))), [*range(70), 555])
    assert abs(scan.geometry.vectors[0, 4]) == pytest.approx(2, abs=0.15)


def test_what_a_post_blocks_gets_no_weight(tmp_path):
    post = lines(discs=[(90, 0, 8, 0.8)])
    with pytest.warns(rp.InputWarning, match="blocked|dark level"):
        weights = rp.load_scan(as_file(tmp_path, lines() + post)).weights[:]
    assert not weights[post > 6].any() and weights[~post.any(axis=(1, 2))].all()


def test_flats_without_beam_or_with_the_sample_are_left_out(tmp_path):
    flats = detected(0 * lines()[:12], seed=1)
    flats[2], flats[7] = 100, detected(lines()[0, None])[0]
    with pytest.warns(rp.InputWarning, match="2 of 12 flats"):
        scan = rp.load_scan(as_file(tmp_path, lines(), flats=flats), drift="off", rings="off")
    assert np.abs((scan.projections[:] - lines()).mean(axis=0)).max() < 0.015


def test_saturated_air_is_named(tmp_path):
    data = (1e5 * np.exp(-balls())).clip(max=65535).astype("u2")
    with pytest.warns(rp.InputWarning, match="saturated at 65,535"):
        rp.load_scan(write_exchange(tmp_path / "a.h5", data, DEGREES, np.full((2, 40, 40), 65535, "u2")))


def test_counts_with_a_sign_are_named(tmp_path):
    data = counts(balls(), 50_000)
    with pytest.warns(rp.InputWarning) as caught:
        rp.load_scan(write_exchange(tmp_path / "a.h5", data.view("i2"), DEGREES))
    assert any("add 65,536" in str(warning.message) for warning in caught)


def test_an_exposure_unlike_the_flats_is_named(tmp_path):
    with pytest.warns(rp.InputWarning, match="exposure was unlike"):
        rp.load_scan(write_exchange(tmp_path / "a.h5", counts(balls(), 5000), DEGREES))


def test_a_white_beam_is_named_and_undone(tmp_path):
    true = 2 * lines(discs=GRAINS[:8])
    path = as_file(tmp_path, -np.log(0.5 * np.exp(-1.6 * true) + 0.5 * np.exp(-0.4 * true)))
    with pytest.warns(rp.InputWarning, match="--beam-hardening auto"):
        rp.load_scan(path)

    def misfit(curve):
        found = quietly(path, beam_hardening=curve).projections[:].reshape(5, -1).mean(axis=0)
        return np.std(found / found.mean() * true.mean() - true[:120].ravel())

    assert misfit("auto") < 0.4 * misfit("off")


def test_a_given_polynomial_is_applied(tmp_path):
    path = as_file(tmp_path, lines())
    plain, bent = (quietly(path, beam_hardening=c, rings="off").projections[:] for c in ("off", (0, 1, 0.2)))
    np.testing.assert_allclose(bent, plain + 0.2 * plain**2, atol=1e-5)


def test_measured_acrylic_becomes_level(tmp_path, shared_data):
    solid = next((shared_data / "acrylic").glob("*solid*.mat"))
    np.save(
        tmp_path / "a.npy",
        np.float32(loadmat(solid, simplify_cells=True)["CtDataFull"]["sinogram"][:720, None]),
    )
    fan = {"source_to_axis": 410.66, "source_to_detector": 553.74, "pixel_size": 0.2}
    scan = rp.load_scan(tmp_path / "a.npy", angles=np.arange(720) * np.pi / 360, beam_hardening="auto", **fan)
    image = rp.windowed_fbp(scan, 0)[0]
    disc = image > 0.5 * np.quantile(image, 0.9)
    radii = np.hypot(*(np.indices(disc.shape) - np.argwhere(disc).mean(axis=0)[:, None, None]))
    radii /= np.sqrt(disc.sum() / np.pi)
    assert image[radii < 0.3].mean() == pytest.approx(image[abs(radii - 0.94) < 0.03].mean(), rel=0.03)


def test_frames_on_their_side_are_turned(tmp_path):
    upright = quietly(write_exchange(tmp_path / "a.h5", counts(balls()), DEGREES))
    path = write_exchange(tmp_path / "b.h5", np.rot90(counts(balls()), axes=(1, 2)), DEGREES)
    with pytest.warns(rp.InputWarning, match="axis is horizontal"):
        turned = rp.load_scan(path)
    for scan in (turned, quietly(path, axis="horizontal")):
        np.testing.assert_allclose(scan.projections[:], upright.projections[:], atol=1e-5)


@pytest.mark.parametrize("cone", [{}, {"source_to_axis": 300, "source_to_detector": 600, "pixel_size": 2}])
def test_a_tube_that_fills_is_not_turned(tmp_path, cone):
    level = (np.linspace(5, 35, 90)[:, None, None] - np.arange(40)[:, None]).clip(0, 1)
    tube = 0.04 * np.sqrt((15**2 - (np.arange(40) - 19.5) ** 2).clip(0)) * (0.5 + level)
    scan = rp.load_scan(
        write_exchange(tmp_path / "a.h5", counts(tube), DEGREES), center=19.5, rings="off", **cone
    )
    np.testing.assert_allclose(scan.projections[:], tube, atol=0.01)


def test_a_measured_scan_on_its_side_is_turned(shared_data):
    cone = {"source_to_axis": 308.7, "source_to_detector": 457.7, "pixel_size": 127 / 343}
    with pytest.warns(rp.InputWarning):
        scan = rp.load_scan(
            shared_data / "lab_cone" / "projections.tif", angles=np.arange(180) * np.pi / 90, **cone
        )
    assert scan.geometry.detector_shape == (112, 350)


def test_a_lean_is_named_and_can_be_given(tmp_path):
    path = write_exchange(tmp_path / "a.h5", counts(balls(25)), DEGREES)
    with pytest.warns(rp.InputWarning, match="--lean"):
        rp.load_scan(path)
    z, y, x = np.indices((40, 40, 40)) - 19.5
    volume = sum(
        d * (r + 0.5 - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)).clip(0, 1)
        for a, b, c, r, d in BALLS
    )
    scan = quietly(path, lean=25, center=19.5)
    assert np.std(rp.project(volume, scan.geometry) - balls(25)) < 0.1 * balls(25).std()
