"""Checks of the kernels that only a job which stays on its GPU runs, against the host's versions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here

from ..geometry.geometry import Geometry
from ..job.run import reconstruct
from ..model.motion.mesh import Mesh
from ..model.motion.small_arrays import identity
from ..model.motion.spline_sampling import sample_with_slopes
from ..model.motion.warping import origins, sample, to_spline
from ..priors import Block, Step, load_segment_denoiser
from ..projector.fourier_route import SliceStacks
from ..projector.operator import Partials
from ..projector.projection import as_stored, operator_in_memory, project
from ..runtime.devices import own_device
from ..runtime.scheduling import GpuRunner
from ..scans.scan import Scan
from ..storage.stores import MemoryStore
from ..storage.tiling import whole
from .installation import DENOISER_TOLERANCE, TOLERANCE, Outcome, difference, noise

_SOLVER_TOLERANCE = 1e-3  # rounding may end conjugate gradients a step apart
_JOB_TOLERANCE = 5e-2  # and tip a patch or a path


def _fourier_route(_: str) -> list[Any]:
    geometry = Geometry.parallel(np.linspace(0.1, 3, 13), (2, 24))
    slabs = SliceStacks.of(geometry.volume_shape, geometry.projection_shape, 3, False, 1, 1 << 28)
    operator = operator_in_memory(geometry, noise((13, 3)), 1).by_fourier_route(slabs)
    tile, partials = operator.tile(0), Partials(MemoryStore(), "shares")
    tile.forward(here().upload(noise((3, *geometry.volume_shape))), partials)
    return [
        operator.sum_block(partials, 0),
        tile.back(tile.zeros(), as_stored(noise(geometry.projection_shape))),
    ]


def _runs(device: str) -> list[Any]:
    shape: Any = (1, 16, 24)
    frames = noise((14, *shape))
    frames[6:, :, :, 10:] += 9
    core: Any = whole(shape)
    block, denoiser = Block(here().upload(frames), (0, 0, 0), core), load_segment_denoiser("patch", device)
    assert denoiser is not None
    return [denoiser(block, Step(1.0, 0, 0, shape), np.ones(shape, bool)) - block.frames]


def _paths(_: str) -> list[Any]:
    nodes = 0.5 * noise((2, 4, 4, 4, 4))
    nodes[:, 3] = np.linspace(0.5, 1, 64).reshape(4, 4, 4)
    positions, found = here().zeros(2, 4, 10, 10, 10), here().zeros(2, 1, 10, 10, 10)
    origins(here().upload(nodes), np.full(3, 4), np.ones(3, np.int64), positions)
    sample(to_spline(here().upload(noise((2, 1, 13, 13, 13))), range(3)), positions, found)
    return [positions, found]


def _registration(_: str) -> list[Any]:
    volume, positions, field = map(here().upload, map(noise, [(6, 7, 8), (3, 50), (3, 2, 4, 5, 6)]))
    curvature = identity(3) + field[:, None] * field
    fitted = Mesh.over(whole((4, 5, 6)), 1).fit(curvature, field, field, [1.0, 3.0], 0.1)
    return [sample_with_slopes(volume, 3 + positions, True), fitted]


CASES: dict[str, tuple[Callable[[str], list[Any]], float]] = {
    "Fourier route": (_fourier_route, TOLERANCE),
    "resting matter": (_runs, DENOISER_TOLERANCE),
    "paths": (_paths, TOLERANCE),
    "registration": (_registration, _SOLVER_TOLERANCE),
}


def check_resident(case: str, gpu: int) -> Outcome:
    """The error is the largest difference from the host's arrays."""
    work, tolerance = CASES[case]
    (found,) = GpuRunner((gpu,)).map(lambda _: list(map(here().download, work(own_device("cuda")))), 1)
    error = float(np.max(list(map(difference, found, work("cpu")))))
    return Outcome((), 0, error, error < tolerance)


def check_job(device: str) -> Outcome:
    """A whole small job whose prior follows moving grains. The error is the difference from the CPU's frames."""
    geometry = Geometry.parallel(np.arange(8 * 24) * np.pi / 24, (1, 32))
    texture = np.kron(noise((1, 8, 8)) > 0, np.ones((4, 4))) * (np.hypot(*np.indices((32, 32)) - 15.5) < 11)
    halves = [
        project(np.roll(texture, half - 4, 2), geometry[24 * half : 24 * half + 24]) for half in range(8)
    ]
    scan = Scan(np.concatenate(halves) / 16 + 0.01 * noise(geometry.projection_shape), geometry)
    options: dict[str, Any] = {"basis": "local", "strength": 1, "detector_sharpness": 0}
    found, expected = (
        reconstruct(
            scan, device=own, iterations=6, shifts="off", steps="off", progress=False, **options
        ).frame(100)
        for own in (device, "cpu")
    )
    error = difference(found, expected)
    return Outcome((), 0, error, error < _JOB_TOLERANCE)
