"""Each flaw is found with its size, and a sample's own motion is not taken for one."""

import numpy as np
import pytest
from flawed import ANGLES, GRAINS, PHASE, as_file, as_scan, calibrated, detected, lines, moved
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.instrument.noise import noise_spectrum

SHIFTS = {
    "jitter": np.random.default_rng(3).normal(0, 0.8, len(ANGLES)),
    "drift": 2 * PHASE - 1,
    "runout": 0.5 * np.sin(2 * ANGLES) + 0.5 * np.cos(3 * ANGLES),
    "steps between tomograms": np.repeat([0.7, -0.6, 0.2, -0.8, 0.5], 120),
}


MOTIONS = {
    "none": GRAINS,
    "sliding": moved(lambda p: p + (4 + 3j) * (PHASE - 0.5)),
    "swelling": moved(lambda p: p * (1 + 0.15 * PHASE)),
    "stirred": moved(lambda p: p * np.exp(0.3j * PHASE * (1 - abs(p) / 20))),
    "filling": [(x, y, radius, density * (0.5 + x / 50 > PHASE)) for x, y, radius, density in GRAINS[1:]]
    + GRAINS[:1],
}


@pytest.mark.parametrize("kind", SHIFTS)
def test_shifts_are_found(kind):
    found = calibrated(as_scan(lines(SHIFTS[kind])))
    assert np.std(found.shifts[:, 1] - SHIFTS[kind]) < 0.2 * SHIFTS[kind].std()
    assert not found.shifts[:, 0].any() and found.spectrum is None and not found.speed


def test_a_sliding_sample_keeps_its_motion_when_its_views_jitter():
    found = calibrated(as_scan(lines(SHIFTS["jitter"], discs=MOTIONS["sliding"])))
    assert np.std(found.shifts[:, 1] - SHIFTS["jitter"]) < 0.25


def test_jitter_along_the_axis_is_found():
    rises, layers = np.random.default_rng(4).normal(0, 0.5, (len(ANGLES), 1)), np.arange(16)
    found = calibrated(as_scan(lines() * (1 + 0.3 * np.sin(0.8 * (layers - rises)))[..., None]))
    assert np.std(found.shifts[:, 0] - rises[:, 0]) < 0.15


@pytest.mark.parametrize("motion", MOTIONS)
def test_a_perfect_instrument_draws_no_finding(motion):
    assert calibrated(as_scan(lines(discs=MOTIONS[motion]))).findings == []


def test_a_rim_that_turns_against_the_middle_keeps_its_motion():
    found = calibrated(as_scan(lines(discs=moved(lambda p: p * np.exp(0.3j * PHASE * (1 - abs(p) / 14))))))
    assert not found.speed and found.shifts is None and "If the rim slips" in found.findings[0]


@pytest.mark.parametrize("order", [rp.golden_angles, rp.bit_reversed_angles])
def test_views_in_scattered_order_show_no_speed(order):
    angles = order(128)
    scan = rp.Scan(np.float32(lines(angles=angles)), rp.Geometry.parallel(angles, (1, 64), 1.0))
    assert calibrated(scan).findings == []


@pytest.mark.parametrize("excess", [0.003, -0.006])
def test_the_speed_of_the_stage_is_found(excess):
    scan = as_scan(lines(angles=ANGLES * (1 + excess)))
    assert calibrated(scan).speed == pytest.approx(excess, rel=0.1)
    assert not calibrated(scan, speed="off").speed


def test_a_long_loss_of_beam_does_not_bias_the_speed():
    scan, weights = as_scan(lines(angles=ANGLES * 1.006)), np.ones((len(ANGLES), 1, 1))
    weights[280:325] = 0
    assert calibrated(rp.Scan(scan.projections, scan.geometry, weights=weights)).speed == pytest.approx(
        0.006, rel=0.04
    )


def test_a_whole_turn_without_beam_hides_nothing():
    scan, weights = as_scan(lines(angles=ANGLES * 1.006)), np.ones((len(ANGLES), 1, 1))
    weights[235:365] = 0
    assert calibrated(rp.Scan(scan.projections, scan.geometry, weights=weights)).speed == pytest.approx(
        0.006, rel=0.1
    )


def test_the_speed_is_read_from_the_turns_before_a_sample_slips():
    slipping = moved(lambda p: p + 8 * (PHASE - 0.6).clip(0) * np.tanh(p.imag / 3))
    assert calibrated(as_scan(lines(angles=ANGLES * 1.003, discs=slipping))).speed == pytest.approx(
        0.003, rel=0.15
    )


