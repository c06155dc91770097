"""One conformance suite for every back end, geometry and tiling."""

from dataclasses import replace

import numpy as np
import pytest
from analytic import GEOMETRIES, VIEWS, blob_integrals, blob_volume, relative_error, tigre
from conformance import assert_adjoint, dot, make_operator, noise
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from redpsm3d.model.motion.field import Deformation
from redpsm3d.model.motion.render import carry
from redpsm3d.projector.projection import adjoint, as_stored, forward
from redpsm3d.storage.tiling import whole

MOVING = ["parallel-circular-1", "cone-offsets-0.5", "cone-euler-2", "cone-slice-1", "parallel-three-rows"]


@pytest.mark.parametrize("name", GEOMETRIES)
def test_projections_match_exact_line_integrals(name, device, runner):
    geometry = GEOMETRIES[name]
    found = forward(make_operator(geometry, device), runner, blob_volume(geometry)[None])
    assert max(map(relative_error, found, blob_integrals(geometry))) < 0.025


@pytest.mark.parametrize("name", GEOMETRIES)
def test_backprojection_is_the_adjoint(name, device, runner):
    assert_adjoint(make_operator(GEOMETRIES[name], device, rank=3), runner)


@pytest.mark.parametrize("name", MOVING)
def test_backprojection_is_the_adjoint_with_motion(name, device, runner):
    assert_adjoint(make_operator(GEOMETRIES[name], device, rank=2, tile=(17, 16, 19), moving=True), runner)


@pytest.mark.parametrize(
    ("name", "moving"),
    [(name, False) for name in GEOMETRIES if name[-2:] != ".5"] + [(name, True) for name in MOVING],
)
def test_tiling_does_not_change_the_answer(name, moving, device, runner):
    geometry = GEOMETRIES[name]
    one, many = (
        make_operator(geometry, device, 2, tile, moving)
        for tile in (None, (2 if "rows" in name else 17, 16, 19))
    )
    volumes, views = noise((2, *geometry.volume_shape)), noise(geometry.projection_shape)
    assert relative_error(forward(many, runner, volumes), forward(one, runner, volumes)) < 1e-4
    assert relative_error(adjoint(many, runner, views), adjoint(one, runner, views)) < 1e-4


@pytest.mark.parametrize("name", ["cone-helical-1", "cone-tilted-1", "parallel-slice-1"])
def test_one_pass_equals_separate_volumes(name, device, runner):
    geometry = GEOMETRIES[name]
    operator = make_operator(geometry, device, rank=5)
    operator.weights[:8, :2] = operator.weights[8:, 3:] = operator.weights[4] = 0
    volumes, static = noise((5, *geometry.volume_shape)), make_operator(geometry, device)
    expected = sum(
        forward(static, runner, v[None]) * w[:, None, None]
        for v, w in zip(volumes, operator.weights.T, strict=True)
    )
    assert relative_error(forward(operator, runner, volumes), expected) < 1e-5


@pytest.mark.parametrize("name", ["cone-offsets-1", "parallel-circular-0.5"])
def test_no_displacement_equals_no_motion(name, device, runner):
    moving = make_operator(GEOMETRIES[name], device, moving=True)
    still = replace(moving, motion=Deformation(moving.motion.coefficients * 0, 0.6))
    volumes = noise((1, *moving.tiles.shape))
    assert (
        relative_error(
            forward(still, runner, volumes), forward(replace(moving, motion=None), runner, volumes)
        )
        < 1e-4
    )


@pytest.mark.parametrize("name", MOVING)
def test_moving_projections_are_those_of_the_rendered_frames(name, device, runner):
    geometry = GEOMETRIES[name]
    operator, volume = make_operator(geometry, device, moving=True), blob_volume(geometry)
    found = forward(operator, runner, volume[None])
    for view in (0, VIEWS - 3):
        frame = carry(volume, operator.motion, operator.phases[view], volume.shape, whole(volume.shape))
        static = make_operator(geometry[view], device)
        moved, unmoved = (
            relative_error(found[view], forward(static, runner, v[None])[0]) for v in (frame, volume)
        )
        assert moved < min(0.02, unmoved / 2)


@pytest.mark.parametrize("swelling", [0.0, 1.0])
def test_compression_conserves_mass_or_density(swelling, device, runner):
    geometry = tigre("parallel", angles=[0.3])
    coefficients = np.zeros((1, 3, 2, 1, 1))
    coefficients[0, 0, :, 0, 0] = np.array([0.1, -0.1]) / np.sqrt(3)  # 20% shorter at phase 0
    static = make_operator(geometry, device)
    squeezed = replace(static, motion=Deformation(coefficients, swelling), phases=np.zeros(1))
    block = np.ones((1, *geometry.volume_shape), np.float32)
    before, after = forward(static, runner, block)[0], forward(squeezed, runner, block)[0]
    assert after.sum() / before.sum() == pytest.approx(0.8 if swelling else 1, rel=2e-3)
    assert after[9:25, 22] / before[17, 22] == pytest.approx(1 if swelling else 1.25, rel=2e-3)


@pytest.mark.parametrize("name", MOVING)
def test_motion_gradient_matches_finite_differences(name, device, runner):
    geometry = GEOMETRIES[name]
    operator = make_operator(geometry, device, rank=2, moving=True)
    volumes = blob_volume(geometry) * (1 + 0.3 * noise((2, *geometry.volume_shape)))
    probe, motion = gaussian_filter(noise(geometry.projection_shape, 2), (0, 2, 2)), operator.motion
    device_tile = operator.backend.upload(volumes)
    by_tile, by_knots, by_swelling = operator.tile(0).gradient(device_tile, as_stored(probe))

    def slope(direction, swelling):
        ends = [
            Deformation(motion.coefficients + s * direction, motion.swelling + s * swelling) for s in (1, -1)
        ]
        high, low = (dot(forward(replace(operator, motion=end), runner, volumes), probe) for end in ends)
        return (high - low) / 2

    direction = by_knots / np.abs(by_knots).max() * 2e-4
    assert relative_error(by_tile, adjoint(operator, runner, probe)) < 1e-5
    assert slope(direction, 0) == pytest.approx(dot(by_knots, direction), rel=0.01)
    assert slope(0, 0.3) == pytest.approx(0.3 * by_swelling, rel=0.01)


@given(
    shape=st.tuples(*[st.integers(1, 19)] * 3),
    pixel=st.floats(0.15, 6),
    offset=st.floats(-40, 40),
    roll=st.sampled_from([0, 0, 0.03]),
    mode=st.sampled_from(["cone", "parallel"]),
)
def test_odd_sizes_and_far_offsets_stay_adjoint(shape, pixel, offset, roll, mode, device, runner):
    geometry = tigre(mode, pixel, voxels=shape, offDetector=(offset / 3, offset), rotDetector=(roll, 0, 0))
    operator = make_operator(geometry, device, rank=2)
    volumes, views = np.abs(noise((2, *shape))), np.abs(noise(geometry.projection_shape))
    operator = operator.with_weights(np.abs(operator.weights))
    expected = dot(volumes, adjoint(operator, runner, views))
    assert dot(forward(operator, runner, volumes), views) == pytest.approx(expected, rel=1e-4, abs=1e-3)
