"""The prior step and the dual update, one tile at a time."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..priors import Step
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Region, shape_of, split, within
from .generation import Generation
from .guiding import guided_frames
from .objective import InnerProducts, coupled
from .problem import Cells, ChunkDenoiser, Denoised, Fit, Model, Parameters, Prior, Problem, Reference, State
from .sums import Sum
from .workspace import Workspace

_CACHED_VALUES = 1 << 19
_ALL = np.ones((), np.float32)
_MAX_SWEEPS = 40
_SETTLED = 1e-4
_STALLED = 0.9  # a network need not be a contraction


def apply_prior(
    problem: Problem, state: State, fit: Fit, out: Generation, last: bool
) -> InnerProducts | None:
    """Write the next f and γ, and the answer.

    With v = ΛΨᵀ + γ, plug-and-play is ``f = D(v)``. RED is ``f = (λ D(f) + β v) / (λ + β)``, applied
    once (Algorithm 2) or until it settles (Algorithm 1). The ``last`` answer is not over-relaxed, and unless
    it may be rough it is denoised thoroughly, while f is what it would be in a longer run.
    """
    if problem.prior is None:
        return None
    parameters, space, model = problem.schedule.at(state.iteration), out.space, problem.model
    thorough = last and not (parameters.rough and problem.reference is None)
    if last and not problem.extendable:
        parameters = replace(parameters, light=parameters.light and not thorough, relaxation=(0, 0))
    again, layout = thorough and parameters.light, problem.operator.layout(model.channels)
    unrelaxed, embedding = last and any(parameters.relaxation) and not again, model.embedding(fit.temporal)
    is_spatial = not embedding.ndim or np.array_equal(embedding, np.eye(embedding.shape[1]))
    stored_once = problem.answer_is_denoised and is_spatial and not again
    frames = out.array("spatial" if stored_once and not unrelaxed else "frames", layout)
    answer = out.array("spatial", layout) if unrelaxed else None
    sweep = PriorSweep.of(problem, state, fit, parameters, frames)
    with space.scope() as scratch:
        change = math.inf
        for _ in range(_MAX_SWEEPS if problem.prior.form == "exact" else 0):
            latest = scratch.volumes(layout)
            products, _ = replace(sweep, baseline=sweep.previous, new_frames=latest).run(space)
            sweep = replace(sweep, previous=Sum.of(latest))
            scratch.keep(latest)
            if not _SETTLED**2 * products.frames < products.change < _STALLED**2 * change:
                break
            change = products.change
        final = replace(
            sweep, new_dual=out.array("dual", layout), relaxation=parameters.relaxation, answer=answer
        )
        products, cells = final.run(space)
        problem.keep_cells(state, cells, out)
        if again:
            answer = scratch.volumes(layout)
            replace(sweep, step=replace(sweep.step, light=False), new_frames=answer).run(space)
        if problem.answer_is_denoised and not stored_once:
            rank = embedding.shape[1] if embedding.ndim else model.channels
            spatial = Sum.of(answer or frames).times(model.to_spatial(fit.temporal))
            space.write(spatial, out.array("spatial", problem.operator.layout(rank)))
    return products


@dataclass(frozen=True)
class PriorSweep:
    prior: Prior
    model: Model
    denoiser: ChunkDenoiser
    step: Step
    product: Sum
    """ΛΨᵀ."""
    dual: Sum
    previous: Sum
    """The f that RED denoises."""
    baseline: Sum
    """The f that the change is measured from."""
    new_frames: ChunkedArray
    new_dual: ChunkedArray | None = None
    relaxation: tuple[float, float] = (0, 0)
    answer: ChunkedArray | None = None
    """For f before it is over-relaxed."""
    reference: Reference | None = None

    @classmethod
    def of(
        cls, problem: Problem, state: State, fit: Fit, parameters: Parameters, out: ChunkedArray
    ) -> "PriorSweep":
        prior, model = problem.prior, problem.model
        assert prior is not None
        shape: Any = problem.operator.tiles.shape
        step = Step(
            parameters.sigma,
            state.iteration,
            problem.seed,
            shape,
            parameters.light,
            lasting=parameters.lasting,
            upright_planes=prior.upright_planes,
        )
        product = fit.spatial.times(model.embedding(fit.temporal))
        sweep = cls(
            prior, model, problem.denoiser(state), step, product, state.dual, state.frames, state.frames, out
        )
        return replace(sweep, reference=problem.reference)

    def run(self, space: Workspace) -> tuple[InnerProducts, list[Cells]]:
        """Also return the motion mask, where that was looked for."""
        if self.reference is None or self.step.light:
            sums, cells = zip(*space.on_device.map(self, len(self.new_frames.grid)), strict=True)
        else:
            sums, cells = self._with_reference(space)
        return InnerProducts(*np.sum(sums, axis=0).tolist()), list(filter(None, cells))

    def _with_reference(self, space: Workspace) -> tuple[Any, Any]:
        """In two passes, as the reference is compared with the denoised frames beyond a tile."""
        chunks = self.new_frames.grid
        with space.scope() as scratch:
            frames = scratch.volumes((chunks.shape, chunks.box))
            shares = scratch.volumes(((chunks.counts[0], *chunks.shape[1:]), (1, *chunks.box[1:])))
            cells = space.runner.map(partial(self._keep_denoised, frames, shares), len(chunks))
            return space.runner.map(partial(self._guide, frames, shares), len(chunks)), cells

    def _keep_denoised(self, frames: ChunkedArray, shares: ChunkedArray, index: int) -> Cells | None:
        denoised = self._denoise(index)
        frames.write(frames.grid[index], denoised.frames)
        if self.relaxation[0]:
            shares.write(shares.grid[index], denoised.moving)
        return denoised.cells

    def _guide(self, frames: ChunkedArray, shares: ChunkedArray, index: int) -> Doubles:
        assert self.reference is not None
        target, chunk = self.product + self.dual, frames.grid[index]
        guided = guided_frames(
            self.reference, self.model, self.step, target, frames, chunk, self.prior.nonnegative
        )
        return self._finish(chunk, guided, shares.read(shares.grid[index])[0] if self.relaxation[0] else _ALL)

    def __call__(self, index: int) -> tuple[Doubles, Cells | None]:
        denoised = self._denoise(index)
        return self._finish(self.new_frames.grid[index], denoised.frames, denoised.moving), denoised.cells

    def _denoise(self, index: int) -> Denoised:
        return self.denoiser(self.step, self.product + self.dual, self.previous, self.new_frames.grid, index)

    def _finish(self, chunk: Region, frames: Floats, share: Floats) -> Doubles:
        if self.answer is not None:
            self.answer.write(chunk, here().copy(frames))
        resting, moving = self.relaxation
        further = resting + (moving - resting) * share if resting else None
        return self._update(chunk, frames, further)

    def _update(self, chunk: Region, frames: Floats, further: Floats | None) -> Doubles:
        """Write γ, and f ``further`` along its step. Return the ``InnerProducts``."""
        sums, parts = np.zeros(5), _strips(chunk) if here().cached else [chunk]
        new_dual = None if self.new_dual is None else here().empty(*frames.shape)
        strips = (volumes.strips(chunk, parts) for volumes in (self.baseline, self.product, self.dual))
        for part, change, gap, dual in zip(parts, *strips, strict=True):
            f = here().contiguous(frames[within(part, chunk)])
            change -= f
            gap -= f
            dual += gap
            pairs = ((gap, gap), (change, change), (f, f), (f, dual), (gap, dual))
            sums += [coupled(a, b, self.model.coupling) for a, b in pairs]
            if new_dual is not None:
                dual *= np.float32(self.prior.dual_memory)
                new_dual[within(part, chunk)] = dual
            if further is not None:
                change *= further[within(part, chunk)[1:]]
                frames[within(part, chunk)] -= change
        self.new_frames.write(chunk, frames)
        if self.new_dual is not None and new_dual is not None:
            self.new_dual.write(chunk, new_dual)
        return sums


def _strips(chunk: Region) -> list[Region]:
    """Runs of whole rows of all channels, each of which fits the cache."""
    channels, _, height, width = shape_of(chunk)
    rows = max(_CACHED_VALUES // channels // width, 1)
    return split(chunk, (channels, max(rows // height, 1), min(rows, height), width))
