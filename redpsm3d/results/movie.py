"""The movie ΛΨᵀ, carried by its motion field, rendered a piece at a time."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ..model.knots import step_starts, times_of_knots, travel
from ..model.motion.field import Deformation
from ..model.motion.pieces import CARRY_BYTES, local_pieces
from ..model.temporal import Clock, TemporalBasis
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Region, corner_of, overlap, shape_of, shifted, within


@dataclass(frozen=True, eq=False)
class Movie:
    spatial: ChunkedArray
    """Λ, ``(K, z, y, x)``."""
    temporal: Doubles
    """Z, ``(d · parts, K)``, or ``IDENTITY``."""
    basis: TemporalBasis
    clock: Clock
    motion: Deformation | None
    nonnegative: bool
    finished_slices: int | None = None
    """The others are NaN. By default all are there."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.spatial.shape[1:]

    @property
    def rendering_bytes(self) -> int:
        """What ``frame`` takes beside its answer: one mapped chunk of Λ, and a piece being carried."""
        return 4 * math.prod(self.spatial.chunks) + CARRY_BYTES * (self.motion is not None)

    @cached_property
    def resolved_times(self) -> Doubles:
        """One for each function of time, or for each voxel that the motion field travels if those are more.

        With a local basis they are its knots, and all other frames are interpolated between them.
        """
        count = self.basis.size
        if self.motion is not None:
            count = max(count, math.ceil(travel(self.motion, self.shape)))
        if count >= len(self.clock.instants):
            return self.clock.instants
        return times_of_knots(self.clock, count)

    @cached_property
    def steps(self) -> Doubles:
        """``(step, 2)``: the first and last instants between the pauses and jumps that no frame blends across."""
        instants, is_local = self.clock.instants, self.basis.kind == "local"
        starts = step_starts(self.clock, self.basis.size) if is_local else np.zeros(0, int)
        return np.column_stack([instants[np.append(0, starts)], instants[np.append(starts, 0) - 1]])

    def weights(self, time: float) -> Doubles:
        """ψ(t) as ``(parts, K)``."""
        at = self.basis(self.clock.phase(time))[0]
        if not self.temporal.ndim:
            return np.kron(at, np.eye(len(self.spatial) // self.basis.size))
        return np.tensordot(at, self.temporal.reshape(self.basis.size, -1, len(self.spatial)), 1)

    def _reference(self, weights: Doubles, region: Region) -> Floats:
        total = np.zeros(shape_of(region), np.float32)
        if self.finished_slices is not None and region[0].stop > self.finished_slices:
            total[max(self.finished_slices - region[0].start, 0) :] = np.nan
            if region[0].start >= self.finished_slices:
                return total
            region = (slice(region[0].start, self.finished_slices), *region[1:])
        needed = np.flatnonzero(weights).tolist() or [0]
        for held, chunk in self.spatial.pieces((slice(needed[0], needed[-1] + 1), *region)):
            shared = overlap(held[1:], region)
            for weight, volume in zip(weights[held[0]], chunk, strict=True):
                if weight:
                    total[within(shared, region)] += np.float32(weight) * volume[within(shared, held[1:])]
        return total

    def _part(self, weights: Doubles, phase: float, region: Region) -> Floats:
        if self.motion is None:
            return self._reference(weights, region)
        from ..model.motion.render import carry, source_region

        frame = np.empty(shape_of(region), np.float32)
        for piece, motion, moved in local_pieces(self.motion, phase, self.shape, region):
            reference = self._reference(weights, source_region(motion, self.shape, moved))
            frame[within(piece, region)] = carry(reference, motion, phase, self.shape, moved)
        return frame

    def frame(self, time: float, region: Region) -> NDArray[Any]:
        parts = [self._part(weights, self.clock.phase(time)[0], region) for weights in self.weights(time)]
        if len(parts) == 2:
            return parts[0] + np.complex64(1j) * parts[1]
        return np.maximum(parts[0], 0, out=parts[0]) if self.nonnegative else parts[0]

    def displacement(self, time: float, region: Region) -> Floats:
        """In voxels since the first instant, as ``(3, z, y, x)``."""
        result = np.zeros((3, *shape_of(region)), np.float32)
        if self.motion is not None:
            from ..model.motion.render import displacement

            start, phase = self.clock.phases[0], self.clock.phase(time)[0]
            for piece, motion, moved in local_pieces(self.motion, start, self.shape, region):
                result[:, *within(piece, region)] = displacement(motion, start, phase, self.shape, moved)
        return result

    def gradient(self, time: float, region: Region) -> Floats:
        """``(3, 3, z, y, x)``: the slope of each component of the displacement along each axis."""
        result = np.zeros((3, 3, *shape_of(region)), np.float32)
        if self.motion is not None:
            from ..model.motion.render import displacement_gradient

            start, phase = self.clock.phases[0], self.clock.phase(time)[0]
            for piece, motion, moved in local_pieces(self.motion, start, self.shape, region):
                slopes = displacement_gradient(motion, start, phase, self.shape, moved)
                result[:, :, *within(piece, region)] = slopes
        return result


@dataclass(frozen=True, eq=False, kw_only=True)
class Cropped(Movie):
    """A box of a movie with a global basis, which is solved and stored whole."""

    box: Region

    @classmethod
    def of(cls, movie: Movie, box: Region) -> "Cropped":
        return cls(**{part.name: getattr(movie, part.name) for part in fields(Movie)}, box=box)

    @cached_property
    def _whole(self) -> Movie:
        return Movie(**{part.name: getattr(self, part.name) for part in fields(Movie)})

    @property
    def shape(self) -> tuple[int, ...]:
        return shape_of(self.box)

    @cached_property
    def resolved_times(self) -> Doubles:
        return self._whole.resolved_times

    def frame(self, time: float, region: Region) -> NDArray[Any]:
        return self._whole.frame(time, shifted(region, corner_of(self.box)))

    def displacement(self, time: float, region: Region) -> Floats:
        return self._whole.displacement(time, shifted(region, corner_of(self.box)))

    def gradient(self, time: float, region: Region) -> Floats:
        return self._whole.gradient(time, shifted(region, corner_of(self.box)))
