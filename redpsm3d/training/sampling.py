"""A bounded random sample of small slices from volumes of any size."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, InputWarning
from ..storage.volumes import Volume, open_volume

SIZE = 64
"""Edge of a sampled slice."""
MIN_EXTENT = 32
TRAINING_SLICES = 4096
VALIDATION_SLICES = 64
MAX_SLABS, MAX_BLOCKS_PER_SLAB = 4, 24
"""These bound what is read of each part of a volume."""

Region = list[tuple[int, int]]


@dataclass(frozen=True)
class Sample:
    """Clean ``(slice, SIZE, SIZE)`` with values from about 0 to 1. The two sets share no voxel."""

    training: NDArray[np.float32]
    validation: NDArray[np.float32]


def sample_volumes(
    sources: Sequence[Any], seed: int, dataset: str | None = None, count: int = TRAINING_SLICES
) -> Sample:
    """Draw about ``count`` training slices, equally from paths or arrays that each have their own scale."""
    if not sources:
        raise InputError("No volume was given. Give one or more static, reconstructed volumes.")
    random = np.random.default_rng(seed)
    samples = []
    for source in sources:
        with open_volume(source, dataset) as volume:
            shares = ceil(count / len(sources)), ceil(VALIDATION_SLICES / len(sources))
            samples.append(_sample_volume(volume, *shares, random))
    return Sample(
        np.concatenate([sample.training for sample in samples]),
        np.concatenate([sample.validation for sample in samples]),
    )


def _sample_volume(volume: Volume, training: int, validation: int, random: np.random.Generator) -> Sample:
    if sorted(volume.shape)[1] < MIN_EXTENT:
        raise InputError(
            f"{volume.name} has shape {volume.shape}, too small to learn from. "
            f"Give a grey-value volume with at least {MIN_EXTENT} voxels along two of its axes."
        )
    # The middle eighth of the longest axis is held out: a volume's ends are often just air.
    axis = int(np.argmax(volume.shape))
    extent = volume.shape[axis]
    band = max(8, extent // 8)
    low = (extent - band) // 2
    before, held_out, after = (
        [span if other == axis else (0, size) for other, size in enumerate(volume.shape)]
        for span in ((0, low), (low, low + band), (low + band, extent))
    )
    drawn = [
        [image for region in (before, after) for image in _draw(volume, region, ceil(training / 2), random)],
        _draw(volume, held_out, validation, random),
    ]
    finite = [[image for image in images if np.isfinite(image).all()] for images in drawn]
    if lost := sum(map(len, drawn)) - sum(map(len, finite)):
        message = (
            f"{volume.name} has NaN or infinite values in {lost} of {sum(map(len, drawn))} sampled slices."
        )
        if not all(finite):
            raise InputError(f"{message} Replace them, for example by 0.")
        warnings.warn(f"{message} Those slices are left out.", InputWarning, stacklevel=2)
    varied = [[image for image in images if image.min() < image.max()] for images in finite]
    if not varied[0]:
        raise InputError(f"{volume.name} is constant wherever it was sampled. Crop it to the object.")
    values = np.array([image[::3, ::3] for image in varied[0]], np.float64)
    darkest, brightest = np.percentile(values, (0.1, 99.9))  # a few hot voxels must not set the scale
    if darkest == brightest:
        darkest = min(float(image.min()) for image in varied[0])
        brightest = max(float(image.max()) for image in varied[0])

    def rescaled(images: list[NDArray[Any]]) -> NDArray[np.float32]:
        stack = np.empty((len(images), SIZE, SIZE), np.float32)
        for image, out in zip(images, stack, strict=True):
            out[...] = ((image.astype(np.float64) - darkest) / (brightest - darkest)).clip(-2, 3)
        return stack

    return Sample(rescaled(varied[0]), rescaled(varied[1] or finite[1]))


def _draw(volume: Volume, region: Region, count: int, random: np.random.Generator) -> list[NDArray[Any]]:
    """Up to ``count`` slices, in all three planes, through random blocks of a region."""
    extents = [stop - start for start, stop in region]
    edges = [min(extent, SIZE) for extent in extents]
    narrowest = [min(edge for other, edge in enumerate(edges) if other != axis) for axis in range(3)]
    normals = [axis for axis in range(3) if narrowest[axis] >= 0.75 * max(narrowest)]
    covering = [ceil(extent / SIZE) for extent in extents]
    slabs = min(2 * covering[0] - 1, MAX_SLABS)
    # Thin volumes have few slices a block, so they may have more blocks.
    blocks = min(2 * prod(covering[1:]), MAX_BLOCKS_PER_SLAB * (SIZE // edges[0]), ceil(count / slabs))

    def place(axis: int) -> slice:
        start = int(random.integers(region[axis][0], region[axis][1] - edges[axis] + 1))
        return slice(start, start + edges[axis])

    images = []
    for _ in range(slabs):
        for block in volume.read(place(0), [(place(1), place(2)) for _ in range(blocks)]):
            planes = [image for normal in normals for image in np.moveaxis(block, normal, 0)]
            for index in random.permutation(len(planes))[: ceil(count / (slabs * blocks))]:
                image = planes[index]
                images.append(np.pad(image, [(0, SIZE - edge) for edge in image.shape], "symmetric"))
    return [images[index] for index in random.permutation(len(images))[:count]]
