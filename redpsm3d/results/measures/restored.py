"""Frames with their backprojected residual. A prior draws faint motion as rest, and the views still hold it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Floats

from ...storage.tiling import Region, overlap, widened, within
from .backprojection import Backprojection
from .residuals import Residuals

ERROR = 2.0
"""Over that of a frame."""

_BLUR, _REACH = 0.7, 3  # voxels. Interpolation smooths sharper noise unevenly, and that would pass for motion
_SPARE = 3  # voxels


class Restored:
    """It keeps its last answer, with room to spare, as a fit asks for nearly the same region many times."""

    def __init__(self, residuals: Residuals) -> None:
        self._residuals = residuals
        self._held: tuple[Sequence[int], Region, Floats] | None = None

    def mean(self, indices: Sequence[int], region: Region) -> Floats:
        frames, held = self._residuals.frames, self._held
        wide = widened(region, frames.halo(_REACH), frames.shape)
        if held is None or held[0] != indices or overlap(wide, held[1]) != wide:
            wide = widened(wide, frames.halo(_SPARE), frames.shape)
            total = sum(
                frames.read(at, wide) + Backprojection(self._residuals, frames.times[at]).within(wide)[0]
                for at in indices
            )
            values = ndimage.gaussian_filter(total / np.float32(len(indices)), _BLUR, radius=_REACH)
            held = self._held = (indices, wide, values)
        return held[2][within(region, held[1])]
