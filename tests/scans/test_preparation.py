import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scanner_files import COUNTS, DARK, DISCS, FLAT, FLATS, INTEGRALS, counts, sinogram, stack, write_exchange
from scipy.ndimage import center_of_mass

import redpsm3d as rp
from redpsm3d.geometry.angles import bit_reversed_angles, golden_angles, sequential_angles
from redpsm3d.projector.projection import project
from redpsm3d.scans.readers.loading import read_scan

pytestmark = pytest.mark.filterwarnings("error")

HALF = sequential_angles(120)
CLOCK = np.linspace(0, 1, 120)


def load_counts(tmp_path, data, angles=HALF, flats=None, **options):
    return rp.load_scan(write_exchange(tmp_path / "scan.h5", data, np.rad2deg(angles), flats), **options)


def found_center(tmp_path, sino, angles, **options):
    noise = np.random.default_rng(0).normal(0, 0.01, sino.shape)
    np.savez(tmp_path / "scan.npz", projections=sino + noise, angles=angles)
    return read_scan(tmp_path / "scan.npz", angle_unit="radians", **options).facts["center"]


ORDERS = {
    "half turn": HALF,
    "half turn and its end": np.linspace(0, np.pi, 120),
    "backwards": 1 - HALF,
    "turn": sequential_angles(120, 2 * np.pi),
    "odd turn": np.arange(120) * 2 * np.pi / 119,
    "three turns": sequential_angles(120, 6 * np.pi),
    "golden": golden_angles(120),
    "golden turn": golden_angles(120, 2 * np.pi),
    "bit-reversed": bit_reversed_angles(120),
    "repeated half turns": np.tile(sequential_angles(40), 3),
}


@pytest.mark.parametrize("order", ORDERS)
def test_axis_of_a_still_sample(tmp_path, order):
    sino = sinogram(ORDERS[order], 96, 52.3)
    assert found_center(tmp_path, sino, ORDERS[order]) == pytest.approx(52.3, abs=0.15)


@pytest.mark.parametrize("order", ["turn", "three turns", "golden", "golden turn", "bit-reversed"])
def test_axis_of_a_drifting_sample(tmp_path, order):
    discs = [(x + 6 * CLOCK, y - 4 * CLOCK, r, d) for x, y, r, d in DISCS]
    sino = sinogram(ORDERS[order], 96, 44.6, discs)
    assert found_center(tmp_path, sino, ORDERS[order]) == pytest.approx(44.6, abs=0.3)


def test_axis_of_half_a_turn_with_motion_inside(tmp_path):
    discs = [*DISCS, (0, -12 + 20 * CLOCK, 3 + 2 * CLOCK, 0.03)]
    assert found_center(tmp_path, sinogram(HALF, 96, 44.6, discs), HALF) == pytest.approx(44.6, abs=0.4)


@pytest.mark.parametrize("order", ["half turn", "half turn and its end", "turn", "golden"])
def test_axis_of_a_swelling_sample(tmp_path, order):
    discs = [(x * (1 + 0.4 * CLOCK), y * (1 + 0.4 * CLOCK), r * (1 + 0.4 * CLOCK), d) for x, y, r, d in DISCS]
    sino = sinogram(ORDERS[order], 96, 44.6, discs)
    assert found_center(tmp_path, sino, ORDERS[order]) == pytest.approx(44.6, abs=0.4)


@pytest.mark.parametrize("center", [31.5, 10.2])
def test_axis_of_a_truncated_fan(tmp_path, center):
    angles = ORDERS["turn"]
    sino = sinogram(angles, 64, center, [*DISCS, (3, 0, 45, 0.01)], fan=150)
    cone = {"source_to_axis": 150, "source_to_detector": 300, "pixel_size": 2}
    assert found_center(tmp_path, sino, angles, **cone) == pytest.approx(center, abs=0.2)


def test_noise_has_no_axis(tmp_path):
    with pytest.warns(rp.InputWarning, match="do not show the rotation axis"):
        assert found_center(tmp_path, np.zeros((120, 96)), HALF) == 47.5


