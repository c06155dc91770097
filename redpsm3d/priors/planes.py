"""How a 2D denoiser is laid over a volume: which plane, which shift, and the mirror at the faces."""

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.patch_shape import PATCH

from .protocol import Step


def normal_axis(step: Step) -> int:
    """The axis across this iteration's slices. xy, xz and yz take turns, if a patch fits in them."""
    shape = step.volume_shape
    usable = [axis for axis in range(3) if all(shape[other] >= PATCH for other in range(3) if other != axis)]
    if 0 in usable and not step.upright_planes:
        return 0
    return usable[step.iteration % len(usable)] if usable else int(np.argmin(shape))


def plane_halo(step: Step, width: int) -> tuple[int, int, int]:
    normal = normal_axis(step)
    z, y, x = (0 if axis == normal else width for axis in range(3))
    return z, y, x


def shifted_axes(step: Step) -> list[tuple[int, int]]:
    """For the plane's rows and its columns: the volume's axis, and where this iteration's grid starts on it."""
    axes = [axis for axis in range(3) if axis != normal_axis(step)]
    shifts = np.random.default_rng([abs(step.seed), abs(step.iteration)]).integers(0, PATCH, 2)
    return list(zip(axes, shifts.tolist(), strict=True))


def mirrored(start: int, stop: int, extent: int) -> NDArray[np.int64]:
    """Indices ``start`` to ``stop`` of an axis of the volume, folded back at its faces as often as needed."""
    indices = np.arange(start, stop, dtype=np.int64) % (2 * extent)
    return np.minimum(indices, 2 * extent - 1 - indices)
