import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scanner_files import DISCS, add_to, counts, sinogram, write_exchange
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.scans.preparation.frames import ArrayFrames
from redpsm3d.scans.preparation.rings import Turning, find_stripes

pytestmark = pytest.mark.filterwarnings("error")

PLAIN = {"rings": "off", "drift": "off", "zingers": "off", "center": 40}
LONG = np.arange(1440) * np.pi / 60
CLOCK = np.linspace(0, 1, len(LONG))
WIDE = [(3 * x, 3 * y, 3 * r, d / 3) for x, y, r, d in DISCS]


def propagated(integrals, delta_beta, kev, distance, pixel):
    """The intensity behind a thin sample, by Fresnel's integral."""
    wavelength = 1.239842e-6 / kev
    squares = np.add.outer(*(np.fft.fftfreq(size, pixel) ** 2 for size in integrals.shape[1:]))
    wave = np.fft.fft2(np.exp(-integrals / 2 * (1 + 1j * delta_beta)))
    return np.abs(np.fft.ifft2(wave * np.exp(-1j * np.pi * wavelength * distance * squares))) ** 2


@pytest.fixture(scope="module")
def ball():
    y, x = np.mgrid[-48:48, -40:40]
    return np.repeat(
        ndimage.gaussian_filter(np.sqrt(np.maximum(15**2 - x**2 - y**2, 0)), 2)[None] * 0.004, 4, 0
    )


@pytest.mark.parametrize("cone", [False, True])
def test_phase_retrieval_undoes_propagation(tmp_path, ball, cone):
    intensity = propagated(ball, 200, 20, 30, 0.002)
    assert np.abs(-np.log(intensity) - ball).max() > 0.2 * ball.max()
    path = write_exchange(
        tmp_path / "s.h5", counts(-np.log(intensity), 60_000), np.arange(4) * 45, np.full((1, 96, 80), 60_100)
    )
    options = {"pixel_size": 0.004, "source_to_axis": 60, "source_to_detector": 120, "energy": 20}
    if not cone:
        options, stated = (
            {},
            {
                "objective/resolution": (2, "um"),
                "monochromator/energy": (2e4, "eV"),
                "sample/detector_distance": (3, "cm"),
            },
        )
        add_to(path, {f"measurement/instrument/{name}": value for name, value in stated.items()})
    whole = rp.load_scan(path, paganin=200, **options, **PLAIN).projections
    assert np.abs(whole[:] - ball).max() < 0.01 * ball.max()
    assert np.array_equal(whole[1:3, 40:43], whole[:][1:3, 40:43])
    assert np.array_equal(
        rp.load_scan(path, paganin=200, rows="50:52", **options, **PLAIN).projections[:], whole[:, 50:52]
    )


def test_phase_retrieval_names_what_it_lacks(tmp_path):
    path = write_exchange(tmp_path / "s.h5")
    with pytest.raises(rp.InputError, match="needs --propagation-distance and --pixel-size"):
        rp.load_scan(path, paganin=100, energy=20)
    with pytest.raises(rp.InputError, match="Check the units"):
        rp.load_scan(path, paganin=100, energy=20, propagation_distance=100, pixel_size=1e-6)


def with_rings(tmp_path, discs, stripes, **options):
    clean = sinogram(LONG, 192, 97.3, discs)[:, None] + np.random.default_rng(0).normal(
        0, 0.01, (len(LONG), 1, 192)
    )
    np.savez(tmp_path / "s.npz", projections=clean + stripes, angles=LONG)
    return rp.load_scan(tmp_path / "s.npz", **options).projections[:] - clean


@pytest.fixture(scope="module")
def stripes():
    offsets = np.zeros(192)
    for start, width, size in (
        (20, 1, 0.04),
        (33, 40, 0.02),
        (105, 3, -0.03),
        (128, 12, -0.03),
        (166, 6, 0.02),
    ):
        offsets[start : start + width] = size
    return offsets


SAMPLES = {
    "still": WIDE,
    "centred tubes": [(0, 0, r, 0.03 * (-1) ** k) for k, r in enumerate((80, 75, 52, 40, 4))],
    "filling at the axis": [*WIDE, (0, 0, 12, 0.01 * (CLOCK > 0.5))],
    "drifting": [(x + 15 * CLOCK, y, r, d) for x, y, r, d in WIDE],
}