SAMPLES = {
    "still": DISCS,
    "centred tube and wire": [(0, 0, 24, 0.1), (0, 0, 22.5, -0.1), (0, 0, 1, 0.5)],
    "nested tubes": [(0, 0, r, 0.05 * (-1) ** k) for k, r in enumerate((25, 23, 14, 12, 6, 4))],
    "moving grain": [*DISCS, (20 * CLOCK - 10, 3, 0.8, 0.5)],
    "taking up contrast": [(0, 0, 22, 0.01 + 0.03 * CLOCK)],
    "wide and taking up contrast": [(0, 0, 70, 0.004 + 0.004 * CLOCK), (5, 5, 6, 0.05)],
    "growing past the edges": [(0, 0, 15 + 25 * CLOCK, 0.02)],
    "passing the edge": [*DISCS, (0, 60 * CLOCK, 4, 0.05)],
}


@pytest.mark.parametrize("rows", [1, 6])
@pytest.mark.parametrize("sample", SAMPLES)
def test_clean_data_come_through(tmp_path, sample, rows):
    truth = stack(sinogram(HALF, 64, 32.2, SAMPLES[sample]), rows)
    error = load_counts(tmp_path, counts(truth), center=32.2).projections[:] - truth
    assert np.abs(error).max() < 0.005


def test_noise_is_neither_rings_nor_drift_nor_zingers(tmp_path):
    data = np.random.default_rng(1).poisson(500 * np.exp(-stack(sinogram(HALF, 128)))) + DARK
    flats = np.full((1, 6, 128), 500 + DARK)
    plain = load_counts(tmp_path, data, flats=flats, rings="off", drift="off", zingers="off").projections[:]
    assert np.array_equal(load_counts(tmp_path, data, flats=flats).projections[:], plain)


def test_drift_is_removed_and_uptake_kept(tmp_path):
    truth = stack(sinogram(HALF, discs=SAMPLES["taking up contrast"]))
    beam = FLAT * (0.9 - 0.2 * CLOCK + 0.05 * np.sin(40 * CLOCK))[:, None, None]
    assert np.abs(load_counts(tmp_path, counts(truth, beam)).projections[:] - truth).max() < 0.002


def test_a_noisy_wide_sample_is_not_air(tmp_path):
    truth = stack(sinogram(HALF, discs=[(0, 0, 90, 0.006), *DISCS[1:]]))
    data = np.random.default_rng(4).poisson(300 * np.exp(-truth)) + DARK
    scan = load_counts(tmp_path, data, flats=np.full((1, 6, 64), 300 + DARK), center=31.5)
    assert scan.projections[:].mean() == pytest.approx(truth.mean(), abs=0.02)


def test_rings_are_removed(tmp_path):
    random = np.random.default_rng(2)
    truth = stack(sinogram(HALF, 256, discs=[(4 * x, 4 * y, 4 * r, d / 4) for x, y, r, d in DISCS]))
    stripes = random.normal(0, 0.01, truth.shape[1:])
    stripes[:, 100] = 0.2
    data = counts(truth + stripes + random.normal(0, 0.01, truth.shape))
    left = (load_counts(tmp_path, data).projections[:] - truth).mean(axis=0)
    assert np.abs(left[:, 100]).max() < 0.03
    assert left.std() < 0.0065


