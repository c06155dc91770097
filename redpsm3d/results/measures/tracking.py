"""The displacement of a movie that has no motion field, by registering its frames.

A block is followed through all frames when it is first needed.
"""

import itertools
import math
import shutil
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from redpsm3d_kernels.protocol import Doubles, Floats
from redpsm3d_kernels.separable import separable

from ...model.motion.alignment import DENOISED, Alignment
from ...model.motion.blocks import FADE, SPACING, Blocks
from ...model.motion.outer_frames import NEAREST, OUTER, USED, steadied
from ...model.motion.registration import Follower, mesh_of
from ...runtime.budget import MiB
from ...storage.tiling import Region, overlap, shape_of, whole, widened, within
from ..movie import Movie
from .even_motion import EvenMotion
from .frames import Frames
from .residuals import Residuals
from .restored import ERROR, Restored

TRACKING_BYTES = 256 * MiB
"""What following one block takes."""

_EDGES, _HALOS = (320, 96), (16, 16)  # see ``Blocks``. Strain needs more room than the prior's paths
_ALIGNED, _SHARED = 20, 4  # frames that are aligned together; and with the next ones too
_AT_REST = 0.03  # voxels: paths that spread less are not aligned, as a change would pass for motion
_NOISE_LEFT = 0.33  # of FBP's, in a frame
_LEAST_NOISE = 0.01  # of the matter's value
_NARROWEST = 8  # voxels


