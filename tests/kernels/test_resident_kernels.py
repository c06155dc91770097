"""What only a task on a GPU computes, against the host's version of it."""

import numpy as np
import pytest
from analytic import relative_error

import redpsm3d as rp
from redpsm3d.model.motion.field import Deformation
from redpsm3d.model.motion.warping import origins, sample, to_spline
from redpsm3d.priors import Block, Step, load_run_denoiser
from redpsm3d.priors.resting import spread_of_change
from redpsm3d.projector.operator import Partials
from redpsm3d.projector.projection import as_stored, operator_in_memory
from redpsm3d.projector.slabs import Slabs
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
    operator = operator.on_slabs(Slabs.of(shape, geometry.projection_shape, 3, False, 1, 1 << 28))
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
        clean = load_run_denoiser("patch", device)(block, step, np.ones(shape, bool))
        return clean, *spread_of_change(block.frames[:, iteration], 0.9)

    assert_same_on_both(work, 1e-2 if cuda is None else 1e-4)


@pytest.mark.parametrize("travel", [0.5, 2.5], ids=["mild", "folding"])
def test_carrying_a_volume_along_paths(travel, cuda):
    nodes = travel * noise(4, 4, 5, 6)
    nodes[3] = (0.5 + noise(4, 5, 6, seed=1)).clip(0, 0.9) * np.linspace(0.5, 1, 120).reshape(4, 5, 6)

    def work(_):
        positions, found = here().zeros(4, 10, 13, 18), here().zeros(2, 10 * 13 * 18)
        origins(nodes, np.array([4, 4, 4]), np.array([1, 2, -1]), positions)
        sample(to_spline(here().upload(noise(2, 13, 17, 21)), range(3)), positions.reshape(4, -1), found)
        return positions, found

    assert_same_on_both(work)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_field_is_expanded_there(axes, cuda):
    region = (slice(2, 7), slice(0, 9), slice(5, 11))
    factors = Deformation(noise(2, axes, 4, 5, 6), 0).factors((8, 9, 12), region)
    found = backend("cuda").download(backend("cuda").expand(*factors))
    assert relative_error(found, backend("cpu").expand(*factors)) < 1e-5
