"""A long scan in parallel beam as small problems of their own: slabs of slices, in windows of time.

Only the prior ties a slice or a knot to others, and its hold is short. So a piece is solved with a margin, which is
then dropped. Each window fades into the next. The bounds follow from the problem alone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...constants import TUNED
from ...geometry.rays import Rays
from ...projector.operator import Band, Operator
from ...storage.tiling import Region, shape_of, split, widened
from .model import LocalModel

_MARGINS = (1, 2)  # knots and slices on each side
FADE = 8  # knots
_SAME_ROW = 1e-3  # pixels


def piece_shape(rays: Rays, knots: int, depth: int) -> tuple[int, int] | None:
    """The knots and slices of a piece. None unless each row lies within one slice, the same in all views."""
    step, middle = rays.matrices[:, 0, ::3].T
    faces = np.column_stack([step, middle - step / 2])
    astray = np.abs(faces - faces[0].round()) * (depth, 1)
    if not rays.level or (rays.layout != "planar" and astray.max() > _SAME_ROW):
        return None
    most = int(np.clip(TUNED.local.window_views * knots / len(step), *TUNED.local.window_knots))
    windows, slabs = -(-knots // most), max(round(depth / TUNED.local.slab_slices), 1)
    return -(-knots // windows), -(-depth // slabs)


@dataclass(frozen=True)
class Piece:
    core: Region
    """The channels and slices that it answers for."""
    fading: slice
    """The channels after those, which it shares with the next window."""
    wide: Region
    """Both, with their margins."""

    def _rows(self, rays: Rays, depth: int) -> slice:
        """Those that see no other slices, or the nearest one."""
        slices = self.wide[1]
        if rays.layout == "planar":
            return slices
        (step, middle), count = rays.matrices[0, 0, ::3], rays.detector_shape[0]
        faces = np.array([slices.start or -np.inf, slices.stop if slices.stop < depth else np.inf])
        low, high = np.sort(middle + step * (faces - 0.5)).clip(0, count)
        first = min(math.ceil(low - _SAME_ROW), count - 1)
        return slice(first, max(math.floor(high + _SAME_ROW), first + 1))

    def measured_by(self, operator: Operator) -> tuple[NDArray[np.int64], slice]:
        """The views and the rows that see nothing else."""
        assert operator.band is not None
        firsts, channels = operator.band.firsts, self.wide[0]
        inside = (channels.start <= firsts) & (firsts + operator.weights.shape[1] <= channels.stop)
        return np.flatnonzero(inside), self._rows(operator.rays, operator.tiles.shape[0])

    def model(self, whole: LocalModel, views: NDArray[np.int64]) -> LocalModel:
        channels = self.wide[0]
        band = Band(whole.band.firsts[views] - channels.start, channels.stop - channels.start)
        return replace(whole, at_views=whole.at_views[views], band=band, density=whole.density[views])


@dataclass(frozen=True)
class Pieces:
    shape: tuple[int, int]
    """The knots and slices of a core."""
    knots: int
    depth: int
    parts: int

    @property
    def slabs(self) -> int:
        return -(-self.depth // self.shape[1])

    @property
    def windows(self) -> int:
        return -(-self.knots // self.shape[0])

    def of_slab(self, index: int) -> list[Piece]:
        """In the order of time."""

        def channels(knots: slice) -> slice:
            return slice(knots.start * self.parts, knots.stop * self.parts)

        pieces, slices = [], slice(index * self.shape[1], min((index + 1) * self.shape[1], self.depth))
        for (knots,) in split((slice(0, self.knots),), self.shape[:1]):
            fading = slice(knots.stop, min(knots.stop + FADE, self.knots))
            wide = widened((slice(knots.start, fading.stop), slices), _MARGINS, (self.knots, self.depth))
            pieces.append(Piece((channels(knots), slices), channels(fading), (channels(wide[0]), wide[1])))
        return pieces

    @property
    def largest(self) -> tuple[int, int]:
        """Knots and slices, with the margins."""
        knots = min(self.shape[0] + FADE + 2 * _MARGINS[0], self.knots)
        return knots, self.shape[1] + _MARGINS[1] * min(self.slabs - 1, 2)

    @property
    def overlap(self) -> float:
        """The voxels and knots that are solved for, over those of the result."""
        solved = (
            math.prod(shape_of(piece.wide)) for slab in range(self.slabs) for piece in self.of_slab(slab)
        )
        return sum(solved) / (self.parts * self.knots * self.depth)
