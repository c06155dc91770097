"""What only a task on a GPU computes, against the host's version of it."""

import numpy as np
import pytest
from analytic import relative_error
from sliding_grains import GRAINS

import redpsm3d as rp
from redpsm3d.model.motion.field import Deformation
from redpsm3d.model.motion.mesh import Mesh
from redpsm3d.model.motion.small_arrays import identity
from redpsm3d.model.motion.tracing import trace
from redpsm3d.model.motion.warping import origins, sample, to_spline
from redpsm3d.priors import Block, Step, load_segment_denoiser
from redpsm3d.priors.resting import spread_of_change
from redpsm3d.projector.fourier_route import SliceStacks
from redpsm3d.projector.operator import Partials
from redpsm3d.projector.projection import as_stored, operator_in_memory
from redpsm3d.runtime.devices import backend
from redpsm3d.runtime.scheduling import GpuRunner
from redpsm3d.storage.stores import MemoryStore
from redpsm3d.storage.tiling import whole
from redpsm3d_kernels.arrays import here


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def assert_same_on_both(work, limit=1e-4):
    """``work`` takes the device, and returns arrays."""

    def on_gpu(_):
        return [a if isinstance(a, np.ndarray) else here().download(a) for a in work("cuda")]

    for found, expected in zip(GpuRunner((0,)).map(on_gpu, 1)[0], work("cpu"), strict=True):
        assert np.abs(expected).max() > 0 and relative_error(found, expected) < limit


@pytest.mark.parametrize(("rows", "slices", "sense"), [(2, 2, 1), (7, 7, -1), (9, 6, 1), (6, 8, -1)])
def test_the_fourier_route(rows, slices, sense, cuda):
    vectors = rp.Geometry.parallel(rp.golden_angles(13), (rows, 25), 1.0, center=10.3).vectors.copy()
    vectors[:, 9:] *= sense
    shape, size = (slices, 19, 22), (rows / slices, 1.1, 1.1)
    geometry = rp.Geometry.from_vectors(vectors, (rows, 25), shape, voxel_size=size, mode="parallel")
    operator = operator_in_memory(geometry, noise(13, 3), 1)
    operator = operator.by_fourier_route(
        SliceStacks.of(shape, geometry.projection_shape, 3, False, 1, 1 << 28)
    )
    views = as_stored(noise(*geometry.projection_shape))

    def work(_):
        tile, partials = operator.tile(0), Partials(MemoryStore(), "shares")
        tile.forward(here().upload(noise(3, *shape)), partials)
        return operator.sum_block(partials, 0), tile.back(tile.zeros(), views)

    assert_same_on_both(work, 3e-4)


@pytest.mark.parametrize("iteration", range(3))
def test_runs_in_each_kind_of_plane(iteration, cuda):
    shape, moments = (9, 12, 17), np.arange(17) // 4 * 2.3 + 2
    frames = noise(14, *shape) + 9 * (np.arange(14)[:, None, None, None] - moments).clip(0, 1).astype("f4")
    step = Step(1.1, iteration, 0, shape, lasting=0.1)

    def work(device):
        block = Block(here().upload(frames), (0, 0, 0), whole(shape))
        clean = load_segment_denoiser("patch", device)(block, step, np.ones(shape, bool))
        return clean, *spread_of_change(block.frames[:, iteration], 0.9)

    assert_same_on_both(work, 1e-2 if cuda is None else 1e-4)


@pytest.mark.parametrize("travel", [0.5, 2.5], ids=["mild", "folding"])
def test_carrying_a_volume_along_paths(travel, cuda):
    nodes = travel * noise(3, 4, 4, 5, 6)
    nodes[:, 3] = (0.5 + noise(3, 4, 5, 6, seed=1)).clip(0, 0.9) * np.linspace(0.5, 1, 120).reshape(4, 5, 6)

    def work(_):
        positions, found = here().zeros(3, 4, 10, 13, 18), here().zeros(3, 2, 10, 13, 18)
        origins(here().upload(nodes), np.array([4, 4, 4]), np.array([1, 2, -1]), positions)
        sample(to_spline(here().upload(noise(3, 2, 13, 17, 21)), range(3)), positions, found)
        return positions, found

    assert_same_on_both(work)


@pytest.mark.parametrize("shape", [(1, 19, 23), (4, 5, 6), (1, 2, 2)])
def test_fields_are_fitted_on_a_mesh(shape, cuda):
    """Each box has its own stiffness, and the last has nothing to fit."""
    axes = 2 + (shape[0] > 1)
    slopes, slope, base = noise(3, axes, 3, *shape) * np.array([1, 1, 0], "f4")[:, None, None, None]

    def work(_):
        curvature = identity(axes) + here().upload(slopes[:, None] * slopes)
        fields = map(here().upload, (slope, base))
        return [Mesh.over(whole(shape), 1).fit(curvature, *fields, [0.5, 9.0, 1.0], 0.3)]

    assert_same_on_both(work, 1e-3)


@pytest.mark.parametrize("depth", [1, 9])
def test_boxes_that_are_traced_together_have_the_paths_that_each_has_alone(depth, cuda):
    """The slices are unrelated, and the two boxes' matter goes opposite ways."""
    shape, count = (2 * depth, 30, 56), 8
    frames = 20 * np.array(
        [
            np.concatenate([GRAINS[:depth, 9:39, 9 + at : 65 + at], GRAINS[:depth, 48 - at : 78 - at, :56]])
            for at in range(count)
        ],
        "f4",
    ) + noise(count, *shape)
    boxes = [
        (slice(0, depth), slice(0, 21), slice(8, 29)),
        (slice(depth, 2 * depth), slice(9, 30), slice(30, 51)),
    ]

    def read(index, region):
        return here().upload(frames[index][region])

    (together,) = GpuRunner((0,)).map(lambda _: here().download(trace(read, read, shape, boxes, count)), 1)
    for at, box in enumerate(boxes):
        alone = trace(read, read, shape, [box], count)[:, :, 0]
        assert abs(np.median(alone[0, 2 - at]) - (4, -4)[at]) < 0.2
        assert np.abs(together[:, :, at] - alone).mean() < 0.002


@pytest.mark.parametrize("axes", [2, 3])
def test_the_field_is_expanded_there(axes, cuda):
    region = (slice(2, 7), slice(0, 9), slice(5, 11))
    factors = Deformation(noise(2, axes, 4, 5, 6), 0).factors((8, 9, 12), region)
    found = backend("cuda").download(backend("cuda").expand(*factors))
    assert relative_error(found, backend("cpu").expand(*factors)) < 1e-5
