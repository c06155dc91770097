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

from ..model.motion.mesh import Mesh
from ..model.motion.warping import REACH, origins, sample, to_spline
from ..priors import Block, Step
from ..priors.through_time import SpaceTime, past_and_future
from ..storage.tiling import Region, corner_of, hull, shape_of, split, widened, within
from .denoising import group_voxels, layers
from .device_arrays import on_its_device
from .paths import Paths
from .sums import Sum

_ALONG = 0.6  # the share of the first network's answer that comes along the paths. It errs where they do
_FRAMES_AT_ONCE = 4
_SMALLEST_EDGE = 16  # voxels

_Arriving = dict[int, Region | None]
"""``Paths.arriving``, by knot."""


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
        place: Any = (corner_of(region), within(core, region), read.start, within((knots,), (read,))[0])
        block, out = Block(frames, *place), here().empty(*shape_of((knots, *core)))
        for layer, part in layers(
            block, self.denoiser.line_halo(self.step), group_voxels() // len(frames), 1
        ):
            out[:, *layer] = self.denoiser.through_time(part, part.core, self.step, on_its_device)
        return out, replace(block, frames=frames[:, *block.core])

    def _pulled_back(self, movie: Sum, knots: slice, region: Region) -> Floats:
        lattice, voxels = self.paths.lattice, Mesh.over(region, 1)
        arrays, nodes = here(), lattice.nodes(region)
        out, positions = arrays.empty(*shape_of((knots, *region))), arrays.zeros(4, *voxels.shape) + 1
        spread, still = (
            list(map(arrays.upload, each))
            for each in (lattice.mesh(nodes).onto(voxels), np.ix_(*voxels.places))
        )
        for frame, values in enumerate(out, knots.start):
            moved, source = (
                separable(arrays.upload(self.paths.read(self.window, frame, nodes)[:3]), spread),
                [],
            )
            for axis, (reach, size) in enumerate(zip(lattice.along_axes(REACH), lattice.shape, strict=True)):
                place = positions[axis]
                place[:] = (moved[axis] + still[axis]).clip(0, size - 1)
                source.append(
                    slice(max(int(place.min()) - reach, 0), min(math.ceil(place.max()) + 1 + reach, size))
                )
                place -= source[-1].start
            splines = to_spline(movie.read((slice(frame, frame + 1), *source)), lattice.axes)
            sample(splines, positions.reshape(4, -1), values.reshape(1, -1))
        return out

    def _carry(
        self, frame: int, nodes: Region, said: Floats, held: Region, to: Floats, around: Region
    ) -> None:
        """Move what time says at the voxels ``around`` towards what it ``said`` of those ``held`` along their paths."""
        lattice, values, knot = (
            self.paths.lattice,
            self.paths.read(self.window, frame, nodes),
            slice(frame, frame + 1),
        )
        first, positions = (
            np.multiply(corner_of(nodes), lattice.spacing),
            here().zeros(4, *shape_of(around)),
        )
        values = values if 0 in lattice.axes else values.repeat(2, axis=1)
        origins(values, np.array(lattice.spacing), np.subtract(corner_of(around), first), positions)
        positions[:3] += here().upload(first - corner_of(held))[:, None, None, None]
        splines, found = (
            to_spline(said - self._pulled_back(self.previous, knot, held), lattice.axes),
            here().zeros(*to.shape),
        )
        sample(splines, positions.reshape(4, -1), found.reshape(len(found), -1))
        found += self.previous.read((knot, *around)) - to
        found[0] *= _ALONG
        to += found * positions[3].clip(0, 1)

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
        for group in split((knots,), (_FRAMES_AT_ONCE,)):
            own, window = within(group, (knots,))[0], within(group, (read,))[0]
            still, moving = (
                here().stack([first[own], *past_and_future(replace(block, window=window), step)], 1)
                for first, block in (fixed, along)
            )
            for frame, (to, said) in enumerate(zip(still, moving, strict=True), group[0].start):
                if nodes := arriving[frame]:
                    self._carry(frame, nodes, said, held, to, around)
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
            knots, axis = range(self.window.start, self.window.stop), int(np.argmax(shape_of(box)))
            arriving = {at: self.paths.arriving(self.window, at, around) for at in knots}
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