@pytest.mark.parametrize("sample", SAMPLES)
def test_wide_rings_go_and_the_sample_stays(tmp_path, stripes, sample):
    assert np.abs(with_rings(tmp_path, SAMPLES[sample], 0, rings="on")).max() < 0.004
    left = with_rings(tmp_path, SAMPLES[sample], stripes, rings="on")
    assert np.ptp(left, axis=0).max() < 1e-5
    assert (
        left.std() < (0.9 if sample == "centred tubes" else 0.6) * stripes.std()
    )  # the tubes' edges hide some


def test_rings_in_line_integrals_are_named_with_their_flag(tmp_path, stripes):
    with pytest.warns(rp.InputWarning, match="rings.*--rings on"):
        assert np.abs(with_rings(tmp_path, WIDE, stripes) - stripes).max() < 1e-5
    assert np.abs(with_rings(tmp_path, WIDE, 0)).max() < 1e-5


@pytest.mark.parametrize("fan", [None, 400])
def test_smooth_rings_are_levelled_in_the_slice(tmp_path, fan):
    places = np.random.default_rng(1).uniform(-55, 55, (40, 2))
    clean = sinogram(LONG, 192, 95.5, [(0, 0, 88, 0.007), *((x, y, 3, -0.005) for x, y in places)], fan)[
        :, None
    ]
    clean += np.random.default_rng(0).normal(0, 0.01, clean.shape)
    bumps = sum(
        size * 0.5 ** ((np.arange(192) - at) / width * 2) ** 2
        for at, width, size in ((50, 30, 0.03), (120, 16, -0.03))
    )
    np.savez(tmp_path / "s.npz", projections=clean + bumps, angles=LONG)
    cone = {"source_to_axis": fan, "source_to_detector": fan and 2 * fan, "pixel_size": 2}
    left = (rp.load_scan(tmp_path / "s.npz", rings="on", center=95.5, **cone).projections[0] - clean[0])[0]
    assert left.std() < 0.25 * bumps.std()


@given(
    st.sampled_from([30.0, 31.25, 31.5, 33.75]),
    st.sampled_from([17, 24, 40, 47]),
    st.sampled_from([-0.05, 0.05]),
    st.sampled_from([1e-6, 1e4]),
    st.integers(0, 1),
)
def test_a_stripe_of_any_scale_is_found_in_the_sample_and_in_air(center, column, size, scale, seed):
    """Each of the 128 draws holds. On the sample's outline a stripe may be missed, as the manual says."""
    angles, stripes = LONG[:480], np.zeros((3, 64))
    stripes[:2, column] = size
    clean = sinogram(angles, 64, center)[:, None] * [[1], [0], [0]]
    views = clean + stripes + np.random.default_rng(seed).normal(0, 0.02, clean.shape)
    turning = Turning(angles, np.full(3, center), circular=True)
    found = find_stripes(ArrayFrames(views * scale), (), range(3), turning, always=False)[0] / scale
    assert (np.linalg.norm(found - stripes, axis=1) < np.array([0.7, 0.5, 0.01]) * abs(size)).all()


@pytest.mark.parametrize("turns", [0.5, 4])
def test_stripes_that_grow_away_from_the_flats_are_followed(tmp_path, turns):
    random, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi * turns, 480, endpoint=False)
    clean = sinogram(angles, 192, 95.5, WIDE)[:, None] + random.normal(0, 0.005, (480, 1, 192))
    stripes = np.linspace(0, 2, 480)[:, None, None] * random.normal(0, 0.014, 192)
    np.savez(tmp_path / "s.npz", projections=clean + stripes, angles=angles)
    left = rp.load_scan(tmp_path / "s.npz", rings="on", center=95.5).projections[:] - clean
    assert (left[-1] - left[0]).std() < 0.75 * stripes[-1].std()  # a fixed offset would leave all of it


@pytest.mark.parametrize("turns", [0.5, 4])
def test_a_textured_sample_that_takes_up_matter_keeps_it(tmp_path, turns):
    random, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi * turns, 480, endpoint=False)
    discs = [(x, y, 2, 0.02) for x, y in random.uniform(-65, 65, (150, 2))]
    clean = sinogram(angles, 192, 95.5, discs)[:, None] * np.linspace(1, 2, 480)[:, None, None]
    views = clean + random.normal(0, 0.002, clean.shape)
    np.savez(tmp_path / "s.npz", projections=views + random.normal(0, 0.01, 192), angles=angles)
    removed = rp.load_scan(tmp_path / "s.npz", rings="on", center=95.5).projections[:] - views
    assert np.ptp(removed, axis=0).max() < 1e-5
