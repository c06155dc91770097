"""The prior through time, for matter that moves: its past and its future are read along its path.

The frames are pulled back to the middle one, where that matter rests. What time says of it there is carried to each
frame, and takes the place of what time says at a fixed voxel, as far as the paths are trusted. Interpolation would
blur edges, so only the difference from the last iteration's frames is carried.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...constants import TUNED
from ...model.motion.mesh import Mesh
from ...model.motion.small_arrays import uploaded
from ...model.motion.warping import REACH, origins, sample, to_spline
from ...priors import Block, Step
from ...priors.through_time import SpaceTime, past_and_future
from ...storage.tiling import Region, corner_of, hull, shape_of, split, widened, within
from ..device_arrays import group_voxels, layers, on_its_device
from ..sums import Sum
from .paths import Paths

_FRAMES_AT_ONCE = 4
_SMALLEST_EDGE = 16  # voxels
_ON_A_GPU = 1 << 23  # voxels in all the frames of one launch

_Arriving = dict[int, Region | None]
"""``Paths.arriving``, by knot."""


def _groups(knots: slice, region: Region, least: int = 1) -> list[slice]:
    """The frames of a ``region`` that are worked on together. On a GPU they are many, or launches would take longer."""
    most = 0 if here().cached else _ON_A_GPU // math.prod(shape_of(region))
    return [group for (group,) in split((knots,), (max(most, least),))]


def _inside(part: slice, knots: slice) -> slice:
    return within((part,), (knots,))[0]


@dataclass(frozen=True)
class AlongPaths:
    denoiser: SpaceTime
    paths: Paths
    step: Step
    noisy: Sum
    previous: Sum
    window: slice
    most: int
    """The voxels that may be pulled back at once, in all the window's frames."""

    def _wider(self, region: Region, halo: Any) -> Region:
        return widened(region, halo, self.step.volume_shape)

    def _steadied(self, frames: Floats, knots: slice, region: Region, core: Region) -> tuple[Floats, Block]:
        """The ``core`` of a ``region`` through the first network; and its frames as they were."""
        read = self.paths.lattice.frames(knots)
        place: Any = (corner_of(region), within(core, region), read.start, _inside(knots, read))
        block, out = Block(frames, *place), here().empty(*shape_of((knots, *core)))
        for layer, part in layers(
            block, self.denoiser.line_halo(self.step), group_voxels() // len(frames), 1
        ):
            out[:, *layer] = self.denoiser.through_time(part, part.core, self.step, on_its_device)
        return out, replace(block, frames=frames[:, *block.core])

    def _pulled_back(self, movie: Sum, knots: slice, region: Region) -> Floats:
        lattice, voxels = self.paths.lattice, Mesh.over(region, 1)
        arrays, nodes, xp = here(), lattice.nodes(region), here().library
        out = arrays.empty(*shape_of((knots, *region)))
        spread, still = uploaded(lattice.mesh(nodes).onto(voxels)), uploaded(list(np.ix_(*voxels.places)))
        for group in _groups(knots, region):
            moved, source = separable(self.paths.read(self.window, group, nodes)[:, :3], spread), []
            positions = arrays.empty(len(moved), 4, *voxels.shape)
            positions[:, 3] = 1
            for axis, (reach, size) in enumerate(zip(lattice.along_axes(REACH), lattice.shape, strict=True)):
                place = (moved[:, axis] + still[axis]).clip(0, size - 1)
                low, high = xp.stack([place.min(), place.max()]).tolist()
                source.append(slice(max(int(low) - reach, 0), min(math.ceil(high) + 1 + reach, size)))
                positions[:, axis] = place - source[-1].start
            splines = to_spline(movie.read((group, *source)), lattice.axes)
            sample(splines[:, None], positions, out[_inside(group, knots), None])
        return out

    def _carry(
        self, knots: slice, nodes: Region, said: Floats, held: Region, to: Floats, around: Region
    ) -> None:
        """Move what time says at the voxels ``around`` towards what it ``said`` of those ``held`` along their paths."""
        lattice, values = self.paths.lattice, self.paths.read(self.window, knots, nodes)
        first = np.multiply(corner_of(nodes), lattice.spacing)
        positions, found = here().zeros(len(to), 4, *shape_of(around)), here().zeros(*to.shape)
        values = values if 0 in lattice.axes else here().library.concatenate([values, values], 2)
        origins(values, np.array(lattice.spacing), np.subtract(corner_of(around), first), positions)
        positions[:, :3] += here().upload(first - corner_of(held))[:, None, None, None]
        splines = to_spline(said - self._pulled_back(self.previous, knots, held)[:, None], lattice.axes)
        sample(splines, positions, found)
        found += self.previous.read((knots, *around))[:, None] - to
        found[:, 0] *= TUNED.following.along
        to += found * positions[:, 3:].clip(0, 1)

    def _held(self, arriving: _Arriving, box: Region) -> Region:
        """The voxels of the middle frame whose matter arrives."""
        lattice, nodes = self.paths.lattice, list(filter(None, arriving.values()))
        return self._wider(lattice.voxels(hull(nodes)), lattice.along_axes(REACH)) if nodes else box

    def _along(self, box: Region, arriving: _Arriving, out: Floats) -> None:
        denoiser, step, held = self.denoiser, self.step, self._held(arriving, box)
        knots = slice(min(arriving), max(arriving) + 1)
        read, pulled = self.paths.lattice.frames(knots), self._wider(held, denoiser.line_halo(step))
        around, wide = self._wider(box, denoiser.space.halo(step)), self._wider(box, denoiser.halo(step))
        along = self._steadied(self._pulled_back(self.noisy, read, pulled), knots, pulled, held)
        fixed = self._steadied(self.noisy.read((read, *wide)), knots, wide, around)
        place: Any = (corner_of(around), within(box, around))
        both = hull([held, around])
        for group in _groups(knots, both, _FRAMES_AT_ONCE):
            own, window = _inside(group, knots), _inside(group, read)
            still, moving = (
                here().stack([first[own], *past_and_future(replace(block, window=window), step)], 1)
                for first, block in (fixed, along)
            )
            for part in _groups(group, both):
                if nodes := list(filter(None, map(arriving.get, range(part.start, part.stop)))):
                    at = _inside(part, group)
                    self._carry(part, hull(nodes), moving[at], held, still[at], around)
            noisy = Block(fixed[1].frames[window], *place)
            out[own] = denoiser.in_space(noisy, still[:, 0], (still[:, 1], still[:, 2]), step, on_its_device)

    def _in_spans(self, box: Region, arriving: _Arriving, out: Floats) -> None:
        """Matter that travels far comes from many voxels, so a small box takes few knots at a time."""
        pairs, half = list(arriving.items()), len(out) // 2
        values = math.prod(shape_of(self._held(arriving, box))) * self.paths.lattice.held_frames(len(out))
        if values <= self.most * self.paths.lattice.held_frames() or len(out) <= _FRAMES_AT_ONCE:
            self._along(box, arriving, out)
        else:
            self._in_spans(box, dict(pairs[:half]), out[:half])
            self._in_spans(box, dict(pairs[half:]), out[half:])

    def denoise(self, box: Region, out: Floats) -> list[Region]:
        """Denoise into ``out`` the parts of ``box`` that paths lead to. Return the others."""
        around, axis = self._wider(box, self.denoiser.space.halo(self.step)), 0
        if 0 in self.paths.lattice.axes or shape_of(box)[0] == 1:
            groups, axis = _groups(self.window, around), int(np.argmax(shape_of(box)))
            found = (nodes for group in groups for nodes in self.paths.arriving(self.window, group, around))
            arriving = dict(enumerate(found, self.window.start))
            if not any(arriving.values()):
                return [box]
            if (
                math.prod(shape_of(self._held(arriving, box))) <= self.most
                or shape_of(box)[axis] <= _SMALLEST_EDGE
            ):
                self._in_spans(box, arriving, out)
                return []
        edges = [-(-edge // (1 + (at == axis))) for at, edge in enumerate(shape_of(box))]
        return [left for half in split(box, edges) for left in self.denoise(half, out[:, *within(half, box)])]
