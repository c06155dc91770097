"""The prior step and the dual update, one tile with its halo at a time."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..priors import Block, Step, load_denoiser
from ..priors.image import ImageDenoiser
from ..priors.patch import PatchDenoiser
from ..storage.arrays import ChunkedArray
from ..temporal import Doubles
from ..tiling import corner_of, shape_of, widened, within
from .model import TemporalModel
from .workspace import Floats, Sum, Workspace, inner, mixed, write_volumes

GROUP_VOXELS = 1 << 20
"""Small tiles go to the denoiser several frames at a time, up to this many voxels."""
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

        def weighed(a: Floats, b: Floats) -> float:
            return float((self.model.coupling * inner(a, b)).sum())

        change = self.baseline.read(region, channels)
        change -= frames
        sums = [weighed(change, change), weighed(frames, frames)]
        del change
        gap, dual = self.product.read(region, channels), self.dual.read(region, channels)
        gap -= frames
        dual += gap
        if self.new_dual is not None:
            write_volumes(self.new_dual, region, dual * np.float32(self.prior.dual_memory))
        return np.array([weighed(gap, gap), *sums, weighed(frames, dual), weighed(gap, dual)])

    def _denoised(self, region: tuple[slice, ...]) -> Floats:
        denoiser, model, channels = (
            load_denoiser(self.prior.denoiser, self.prior.device),
            self.model,
            len(self.new_frames),
        )
        assert denoiser is not None
        wide = widened(region, denoiser.halo(self.step), self.step.volume_shape)
        place: Any = (corner_of(wide), within(region, wide))
        red = self.prior.form != "pnp"
        source = (self.previous if red else self.product + self.dual).read(wide, channels)
        pull = (self.product + self.dual).read(region, channels) if red else None

        nodes = np.arange(len(model.to_nodes))
        if denoiser.couples_time:
            groups = [nodes[part :: model.parts] for part in range(model.parts)]
        else:
            groups = np.array_split(
                nodes, min(math.ceil(len(nodes) * source[0].size / GROUP_VOXELS), len(nodes))
            )
        if isinstance(denoiser, PatchDenoiser | ImageDenoiser) and denoiser.device != "cpu":
            from .prior_on_gpu import denoise_nodes

            block, mixing = Block(source, *place), (model.to_nodes, model.from_nodes)
            return denoise_nodes(
                denoiser, block, pull, self.step, *mixing, groups, self.trust, self.prior.nonnegative
            )
        frames = np.zeros((channels, *shape_of(region)), np.float32)
        for group in groups:
            clean = denoiser(Block(mixed(model.to_nodes[group], source), *place), self.step)
            if pull is not None:
                clean = mixed(
                    (1 - self.trust) * model.to_nodes[group],
                    pull,
                    np.ascontiguousarray(clean * np.float32(self.trust)),
                )
            mixed(
                model.from_nodes[:, group], np.maximum(clean, 0) if self.prior.nonnegative else clean, frames
            )
        return frames


def apply_prior(
    prior: Prior,
    model: TemporalModel,
    step: Step,
    trust: float,
    product: Sum,
    frames: Sum,
    dual: Sum,
    space: Workspace,
    new_frames: ChunkedArray,
    new_dual: ChunkedArray,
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
