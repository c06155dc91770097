"""Denoisers for a movie that is tiled in time as well as in space.

The arrays of a block may be NumPy's or, on a GPU, PyTorch's: only what both have is used on them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..storage.tiling import corner_of, widened, within
from .learned import LearnedDenoiser
from .planes import mirrored, shifted_axes
from .protocol import Block, Denoiser, Step

GUIDE_FRAMES = 12
"""The past and the future are each the mean of this many frames: a multiple of 4."""
PAIR_LEVEL = 0.5
"""The ``space_level`` that the shipped pair is trained with."""

Apply = Callable[[Any, Block, Step], Any]
"""Runs a denoiser on a block, wherever its arrays are."""


def on_host(denoiser: Denoiser, block: Block, step: Step) -> Any:
    return denoiser(block, step)


class MovieDenoiser(Protocol):
    """Denoises a window of time. Its answer must not depend on how the movie is tiled."""

    @property
    def time_halo(self) -> int:
        """Frames needed on each side of a window."""
        ...

    def halo(self, step: Step) -> tuple[int, int, int]: ...

    def __call__(self, block: Block, step: Step, apply: Apply = on_host) -> Any:
        """Return the denoised core of the window, ``(frame, z, y, x)``."""
        ...


@dataclass(frozen=True)
class Windowed:
    """A denoiser that knows nothing of windows."""

    denoiser: Denoiser
    time_halo: int

    def halo(self, step: Step) -> tuple[int, int, int]:
        return self.denoiser.halo(step)

    def __call__(self, block: Block, step: Step, apply: Apply = on_host) -> Any:
        return apply(self.denoiser, block, step)[block.window]


@dataclass(frozen=True)
class SpaceTime:
    """One network on planes through time, where a sudden change is an edge, and then one on planes in space.

    A guided second network also reads what the first took away, and the means of the frames before and after.
    Where those agree with a frame, it can keep texture that is far fainter than that frame's noise.
    """

    time: LearnedDenoiser
    space: LearnedDenoiser
    space_level: float
    """The noise that the first network leaves, as the second is told it."""

    @property
    def time_halo(self) -> int:
        return max(self.time.reach, GUIDE_FRAMES * self._guided)

    @property
    def _guided(self) -> bool:
        return self.space.weights.architecture.guides > 0

    def line_halo(self, step: Step) -> tuple[int, int, int]:
        """Of the first network alone."""
        z, y, x = (self.time.reach * (axis == _axis_with_time(step)) for axis in range(3))
        return z, y, x

    def halo(self, step: Step) -> tuple[int, int, int]:
        z, y, x = map(sum, zip(self.space.halo(step), self.line_halo(step), strict=True))
        return z, y, x

    def __call__(self, block: Block, step: Step, apply: Apply = on_host) -> Any:
        wide = widened(block.core, self.space.halo(step), block.frames.shape[1:])
        steadied = self.through_time(block, wide, step, apply)
        place: Any = (tuple(np.add(block.origin, corner_of(wide)).tolist()), within(block.core, wide))
        noisy = replace(block, frames=block.frames[:, *wide])
        means = past_and_future(noisy, step) if self._guided else ()
        return self.in_space(Block(noisy.frames[block.window], *place), steadied, means, step, apply)

    def in_space(
        self, noisy: Block, steadied: Any, means: tuple[Any, ...], step: Step, apply: Apply = on_host
    ) -> Any:
        """The second network, on the first one's answer. ``means`` are those of the past and the future."""
        guides = tuple(guide - steadied for guide in (noisy.frames, *means)) if self._guided else ()
        step = replace(step, sigma=step.sigma * self.space_level)
        return apply(self.space, replace(noisy, frames=steadied, guides=guides), step)

    def through_time(
        self, block: Block, region: tuple[slice, ...], step: Step, apply: Apply = on_host
    ) -> Any:
        """To the network, time is y and one axis of space is x. The other two count its slices."""
        axis = _axis_with_time(step)
        lines = block.frames[:, *region[:axis], :, *region[axis + 1 :]].swapaxes(axis + 1, 3).swapaxes(0, 2)
        planes = Block(
            lines, (0, block.first_frame, block.origin[axis]), (slice(None), block.window, region[axis])
        )
        shape = (1, step.frame_count, step.volume_shape[axis])
        step = replace(step, volume_shape=shape, seed=step.seed + 1, rows_are_frames=True)
        return apply(self.time, planes, step).swapaxes(0, 2).swapaxes(axis + 1, 3)


def _axis_with_time(step: Step) -> int:
    """The two axes of this iteration's planes take turns."""
    return shifted_axes(step)[step.iteration % 2][0]


def past_and_future(block: Block, step: Step) -> tuple[Any, Any]:
    """For each frame of the window, mirrored at the movie's ends. Every sum is in the same order in any window."""
    start, stop, _ = block.window.indices(len(block.frames))
    first, last = block.first_frame + start - GUIDE_FRAMES, block.first_frame + stop + GUIDE_FRAMES
    sums = block.frames[(mirrored(first, last, step.frame_count) - block.first_frame).tolist()]
    sums = sums[:-1] + sums[1:]
    sums = sums[:-2] + sums[2:]
    count = len(sums) - GUIDE_FRAMES + 4
    means: Any = sum(sums[at : at + count] for at in range(0, GUIDE_FRAMES, 4)) / np.float32(GUIDE_FRAMES)
    return means[: stop - start], means[GUIDE_FRAMES + 1 :]
