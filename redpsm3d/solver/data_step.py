"""The data step: ``argmin (A Λ − g)ᵀ N⁻¹ (A Λ − g) + (Λ − C)ᵀ S⁻¹ (Λ − C)``, with S a K×K matrix.

The answer is ``Λ = C + S Aᵀ y`` with ``(A S Aᵀ + N) y = g − A C``. So conjugate gradients work on
projections, and each step backprojects a tile and projects it again without storing it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from redpsm3d_kernels.protocol import DeviceArray

from ..operator import Operator, Partials, TileOperator
from ..rays import filter_rows
from ..storage.arrays import ChunkedArray
from ..temporal import Doubles
from .workspace import Floats, Sum, Workspace, write_volumes


@dataclass(frozen=True)
class System:
    operator: Operator
    spread: Doubles
    """S."""
    colour: float = 0.0
    """0 makes N the identity. More lets low frequencies count for less: there the model's error outweighs noise."""

    def volumes(self, tile: TileOperator, target: Sum, source: ChunkedArray | None) -> DeviceArray:
        """``C + S Aᵀ source`` on one tile."""
        op = self.operator
        values = (
            op.backend.upload(target.read(tile.region, len(self.spread))) if target.terms else tile.zeros()
        )
        if source is not None:
            replace(tile, operator=op.with_weights(op.weights @ self.spread.T)).back(values, source)
        return values

    @cached_property
    def _spectra(self) -> tuple[Doubles, Doubles]:
        """A model of ``A S Aᵀ``, in the two parts of ``Rays.spectrum``."""
        op = self.operator
        own, shared = op.rays.spectrum(len(op.weights), op.tiles.shape)
        gains = np.linalg.eigvals(self.spread @ op.weights.T @ op.weights / len(op.weights)).real
        return own * gains.sum(), shared * gains.max()

    def covariance(self, projections: Floats) -> Floats:
        """N applied to rows."""
        return filter_rows(projections, 1 + self.colour * self._spectra[1]) if self.colour else projections

    def precondition(self, projections: Floats) -> Floats:
        """Close to the inverse of ``A S Aᵀ + N``: the ramp filter, levelled off."""
        own, shared = self._spectra
        return filter_rows(projections, 1 / (1 + own + (1 + self.colour) * shared))


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("vrc,vrc->vr", a, b).sum(dtype=np.float64))


def _project_tile(
    system: System, target: Sum, source: ChunkedArray | None, partials: Partials, index: int
) -> None:
    tile = system.operator.tile(index)
    tile.forward(system.volumes(tile, target, source), partials)


def _write_tile(system: System, target: Sum, source: ChunkedArray, out: ChunkedArray, index: int) -> None:
    tile = system.operator.tile(index)
    write_volumes(out, tile.region, system.operator.backend.download(system.volumes(tile, target, source)))


@dataclass(frozen=True)
class _Iterate:
    solution: ChunkedArray | None
    residual: ChunkedArray
    filtered: ChunkedArray


def _record(system: System, iterate: _Iterate, index: int, residual: Floats) -> float:
    region, filtered = iterate.residual.grid[index], system.precondition(residual)
    iterate.residual.write(region, residual)
    iterate.filtered.write(region, filtered)
    return _dot(residual, filtered)


def _begin(system: System, partials: Partials | None, data: ChunkedArray, out: _Iterate, index: int) -> float:
    operator = system.operator
    residual = data.read(operator.blocks[index])
    if partials is not None:
        residual = residual - operator.sum_block(partials, index)
    if out.solution is not None:
        residual = residual - system.covariance(out.solution.read(operator.blocks[index]))
    return _record(system, out, index, residual)


def _finish_product(
    system: System, partials: Partials, direction: ChunkedArray, out: ChunkedArray, index: int
) -> float:
    operator = system.operator
    values, product = direction.read(operator.blocks[index]), operator.sum_block(partials, index)
    product += system.covariance(values)
    out.write(operator.blocks[index], product)
    return _dot(values, product)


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
    solution = direction.read(region) * np.float32(step)
    if old.solution is not None:
        solution += old.solution.read(region)
    residual = old.residual.read(region) - product.read(region) * np.float32(step)
    assert new.solution is not None
    new.solution.write(region, solution)
    if not last:
        return _record(system, new, index, residual), np.zeros(0)
    residual += system.covariance(solution)  # g − A Λ
    return 0.0, np.einsum("vrc,vrc->vr", residual, residual).sum(axis=1, dtype=np.float64)


def _turn(
    filtered: ChunkedArray, direction: ChunkedArray, keep: float, out: ChunkedArray, index: int
) -> None:
    region = out.grid[index]
    out.write(region, filtered.read(region) + direction.read(region) * np.float32(keep))


def fit_spatial_basis(
    system: System,
    data: ChunkedArray,
    target: Sum,
    start: ChunkedArray | None,
    passes: int,
    space: Workspace,
    spatial: ChunkedArray,
    solution: ChunkedArray,
) -> Doubles:
    """Write Λ to ``spatial`` and y to ``solution``, from ``start``. Return each view's squared misfit."""
    op, run = system.operator, space.runner.map
    new = partial(space.projections, op)

    def project(offset: Sum, source: ChunkedArray | None) -> Partials:
        partials = space.partials()
        run(partial(_project_tile, system, offset, source, partials), len(op.tiles))
        return partials

    def discard(*arrays: ChunkedArray | Partials | None) -> None:
        for array in arrays:
            if array is not None and array is not start:
                array.delete()

    iterate = _Iterate(start, new(), new())
    partials = project(target, start) if target.terms or start is not None else None
    size = sum(run(partial(_begin, system, partials, data, iterate), len(op.blocks)))
    discard(partials)
    direction = iterate.filtered
    for remaining in reversed(range(passes)):
        partials, product = project(Sum(), direction), new()
        curvature = sum(run(partial(_finish_product, system, partials, direction, product), len(op.blocks)))
        discard(partials)
        following = _Iterate(new() if remaining else solution, new(), new())
        step = size / curvature if curvature > 0 else 0.0
        move = partial(_move, system, iterate, following, direction, product, step, not remaining)
        sizes, misfits = zip(*run(move, len(op.blocks)), strict=True)
        discard(iterate.solution, iterate.residual, product)
        turned = new()
        if remaining:
            keep = sum(sizes) / size if size > 0 else 0.0
            run(partial(_turn, following.filtered, direction, keep, turned), len(op.blocks))
        discard(direction, following.filtered)
        iterate, direction, size = following, turned, sum(sizes)

    run(partial(_write_tile, system, target, solution, spatial), len(op.tiles))
    misfit = np.zeros(len(op.weights))
    for region, part in zip(op.blocks, misfits, strict=True):
        misfit[region[0]] += part
    return misfit
