"""``argmin (A Λ − g)ᵀ N⁻¹ (A Λ − g) + (Λ − C)ᵀ S⁻¹ (Λ − C)``, with S a K×K matrix.

N is the data's covariance: W⁻¹, plus a term along the rows for the model's own error.
The answer is ``Λ = C + S Aᵀ y`` with ``(A S Aᵀ + N) y = g − A C``. So conjugate gradients work on
projections, and each step backprojects a tile and projects it again without storing it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import DeviceArray, Doubles, Floats

from ...projector.operator import Operator, Partials, TileOperator
from ...storage.arrays import ChunkedArray
from ..data_term import DataTerm, solve_rows, squared_norms
from ..sums import Sum
from ..workspace import Workspace


@dataclass(frozen=True)
class System:
    operator: Operator
    data: DataTerm
    covariance: Doubles
    """S."""
    model_error: float = 0.0
    """0 makes N = W⁻¹. More lets low frequencies count for less: there the model's error outweighs noise."""

    def volumes(self, tile: TileOperator, mean: Sum, source: ChunkedArray | None) -> DeviceArray:
        """``C + S Aᵀ source`` on one tile."""
        op = self.operator
        values = (
            op.backend.upload(mean.read((slice(0, len(self.covariance)), *tile.region)))
            if mean.terms
            else tile.zeros()
        )
        if source is not None:
            replace(tile, operator=op.with_weights(op.weights @ self.covariance.T)).back(values, source)
        return values

    @cached_property
    def spectra(self) -> tuple[Floats, Floats]:
        """On the cosine coefficients of a row: N at weight 1, and a preconditioner.

        That is close to the inverse of ``A S Aᵀ + N``: the ramp filter, levelled off.
        """
        op = self.operator
        own, shared = op.rays.spectrum(len(op.weights), op.tiles.shape)
        gains = np.linalg.eigvals(self.covariance @ op.weights.T @ op.weights / len(op.weights)).real
        own, shared = own * gains.sum(), shared * gains.max()
        noise = 1 + self.model_error * shared
        return noise.astype(np.float32), (1 / (noise + own + shared)).astype(np.float32)


def _dot(a: Floats, b: Floats) -> float:
    return float(here().dot_by_view(a, b).sum())


def _project_tile(
    system: System, mean: Sum, source: ChunkedArray | None, partials: Partials, index: int
) -> None:
    tile = system.operator.tile(index)
    tile.forward(system.volumes(tile, mean, source), partials)


def _write_tile(system: System, mean: Sum, source: ChunkedArray, out: ChunkedArray, index: int) -> Doubles:
    """Return the tile's share of ΛᵀΛ."""
    values = system.operator.backend.download(system.volumes(system.operator.tile(index), mean, source))
    out.write(out.grid[index], values)
    return here().inner(values, values)


@dataclass(frozen=True)
class _Iterate:
    solution: ChunkedArray | None
    misfit: ChunkedArray
    """``g − A Λ``."""
    filtered: ChunkedArray
    """The cosine coefficients of the preconditioned residual."""


@dataclass(frozen=True)
class _Direction:
    pixels: ChunkedArray
    cosines: ChunkedArray


def _extra_variance(weights: Floats) -> Floats:
    """``W⁻¹ − 1``. The limit keeps the rounding of a transform from counting at a ray of weight 0."""
    return 1 / weights.clip(min=1e-5) - 1


def _record(system: System, out: _Iterate, index: int, misfit: Floats, solution: Floats | None) -> float:
    """Return ``rᵀ M r`` for the residual ``r = misfit − N solution``."""
    arrays, region = here(), out.misfit.grid[index]
    (noise, preconditioner), weights = map(arrays.upload, system.spectra), system.data.weights_in(region)
    residual = arrays.dct(
        misfit if weights is None or solution is None else misfit - solution * _extra_variance(weights)
    )
    if solution is not None:
        held = arrays.dct(solution)
        held *= noise
        residual -= held
    if weights is None:
        filtered = residual * preconditioner
    else:
        filtered = arrays.dct(solve_rows(arrays.idct(residual), weights, preconditioner, 1.0))
    out.misfit.write(region, misfit)
    out.filtered.write(region, filtered)
    return _dot(residual, filtered)


