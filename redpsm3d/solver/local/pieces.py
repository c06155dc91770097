"""A long scan as small problems of their own: slabs of slices, in windows of time.

The prior's hold is short, so a piece is solved with a margin, which is then dropped. Each window fades into the next.
The bounds follow from the problem alone.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...constants import TUNED
from ...projector.operator import Band, Operator
from ...storage.tiling import Region, shape_of, whole, widened
from .model import LocalModel
from .slabs import Slab

_MARGIN = 1  # knot on each side
FADE = 8  # knots
_WORTH_NARROWING = 0.5  # of a slice's area, below which a region's surroundings are only drafted


def window_for(knots: int, views: int) -> int:
    """Knots in a piece. Several windows are whole numbers of fades long, so that a fade has chunks of its own."""
    most = int(np.clip(TUNED.local.window_views * knots / views, *TUNED.local.window_knots))
    return knots if knots <= most else -(-knots // (-(-knots // most) * FADE)) * FADE


@dataclass(frozen=True)
class Piece:
    core: Region
    """The channels and slices that it answers for."""
    fading: slice
    """The channels after those, which it shares with the next window."""
    wide: Region
    """Both, with their margins."""
    rows: slice

    def views(self, operator: Operator) -> NDArray[np.int64]:
        """Those that see no other channels."""
        assert operator.band is not None
        firsts, channels = operator.band.firsts, self.wide[0]
        return np.flatnonzero(
            (channels.start <= firsts) & (firsts + operator.weights.shape[1] <= channels.stop)
        )

    def model(self, whole: LocalModel, views: NDArray[np.int64]) -> LocalModel:
        channels = self.wide[0]
        band = Band(whole.band.firsts[views] - channels.start, channels.stop - channels.start)
        return replace(whole, at_views=whole.at_views[views], band=band, density=whole.density[views])


@dataclass(frozen=True)
class Pieces:
    """They are numbered slab after slab, in the order of time."""

    window: int
    knots: int
    parts: int
    slabs: tuple[Slab, ...]
    box: Region
    """The voxels that are wanted."""
    shape: tuple[int, ...]
    """Of the volume."""

    @property
    def windows(self) -> int:
        return -(-self.knots // self.window)

    def __len__(self) -> int:
        return len(self.slabs) * self.windows

    def __iter__(self) -> Iterator[Piece]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Piece:
        def channels(knots: slice) -> slice:
            return slice(knots.start * self.parts, min(knots.stop, self.knots) * self.parts)

        slab, first = self.slabs[index // self.windows], index % self.windows * self.window
        last = min(first + self.window, self.knots)
        wide = slice(max(first - _MARGIN, 0), last + FADE + _MARGIN)
        core, fading = channels(slice(first, last)), channels(slice(last, last + FADE))
        return Piece((core, slab.core), fading, (channels(wide), slab.wide), slab.rows)

    def of_slab(self, slab: int) -> range:
        return range(slab * self.windows, (slab + 1) * self.windows)

    @property
    def plane(self) -> Region:
        """The part of each slice that is solved in full."""
        near = widened(self.box[1:], [TUNED.region.margin] * 2, self.shape[1:])
        is_small = math.prod(shape_of(near)) < _WORTH_NARROWING * math.prod(self.shape[1:])
        return near if is_small else whole(self.shape[1:])

    @property
    def largest(self) -> tuple[int, int]:
        """Knots and slices, with the margins."""
        slices = max(slab.wide.stop - slab.wide.start for slab in self.slabs)
        return min(self.window + FADE + 2 * _MARGIN, self.knots), slices

    def share_of_rows(self, index: int, rows: int) -> float:
        """What each row of a piece counts for, so that the slabs together stand for all the detector's ``rows``."""
        cores, wides, held = np.array([shape_of((slab.core, slab.wide, slab.rows)) for slab in self.slabs]).T
        return float((cores / wides)[index // self.windows] * rows / (held @ (cores / wides)))

    @property
    def work(self) -> float:
        """Over that of solving the whole volume at once."""
        solved, area = sum(math.prod(shape_of(piece.wide)) for piece in self), math.prod(shape_of(self.plane))
        share = area / math.prod(self.shape[1:])
        share += (share < 1) / TUNED.region.speedup
        return share * solved / (self.parts * self.knots * self.shape[0])
