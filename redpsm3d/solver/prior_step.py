"""The prior step and the dual update, one tile with its halo at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels import memory
from redpsm3d_kernels.mixing import mix
from redpsm3d_kernels.products import inner
from redpsm3d_kernels.protocol import Doubles, Floats

from ..priors import Block, Denoiser, Step, load_denoiser
from ..priors.image import ImageDenoiser
from ..priors.learned import LearnedDenoiser
from ..priors.patch import PatchDenoiser
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid, Region, corner_of, shape_of, whole, widened, within
from .model import TemporalModel
from .workspace import Sum, Workspace, mixed, write_volumes

GROUP_VOXELS = 1 << 20
"""The denoiser gets several frames at a time, up to this many voxels."""
_CACHED_VALUES = 1 << 19
_CACHE_LINE = 16  # voxels
_MAX_SWEEPS = 40
_SETTLED = 1e-4
_STALLED = 0.9  # a network need not be a contraction


@dataclass(frozen=True)
class Prior:
    denoiser: Any
    """What ``load_denoiser`` takes."""
    form: str
    nonnegative: bool
    device: str
    dual_memory: float
    """The share of the dual that the next iteration gets. A network takes a large dual for structure."""


@dataclass(frozen=True)
class Sums:
    """Inner products over all frames, for the objective and the residuals."""

    gap: float
    """‖ΛΨᵀ − f‖²"""
    change: float
    """‖f − the f before‖²"""
    frames: float
    """‖f‖²"""
    frames_dual: float
    """⟨f, γ⟩"""
    gap_dual: float
    """⟨ΛΨᵀ − f, γ⟩"""


@dataclass(frozen=True)
class _Sweep:
    prior: Prior
    model: TemporalModel
    step: Step
    trust: float
    """λ / (λ + β)."""
    product: Sum
    """ΛΨᵀ."""
    dual: Sum
    previous: Sum
    """The f that RED denoises."""
    baseline: Sum
    """The f that the change is measured from."""
    new_frames: ChunkedArray
    new_dual: ChunkedArray | None

    def __call__(self, index: int) -> Doubles:
        region, channels = self.new_frames.grid[index][1:], len(self.new_frames)
        frames = self._denoised(region)
        write_volumes(self.new_frames, region, frames)

        sums, coupling = np.zeros(5), self.model.coupling
        new_dual = memory.empty(*frames.shape)
        parts = list(_slabs(frames.shape[1:], _CACHED_VALUES // channels))
        slabs = (
            volumes.slabs(region, channels, parts) for volumes in (self.baseline, self.product, self.dual)
        )
        for part, change, gap, dual in zip(parts, *slabs, strict=True):
            f = np.ascontiguousarray(frames[:, *part])
            change -= f
            gap -= f
            dual += gap
            np.multiply(dual, np.float32(self.prior.dual_memory), out=new_dual[:, *part])
            pairs = ((gap, gap), (change, change), (f, f), (f, dual), (gap, dual))
            sums += [inner(a, b, coupling).sum() for a, b in pairs]
        if self.new_dual is not None:
            write_volumes(self.new_dual, region, new_dual)
        return sums

    def _denoised(self, region: tuple[slice, ...]) -> Floats:
        denoiser, model, channels = (
            load_denoiser(self.prior.denoiser, self.prior.device),
            self.model,
            len(self.new_frames),
        )
        assert denoiser is not None
        halo, red = denoiser.halo(self.step), self.prior.form != "pnp"
        wide = widened(region, halo, self.step.volume_shape)
        place: Any = (corner_of(wide), within(region, wide))
        source = Block((self.previous if red else self.product + self.dual).read(wide, channels), *place)
        pull = (self.product + self.dual).read(region, channels) if red else None
        groups = self._groups(denoiser, source.frames[0].size)
        if isinstance(denoiser, PatchDenoiser | ImageDenoiser) and denoiser.device != "cpu":
            from .prior_on_gpu import denoise_nodes

            mixing = (model.to_nodes, model.from_nodes)
            return denoise_nodes(
                denoiser, source, pull, self.step, *mixing, groups, self.trust, self.prior.nonnegative
            )
        frames = memory.empty(channels, *shape_of(region))
        lowest = 0 if self.prior.nonnegative else -np.inf
        layers: Iterable[tuple[Region, Block]] = [(whole(frames.shape[1:]), source)]
        if isinstance(denoiser, LearnedDenoiser):
            layers = _layers(source, halo, GROUP_VOXELS // len(model.to_nodes))
            groups = [np.concatenate(groups)]
        for part, block in layers:
            for index, group in enumerate(groups):
                clean = denoiser(replace(block, frames=mixed(model.to_nodes[group], block.frames)), self.step)
                if pull is not None:
                    clean = np.multiply(clean, np.float32(self.trust), order="C")
                    mix((1 - self.trust) * model.to_nodes[group], pull[:, *part], clean, True)
                mix(model.from_nodes[:, group], clean, frames[:, *part], index > 0, lowest)
        return frames

    def _groups(self, denoiser: Denoiser, voxels: int) -> list[NDArray[np.int64]]:
        """The nodes that are denoised together."""
        nodes, parts = np.arange(len(self.model.to_nodes)), self.model.parts
        if denoiser.couples_time:
            return [nodes[part::parts] for part in range(parts)]
        return np.array_split(nodes, min(math.ceil(len(nodes) * voxels / GROUP_VOXELS), len(nodes)))


def _slabs(shape: tuple[int, ...], voxels: int) -> Grid:
    """Runs of whole rows, with about this many voxels in each."""
    rows = max(voxels // shape[2], 1)
    return Grid(shape, (max(rows // shape[1], 1), min(rows, shape[1]), shape[2]))


def _layers(block: Block, halo: tuple[int, ...], voxels: int) -> Iterator[tuple[Region, Block]]:
    """Parts of the core, each with its block, cut along the axis that needs no halo.

    All nodes of such a layer are made, denoised and mixed back while it is in the cache.
    """
    shape, axis = shape_of(block.core), halo.index(0)
    box = list(shape)
    box[axis] = max(voxels * shape[axis] // block.frames[0].size, _CACHE_LINE if axis == 2 else 1)
    for part in Grid(shape, tuple(box)):
        core = [slice(c.start + p.start, c.start + p.stop) for c, p in zip(block.core, part, strict=True)]
        wide = widened(tuple(core), halo, block.frames.shape[1:])
        place: Any = (tuple(np.add(block.origin, corner_of(wide)).tolist()), within(tuple(core), wide))
        yield part, Block(block.frames[:, *wide], *place)


def apply_prior(
    prior: Prior,
    model: TemporalModel,
    trust: float,
    product: Sum,
    frames: Sum,
    dual: Sum,
    space: Workspace,
    step: Step,
    new_frames: ChunkedArray,
    new_dual: ChunkedArray | None,
) -> Sums:
    """Write the next f and γ.

    With v = ΛΨᵀ + γ, plug-and-play is ``f = D(v)``. RED is ``f = trust · D(f) + (1 − trust) · v``, applied
    once (Algorithm 2) or until it settles (Algorithm 1).
    """
    sweep = partial(_Sweep, prior, model, step, trust, product, dual)

    def run(task: _Sweep) -> Sums:
        return Sums(*np.sum(space.runner.map(task, len(new_frames.grid)), axis=0).tolist())

    latest, passing, change = frames, None, math.inf
    for _ in range(_MAX_SWEEPS if prior.form == "exact" else 0):
        stale, passing = passing, space.like(new_frames)
        sums = run(sweep(latest, latest, passing, None))
        latest = Sum.of(passing)
        if stale is not None:
            stale.delete()
        if not _SETTLED**2 * sums.frames < sums.change < _STALLED**2 * change:
            break
        change = sums.change
    sums = run(sweep(latest, frames, new_frames, new_dual))
    if passing is not None:
        passing.delete()
    return sums
