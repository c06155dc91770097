"""The temporal step: the exact minimum over Z, a linear system with d·K unknowns."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles

from ...projector.operator import Operator, Partials
from ...storage.arrays import ChunkedArray
from ...storage.tiling import Grid
from ..data_term import DataTerm
from ..problem import Fit
from ..sums import Sum
from ..workspace import Workspace
from .model import GlobalModel

_VALUES_AT_ONCE = 1 << 20
_ANCHOR = 1e-9  # keeps the column of Z that belongs to an empty basis volume where it is


def _project_volume(operator: Operator, spatial: Sum, k: int, partials: Partials, index: int) -> None:
    tile = operator.tile(index)
    tile.forward(operator.backend.upload(spatial.read((slice(k, k + 1), *tile.region))), partials)


def _sum(operator: Operator, partials: Partials, out: ChunkedArray, index: int) -> None:
    out.write(operator.blocks[index], operator.sum_block(partials, index))


def _view_grams(data: DataTerm, arrays: list[ChunkedArray], index: int) -> Doubles:
    """The weighted inner products between the arrays, for each view of a block."""
    views, *image = arrays[0].grid[index]
    step = max(_VALUES_AT_ONCE // (len(arrays) * math.prod(arrays[0].chunks[1:])), 1)
    grams = []
    for start in range(views.start, views.stop, step):
        region = (slice(start, min(start + step, views.stop)), *image)
        stack = np.stack([array.read(region) for array in arrays], axis=1, dtype=float)
        if (weights := data.weights_in(region)) is not None:
            stack *= np.sqrt(weights[:, None])
        stack = stack.reshape(*stack.shape[:2], -1)
        grams.append(stack @ stack.transpose(0, 2, 1))
    return np.concatenate(grams)


def _overlaps(tiles: Grid, target: Sum, spatial: Sum, shape: tuple[int, int], index: int) -> Doubles:
    """⟨f − γ, Λ⟩ on one tile, as a matrix of this ``shape``."""
    return here().inner(
        *(part.read((slice(0, n), *tiles[index])) for part, n in zip((target, spatial), shape, strict=True))
    )


def _projected_grams(
    operator: Operator, data: DataTerm, spatial: Sum, rank: int, space: Workspace
) -> Doubles:
    """``(view, K + 1, K + 1)``: the inner products between the projections of the basis volumes and the data."""
    run, static = space.on_device.map, operator.with_weights(np.ones((len(operator.weights), 1)))
    with space.scope() as scratch:
        projected = [scratch.projections(static) for _ in range(rank)]
        for k, out in enumerate(projected):
            partials = scratch.partials()
            run(partial(_project_volume, static, spatial, k, partials), len(static.chunks))
            run(partial(_sum, static, partials, out), len(static.blocks))
            scratch.keep(*projected)
        return static.sum_by_view(
            space.runner.map(partial(_view_grams, data, [*projected, data.projections]), len(static.blocks))
        )


def fit_temporal_basis(
    operator: Operator,
    data: DataTerm,
    model: GlobalModel,
    fit: Fit,
    gram: Doubles,
    target: Sum,
    penalties: tuple[float, float],
    space: Workspace,
) -> Fit:
    """The same Λ with the Z that suits it best. ``gram`` is ΛᵀΛ, ``target`` f − γ, and ``penalties`` β/2 and ξ."""
    temporal, basis, rank, (half_penalty, factor_penalty) = fit.temporal, model.at_views, len(gram), penalties
    grams = _projected_grams(operator, data, fit.spatial, rank, space)
    task = partial(_overlaps, operator.tiles, target, fit.spatial, (model.channels, rank))
    overlaps = np.sum(space.on_device.map(task, len(operator.tiles)), axis=0)

    normal = np.concatenate(
        [
            np.tensordot(basis * column[:, None], grams[:, :rank, :rank], (0, 0)).transpose(1, 0, 2)
            for column in basis.T
        ]
    ).reshape(temporal.size, -1)
    normal += half_penalty * np.kron(model.penalty_form, gram)
    normal += factor_penalty * np.kron(model.gram, np.eye(rank))
    right = basis.T @ grams[:, :rank, rank] + half_penalty * model.to_channels.T @ model.coupling @ overlaps
    anchor = _ANCHOR * normal.diagonal().max() or 1.0
    fitted = np.linalg.solve(normal + anchor * np.eye(len(normal)), (right + anchor * temporal).ravel())
    fitted = fitted.reshape(temporal.shape)
    signed = np.column_stack([basis @ fitted, -np.ones(len(basis))])
    misfit = np.maximum(np.einsum("vk,vkl,vl->v", signed, grams, signed), 0)
    return replace(fit, temporal=fitted, misfit=misfit)
