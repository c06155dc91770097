"""The temporal step: the exact minimum over Z, a linear system with d·K unknowns."""

import math
from functools import partial

import numpy as np

from redpsm3d_kernels.products import inner
from redpsm3d_kernels.protocol import Doubles

from ..projector.operator import Operator, Partials
from ..storage.arrays import ChunkedArray
from .model import TemporalModel
from .workspace import Sum, Workspace, read_volumes

_VALUES_AT_ONCE = 1 << 20
_ANCHOR = 1e-9  # keeps the column of Z that belongs to an empty basis volume where it is


def _project_volume(
    operator: Operator, spatial: ChunkedArray, k: int, partials: Partials, index: int
) -> None:
    tile = operator.tile(index)
    tile.forward(operator.backend.upload(spatial.read((slice(k, k + 1), *tile.region))), partials)


def _sum(operator: Operator, partials: Partials, out: ChunkedArray, index: int) -> None:
    out.write(operator.blocks[index], operator.sum_block(partials, index))


def _view_grams(arrays: list[ChunkedArray], index: int) -> Doubles:
    """The inner products between the arrays, for each view of a block."""
    views, *image = arrays[0].grid[index]
    step = max(_VALUES_AT_ONCE // (len(arrays) * math.prod(arrays[0].chunks[1:])), 1)
    grams = []
    for start in range(views.start, views.stop, step):
        region = (slice(start, min(start + step, views.stop)), *image)
        stack = np.stack([array.read(region) for array in arrays], axis=1, dtype=float)
        stack = stack.reshape(*stack.shape[:2], -1)
        grams.append(stack @ stack.transpose(0, 2, 1))
    return np.concatenate(grams)


def _volume_grams(spatial: ChunkedArray, target: Sum, channels: int, index: int) -> Doubles:
    region = spatial.grid[index][1:]
    volumes = read_volumes(spatial, region)
    return np.vstack([inner(volumes, volumes), inner(target.read(region, channels), volumes)])


def fit_temporal_basis(
    operator: Operator,
    data: ChunkedArray,
    model: TemporalModel,
    spatial: ChunkedArray,
    temporal: Doubles,
    target: Sum,
    half_penalty: float,
    factor_penalty: float,
    space: Workspace,
) -> tuple[Doubles, Doubles]:
    """Return Z and each view's squared misfit. ``target`` is f − γ."""
    run, rank, basis = space.runner.map, len(spatial), model.at_views
    static = operator.with_weights(np.ones((len(basis), 1)))
    projected = [space.projections(operator) for _ in range(rank)]
    for k, out in enumerate(projected):
        partials = space.partials()
        run(partial(_project_volume, static, spatial, k, partials), len(operator.tiles))
        run(partial(_sum, static, partials, out), len(operator.blocks))
        partials.delete()
    grams = np.zeros((len(basis), rank + 1, rank + 1))
    for region, part in zip(
        operator.blocks, run(partial(_view_grams, [*projected, data]), len(operator.blocks)), strict=True
    ):
        grams[region[0]] += part
    for array in projected:
        array.delete()
    overlaps = np.sum(
        run(partial(_volume_grams, spatial, target, len(model.coupling)), len(operator.tiles)), axis=0
    )

    normal = np.concatenate(
        [
            np.tensordot(basis * column[:, None], grams[:, :rank, :rank], (0, 0)).transpose(1, 0, 2)
            for column in basis.T
        ]
    ).reshape(temporal.size, -1)
    normal += half_penalty * np.kron(model.stiffness, overlaps[:rank])
    normal += factor_penalty * np.kron(model.gram, np.eye(rank))
    right = (
        basis.T @ grams[:, :rank, rank]
        + half_penalty * model.to_channels.T @ model.coupling @ overlaps[rank:]
    )
    anchor = _ANCHOR * normal.diagonal().max() or 1.0
    fitted = np.linalg.solve(normal + anchor * np.eye(len(normal)), (right + anchor * temporal).ravel())
    fitted = fitted.reshape(temporal.shape)
    signed = np.column_stack([basis @ fitted, -np.ones(len(basis))])
    return fitted, np.maximum(np.einsum("vk,vkl,vl->v", signed, grams, signed), 0)
