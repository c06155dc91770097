"""Displacement by registering frames, and strain from that or from a motion field."""

import pickle

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from stored_results import smooth_field, stored_result
from written_movies import result_of

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.results.measures import tracking


def centred(shape):
    return (np.indices(shape).T - (np.array(shape) - 1) / 2).T


def movie(shape, count, origin, noise=0.02):
    """A texture of unit contrast. ``origin`` maps places and a time to where that matter was at the time 1/2."""
    random = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(random.normal(size=shape), 1.6, mode="wrap")
    texture = ndimage.spline_filter(3 + texture / texture.std(), mode="grid-wrap")
    frames = [
        ndimage.map_coordinates(
            texture,
            origin(centred(shape), k) - centred(shape) + np.indices(shape),
            mode="grid-wrap",
            prefilter=False,
        )
        for k in range(count)
    ]
    return frames + random.normal(0, noise, (count, *shape))


def turned(place, angle):
    z, y, x = place
    return np.array([z, y * np.cos(angle) - x * np.sin(angle), x * np.cos(angle) + y * np.sin(angle)])


def since_the_first_volume(result, time):
    return result.displacement(time) - result.displacement(0.5)


def test_a_rigid_rotation_is_followed_and_gives_no_strain():
    shape = (1, 56, 56)
    result, place = result_of(movie(shape, 10, lambda at, k: turned(at, -0.08 * k))), centred(shape)
    inside = np.hypot(*place[1:]) < 22
    assert np.abs(result.displacement(9.5) - (turned(place, 0.758) - place))[:, inside].max() < 0.25
    assert np.sqrt(np.mean(result.strain(9.5)[:, inside] ** 2)) < 0.005
    assert not result.displacement(result.times[0]).any()


def test_a_slow_rotation_over_many_frames_gives_no_strain_either():
    shape = (1, 56, 56)
    result = result_of(movie(shape, 14, lambda at, k: turned(at, -0.02 * k)))
    for time in (7, result.times[-1]):
        assert np.sqrt(np.mean(result.strain(time)[1:3, np.hypot(*centred(shape)[1:]) < 22] ** 2)) < 0.004


def test_outer_frames_that_lag_are_corrected_but_a_real_start_is_kept():
    def shifted(travel):
        result = result_of(movie((1, 32, 32), 13, lambda at, k: (at.T - (0, 0, travel(k))).T))
        return result.displacement(8.5, (0, 16, 12))[2]

    assert shifted(lambda k: 0.1 * max(k, 2)) == pytest.approx(0.85, abs=0.06)
    assert shifted(lambda k: max(k - 3, 0)) == pytest.approx(5, abs=0.4)


def test_a_block_slides_a_third_of_the_field_past_a_still_one():
    shape = (1, 48, 72)
    frames = movie(shape, 13, lambda at, k: at - np.multiply.outer([0, 0, 2 * k], at[1] > 0))
    moved = since_the_first_volume(result_of(frames), 12.5)[:, 0, :, 4:42]
    assert np.abs(moved[:, 3:14]).max() < 0.3 and np.abs(moved[:, 34:-3].T - (0, 0, 24)).max() < 0.3


def test_a_sudden_jump_is_caught():
    frames = movie((1, 48, 64), 4, lambda at, k: (at.T - (0, 0, 5 * (k > 1))).T)
    np.testing.assert_allclose(since_the_first_volume(result_of(frames), 2.5)[2, 0, 4:-4, 4:48], 5, atol=0.2)


def test_faint_texture_is_followed_inside_a_strong_outline():
    shape = (1, 56, 56)
    faint = 1 + 0.02 * movie(shape, 6, lambda at, k: turned(at, -0.03 * k))
    radius = np.hypot(*centred(shape)[1:])
    moved = result_of(faint * (26 - radius).clip(0, 1)).displacement(5.5)
    assert np.abs(moved - (turned(centred(shape), 0.164) - centred(shape)))[:, radius < 15].max() < 0.3


