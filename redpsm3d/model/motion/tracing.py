"""The paths of the matter in boxes of one shape through noisy frames, and how far each is worth following."""

import math
from collections.abc import Sequence

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Floats

from ...constants import TUNED
from ...storage.tiling import Region
from .alignment import NOISY, Alignment
from .filters import blurred
from .registration import Follower, Read, mesh_of, points_of

FARTHEST = {2: 64, 3: 32}
"""Voxels along an axis from the middle frame, by the number of axes. Matter that goes further is not followed there."""


def tracing_bytes(box: Region, count: int) -> int:
    points, nodes = (math.prod(mesh(box).shape) for mesh in (points_of, mesh_of))
    return points * (5 * count + 240) + 100 * nodes * count


def _ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    return ((values - ends[0]) / (ends[1] - ends[0])).clip(0, 1)


def trace(
    denoised: Read,
    unbiased: Read,
    shape: tuple[int, ...],
    boxes: Sequence[Region],
    count: int,
    jumps: Sequence[int] = (),
) -> Floats:
    """``(frame, 4, box, z, y, x)`` on the ``mesh_of`` each: the displacement since the middle frame, and its weight.

    Both readers give values in units of a denoised frame's error. A prior draws faint motion as rest, so the paths
    are fitted to the ``unbiased`` frames, which have all that the views say, noise included. ``jumps`` is as in
    ``Alignment.refined``.
    """
    axes = range(int(boxes[0][0].stop - boxes[0][0].start == 1), 3)

    def from_middle(side: int, frames: int) -> list[Floats]:
        def read(index: int, region: Region) -> Floats:
            clean, noisy = (source(count // 2 + side * index, region) for source in (denoised, unbiased))
            return clean + blurred(noisy - clean, 1, axes)

        after = [at - count // 2 if side > 0 else count // 2 - at + 1 for at in jumps]
        return list(Follower(read, shape, boxes, TUNED.following.noisy_error).follow(frames, after))

    alignment, farthest = Alignment(unbiased, shape, boxes, NOISY), FARTHEST[len(axes)]
    paths = here().stack(from_middle(-1, count // 2 + 1)[:0:-1] + from_middle(1, count - count // 2))
    paths = alignment.refined(paths.clip(-farthest, farthest), jumps).clip(-farthest, farthest)
    traced = here().zeros(count, 4, *paths.shape[2:])
    merit, excess = alignment.judged(paths)
    traced[:, axes.start : 3], traced[:, 3] = (
        paths,
        _ramp(merit, TUNED.following.merit) * _ramp(excess, TUNED.following.excess),
    )
    return traced
