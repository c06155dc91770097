"""The fast path for motion against the general one, which defines the answer."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import GEOMETRIES, relative_error, tigre
from conformance import assert_adjoint, make_operator, noise
from hypothesis import given
from hypothesis import strategies as st

from redpsm3d.model.motion.field import Deformation
from redpsm3d.projector.projection import adjoint, as_stored, forward
from redpsm3d_kernels import points

UPRIGHT = ["cone-offsets-1", "cone-helical-0.5", "cone-unequal-2", "cone-flipped", "parallel-circular-1"]


@pytest.fixture
def shares(monkeypatch):
    """For each call of the kernel, the share of its bricks and views that took the fast path."""
    found, sweep = [], points.sweep
    monkeypatch.setattr(points, "sweep", lambda *arguments: found.append(sweep(*arguments)))
    return found


def moving(geometry, strain, functions=2, shift=0.0, tile=None):
    coefficients = strain * noise((functions, 3, 4, 5, 4)).astype(float) + shift
    operator = make_operator(geometry, "cpu", 2, tile, moving=True)
    assert operator.rays.layout == "upright"
    return replace(operator, motion=Deformation(coefficients, 0.6))


def assert_matches_general_path(operator, runner):
    general = replace(operator, rays=replace(operator.rays, layout="general"))
    volumes, views = noise((2, *operator.tiles.shape)), noise(operator.blocks.shape, 1)
    for direction, values in ((forward, volumes), (adjoint, views)):
        found, expected = (direction(which, runner, values) for which in (operator, general))
        assert np.linalg.norm(found - expected) <= 3e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize("functions", [1, 3])
@pytest.mark.parametrize("name", UPRIGHT)
def test_a_mild_field_takes_the_fast_path_to_the_same_answer(name, functions, runner, shares):
    operator = moving(GEOMETRIES[name], 0.01, functions)
    assert_adjoint(operator, runner)
    assert min(shares) > 0.9
    assert_matches_general_path(operator, runner)


def test_a_field_that_folds_in_places_takes_both_paths(runner, shares):
    operator = moving(GEOMETRIES["cone-offsets-1"], 0.3)
    assert_adjoint(operator, runner)
    assert 0.1 < shares[0] < 0.9
    assert_matches_general_path(operator, runner)


def test_a_long_shift_keeps_the_fast_path_in_bricks_that_do_not_fill_their_vectors(runner, shares):
    geometry = tigre("parallel", voxels=(7, 9, 11), nDetector=np.array([300, 300]))
    operator = moving(geometry, 0.01, functions=1, shift=10.0)
    assert_adjoint(operator, runner)
    assert min(shares) == 1
    assert_matches_general_path(operator, runner)


@given(
    shape=st.tuples(st.integers(6, 35), st.integers(1, 35), st.integers(1, 35)),
    pixel=st.floats(0.3, 4),
    offset=st.floats(-30, 30),
    strain=st.sampled_from([0.003, 0.03, 0.1]),
    mode=st.sampled_from(["cone", "parallel"]),
)
def test_odd_sizes_and_shadows_that_leave_the_detector(shape, pixel, offset, strain, mode, runner):
    geometry = tigre(mode, pixel, voxels=shape, offDetector=(offset, offset))
    assert_matches_general_path(moving(geometry, strain, tile=(17, 16, 19)), runner)


def test_a_field_that_is_not_finite_leaves_the_other_voxels_alone():
    operator = moving(GEOMETRIES["cone-circular-1"], 0.01)
    views, tile = noise(operator.blocks.shape), operator.tile(0)
    expected = tile.back(tile.zeros(), as_stored(views))
    tile.kept["field"][:, :3, 5, 6, 7], tile.kept["field"][:, :, 20, 21, 22] = np.nan, np.inf
    found = tile.back(tile.zeros(), as_stored(views))
    for array in (found, expected):
        array[:, 5, 6, 7] = array[:, 20, 21, 22] = 0
    assert relative_error(found, expected) < 3e-5
