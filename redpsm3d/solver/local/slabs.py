"""Slabs of slices that can be solved apart, each with its rows of the detector.

Where rays stay in their slices, only the prior ties a slab to others, and a margin of two slices is enough. In a cone
beam a slab needs every ray that crosses it, and so every slice that those rays cross.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ...constants import TUNED
from ...geometry.rays import Rays
from ...storage.tiling import split, widened

_MARGIN = 2  # slices on each side
_SAME_ROW = 1e-3  # pixels
_HEIGHTS = 17  # at which the volume's shadow is worked out
_LARGEST_PIECE = 1 << 28  # voxels at all its knots, which take about 8 GiB to solve
_MOST_OVERLAP = 1.5  # the slices that are solved, over those that are kept
_MOST_THIN_OVERLAP = 2.0  # the same, where thin slabs let a job stay on a GPU


@dataclass(frozen=True)
class Slab:
    core: slice
    """The slices that it answers for."""
    wide: slice
    """With its margins."""
    rows: slice


@dataclass(frozen=True, eq=False)
class Slabs:
    """Ways to cut the ``wanted`` slices of a volume of this ``shape``."""

    rays: Rays
    shape: tuple[int, ...]
    wanted: slice

    @cached_property
    def _rows_are_slices(self) -> bool:
        """Whether each row lies within one slice, the same in all views."""
        step, middle = self.rays.matrices[:, 0, ::3].T
        faces = np.column_stack([step, middle - step / 2])
        astray = np.abs(faces - faces[0].round()) * (self.shape[0], 1)
        return self.rays.layout == "planar" or (self.rays.level and astray.max() <= _SAME_ROW)

    @cached_property
    def _shadows(self) -> tuple[Doubles, Doubles]:
        """The least and the greatest row that each slice falls on, in any view."""
        depth, height, width = self.shape
        heights, ends = np.linspace(0, depth, _HEIGHTS), []
        for z in heights:
            corners = np.array([(z, y, x, 1.5) for y in (0, height) for x in (0, width)]) - 0.5
            row, _, distance = (self.rays.matrices @ corners.T).swapaxes(0, 1)
            ends.append(((row / distance).min(), (row / distance).max()))
        low, high = (np.interp(np.arange(depth + 1), heights, end) for end in np.transpose(ends))
        return np.minimum(low[:-1], low[1:]), np.maximum(high[:-1], high[1:])

    def _rows_between(self, low: float, high: float) -> slice:
        """Or the nearest one, if there are none."""
        count = self.rays.detector_shape[0]
        first = int(np.clip(low, 0, count - 1))
        return slice(first, int(np.clip(high, first + 1, count)))

    def _slab(self, core: slice) -> Slab:
        depth, (near,) = self.shape[0], widened((core,), (_MARGIN,), self.shape[:1])
        if self.rays.layout == "planar":
            return Slab(core, near, near)
        if near == slice(0, depth):
            return Slab(core, near, slice(0, self.rays.detector_shape[0]))
        if self._rows_are_slices:
            step, middle = self.rays.matrices[0, 0, ::3]
            faces = np.array([near.start or -np.inf, near.stop if near.stop < depth else np.inf])
            low, high = np.sort(middle + step * (faces - 0.5))
            return Slab(core, near, self._rows_between(np.ceil(low - _SAME_ROW), high + _SAME_ROW))
        first, last = self._shadows
        rows = self._rows_between(first[near].min(), np.ceil(last[near].max()))
        crossed = [near.start, near.stop - 1, *np.flatnonzero((first < rows.stop) & (last > rows.start))]
        return Slab(core, slice(int(min(crossed)), int(max(crossed)) + 1), rows)

    def of(self, thickness: int) -> tuple[Slab, ...]:
        return tuple(self._slab(core) for (core,) in split((self.wanted,), (thickness,)))

    def thickness(self, knots: int) -> int:
        """A cone is cut only as far as its size asks for, and its margins allow."""
        depth, usual = self.wanted.stop - self.wanted.start, TUNED.local.slab_slices
        if self._rows_are_slices:
            return -(-depth // max(round(depth / usual), 1))
        best, least = depth, math.inf
        rounded = (min(-(-depth // (count * usual)) * usual, depth) for count in range(1, depth // usual + 1))
        for thickness in dict.fromkeys(rounded):
            solved = [slab.wide.stop - slab.wide.start for slab in self.of(thickness)]
            if thickness == depth or (sum(solved) <= _MOST_OVERLAP * depth and max(solved) < least):
                best, least = thickness, max(solved)
            if least * knots * math.prod(self.shape[1:]) <= _LARGEST_PIECE:
                break
        return best

    def thinner_than(self, thickness: int) -> list[int]:
        """A half, a quarter and so on, as far as the margins allow."""
        half, depth = -(-thickness // 2), self.wanted.stop - self.wanted.start
        solved = sum(slab.wide.stop - slab.wide.start for slab in self.of(half))
        if half == thickness or solved > _MOST_THIN_OVERLAP * depth:
            return []
        return [half, *self.thinner_than(half)]
