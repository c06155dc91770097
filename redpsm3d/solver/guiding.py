"""The denoised frames of one tile, corrected by the reference in the planes that the denoiser took."""

import math

import numpy as np

from redpsm3d_kernels.patch_shape import PATCH
from redpsm3d_kernels.protocol import Floats

from ..constants import TUNED
from ..priors import Step
from ..priors.guided import COPIES, HALO, correction
from ..priors.planes import normal_axis
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid, Region, shape_of, split, widened, within
from .problem import Model, Reference
from .sums import Sum

_LAYERS = 4  # in which a tile is read
_PLANE_VOXELS = 1 << 16  # corrected at once, which stay in the cache


def guiding_bytes(tiles: Grid, channels: int) -> int:
    """The most that ``guided_frames`` holds, whichever planes it takes."""
    wide = [min(edge + 2 * HALO, size) for edge, size in zip(tiles.box, tiles.shape, strict=True)]
    most = 0
    for normal in range(1 if tiles.shape[0] < PATCH else 3):
        plane = math.prod(wide) // wide[normal]
        layer = plane * -(-tiles.box[normal] // _LAYERS)
        most = max(most, (3 * channels + 5) * layer + COPIES * max(plane, min(layer, _PLANE_VOXELS)))
    return 4 * (most + 2 * channels * math.prod(tiles.box))


def _corrected(noisy: Floats, denoised: Floats, reference: Floats, sigma: float, normal: int) -> Floats:
    """The correction of one ``(z, y, x)`` frame."""
    out = np.empty_like(denoised)
    *sources, target = (np.moveaxis(volume, normal, 0) for volume in (noisy, denoised, reference, out))
    count = max(_PLANE_VOXELS // target[0].size, 1)
    for first in range(0, len(target), count):
        planes = [np.divide(source[first : first + count], sigma, order="C") for source in sources]
        target[first : first + count] = correction(*planes) * sigma
    return out


def guided_frames(
    reference: Reference,
    model: Model,
    step: Step,
    noisy: Sum,
    denoised: ChunkedArray,
    chunk: Region,
    nonnegative: bool,
) -> Floats:
    """The channels of ``denoised`` in ``chunk``, with the corrections of the frames at the model's nodes."""
    frames, normal, sigma = np.array(denoised.read(chunk)), normal_axis(step), float(step.sigma)
    if sigma < np.finfo(np.float32).tiny:
        return frames
    weight = 1 / (1 + (reference.noise / (TUNED.reference.too_noisy * sigma)) ** 4)
    box, halo = list(shape_of(chunk[1:])), [HALO * (axis != normal) for axis in range(3)]
    box[normal] = -(-box[normal] // _LAYERS)
    for layer in split(chunk[1:], box):
        wide = widened(layer, halo, step.volume_shape)
        guide, core, out = reference.read(wide), within(layer, wide), frames[:, *within(layer, chunk[1:])]
        pairs = zip(
            *(model.nodes(source.read((chunk[0], *wide))) for source in (noisy, denoised)), strict=True
        )
        for index, (before, after) in enumerate(pairs):
            change = weight * _corrected(before, after, guide, sigma, normal)[core]
            if nonnegative:
                np.maximum(change, np.minimum(-after[core], 0), out=change)
            model.add_at_node(out, index, change)
    return frames
