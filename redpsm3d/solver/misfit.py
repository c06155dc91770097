"""The misfit ``g − A Λ``, a block of views at a time."""

from functools import partial

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..projector.operator import Operator, Partials
from ..storage.arrays import ChunkedArray
from .sums import Sum
from .workspace import Scratch, Workspace


def _project(operator: Operator, volumes: Sum, partials: Partials, index: int) -> None:
    operator.tile(index).forward(operator.backend.upload(volumes.read(operator.chunks[index])), partials)


def projected(operator: Operator, volumes: Sum, scratch: Scratch) -> Partials | None:
    if not volumes.terms:
        return None
    partials = scratch.partials()
    scratch.space.on_device.map(partial(_project, operator, volumes, partials), len(operator.chunks))
    return partials


def block_misfit(operator: Operator, data: ChunkedArray, partials: Partials | None, index: int) -> Floats:
    measured = data.read(operator.blocks[index])
    if partials is None:
        return measured
    predicted = operator.sum_block(partials, index)
    predicted *= -1
    predicted += measured
    return predicted


def _squared_misfit(operator: Operator, data: ChunkedArray, partials: Partials | None, index: int) -> Doubles:
    misfit = block_misfit(operator, data, partials, index)
    return here().dot_by_view(misfit, misfit)


def misfit_by_view(operator: Operator, data: ChunkedArray, volumes: Sum, space: Workspace) -> Doubles:
    """``‖A volumes − g‖²``."""
    with space.scope() as scratch:
        task = partial(_squared_misfit, operator, data, projected(operator, volumes, scratch))
        return operator.sum_by_view(space.on_device.map(task, len(operator.blocks)))
