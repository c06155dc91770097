"""The frames at the knots of one tile through the denoisers.

A motion mask divides the tile's cells. Where matter rests, each patch is segmented at its change points, and a
segment's mean is denoised once. Elsewhere the networks look through time, along any paths of the matter.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import own_gpu, working_on
from redpsm3d_kernels.protocol import Doubles, Floats

from ...constants import TUNED
from ...priors import Block, Step, load_movie_denoiser, load_segment_denoiser
from ...priors.resting import CELL, SLICES_APART, SegmentDenoiser, motion_mask, spread_of_change
from ...priors.through_time import SpaceTime
from ...storage.arrays import ChunkedArray
from ...storage.tiling import Grid, Region, corner_of, hull, overlap, shape_of, whole, widened, within
from ..device_arrays import arrays_for, brought_back, denoised, group_voxels, layers
from ..problem import Denoised, Prior
from ..sums import Sum
from .paths import Paths

_LAUNCHES = 1 << 18  # voxels that a GPU might denoise while the host prepares one more box. An estimate


def covering(marked: Doubles) -> list[Region]:
    """A few boxes that together are the cells that are not zero."""
    left, boxes = marked > 0, []
    while left.any():
        box = [slice(at, at + 1) for at in np.argwhere(left)[0].tolist()]
        for axis in (2, 1, 0):
            while (
                box[axis].stop < left.shape[axis]
                and left[*box[:axis], box[axis].stop, *box[axis + 1 :]].all()
            ):
                box[axis] = slice(box[axis].start, box[axis].stop + 1)
        left[*box] = False
        boxes.append(tuple(box))
    return boxes


@dataclass(frozen=True)
class _Window:
    prior: Prior
    parts: int
    step: Step
    noisy: Sum
    channels: slice
    length: int
    """Of a whole window, in channels."""
    paths: Paths | None
    previous: Sum

    def motion_mask_in(self, region: Region) -> Doubles:
        """For each cell of ``region``, which is made of whole ones."""
        found = []
        for first in range(region[0].start, region[0].stop, CELL[0]):
            slices, spreads = range(first, min(first + CELL[0], region[0].stop)), []
            for z in slices[(len(slices) - 1) % SLICES_APART // 2 :: SLICES_APART]:
                frames = self.noisy.read((self.channels, slice(z, z + 1), *region[1:]))[:, 0]
                spreads += [
                    spread_of_change(frames[part :: self.parts], self.step.sigma)
                    for part in range(self.parts)
                ]
            found.append(motion_mask(spreads))
        return np.array(found)

    def _spans(self) -> list[slice]:
        """Segments end with a span of time. So that no seam builds up, every other iteration's straddle the windows."""
        own, count = self.channels, self.parts * self.step.frame_count
        if self.length >= count or self.step.iteration % 2:
            return [own]
        middle = own.start + self.length // (2 * self.parts) * self.parts
        spans = (slice(max(at, 0), min(at + self.length, count)) for at in (middle - self.length, middle))
        return [span for span in spans if span.start < own.stop]

    def by_segments(self, denoiser: SegmentDenoiser, tile: Region, needed: Any, out: Floats) -> None:
        halo, parts = denoiser.halo(self.step), self.parts
        wide = widened(tile, halo, self.step.volume_shape)
        place: Any = (corner_of(wide), within(tile, wide))
        for span in self._spans():
            source, shared = Block(self.noisy.read((span, *wide)), *place), overlap((span,), (self.channels,))
            target, first = out[within(shared, (self.channels,))], (shared[0].start - span.start) // parts
            for (region, block), part in itertools.product(
                layers(source, halo, group_voxels() * parts // len(source.frames), 8), range(parts)
            ):
                clean = denoiser(replace(block, frames=block.frames[part::parts]), self.step, needed[region])
                target[part::parts, *region] = clean[first : first + len(target) // parts]

    def through_time(self, box: Region, tile: Region) -> Floats:
        """Along the matter's paths where there are any. No more than about a ``tile`` is pulled back at once."""
        denoiser = load_movie_denoiser(self.prior.denoiser, self.prior.own_device)
        if self.paths is None or not isinstance(denoiser, SpaceTime):
            return self._at_fixed_voxels(box)
        from .along_paths import AlongPaths

        frames = here().empty(*shape_of((self.channels, *box)))
        most = self.paths.lattice.most_held(shape_of(tile))
        along = AlongPaths(denoiser, self.paths, self.step, self.noisy, self.previous, self.channels, most)
        for left in along.denoise(box, frames):
            frames[:, *within(left, box)] = self._at_fixed_voxels(left)
        return frames

    def _at_fixed_voxels(self, box: Region) -> Floats:
        """With a halo in time as well."""
        denoiser = load_movie_denoiser(self.prior.denoiser, self.prior.own_device)
        parts, step = self.parts, self.step
        chunk, halo = (self.channels, *box), denoiser.halo(step)
        wide = widened(
            chunk, (parts * denoiser.time_halo, *halo), (parts * step.frame_count, *step.volume_shape)
        )
        first, start, stop = (at // parts for at in (wide[0].start, chunk[0].start, chunk[0].stop))
        place: Any = (corner_of(wide[1:]), within(box, wide[1:]), first, slice(start - first, stop - first))
        with arrays_for(denoiser.space if isinstance(denoiser, SpaceTime) else None) as arrays:
            source = Block(arrays.upload(self.noisy.read(wide)), *place)
            frames, pieces = arrays.empty(*shape_of(chunk)), [(whole(shape_of(box)), source)]
            if 0 in halo:
                pieces = list(layers(source, halo, group_voxels() * parts // len(source.frames), 1))
            for (region, block), part in itertools.product(pieces, range(parts)):
                block = replace(block, frames=block.frames[part::parts])
                frames[part::parts, *region] = denoiser(block, step, denoised)
            return brought_back(arrays, frames)


def _boxes(cells: Doubles, around: Region, tile: Region) -> list[Region]:
    """The parts of the tile that do not rest; or one box around them all, if their halos would cost more."""

    def cost(box: Region) -> int:
        return math.prod(edge + 10 * (edge > 1) for edge in shape_of(box)) + _LAUNCHES * bool(own_gpu())

    def in_voxels(box: Region) -> Region:
        sides = zip(box, corner_of(around), CELL, strict=True)
        return overlap(
            tuple(slice(at + part.start * edge, at + part.stop * edge) for part, at, edge in sides), tile
        )

    if not (boxes := [in_voxels(box) for box in covering(cells)]):
        return []
    return boxes if sum(map(cost, boxes)) < cost(hull(boxes)) else [hull(boxes)]


@dataclass(frozen=True)
class WindowDenoiser:
    """See ``ChunkDenoiser``. Segments end with a window, so windows must follow from the problem alone."""

    prior: Prior
    parts: int
    segments: bool
    """Whether to look for resting matter."""
    mask: ChunkedArray | None
    """The motion mask so far, as ``(window, z, y, x)`` cells. It only grows: motion that was once drawn as stairs
    would pass for sudden change."""
    paths: Paths | None

    def __call__(self, step: Step, noisy: Sum, previous: Sum, chunks: Grid, index: int) -> Denoised:
        denoised = self._denoise(step, noisy, previous, chunks, index)
        if self.prior.nonnegative:
            here().drop_negative(denoised.frames)
        return denoised

    def _denoise(self, step: Step, noisy: Sum, previous: Sum, chunks: Grid, index: int) -> Denoised:
        prior, chunk = self.prior, chunks[index]
        device = prior.own_device if own_gpu() else "cpu"
        resting = load_segment_denoiser(prior.denoiser, device) if self.segments else None
        step, tile = replace(step, frame_count=chunks.shape[0] // self.parts), chunk[1:]
        window = _Window(prior, self.parts, step, noisy, chunk[0], chunks.box[0], self.paths, previous)
        if (
            resting is None
            or shape_of(chunk)[0] < TUNED.resting.fewest_frames * self.parts
            or step.sigma < np.finfo(np.float32).tiny
        ):
            return Denoised(window.through_time(tile, tile), here().zeros(*shape_of(tile)) + 1)
        place = Grid(chunks.shape, (chunks.box[0], *CELL)).span(chunk)
        around = tuple(
            slice(p.start * edge, min(p.stop * edge, size))
            for p, edge, size in zip(place[1:], CELL, step.volume_shape, strict=True)
        )
        with working_on(None):
            cells = np.zeros(shape_of(place[1:])) if self.mask is None else self.mask.read(place)[0]
        if cells.min() < 1:
            cells = np.maximum(cells, window.motion_mask_in(around))
        sides = zip(tile, corner_of(around), CELL, strict=True)
        share = here().upload(cells)[
            np.ix_(*((np.arange(part.start, part.stop) - at) // edge for part, at, edge in sides))
        ]
        if cells.min() == 1:
            return Denoised(window.through_time(tile, tile), share, (place, cells))
        frames = here().empty(*shape_of(chunk))
        window.by_segments(resting, tile, share < 1, frames)
        for box in _boxes(cells, around, tile):
            inside, moving = within(box, tile), window.through_time(box, tile)
            moving *= share[inside]
            frames[:, *inside] *= 1 - share[inside]
            frames[:, *inside] += moving
        return Denoised(frames, share, (place, cells))
