"""Turning and shifting frames, so that the axis is upright and stands still."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from .frames import Filter, Indices, with_halo

_LOBES = 3  # of Lanczos's kernel, which keeps more of the noise's spectrum than a cubic


def slid(image: NDArray[Any], moves: Doubles, first: int, count: int) -> NDArray[Any]:
    """Column c at the rows ``first + moves[c]`` onwards. The edge rows repeat."""
    whole = np.floor(moves).astype(int)
    taps = np.arange(1 - _LOBES, _LOBES + 1)
    distances = taps[:, None] - (moves - whole)
    weights = np.sinc(distances) * np.sinc(distances / _LOBES)
    weights = (weights / weights.sum(axis=0)).astype(np.float32)
    result = np.empty((count, image.shape[1]), image.dtype)
    for start, stop in pairwise([0, *np.flatnonzero(np.diff(whole)) + 1, len(moves)]):
        rows = (first + whole[start] + np.arange(taps[0], count + taps[-1])).clip(0, len(image) - 1)
        source = image[rows, start:stop]
        result[:, start:stop] = sum(source[k : k + count] * weights[k, start:stop] for k in range(len(taps)))
    return result


@dataclass(frozen=True, eq=False)
class Straightened(Filter):
    """A turn about the frame's middle is three shears, each of which moves whole lines."""

    tilt: float
    """In degrees; positive if the axis's column grows with the row."""
    shifts: Doubles | None = None
    """``(view, 2)``: the rows and columns by which the sample's image is displaced."""

    @cached_property
    def _rises(self) -> Doubles:
        columns = self.shape[2]
        return -np.tan(np.deg2rad(self.tilt) / 2) * (np.arange(columns) - (columns - 1) / 2)

    @cached_property
    def _reach(self) -> int:
        """Of one vertical shear."""
        most = np.abs(self._rises).max() + (0 if self.shifts is None else np.abs(self.shifts[:, 0]).max())
        return int(most) + _LOBES + 1 if most else 0

    @property
    def halo(self) -> int:
        return 2 * self._reach

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        height, columns = self.shape[1:]
        middle, read = with_halo(rows, self._reach, height), with_halo(rows, self.halo, height)
        sideways = np.sin(np.deg2rad(self.tilt)) * (np.array(middle) - (height - 1) / 2)
        for view, image in zip(indices, self.frames.read(indices, read), strict=True):
            down, across = (0, 0) if self.shifts is None else self.shifts[view]
            if self._reach:
                image = slid(image, self._rises + down, middle[0] - read[0], len(middle))
            image = slid(image.T, sideways + across, 0, columns).T
            if self._reach:
                image = slid(image, self._rises, rows[0] - middle[0], rows[-1] + 1 - rows[0])[:: rows.step]
            yield image