@pytest.mark.parametrize("direction", np.arange(4) * np.pi / 8)
def test_a_shear_in_any_direction_is_not_taken_for_the_stage(direction):
    along = np.exp(1j * direction)
    sheared = moved(lambda p: p + 0.3 * PHASE * along * (p / along).imag)
    assert calibrated(as_scan(lines(discs=sheared))).findings == []


@settings(max_examples=10)
@given(st.floats(0.6, 1.2), st.integers(0, 99))
def test_the_blur_of_flats_is_measured(width, seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(40, 8, 96)), (0, width, width))
    assert noise_spectrum(np.float32(noise), of_views=False).width == pytest.approx(width, rel=0.15)


@given(st.integers(0, 9999), st.booleans())
def test_white_noise_shows_no_blur(seed, of_views):
    assert (
        noise_spectrum(np.random.default_rng(seed).normal(size=(60, 1, 160)).astype("f4"), of_views) is None
    )


def test_without_flats_the_views_show_the_blur_even_if_they_jitter():
    found = calibrated(as_scan(lines(SHIFTS["jitter"], rows=4), blur=0.9))
    assert found.spectrum.width == pytest.approx(0.9, rel=0.15)


def test_flicker_in_the_flats_is_not_taken_for_the_noise(tmp_path):
    random, spectra = np.random.default_rng(6), []
    flicker = random.normal(size=(40, 3)) @ ndimage.gaussian_filter1d(random.normal(size=(3, 64)), 3)
    for size in (0, 0.06):
        flats = detected(size * flicker[:, None].repeat(4, axis=1), blur=0.9, seed=1)
        scan = rp.load_scan(as_file(tmp_path, lines(rows=4), blur=0.9, flats=flats))
        spectra.append(calibrated(scan).spectrum.at(0.0, np.linspace(0, 0.4, 5)))
    np.testing.assert_allclose(*spectra, rtol=0.3)


def test_whitened_noise_is_white():
    scan = as_scan(0 * lines(rows=16), blur=0.7)
    white = calibrated(scan).applied(scan).projections[:100]
    for axis in (1, 2):
        assert abs(np.mean(white * np.roll(white, 1, axis)) / white.var()) < 0.2


def test_phase_retrieval_is_not_undone(tmp_path):
    options = {"paganin": 200, "energy": 20, "propagation_distance": 100, "pixel_size": 0.005}
    scan = rp.load_scan(as_file(tmp_path, lines(rows=12)), **options)
    assert calibrated(scan).findings == []
    assert calibrated(rp.Scan(scan.projections[:], scan.geometry)).findings == []


def test_flicker_is_taken_out(tmp_path):
    random, profile = np.random.default_rng(5), np.sin(np.arange(64) / 2.5)
    flicker, in_flats = (random.normal(0, 0.03, (count, 1, 1)) * profile for count in (len(ANGLES), 40))
    scan = rp.load_scan(as_file(tmp_path, lines() + flicker, flats=detected(in_flats, seed=1)), rings="off")
    steadied = calibrated(scan).applied(scan).projections[:]
    assert np.std((steadied - lines()) @ profile) < 0.25 * np.std(flicker @ profile)
    assert calibrated(scan, flicker="off").modes is None


@pytest.mark.parametrize("share", [0, 0.7])
def test_flicker_in_the_mean_of_the_flats_leaves_no_rings(tmp_path, share):
    random = np.random.default_rng(5)
    profile = 0.03 * np.sin(np.arange(64) / 4 + np.arange(3)[:, None])
    flicker, in_flats = (random.normal(size=(count, 1, 1)) for count in (len(ANGLES), 40))
    flats = detected((in_flats - in_flats.mean() + share) * profile, seed=1)
    path = as_file(tmp_path, lines(rows=3) + (flicker - flicker.mean()) * profile, flats=flats)
    loaded = rp.load_scan(path, drift="off").projections[:]
    assert ndimage.uniform_filter1d((loaded - lines()).mean(axis=0), 5).std() < 0.08 * profile.std()
    np.testing.assert_array_equal(rp.load_scan(path, drift="off", rows="1:2").projections[:], loaded[:, 1:2])


@pytest.mark.parametrize("seed", range(3))
def test_a_sample_without_texture_shows_no_flaw(seed):
    noise = np.random.default_rng(seed).normal(0, 0.15, (len(ANGLES), 1, 64))
    scan = rp.Scan(np.float32(lines(discs=GRAINS[:1]) + noise), as_scan(lines()).geometry)
    assert not calibrated(scan).findings