@pytest.mark.parametrize("rows", [1, 6])
def test_zingers_are_removed_from_views_and_flats(tmp_path, rows):
    truth = stack(sinogram(HALF), rows)
    data, flats = counts(truth), np.full((4, rows, 64), FLAT + DARK)
    data[7, 0, 30] = data[50, rows // 2, 3] = data[51, rows - 1, 33:35] = flats[2, 0, 20] = 60_000
    assert np.abs(load_counts(tmp_path, data, flats=flats, rings="off").projections[:] - truth).max() < 0.2


def test_dead_pixels_and_missing_counts_give_one_warning(tmp_path):
    data, flats = COUNTS.copy(), FLATS.copy()
    flats[:, 2, 30:33] = 0
    data[3, 1, 20] = data[4, :, 40:44] = DARK - 5
    with pytest.warns(rp.InputWarning, match=r"\b3\b.*\b25\b") as caught:
        values = rp.load_scan(write_exchange(tmp_path / "s.h5", data, flats=flats)).projections[:]
    assert len(caught) == 1
    assert np.isfinite(values).all()
    assert np.abs(values - INTEGRALS)[:4].max() < 0.25


def test_blank_flats_give_finite_data(tmp_path):
    with pytest.warns(rp.InputWarning, match="2 flats, but they show no beam") as caught:
        values = rp.load_scan(write_exchange(tmp_path / "s.h5", flats=0 * FLATS)).projections[:]
    assert len(caught) == 1
    assert np.abs(values - INTEGRALS).max() < 0.005


def test_the_volume_grows_for_a_wide_sample_and_an_offset_axis(tmp_path):
    def width(discs, center, **options):
        data = counts(stack(sinogram(ORDERS["turn"], 64, center, discs)))
        return load_counts(tmp_path, data, ORDERS["turn"], center=center, **options).geometry.volume_shape[2]

    assert width(DISCS, 31.5) == width(DISCS, 26) == 64
    assert 80 <= width([(0, 0, 40, 0.02)], 31.5) <= 96
    assert 96 <= width([(0, 0, 48, 0.02)], 10) <= 104
    assert width([(0, 0, 40, 0.02)], 31.5, pad=0) == 64


@pytest.fixture(scope="module")
def dirty(tmp_path_factory):
    """A scan on which every correction acts."""
    random = np.random.default_rng(3)
    truth = stack(sinogram(HALF[::4]), 13)
    data = counts(truth + random.normal(0, 0.01, truth.shape[1:]) + random.uniform(0, 0.2, (30, 1, 1)))
    data[random.random(data.shape) < 0.003] = 60_000
    flats = np.full((1, 13, 64), FLAT + DARK)
    flats[0, 5] = flats[0, 8, 9] = 0
    path = write_exchange(tmp_path_factory.mktemp("dirty") / "scan.h5", data, np.rad2deg(HALF[::4]), flats)
    with pytest.warns(rp.InputWarning):
        return path, rp.load_scan(path).projections, rp.load_scan(path, bin=3).projections


@given(st.data())
def test_values_do_not_depend_on_the_cut(dirty, data):
    for projections in dirty[1:]:
        key = tuple(data.draw(st.slices(size) | st.integers(-size, size - 1)) for size in projections.shape)
        copy = pickle.loads(pickle.dumps(projections))
        assert np.array_equal(copy[key], np.asarray(projections)[key])


def test_threads_read_the_same_values(dirty):
    projections = dirty[1]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(projections.__getitem__, range(30))), projections[...])


def test_a_preview_is_a_part_of_the_whole(dirty):
    with pytest.warns(rp.InputWarning):
        part = rp.load_scan(dirty[0], rows="4:10", views="2::3", bin=2)
    whole = dirty[1][2::3, 4:10].reshape(10, 3, 2, 32, 2).mean(axis=(2, 4))
    np.testing.assert_allclose(part.projections[:], whole, atol=1e-6)
    assert part.times.tolist() == list(range(2, 30, 3))


@pytest.mark.parametrize("cone", [False, True])
def test_binning_and_cropping_keep_the_geometry(tmp_path, cone):
    def blob(geometry, height):
        z, y, x = np.meshgrid(
            *(
                (np.arange(n) - (n - 1) / 2) * d
                for n, d in zip(geometry.volume_shape, geometry.voxel_size, strict=True)
            ),
            indexing="ij",
        )
        return np.exp(-((x - 4) ** 2 + (y + 3) ** 2 + (z - height) ** 2) / 32).astype(np.float32)

    angles = sequential_angles(8, 2 * np.pi)
    geometry = rp.Geometry.parallel(angles, (40, 47), center=24.7)
    if cone:
        geometry = rp.Geometry.cone(
            angles, (40, 47), 2, source_to_axis=400, source_to_detector=800, center=24.7
        )
    rp.Scan(project(blob(geometry, 4), geometry), geometry).save(tmp_path / "scan.zarr")
    part = rp.load_scan(tmp_path / "scan.zarr", rows="11:37", bin=2)  # centred on z = 4
    assert part.geometry.volume_shape[1:] == (24, 24)
    for view, expected in zip(
        project(blob(part.geometry, 0), part.geometry), part.projections[:], strict=True
    ):
        assert center_of_mass(view) == pytest.approx(center_of_mass(expected), abs=0.02)
        assert view.sum() == pytest.approx(expected.sum(), rel=0.01)
