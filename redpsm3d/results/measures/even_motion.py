"""Rigid motion and even strain, in place of a followed field that bends no more than its errors explain.

Following adds up errors, and takes a crack that opens slowly for motion. Twelve numbers that are fitted straight to the
first frame have neither fault.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...constants import TUNED
from ...model.motion.filters import blurred, largest_nearby
from ...model.motion.mesh import Mesh
from ...model.motion.registration import Read, points_of
from ...model.motion.spline_sampling import sample_with_slopes
from ...storage.tiling import Region, corner_of, shape_of, widened

_POINTS = 1 << 18  # up to which every voxel is compared
_SPACE = range(-3, 0)


@dataclass(frozen=True, eq=False)
class EvenMotion:
    """Of the matter in ``box``. Values are in units of their error, and fields ``(3, 1, z, y, x)`` on ``mesh``."""

    read: Read
    shape: tuple[int, ...]
    box: Region
    mesh: Mesh

    @cached_property
    def _points(self) -> Mesh:
        return Mesh.over(self.box, 1) if np.prod(shape_of(self.box)) <= _POINTS else points_of(self.box)

    @cached_property
    def _first(self) -> tuple[Floats, Floats, Floats]:
        return self._pulled_back(0, np.zeros((3, 1, *self.mesh.shape), np.float32))

    def _at_nodes(self, values: Floats) -> Floats:
        return separable(values, self.mesh.means_of(self._points))

    def _pulled_back(self, index: int, moved: Floats) -> tuple[Floats, Floats, Floats]:
        """At each point: the value, its slopes, and how far it is within the volume, from 0 to 1."""
        places, seen = separable(moved, self.mesh.onto(self._points)), np.float32(1)
        window = widened(self.box, [3 + int(np.abs(part).max()) for part in moved], self.shape)
        for along, own, size, start in zip(
            places, np.ix_(*self._points.places), self.shape, corner_of(window), strict=True
        ):
            along += own
            seen = seen * np.minimum(along + 0.5, size - 0.5 - along).clip(0, 1)
            along -= start
        found = sample_with_slopes(self.read(index, window), places, True)
        return found[0], found[1:], np.asarray(seen)

    def _compared(self, index: int, moved: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
        """The misfit, the slopes, and a weight that is 0 beside a misfit that no shift of ``reach`` voxels explains."""
        (values, slopes, seen), (first, _, known) = self._pulled_back(index, moved), self._first
        allowed = TUNED.even_motion.changed**2 + reach**2 * largest_nearby((slopes**2).sum(axis=0), _SPACE)
        excess = largest_nearby((values - first) ** 2, _SPACE) / allowed
        return values - first, slopes, seen * known / (1 + excess.clip(max=1e3) ** 3)

    def _curvature(self, slopes: Floats, weights: Floats) -> Floats:
        rows = [self._at_nodes(slopes * (weights * slope)) for slope in slopes]
        return np.array(rows) + np.float32(1e-5) * np.eye(3, dtype=np.float32).reshape(3, 3, 1, 1, 1, 1)

    def simplified(self, index: int, moved: Floats) -> Floats:
        """This frame's field ``moved``, or an even one if that matches the first frame about as well everywhere."""
        tuned, curvature = TUNED.even_motion, self._curvature(*self._first[1:])
        even = -self.mesh.affine_fit(curvature, (curvature * moved).sum(axis=1))
        if np.average(((moved - even) ** 2).sum(axis=0), weights=np.trace(curvature)) > tuned.most_bend**2:
            return moved
        for reach in tuned.reaches:
            misfit, slopes, weights = self._compared(index, even, reach)
            pull = self._at_nodes(slopes * (weights * misfit))
            even += self.mesh.affine_fit(self._curvature(slopes, weights), pull)
        other, _, kept = self._compared(index, moved, reach)
        evenly, bent = (
            blurred(self._at_nodes(np.maximum(kept, weights) * part**2), tuned.pooled, _SPACE)
            for part in (misfit, other)
        )
        gain = ((evenly - bent) / (bent + bent.mean() + 1e-6)).max()
        return even + np.float32(np.interp(gain, tuned.worth_bending, (0, 1))) * (moved - even)
