"""The prior through time, for matter that moves: its past and its future are read along its path.

The frames are pulled back to the middle one, where that matter rests. What time says of it there is carried to each
frame, and takes the place of what time says at a fixed voxel, as far as the paths are trusted.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ..model.motion.field import separable
from ..model.motion.mesh import Mesh
from ..model.motion.warping import REACH, origins, sample, to_spline
from ..priors import Block, Step
from ..priors.through_time import SpaceTime, past_and_future
from ..storage.tiling import Region, corner_of, hull, shape_of, split, whole, widened, within
from .denoising import GROUP_VOXELS, layers
from .paths import Paths
from .sums import Sum

_ALONG = 0.6  # the share of the first network's answer. That at a fixed voxel has not been interpolated
_FRAMES_AT_ONCE = 4
_SMALLEST_EDGE, _RIM = 16, 20  # voxels


@dataclass(frozen=True)
class AlongPaths:
    denoiser: SpaceTime
    paths: Paths
    step: Step
    noisy: Sum
    window: slice
    tile: Region
    """A box is halved until it pulls back no more voxels than this has with a rim, or is at its ``_SMALLEST_EDGE``."""

    @property
    def _frames(self) -> slice:
        return self.paths.lattice.frames(self.window)

    def _wider(self, region: Region, halo: Any) -> Region:
        return widened(region, halo, self.step.volume_shape)

    def _block(self, frames: Floats, region: Region, core: Region) -> Block:
        place: Any = (corner_of(region), within(core, region))
        return Block(
            frames, place[0], place[1], self._frames.start, within((self.window,), (self._frames,))[0]
        )

    def _steadied(self, block: Block) -> Floats:
        """The block's core through the first network, a few planes at a time."""
        out = np.empty((self.window.stop - self.window.start, *shape_of(block.core)), np.float32)
        halo = self.denoiser.line_halo(self.step)
        for region, part in layers(block, halo, GROUP_VOXELS // len(block.frames), 1):
            out[:, *region] = self.denoiser.through_time(part, part.core, self.step)
        return out

    def _pulled_back(self, region: Region) -> Floats:
        lattice, frames = self.paths.lattice, range(self._frames.start, self._frames.stop)
        nodes, voxels = lattice.nodes(region), Mesh.over(region, 1)
        spread, out = lattice.mesh(nodes).onto(voxels), np.empty((len(frames), *voxels.shape), np.float32)
        here = np.array(np.meshgrid(*voxels.places, indexing="ij"), np.float32)
        last = np.array(lattice.shape, np.float32)[:, None, None, None] - 1
        for index, frame in enumerate(frames):
            positions = np.ones((4, *voxels.shape), np.float32)
            moved = separable(self.paths.read(self.window, frame, nodes)[:3], spread)
            np.clip(here + moved, 0, last, out=positions[:3])
            reached = tuple(slice(int(p.min()), math.ceil(p.max()) + 1) for p in positions[:3])
            source = self._wider(reached, lattice.along_axes(REACH))
            positions[:3] -= np.array(corner_of(source), np.float32)[:, None, None, None]
            splines = to_spline(self.noisy.read((slice(frame, frame + 1), *source)), lattice.axes)
            sample(splines, positions.reshape(4, -1), out[index].reshape(1, -1))
        return out

    def _carry(
        self, splines: Floats, held: Region, frame: int, nodes: Region, around: Region, to: Floats
    ) -> None:
        """Move what time says at the voxels ``around`` towards what it says along their paths."""
        lattice, values = self.paths.lattice, self.paths.read(self.window, frame, nodes)
        first = np.multiply(corner_of(nodes), lattice.spacing)
        positions, found = np.zeros((4, *shape_of(around)), np.float32), to.copy()
        values = values if 0 in lattice.axes else values.repeat(2, axis=1)
        origins(values, np.array(lattice.spacing), np.subtract(corner_of(around), first), positions)
        positions[:3] += (first - corner_of(held)).astype(np.float32)[:, None, None, None]
        sample(splines, positions.reshape(4, -1), found.reshape(len(found), -1))
        found -= to
        found[0] *= _ALONG
        to += found * positions[3].clip(0, 1)

    def _along(self, box: Region, nodes: list[Region | None], held: Region, out: Floats) -> None:
        denoiser, step, axes = self.denoiser, self.step, self.paths.lattice.axes
        pulled = self._wider(held, denoiser.line_halo(step))
        along = self._block(self._pulled_back(pulled), pulled, held)
        steadied_along, along = self._steadied(along), replace(along, frames=along.frames[:, *along.core])
        around, wide = self._wider(box, denoiser.space.halo(step)), self._wider(box, denoiser.halo(step))
        fixed = self._block(self.noisy.read((self._frames, *wide)), wide, around)
        steadied, fixed = self._steadied(fixed), replace(fixed, frames=fixed.frames[:, *fixed.core])
        place: Any = (corner_of(around), within(box, around))
        for (group,) in split(whole((len(out),)), (_FRAMES_AT_ONCE,)):
            window = slice(fixed.window.start + group.start, fixed.window.start + group.stop)
            here, there = (
                np.stack([first[group], *past_and_future(replace(block, window=window), step)], axis=1)
                for first, block in ((steadied, fixed), (steadied_along, along))
            )
            for index, to, source in zip(range(group.start, group.stop), here, there, strict=True):
                if (arriving := nodes[index]) is not None:
                    self._carry(
                        to_spline(source, axes), held, self.window.start + index, arriving, around, to
                    )
            noisy = Block(fixed.frames[window], *place)
            out[group] = denoiser.in_space(noisy, here[:, 0], (here[:, 1], here[:, 2]), step)

    def denoise(self, box: Region, out: Floats) -> list[Region]:
        """Denoise into ``out`` the parts of ``box`` that paths lead to. Return the others."""
        lattice, around = self.paths.lattice, self._wider(box, self.denoiser.space.halo(self.step))
        axis = 0
        if 0 in lattice.axes or shape_of(box)[0] == 1:
            nodes = [
                self.paths.arriving(self.window, at, around)
                for at in range(self.window.start, self.window.stop)
            ]
            if not any(nodes):
                return [box]
            held = self._wider(lattice.voxels(hull(list(filter(None, nodes)))), lattice.along_axes(REACH))
            axis = int(np.argmax(shape_of(box)))
            most = math.prod(shape_of(self._wider(self.tile, lattice.along_axes(_RIM))))
            if math.prod(shape_of(held)) <= most or shape_of(box)[axis] <= _SMALLEST_EDGE:
                self._along(box, nodes, held, out)
                return []
        edges = [-(-edge // (1 + (at == axis))) for at, edge in enumerate(shape_of(box))]
        return [left for half in split(box, edges) for left in self.denoise(half, out[:, *within(half, box)])]