def test_a_pore_that_fills_moves_nothing():
    frames = movie((1, 48, 48), 8, lambda at, k: at)
    frames[:4, np.hypot(*centred((1, 48, 48))[1:]) < 6] = 0
    assert np.abs(result_of(frames).displacement(7.5)).max() < 0.3


PRESSED, RATES, VOXEL = (20, 24, 40), np.array([-0.02, 0, 0.01]), (2.0, 1.0, 1.0)


@pytest.fixture(scope="module")
def pressed(tmp_path_factory):
    """It is two blocks long."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tracking, "_EDGES", (320, 24))
        frames = movie(PRESSED, 5, lambda at, k: (at.T / (1 + RATES * k)).T)
        yield result_of(frames, voxel=VOXEL, path=tmp_path_factory.mktemp("pressed"))


def test_a_volume_is_followed_in_mm_across_blocks_and_to_the_last_instant(pressed):
    span, inner = np.ptp(pressed.times), np.s_[:, 3:-3, 3:-3, 3:-3]
    expected = (centred(PRESSED).T * RATES * span * VOXEL).T
    np.testing.assert_allclose(pressed.displacement(pressed.times[-1])[inner], expected[inner], atol=0.15)
    strain = pressed.strain(pressed.times[-1])[inner].reshape(6, -1)
    np.testing.assert_allclose(strain.mean(axis=1), [*((1 + RATES * span) ** 2 - 1) / 2, 0, 0, 0], atol=0.005)
    assert strain.std(axis=1).max() < 0.01


@given(st.integers(0, 19), st.integers(0, 20), st.integers(0, 39), st.floats(0.1, 4.9))
def test_values_do_not_depend_on_the_region(pressed, z, y, x, time):
    region = np.s_[z, y : y + 3, x::-3]
    for measure in (pressed.displacement, pressed.strain):
        np.testing.assert_allclose(measure(time, region), measure(time)[:, *region], atol=1e-5)


def test_a_copy_that_is_asked_for_one_corner_agrees(pressed):
    expected, corner = pressed.displacement(4), np.s_[:4, :4, :4]
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(pressed)).displacement(4, corner), expected[:, *corner], atol=1e-5
    )


@pytest.mark.filterwarnings("error::redpsm3d.InputWarning")
def test_strain_is_exported_and_reported(pressed, tmp_path):
    path = rp.export(pressed, tmp_path / "a.tif", quantity="strain", times=[3])
    np.testing.assert_allclose(tifffile.imread(path).swapaxes(0, 1), pressed.strain(3), atol=1e-5)
    page = rp.report(pressed, tmp_path / "a.html", at=(9, 9, 9)).read_text(encoding="utf-8")
    assert all(part in page for part in ('id="strain"', "registering the frames", "0:20,0:24,0:16"))


def test_slices_to_come_are_nan():
    frames = movie((3, 24, 24), 3, lambda at, k: (at.T - (0, 0, k)).T)
    result = result_of(frames, finished=False, slabs={"generation": "generations/1", "slices": 2})
    for values in (result.displacement(2), result.strain(2)):
        assert np.isfinite(values[:, :2]).all() and np.isnan(values[:, 2]).all()
    assert np.isnan(result.strain(2, 2)).all()


def test_turning_motion_off_still_gives_zeros_unless_the_local_basis_was_asked_for():
    frames = movie((1, 24, 24), 3, lambda at, k: (at.T - (0, 0, k)).T)
    off, local = (result_of(frames, options={"motion": "off", "basis": basis}) for basis in ("auto", "local"))
    assert not off.strain(2).any() and not off.displacement(2).any()
    assert since_the_first_volume(local, 2.5)[2, 0, 12, 12] == pytest.approx(2, abs=0.05)


def test_a_blank_movie_stays_put():
    assert not result_of(np.zeros((3, 1, 16, 16))).displacement(2).any()


def test_a_motion_fields_strain_agrees_with_its_displacement(tmp_path):
    result = stored_result(tmp_path / "r", (20, 30, 30), field=smooth_field(0.03), tile=30)
    slopes = np.array([np.gradient(part, *result.geometry.voxel_size) for part in result.displacement(4)])
    stretch = np.einsum("ki...,kj...->ij...", *[(slopes.T + np.eye(3)).T] * 2)
    expected = (stretch[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].T - (1, 1, 1, 0, 0, 0)).T / 2
    inner = np.s_[:, 2:-2, 2:-2, 2:-2]
    assert np.abs(result.strain(4) - expected)[inner].mean() < 0.05 * np.abs(expected[inner]).mean()
    np.testing.assert_allclose(result.strain(4, np.s_[7, 3:9]), result.strain(4)[:, 7, 3:9], atol=1e-4)
    assert main(["export", str(tmp_path / "r"), str(tmp_path / "a.gif"), "--quantity", "strain"]) == 0


@pytest.mark.parametrize("seed", range(2))
def test_a_network_of_pores_that_fills_at_once_is_no_strain(seed):
    random, shape = np.random.default_rng(seed), (20, 48, 48)
    grain, voids = (ndimage.gaussian_filter(random.normal(size=shape), width) for width in (1.3, 1.8))
    pores = ndimage.uniform_filter(1.0 * (voids > voids.std()), 2)
    frames = [(0.9 + 0.06 * grain / grain.std()) * (1 - pores) + 0.55 * pores * (k > 4) for k in range(9)]
    result = result_of(np.float32(frames + random.normal(0, 0.005, (9, *shape))), 48, noise=0.8)
    assert np.median(np.abs(result.strain(8.5))) < 0.003


def test_a_coarser_mesh_gives_a_smoother_strain():
    result = result_of(movie((1, 64, 64), 4, lambda at, k: at - 0.3 * k * np.sin(at / 4) * (at != 0)))
    fine, coarse = (result.strain(3.5, mesh=mesh)[2].std() for mesh in (3, 32))
    assert coarse < 0.3 * fine
    with pytest.raises(rp.InputError, match="from 3 to 32"):
        result.displacement(3.5, mesh=1)


@pytest.mark.parametrize("pressed", [0, 0.03])
def test_a_crack_that_opens_slowly_is_not_added_to_an_even_strain(pressed):
    shape, phases = (20, 40, 40), np.linspace(0, 1, 8)
    frames = movie(shape, 8, lambda at, k: (at.T / (1 - pressed * phases[k], 1, 1)).T, noise=0.1)
    z, y, x = centred(shape)
    frames *= (np.abs(0.8 * x + 0.5 * y + 0.3 * z) + 1 - 2.5 * phases[:, None, None, None]).clip(0, 1)
    strain = result_of(np.float32(frames), noise=1.0).strain(7.5)[:, 3:-3, 4:-4, 4:-4]
    strain[0] += 1.05 * pressed  # the first instant is half a frame before the first volume
    assert np.abs(strain).max() < 0.003


def test_the_scan_restores_a_strain_that_the_frames_have_lost(tmp_path):
    shape = (16, 32, 32)
    truth = np.float32(movie(shape, 4, lambda at, k: (at.T / (1 - 0.03 * (k > 1), 1, 1)).T, noise=0))
    truth *= np.hypot(*centred(shape)[1:]) < 15
    result = result_of(truth[[0] * 4], 40, noise=3.0, pause=(2, 3))
    views = [rp.project(truth[k], result.geometry[40 * k : 40 * k + 40]) for k in range(4)]
    scan = rp.Scan(np.concatenate(views), result.geometry, result.times)
    alone, restored = (result.strain(6.5, scan=given) for given in (None, scan))
    assert np.abs(alone).max() < 0.001
    np.testing.assert_allclose(restored[:, 8, 16, 16], [-0.03, 0, 0, 0, 0, 0], atol=0.005)
    path = rp.export(result, tmp_path / "a.tif", quantity="strain", times=[6.5], scan=scan)
    np.testing.assert_allclose(tifffile.imread(path).swapaxes(0, 1), restored, atol=1e-5)
