"""What a method has to hold for a scan, whatever the machine. Each works out its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..geometry.geometry import Geometry
from ..storage.tiling import Grid


@dataclass(frozen=True, kw_only=True)
class Demand:
    """In float32 volumes and in bytes."""

    geometry: Geometry
    rank: int
    channels: int
    """Of the frames f, and of the dual."""
    has_prior: bool
    torch: tuple[bool, bool]
    """Whether PyTorch is loaded without a GPU, and with one."""
    fourier: bool
    guided: bool
    """Whether there is a reference."""
    solver_bytes: int
    """Of two generations."""
    scratch_arrays: float
    """Of the size of the projections."""
    denoising_bytes: Callable[[Grid], float]
    """Of a task, with these tiles."""
    smallest_tile: int
    """Voxels. In fewer, the halo would be most of the work."""
    least_bytes: int = 0
    """Of a task, however small the tiles."""
    window: int | None = None
    """The volumes that a task holds, if not all."""
    field_volumes: int = 0
    """Of the motion field on a tile."""
    reach: tuple[float, ...] = (0, 0, 0)
    """Of that field, in voxels."""
    on_gpu: bool = False
    """Whether its arrays stay on one."""
    slabs: int = 0
    """Into how many the volume is cut, if it is not solved here but only surveyed and written."""
    windows: int = 1
    """Of time, in each slab."""
    seams: float = 0.0
    """What the fades between those take while a slab is unfinished, over its size."""

    @property
    def pieces(self) -> int:
        return self.slabs * self.windows

    @property
    def state_bytes(self) -> int:
        """With a reference, that too, and the denoised frames that wait to be compared with it."""
        waiting = 0 if self.slabs else self.channels + -(-self.channels // (self.window or self.channels))
        return self.solver_bytes + 4 * math.prod(self.geometry.volume_shape) * (1 + waiting) * self.guided


def tile_bytes(tiles: Grid, halo: int = 0) -> int:
    """Of one volume."""
    return 4 * math.prod(
        min(edge + 2 * halo, size) for edge, size in zip(tiles.box, tiles.shape, strict=True)
    )
