"""A small copy of a scan, on which settings and motion are found before the real work starts."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.geometry import Geometry, regrid_detector, regrid_volume
from ..geometry.rays import Blur, central_slopes, projection_matrices
from ..model.temporal import Clock
from ..runtime.scheduling import Runner
from ..solver.data_term import DataTerm
from ..solver.method import BlockedScan
from ..storage.tiling import split, whole

_SMALL_WORK, _LARGE_WORK = 1.6e7, 1e8  # voxel-views
_TRIAL_WORK = 4.5e6
_WORK_SHARE = 1 / 40  # choosing costs up to about ten runs of the reduced problem
BYTES_A_VOXEL, BYTES_A_PIXEL = 480, 56
_PIXELS_AT_ONCE = 1 << 20


def averaging(count: int, size: int) -> Floats:
    """``(count, size)``: the means of ``size`` samples over ``count`` equal intervals."""
    edges = np.linspace(0, size, count + 1)
    covered = np.diff(np.clip(edges[:, None] - np.arange(size), 0, 1), axis=0)
    return (covered * count / size).astype(np.float32)


def coarser(geometry: Geometry, factor: float) -> Geometry:
    """The same volume and detector, with voxels ``factor`` times as large and pixels that match them."""
    shape = np.array(geometry.volume_shape)
    counts = np.maximum(np.round(shape / factor), 1)
    pitch = np.linalg.norm(central_slopes(projection_matrices(geometry), geometry.volume_shape), axis=2).mean(
        axis=0
    )
    rows, columns = (
        max(round(n / max(factor * p, 1)), 1) for n, p in zip(geometry.detector_shape, pitch, strict=True)
    )
    step = (geometry.detector_shape[0] / rows, geometry.detector_shape[1] / columns)
    binned = regrid_detector(geometry, (0, 0), (rows, columns), step)
    return regrid_volume(binned, counts, shape / counts * geometry.voxel_size)


def low_discrepancy(count: int) -> Doubles:
    """Numbers in [0, 1) of which any range picks evenly from ``count`` items, in step with no period."""
    return (np.arange(count) * (np.sqrt(2) - 1) + 0.5) % 1


def _sums(images: Floats, weights: Floats | None, down: Floats, across: Floats) -> Floats:
    """Over each bin: of the images alone, or of the weighted images, the weights and the plain images."""
    terms = (
        [images] if weights is None else [images * weights, np.broadcast_to(weights, images.shape), images]
    )
    return np.stack([down @ (term @ across.T) for term in terms])


def _means(sums: Floats) -> Floats:
    """The binned projections, and then any weights. A bin of weight 0 keeps its interpolated values."""
    return (
        sums
        if len(sums) == 1
        else np.stack([np.divide(sums[0], sums[1], out=sums[2], where=sums[1] > 0), sums[1]])
    )


@dataclass(frozen=True, eq=False)
class ReducedScan:
    """A scan in memory. The parts of a complex view are consecutive views."""

    geometry: Geometry
    projections: Floats
    times: Doubles
    clock: Clock
    """Of the whole scan."""
    sweeps: int
    parts: int
    noise: float
    factor: float = 1.0
    """How much larger its voxels are than the real problem's."""
    weights: Floats | None = None
    """Of the shape of the projections, with 1 for the whole scan's usual ray."""
    blur: Blur = None
    """Binning leaves too little of it to model."""

    @classmethod
    def of(
        cls, scan: BlockedScan, geometry: Geometry, views: NDArray[np.int64], images: Floats
    ) -> "ReducedScan":
        """``images`` are the projections of these ``views``, and then any weights."""
        facts = (scan.times[views], scan.clock, scan.sweeps, scan.parts, scan.data.noise)
        return cls(
            geometry, images[0], *facts, weights=images[1] if len(images) > 1 else None, blur=scan.data.blur
        )

    def whitened(self, values: Floats) -> Floats:
        """``W^½ values``."""
        return values if self.weights is None else values * np.sqrt(self.weights)

    def select(self, chosen: NDArray[np.bool_]) -> "ReducedScan":
        views = np.repeat(chosen, self.parts)
        weights = None if self.weights is None else self.weights[views]
        return replace(
            self,
            geometry=self.geometry[views],
            projections=self.projections[views],
            times=self.times[views],
            weights=weights,
        )

    def for_trials(self) -> "ReducedScan":
        """The many trials get a quarter of the work; this sample itself only refines the motion."""
        work = math.prod(self.geometry.volume_shape) * len(self.times)
        excess = work / max(work / 4, _TRIAL_WORK)
        axes = max(sum(size >= 8 for size in self.geometry.volume_shape), 2)
        return self.binned(excess ** (1 / axes)) if excess > 2 else self

    def binned(self, factor: float) -> "ReducedScan":
        geometry = coarser(self.geometry, factor)
        down, across = map(averaging, geometry.detector_shape, self.geometry.detector_shape)
        noise = self.noise * math.sqrt(math.prod(geometry.detector_shape) / self.projections[0].size)
        projections, *weights = _means(_sums(self.projections, self.weights, down, across))
        return replace(
            self,
            geometry=geometry,
            projections=projections,
            weights=weights[0] if weights else None,
            noise=noise,
            factor=self.factor * factor,
            blur=None,
        )


