"""What the solver asks of a denoiser."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Step:
    """What is the same for every tile in one iteration."""

    sigma: float
    """Standard deviation of the noise to remove, in the units of the frames."""
    iteration: int
    seed: int
    volume_shape: tuple[int, int, int]
    light: bool = False
    """Whether a rougher answer will do, if it is quicker."""
    frame_count: int = 0
    """Of the whole movie, where blocks hold a window of time."""
    lasting: float = 0.0
    """The share of the noise's variance that no mean over time takes away."""
    upright_planes: bool = True
    """Whether the xz and yz planes take turns with xy."""
    rows_are_frames: bool = False
    """Whether the planes lie through time."""


@dataclass(frozen=True)
class Block:
    """A tile of some frames, with the halo that the denoiser declared (cut off at the volume's faces)."""

    frames: NDArray[np.float32]
    """``(frame, z, y, x)``."""
    origin: tuple[int, int, int]
    """Index in the whole volume of ``frames[:, 0, 0, 0]``."""
    core: tuple[slice, slice, slice]
    """The tile within ``frames``."""
    first_frame: int = 0
    """Index in the whole movie of ``frames[0]``, where the block holds a window of time with its halo."""
    window: slice = field(default_factory=lambda: slice(None))
    """That window within ``frames``."""
    guides: tuple[NDArray[np.float32], ...] = ()
    """More inputs of the same shape, for a network that takes them."""


class Denoiser(Protocol):
    """A callable that declares its halo. Its answer must not depend on how the volume is tiled."""

    couples_time: bool
    """True if a block must hold all frames, in order; otherwise it holds any few of them."""
    working_bytes: int
    """Memory that one call needs, apart from up to three arrays of the block's size."""

    def halo(self, step: Step) -> tuple[int, int, int]:
        """Voxels needed on each side of a tile, along ``(z, y, x)``."""
        ...

    def __call__(self, block: Block, step: Step) -> NDArray[np.float32]:
        """Return the denoised core, ``(frame, z, y, x)``."""
        ...