class _Followed:
    """The blocks of one movie that have been followed. They are kept on disk, as there may be thousands."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="redpsm3d-"))
        self.locks: dict[str, threading.Lock] = defaultdict(threading.Lock)
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)


_FOLLOWED: weakref.WeakKeyDictionary[Movie, _Followed] = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


def _raised(region: Region, slices: int) -> Region:
    return (slice(region[0].start + slices, region[0].stop + slices), *region[1:])


def _spans(size: int, longest: int) -> list[slice]:
    ends = np.linspace(0, size, -(-size // longest) + 1).round().astype(int).tolist()
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


@dataclass(frozen=True, eq=False)
class Tracking:
    frames: Frames
    mesh: int | None = None
    """Voxels between the nodes."""
    residuals: Residuals | None = None
    """With them, rigid motion and even strain are fitted to the ``Restored`` frames."""

    @cached_property
    def _followed(self) -> _Followed:
        with _LOCK:
            if self.frames.movie not in _FOLLOWED:
                _FOLLOWED[self.frames.movie] = _Followed()
            return _FOLLOWED[self.frames.movie]

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.frames.shape, 0 in self.frames.axes, _EDGES, _HALOS)

    @property
    def is_flat(self) -> bool:
        """Whether each slice is followed on its own."""
        return 0 not in self._blocks.axes

    @cached_property
    def _times(self) -> Doubles:
        """Those of the frames, between the first instant and the last."""
        instants = self.frames.movie.clock.instants
        return np.concatenate([instants[:1], self.frames.times, instants[-1:]])

    @cached_property
    def _jumps(self) -> list[int]:
        """The first frame of each load step after the first."""
        return np.searchsorted(self.frames.times, self.frames.movie.steps[1:, 0]).tolist()

    def _place(self, time: float) -> float:
        """Among the ``_times``. It stays within the frames of the load step."""
        edges = [0, *np.add(self._jumps, 1), len(self._times)]
        step = self.frames.step_of(time)
        place = np.interp(time, self._times, range(len(self._times)))
        return float(np.clip(place, edges[step], edges[step + 1] - 1))

    def _reached(self, block: Region) -> Region:
        """The voxels in which a block has a share."""
        return widened(
            self._blocks.voxels(block), self._blocks.along_axes(FADE + SPACING // 2 - 1), self.frames.shape
        )

    def blocks(self, region: Region) -> Iterator[Region]:
        """Those that have a say in ``region``."""
        return map(self._blocks.grid.region, self._blocks.near(self._blocks.nodes(region)))

    def block_around(self, voxel: tuple[int, ...]) -> Region:
        """The voxels, near this one, whose displacement and strain need one block only."""
        blocks = self._blocks
        block = blocks.grid.region(
            np.floor_divide(voxel, np.multiply(blocks.spacing, blocks.grid.box)).tolist()
        )
        sides = zip(
            blocks.voxels(block), blocks.along_axes(SPACING + 1), block, blocks.grid.shape, strict=True
        )
        return tuple(
            slice(part.start + rim * (own.start > 0), part.stop - rim * (own.stop < count))
            for part, rim, own, count in sides
        )

    @cached_property
    def _ends(self) -> int:
        """The slices that are left out at each end. A cone's do not move with the sample, and would hold it back."""
        return 0 if self.is_flat else min(self.frames.end_slices, (self.frames.shape[0] - _NARROWEST) // 2)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.frames.shape[0] - 2 * self._ends, *self.frames.shape[1:])

    def _shared(self, index: int) -> range:
        """A load step of one turn is one tomogram. The mean of its two frames is free of each half turn's artefacts."""
        step = int(np.searchsorted(self._jumps, index, "right"))
        own = range(*[0, *self._jumps, len(self.frames.times)][step : step + 2])
        return own if self._jumps and len(own) == 2 else range(index, index + 1)

    def _read_restored(self, restored: Restored, error: float, index: int, region: Region) -> Floats:
        return restored.mean(self._shared(index), _raised(region, self._ends)) / np.float32(ERROR * error)

    def _read(self, first: int, error: float, index: int, region: Region) -> Floats:
        shared = self._shared(first + index)
        total = sum(self.frames.read(at, _raised(region, self._ends)) for at in shared)
        return np.asarray(total / np.float32(error * len(shared)))

    def _align(self, box: Region, folder: Path, error: float) -> None:
        """Refine the stored paths, a span of frames at a time. Each span goes on from where the last one ends.

        That undoes the follower's lag on faint texture. In a plane it adds more noise than it removes.
        """
        count, before = len(self.frames.times), None
        for span in _spans(count - _SHARED, _ALIGNED - _SHARED):
            files = [folder / f"{index + 1}.npy" for index in range(span.start, span.stop + _SHARED)]
            paths = np.array([np.load(file) for file in files])
            moves = (ndimage.gaussian_filter(np.sqrt(paths.var(axis=0).sum(axis=0)), 2) / _AT_REST - 1).clip(
                0, 1
            )
            if moves.any():
                alignment = Alignment(
                    partial(self._read, span.start, error), self._shape, [box], DENOISED, self.mesh
                )
                paths += moves * (alignment.refined(paths[:, :, None])[:, :, 0] - paths)
            if before is not None:
                paths += (before - paths[:_SHARED]).mean(axis=0)
            before = paths[-_SHARED:].copy()
            for file, moved in zip(
                files, paths if span.stop + _SHARED == count else paths[:-_SHARED], strict=False
            ):
                np.save(file, moved)

    def _simplify(self, box: Region, folder: Path, error: float) -> None:
        read = partial(self._read, 0, error)
        if self.residuals:
            read = partial(self._read_restored, Restored(self.residuals), error)
        even = EvenMotion(read, self._shape, box, mesh_of(box, self.mesh))
        start = np.load(folder / "1.npy")
        for index in range(1, len(self.frames.times)):
            file = folder / f"{index + 1}.npy"
            np.save(file, start + even.simplified(index, (np.load(file) - start)[:, None])[:, 0])

    def _follow(self, box: Region, folder: Path) -> None:
        """Store the displacement at the nodes of ``box`` for each of ``_times``."""
        times, count = self._times, len(self.frames.times)
        error = _NOISE_LEFT * math.hypot(self.frames.noise, _LEAST_NOISE * self.frames.level)
        box = _raised(box, -self._ends)
        follower = Follower(
            partial(self._read, 0, 1), self._shape, [box], error, denoised=True, spacing=self.mesh
        )
        for index, moved in enumerate(follower.follow(count, self._jumps), 1):
            np.save(folder / f"{index}.npy", moved[:, 0])
        if not self.is_flat:
            if count > _SHARED and not self._jumps:
                self._align(box, folder, error or 1.0)
            self._simplify(box, folder, error or 1.0)
        ends: dict[int, Floats] = {}
        used = USED if self.is_flat else NEAREST  # aligned paths are only carried on
        lengths = np.diff([0, *self._jumps, count])
        for order, length in ((range(count + 2), lengths[0]), (range(count + 1, -1, -1), lengths[-1])):
            fields = np.array([np.load(folder / f"{at}.npy") for at in order[1:-1][: min(used, length)]])
            beyond = min((times[order[1]] - times[order[0]]) / (times[order[2]] - times[order[1]]), 1)
            places = [-beyond, *range(OUTER * (len(fields) >= USED))]
            ends |= {at: steadied(fields, place) for at, place in zip(order, places, strict=False)}
        for index, moved in ends.items():
            np.save(folder / f"{index}.npy", moved)

    def _nodes(self, box: Region, time: float) -> Floats:
        """The displacement at the nodes of ``box``, since the first instant."""
        name = "_".join(f"{part.start}-{part.stop}" for part in box) + f"_{self.mesh}_{bool(self.residuals)}"
        followed = self._followed
        with _LOCK:
            lock = followed.locks[name]
        with lock:
            if not (folder := followed.folder / name).exists():
                draft = Path(tempfile.mkdtemp(dir=followed.folder))
                self._follow(box, draft)
                draft.rename(folder)
        place = self._place(time)
        at = min(int(place), len(self._times) - 2)
        start, before, after = (np.load(folder / f"{index}.npy") for index in (0, at, at + 1))
        moved = before - start + (place - at) * (after - before)
        # The nodes follow the matter that was at them in the first frame, a little after the first instant.
        axes = range(1, 4)[-len(moved) :]
        slopes = np.gradient(moved, *mesh_of(box, self.mesh).places[-len(moved) :], axis=axes)
        return moved - sum(slope * part for slope, part in zip(slopes, start, strict=True))

    def _matrix(self, axis: int, block: Region, nodes: Doubles, part: slice) -> Doubles:
        """From a block's nodes to the voxels of ``part``, with the block's share of each."""
        voxels = np.arange(float(part.start), part.stop)
        matrix = make_interp_spline(nodes, np.eye(len(nodes)), min(len(nodes) - 1, 3))(voxels)
        return matrix * self._blocks.share(block, axis, voxels)[:, None]

    def displacement(self, time: float, region: Region) -> Floats:
        """In voxels since the first instant, as ``(3, z, y, x)``. It is NaN in slices that are not finished."""
        frames, moved = self.frames, np.full((3, *shape_of(region)), np.nan, np.float32)
        ready = overlap(region, whole(frames.shape))
        if ready[0].stop <= ready[0].start:
            return moved
        moved[:, *within(ready, region)] = 0
        if len(frames.times) < 2 or min(frames.shape[1:]) < _NARROWEST:
            return moved
        for block in self.blocks(ready) if time > self._times[0] else ():
            box = self._blocks.box(block)
            nodes, places = self._nodes(box, time), mesh_of(box, self.mesh).places
            part = overlap(self._reached(block), ready)
            matrices = [self._matrix(axis, block, places[axis], part[axis]) for axis in range(3)]
            moved[-len(nodes) :, *within(part, region)] += separable(nodes, matrices)
        return moved

    def gradient(self, time: float, region: Region) -> Floats:
        """``(3, 3, z, y, x)``: the slope of each component of the displacement along each axis."""
        wide = widened(region, self._blocks.along_axes(1), self.frames.movie.shape)
        ready = overlap(wide, whole(self.frames.shape))
        slopes = np.full((3, 3, *shape_of(wide)), np.nan, np.float32)
        if ready[0].stop > ready[0].start:
            moved = self.displacement(time, ready)
            for axis, reach in enumerate(self._blocks.along_axes(1)):
                sloped = reach and moved.shape[axis + 1] > 1
                slopes[:, axis][:, *within(ready, wide)] = np.gradient(moved, axis=axis + 1) if sloped else 0
        return slopes[:, :, *within(region, wide)]
