"""The rms error to expect in each voxel of a frame f. Its square is a sum of what makes errors.

| Term | Form | Reason |
| --- | --- | --- |
| Edges | ``|∇f| (a n + b T)`` | Noise and texture displace and blur them |
| Texture | ``c n T`` in matter | What is fainter than the noise is smoothed away |
| Floor | ``L (g n + h L)`` | Texture may be gone without a trace, so that T is 0 |
| Change | ``d Δf²`` between the frames around | The moment of a change is known only so well |
| Timing | The same over more frames as n grows, if three voxels wide | Noise makes a pore fill early or late |
| Residual | ``e (r² − its noise)₊``, smoothed | The views contradict the frame there |
| Unseen | ``(L (1 − s))²`` | Only a share s of the views sees the voxel with a valid ray |
| Turn | ``(f turned − f)²`` | The stage's speed is suspected, and was left |
| Cone's ends | A share of L | They make up for matter beyond the volume |

L is the matter's value, T the slope of its finer texture, and r the backprojected residual. n is FBP's noise, or more
where the views disagree with each other more than that explains.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Floats

from ...constants import TUNED
from ...storage.tiling import Region, overlap, shape_of, whole, widened, within
from .backprojection import Backprojection
from .frames import Frames
from .residuals import Residuals
from .slabs import slabs_of

_REACH, _POOL = 3, 5  # voxels: of the smoothing; and the width over which the noise is measured
_HALO = (2 * _REACH, _REACH + 2 * _POOL, _REACH + 2 * _POOL)
_TEXTURE_EDGE = 256
_MOST_FRAMES = 6  # on each side, over which the timing is in doubt


def _slopes(values: Floats, axes: tuple[int, ...]) -> Floats:
    """The gradient's length, from both neighbours apart, so that a ridge has one too."""
    squares = np.zeros_like(values)
    for axis in axes:
        for taps in ([-1, 1, 0], [0, -1, 1]):
            squares += ndimage.correlate1d(values, taps, axis, mode="nearest") ** 2 / 2
    return np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    backprojection: Backprojection

    @property
    def frames(self) -> Frames:
        return self.backprojection.residuals.frames

    @cached_property
    def _texture(self) -> float:
        """A low quantile of the slopes in matter, in the middle of the volume."""
        frames = self.frames
        values = frames.at(self.backprojection.time, frames.middle(_TEXTURE_EDGE, 5))
        slopes = _slopes(values, frames.axes)[np.abs(values) > frames.level / 2]
        return float(np.quantile(slopes, 0.3)) if slopes.size else 0.0

    def _smoothed(self, values: Floats, width: float = 1.0) -> Floats:
        return ndimage.gaussian_filter(values, width, mode="nearest", radius=_REACH, axes=self.frames.axes)

    def within(self, region: Region) -> Floats:
        """The uncertainty and the backprojected residual, in 1/mm. They are NaN in slices that are not finished."""
        frames, out = self.frames, np.full((2, *shape_of(region)), np.nan, np.float32)
        ready = overlap(region, whole(frames.shape))
        if ready[0].stop > ready[0].start:
            wide = widened(ready, np.minimum(frames.halo(_HALO[1]), _HALO).tolist(), frames.shape)
            residual, null, seen = self.backprojection.within(wide)
            found = np.stack([np.sqrt(self._variance(wide, residual, null, seen)), residual])
            out[:, *within(ready, region)] = found[:, *within(ready, wide)]
        return out

    def _change(self, region: Region, reach: int) -> Floats:
        """Squared, from ``reach`` frames before the time to as many after it, within its load step."""
        frames, time = self.frames, self.backprojection.time
        before = min(int(frames.places(np.array([time]))[0]), len(frames.times) - 2)
        near = np.arange(max(before + 1 - reach, 0), min(before + 1 + reach, len(frames.times)))
        near = near[frames.step_of(frames.times[near]) == frames.step_of(time)]
        if len(near) < 2:
            return np.zeros(shape_of(region), np.float32)
        return (frames.read(near[-1], region) - frames.read(near[0], region)) ** 2

    def _variance(self, region: Region, residual: Floats, null: Floats, seen: Floats) -> Floats:
        frames, tuned, time = self.frames, TUNED.belief, self.backprojection.time
        level, values, left = frames.level, frames.at(time, region), tuned.residual_noise ** len(frames.axes)
        power = ndimage.gaussian_filter(self._smoothed(null) ** 2, _POOL, radius=2 * _POOL, axes=(1, 2))
        noise = np.maximum(np.sqrt(power) / left, frames.noise)
        matter = np.abs(self._smoothed(values, 0.7) / (level or 1)).clip(max=1)
        variance = _slopes(values, frames.axes) * (tuned.edges * noise + tuned.textured_edges * self._texture)
        variance += tuned.texture * noise * self._texture * matter
        variance += tuned.floor[0] * noise * level + tuned.floor[1] * level**2

        least, more = tuned.timing_frames
        reach = min(round(least + more * frames.noise / (level or 1)), _MOST_FRAMES)
        wide = ndimage.grey_opening(self._change(region, reach), [2 * n + 1 for n in frames.halo(1)])
        variance += np.maximum(tuned.change * self._change(region, 1), tuned.timing * wide)

        chance = np.maximum((noise * left) ** 2, tuned.null_power * power)
        variance += tuned.residual * (self._smoothed(self._smoothed(residual) ** 2) - chance).clip(min=0)
        variance += (level * (1 - seen)) ** 2
        if frames.turn:
            variance += frames.turn.variance(values, region, time, _HALO[1] - 1)

        slices = np.arange(region[0].start, region[0].stop)
        inwards = np.minimum(slices, frames.movie.shape[0] - 1 - slices).clip(max=frames.end_slices)
        shares = np.array([*tuned.cone_ends[: frames.end_slices], 0], np.float32)[inwards, None, None]
        return variance + (shares * level) ** 2


def from_views(residuals: Residuals, time: float, region: Region, memory: Any) -> Floats:
    """The uncertainty and the backprojected residual, in pieces that fit ``memory``."""
    errors, out = Uncertainty(Backprojection(residuals, time)), np.empty((2, *shape_of(region)), np.float32)
    for piece in slabs_of(residuals.frames, residuals, region, memory):
        out[:, *within(piece, region)] = errors.within(piece)
    return out