def _begin(system: System, partials: Partials | None, out: _Iterate, index: int) -> float:
    region = system.operator.blocks[index]
    misfit = system.data.misfit(system.operator, partials, index)
    return _record(system, out, index, misfit, None if out.solution is None else out.solution.read(region))


def _turn(
    system: System,
    filtered: ChunkedArray,
    old: _Direction | None,
    momentum: float,
    new: _Direction,
    index: int,
) -> float:
    """Write the next direction d, and return ``dᵀ N d``."""
    region = filtered.grid[index]
    cosines, weights = filtered.read(region), system.data.weights_in(region)
    if old is not None:
        cosines = cosines + old.cosines.read(region) * np.float32(momentum)
        new.cosines.write(region, cosines)
    new.pixels.write(region, pixels := here().idct(cosines))
    extra = 0 if weights is None else _dot(pixels, pixels * _extra_variance(weights))
    return _dot(cosines, cosines * here().upload(system.spectra[0])) + extra


def _finish_product(
    operator: Operator, partials: Partials, direction: ChunkedArray, out: ChunkedArray, index: int
) -> float:
    product = operator.sum_block(partials, index)
    out.write(operator.blocks[index], product)
    return _dot(direction.read(operator.blocks[index]), product)


def _move(
    system: System,
    old: _Iterate,
    new: _Iterate,
    direction: ChunkedArray,
    product: ChunkedArray,
    step: float,
    last: bool,
    index: int,
) -> tuple[float, Doubles]:
    """Step along ``direction``. Return the new ``rᵀ M r`` or after the last step each view's squared misfit."""
    region = direction.grid[index]
    solution, misfit = direction.read(region) * np.float32(step), product.read(region) * np.float32(-step)
    misfit += old.misfit.read(region)
    if old.solution is not None:
        solution += old.solution.read(region)
    assert new.solution is not None
    new.solution.write(region, solution)
    if not last:
        return _record(system, new, index, misfit, solution), np.zeros(0)
    return 0.0, squared_norms(misfit, system.data.weights_in(region))


def solve(
    system: System,
    mean: Sum,
    start: ChunkedArray | None,
    passes: int,
    space: Workspace,
    spatial: ChunkedArray,
    solution: ChunkedArray,
) -> tuple[Doubles, Doubles]:
    """Write Λ to ``spatial`` and y to ``solution``, from ``start``. Return each view's squared misfit, and ΛᵀΛ."""
    op = system.operator

    def on_blocks(task: Callable[..., Any], *arguments: Any) -> list[Any]:
        return space.on_device.map(partial(task, *arguments), len(op.blocks))

    @contextmanager
    def projected(offset: Sum, source: ChunkedArray | None) -> Iterator[Partials | None]:
        with space.scope() as shares:
            partials = shares.partials() if offset.terms or source is not None else None
            if partials is not None:
                space.on_device.map(partial(_project_tile, system, offset, source, partials), len(op.chunks))
            yield partials

    with space.scope() as scratch:
        new = partial(scratch.projections, op)
        iterate, old, momentum = _Iterate(start, new(), new()), None, 0.0
        with projected(mean, start) as partials:
            size = sum(on_blocks(_begin, system, partials, iterate))
        for remaining in reversed(range(passes)):
            direction = _Direction(new(), iterate.filtered if old is None else new())
            curvature = sum(on_blocks(_turn, system, iterate.filtered, old, momentum, direction))
            scratch.keep(iterate.solution, iterate.misfit, direction.pixels, direction.cosines)
            with projected(Sum(), direction.pixels) as partials:
                product = new()
                curvature += sum(on_blocks(_finish_product, op, partials, direction.pixels, product))
            following = _Iterate(new() if remaining else solution, new(), new())
            step = size / curvature if curvature > 0 else 0.0
            moved = on_blocks(
                _move, system, iterate, following, direction.pixels, product, step, not remaining
            )
            following_size = sum(part for part, _ in moved)
            momentum = following_size / size if size > 0 else 0.0
            iterate, old, size = following, direction, following_size
            scratch.keep(iterate.solution, iterate.misfit, iterate.filtered, old.cosines)

    grams = space.on_device.map(partial(_write_tile, system, mean, solution, spatial), len(op.chunks))
    return op.sum_by_view(misfit for _, misfit in moved), sum(grams[1:], grams[0])