def _bin_views(data: DataTerm, groups: list[NDArray[np.int64]], shape: tuple[int, int], index: int) -> Floats:
    _, rows, columns = data.projections.shape
    down, across = averaging(shape[0], rows), averaging(shape[1], columns)

    def binned(view: int) -> Floats:
        bands = split(
            (slice(view, view + 1), *whole((rows, columns))), (1, max(_PIXELS_AT_ONCE // columns, 1), columns)
        )
        sums: Any = sum(
            _sums(data.projections.read(band), data.weights_in(band), down[:, band[1]], across)
            for band in bands
        )
        return _means(sums)

    return np.concatenate(list(map(binned, groups[index].tolist())), axis=1)


def reduce_scan(geometry: Geometry, scan: BlockedScan, memory: float, runner: Runner) -> ReducedScan:
    """Bin the views, and drop some, until the problem is a small share of the real one and fits ``memory``."""
    parts = scan.parts
    counted = np.flatnonzero(scan.data.counted)
    views = len(counted) // parts
    work = min(max(math.prod(geometry.volume_shape) * len(geometry) * _WORK_SHARE, _SMALL_WORK), _LARGE_WORK)
    few, factor = geometry[:: max(len(geometry) // 16, 1)], 1.0
    while True:
        small = coarser(few, factor)
        voxels, pixels = math.prod(small.volume_shape), math.prod(small.detector_shape)
        kept = min(views, max(4 * max(small.volume_shape[1:]), int(work / 4 / voxels / parts)))
        fits = parts * (voxels * BYTES_A_VOXEL + kept * pixels * BYTES_A_PIXEL) <= memory
        if voxels == 1 or (fits and voxels * kept * parts <= work * (1.5 if factor == 1 else 1)):
            break
        factor *= 1.3 if factor == 1 else 1.04  # resampling by less than this blurs more than it saves
    chosen = counted[np.repeat(low_discrepancy(views) < kept / views, parts)]
    small = coarser(geometry[chosen], factor)
    groups: list[Any] = np.array_split(chosen, -(-len(chosen) // 32))
    images = np.concatenate(
        runner.map(partial(_bin_views, scan.data, groups, small.detector_shape), len(groups)), axis=1
    )
    noise = scan.data.noise * math.sqrt(images[0, 0].size / math.prod(geometry.detector_shape))
    return replace(
        ReducedScan.of(scan, small, chosen, images),
        noise=noise,
        factor=factor,
        blur=scan.data.blur if factor == 1 else None,
    )
