"""The frames that a measure reads, and the scales that it judges them by."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ...constants import TUNED
from ...geometry.geometry import Geometry
from ...geometry.rays import Blur, Rays
from ...storage.tiling import Region
from ..movie import Movie
from .suspected_turn import SuspectedTurn

_FBP_NOISE = (
    0.7  # of a voxel, from one view with unit noise: the ramp's π/√12, less what interpolation smooths
)
_SAMPLE_EDGE = 768
_END_SLICES = len(TUNED.belief.cone_ends)


@dataclass(frozen=True, eq=False)
class Frames:
    """A movie at its resolved times. Nothing here depends on the region that is asked for."""

    movie: Movie
    geometry: Geometry
    settings: dict[str, Any]
    weight_unit: float = 1.0
    """The weight of the scan's usual ray."""
    blur: Blur = None
    reaches_an_end: bool = True
    """Of the scan's volume along z. A region need not."""
    turn: SuspectedTurn | None = None

    @property
    def times(self) -> Doubles:
        return self.movie.resolved_times

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the slices that are finished."""
        depth, *plane = self.movie.shape
        return (depth if self.movie.finished_slices is None else self.movie.finished_slices, *plane)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which neighbours are alike. The rows of some scans are separate samples."""
        related = self.settings.get("upright_planes", True)
        return tuple(axis for axis, size in enumerate(self.shape) if size > 1 and (axis or related))

    def places(self, times: Doubles) -> Doubles:
        """Counted in frames. A local basis has them from its clock, which stands still at the ends of a load step."""
        count, movie = len(self.times), self.movie
        if movie.basis.kind == "local" and movie.basis.size == count:
            return (movie.clock.phase(times) * count - 0.5).clip(0, count - 1)
        return np.interp(times, self.times, np.arange(count))

    def step_of(self, times: Any) -> Any:
        """The number of the load step."""
        return np.searchsorted(self.movie.steps[1:, 0], times, "right")

    def halo(self, voxels: int) -> list[int]:
        return [voxels * (axis in self.axes) for axis in range(3)]

    def read(self, index: int, region: Region) -> Floats:
        return self.at(self.times[index], region)

    def at(self, time: float, region: Region) -> Floats:
        """The magnitude, if the movie is complex."""
        values = self.movie.frame(time, region)
        return np.abs(values) if np.iscomplexobj(values) else values

    def middle(self, edge: int = _SAMPLE_EDGE, depth: int = 1) -> Region:
        """A box of at most so many slices and voxels across, around the centre."""
        sides = zip(self.shape, (depth, edge, edge), strict=True)
        return tuple(slice(max(n - most, 0) // 2, min((n + most) // 2, n)) for n, most in sides)

    def sample(self) -> list[Floats]:
        """The middles of three slices, early and late."""
        depth, middle = self.shape[0], self.middle()[1:]
        return [
            self.read(index, (slice(z, z + 1), *middle))[0]
            for index in {len(self.times) // 4, 3 * len(self.times) // 4}
            for z in {depth // 4, depth // 2, 3 * depth // 4}
        ]

    @cached_property
    def level(self) -> float:
        """The value of typical matter: the mean of the values, each weighted by itself."""
        values = np.abs(self.sample(), dtype=float)
        return float((values**2).sum() / (values.sum() or 1))

    @cached_property
    def end_slices(self) -> int:
        """Those at each end of a cone that make up for matter beyond the volume. 0 if the sample ends within it."""
        depth, middle = self.shape[0], self.middle()[1:]
        if self.geometry.mode != "cone" or depth < 2 * _END_SLICES or not self.reaches_an_end:
            return 0
        ends = (self.read(len(self.times) // 2, (slice(z, z + 1), *middle)) for z in (0, depth - 1))
        return _END_SLICES * any(np.quantile(end, 0.9) > 0.3 * self.level for end in ends)

    @cached_property
    def noise(self) -> float:
        """What FBP would leave in a voxel, from one frame's share of the views."""
        geometry = self.geometry
        gain = Rays.of(geometry[:: max(len(geometry) // 64, 1)]).gain
        sampling = len(geometry) / len(self.times) / np.mean(geometry.volume_shape[1:])
        return _FBP_NOISE * (self.settings.get("noise") or 0) / math.sqrt(gain * sampling)
