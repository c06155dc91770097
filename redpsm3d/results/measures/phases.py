"""Dividing frames into phases by their grey values.

A boundary between the darkest and the brightest phase passes through every grey between them, so a plain threshold
draws a rim of a middle phase around each pore, and the pore too small. A voxel whose neighbours are of both a darker
and a brighter phase is therefore given to the nearer of those two.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ...errors import InputError
from ...storage.tiling import Region, shape_of, whole, widened, within
from ...storage.volumes import open_volume
from .frames import Frames

MOST_PHASES = 16
_BINS = 256
_SAMPLED_TIMES, _SAMPLED_SLICES, _SAMPLED_EDGE = 8, 5, 256
_DOUBT = (
    1 / 6
)  # of the contrast at a boundary, by which a threshold may be off; a sixth of a voxel if it is sharp
_LATE = 1 / 4  # of the change from the frame before to the one after, likewise

Mask = Callable[[Region], NDArray[np.bool_]]


def everywhere(region: Region) -> NDArray[np.bool_]:
    return np.ones(shape_of(region), bool)


@contextmanager
def opened_mask(source: Any, box: Region, shape: tuple[int, ...]) -> Iterator[Mask]:
    """A volume of the result's ``shape`` or of the box's, or one slice of either for all."""
    if source is None:
        yield everywhere
        return
    with open_volume(source) as volume:
        places = [
            held for held in (whole(shape), box) if volume.shape in (shape_of(held), (1, *shape_of(held)[1:]))
        ]
        if not places:
            raise InputError(
                f"The mask has shape {volume.shape}, but the result has {shape} and the region {shape_of(box)}. "
                "Give one of those, or a single slice of one."
            )
        lock = Lock()

        def read(region: Region) -> NDArray[np.bool_]:
            slices, rows, columns = within(region, places[0])
            with lock:
                (values,) = volume.read(slices if volume.shape[0] > 1 else slice(0, 1), [(rows, columns)])
            return np.broadcast_to(values > 0, shape_of(region))

        yield read


def _level_values(frames: Frames, box: Region, mask: Mask) -> Floats:
    """From some slices at some times: the flatter half of the voxels, and the peaks of small features."""

    def spread(part: slice, most: int) -> list[int]:
        return (
            np.unique(part.start + (np.arange(most) + 0.5) * (part.stop - part.start) // most)
            .astype(int)
            .tolist()
        )

    values, slopes, corners = [], [], [spread(part, _SAMPLED_SLICES) for part in box[1:]]
    for turn, index in enumerate(spread(slice(0, len(frames.times)), _SAMPLED_TIMES)):
        for step, z in enumerate(spread(box[0], _SAMPLED_SLICES)):
            y, x = (
                corners[0][(turn + step) % len(corners[0])],
                corners[1][(2 * turn + 3 * step) % len(corners[1])],
            )
            starts = [
                max(min(at - _SAMPLED_EDGE // 2, part.stop - _SAMPLED_EDGE), part.start)
                for at, part in zip((y, x), box[1:], strict=True)
            ]
            region = (
                slice(z, z + 1),
                *(
                    slice(at, min(at + _SAMPLED_EDGE, part.stop))
                    for at, part in zip(starts, box[1:], strict=True)
                ),
            )
            wide, inside = widened(region, frames.halo(2), frames.shape), mask(region)
            frame = frames.read(index, wide)
            slope = (
                ndimage.gaussian_gradient_magnitude(frame, 0.7, axes=frames.axes)
                if frames.axes
                else 0 * frame
            )
            slope[
                (frame == ndimage.maximum_filter(frame, 5)) | (frame == ndimage.minimum_filter(frame, 5))
            ] = 0
            values.append(frame[within(region, wide)][inside])
            slopes.append(slope[within(region, wide)][inside])
    found, steepness = np.concatenate(values), np.concatenate(slopes)
    return found[steepness <= np.median(steepness)] if len(found) else found


def otsu(values: Floats, count: int) -> Doubles:
    """The thresholds that leave the least variance within ``count`` classes (Otsu 1979), by dynamic programming."""
    counts, edges = np.histogram(values, _BINS)
    number, total = (np.append(0, np.cumsum(each)) for each in (counts, counts * np.arange(_BINS)))
    with np.errstate(divide="ignore", invalid="ignore"):
        merit = np.where(
            number > number[:, None], (total - total[:, None]) ** 2.0 / (number - number[:, None]), -np.inf
        )
    best, firsts = merit[0], []
    for _ in range(count - 1):
        firsts.append((best[:, None] + merit).argmax(axis=0))
        best = (best[:, None] + merit).max(axis=0)
    if not np.isfinite(best[-1]):
        raise InputError(
            f"The region has too few grey values for {count} phases. Give thresholds, or fewer phases."
        )
    cuts = [_BINS]
    for first in reversed(firsts):
        cuts.append(first[cuts[-1]])
    return edges[cuts[:0:-1]].astype(float)


@dataclass(frozen=True, eq=False)
class Phases:
    frames: Frames
    mask: Mask
    thresholds: Doubles
    levels: Doubles
    """The usual value of each phase."""
    resolves_rims: bool

    @classmethod
    def of(cls, frames: Frames, box: Region, mask: Mask, thresholds: Doubles | int) -> "Phases":
        """Given thresholds are applied plainly. For a number of phases they lie half way between the levels."""
        values, is_automatic = _level_values(frames, box, mask), isinstance(thresholds, int)
        cuts = otsu(values, thresholds) if isinstance(thresholds, int) else thresholds
        classes, ends = np.digitize(values, cuts), np.pad(cuts, 1, "edge")
        levels = np.array(
            [
                np.median(own) if len(own := values[classes == at]) else ends[at : at + 2].mean()
                for at in range(len(cuts) + 1)
            ]
        )
        return cls(
            frames, mask, (levels[1:] + levels[:-1]) / 2 if is_automatic else cuts, levels, is_automatic
        )

    def _labelled(
        self, time: float, region: Region
    ) -> tuple[Floats, NDArray[np.uint8], Callable[..., Any], Floats]:
        """The values, their plain labels, how to label any values there without rims, and the contrast nearby."""
        wide = widened(region, self.frames.halo(1), self.frames.shape)
        values, own = self.frames.at(time, wide), within(region, wide)
        plain, size = self._plain(values), [1 + 2 * reach for reach in self.frames.halo(1)]
        low, high = (
            extreme(plain, size)[own] for extreme in (ndimage.minimum_filter, ndimage.maximum_filter)
        )
        is_rim, levels = (low < plain[own]) & (plain[own] < high), self.levels.astype(np.float32)

        def resolved(values: Floats) -> NDArray[np.uint8]:
            return np.where(
                is_rim, np.where(2 * values < levels[low] + levels[high], low, high), self._plain(values)
            )

        return (
            values[own],
            plain[own],
            resolved,
            np.maximum(levels[high] - levels[low], np.diff(levels).min()),
        )

    def _plain(self, values: Floats) -> NDArray[np.uint8]:
        return np.add.reduce([values >= cut for cut in self.thresholds], dtype=np.uint8)

    def _thin(self, time: float, region: Region) -> tuple[Floats, Floats]:
        """The depth of valleys and the height of ridges under three voxels wide. Blur may hide as much again."""
        wide = widened(region, self.frames.halo(2), self.frames.shape)
        values, size = self.frames.at(time, wide), [1 + 2 * reach for reach in self.frames.halo(1)]
        own = within(region, wide)
        return ndimage.black_tophat(values, size)[own], ndimage.white_tophat(values, size)[own]

    def labels(self, time: float, region: Region) -> Floats:
        """NaN outside the mask."""
        values, plain, resolved, _ = self._labelled(time, region)
        return np.where(
            self.mask(region), resolved(values) if self.resolves_rims else plain, np.float32("nan")
        )

    def sums(self, time: float, region: Region) -> Doubles:
        """``(4, phase)``, within the mask: a phase's voxels, their sum, those in doubt, and its gain without rims."""
        frames, inside, (values, plain, resolved, contrast) = (
            self.frames,
            self.mask(region),
            self._labelled(time, region),
        )
        count, place = partial(np.bincount, minlength=len(self.levels)), frames.places(np.array([time]))[0]
        around = np.interp([place - 1, place + 1], np.arange(len(frames.times)), frames.times)
        before, after = (
            frames.at(at, region) for at in around.clip(*frames.movie.steps[frames.step_of(time)])
        )
        doubt = np.float32(_DOUBT) * contrast + np.float32(_LATE) * np.abs(after - before)
        lower, higher = (np.maximum(doubt, hidden) for hidden in self._thin(time, region))
        best, darker, brighter = (resolved(values + change)[inside] for change in (0, -lower, higher))
        labels, is_open = best if self.resolves_rims else plain[inside], darker != brighter
        found = (
            count(labels),
            count(labels, values[inside]),
            count(darker[is_open]) + count(brighter[is_open]),
        )
        return np.array([*found, count(best) - count(labels)], float)
