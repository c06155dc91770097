"""The data term ``‖A Λ − g‖²_W``: the projections g, their weights W and their noise.

A ray of weight w has the variance ``noise² / w``. Both methods fit rows of pixels under a covariance whose smooth part
is diagonal in the cosine basis, and whose white part is that variance. ``solve_rows`` applies its inverse.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.rays import Blur
from ..projector.operator import Operator, Partials
from ..scans.weights import spanned_by
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Region
from .sums import Sum
from .workspace import Scratch, Workspace

_ROW_STEPS = 4  # of conjugate gradients in ``solve_rows``. Eight gain 0.01 dB beside a gap of 13 columns
_TINY = 1e-30


@dataclass(frozen=True, eq=False)
class DataTerm:
    projections: ChunkedArray
    """g, as ``(view, row, column)``. A ray of weight 0 holds a value that is interpolated from its neighbours."""
    noise: float
    """The standard deviation of a ray of weight 1."""
    energy: Doubles
    """``‖g‖²_W`` of each view."""
    coverage: Doubles
    """The share of each view's rays that have a weight above 0."""
    weights: ChunkedArray | None = None
    """As the scan gives them, with length 1 along the axes that they broadcast over. None is 1 everywhere."""
    unit: float = 1.0
    """The mean of those that are above 0, which counts as 1."""
    blur: Blur = None
    """Of the detector, which the operator has to model."""
    trusts_interpolation: bool = False
    """For a start: in a view with any valid ray, the interpolated ones count as measured."""

    @property
    def counted(self) -> NDArray[np.bool_]:
        """The views that have a valid ray."""
        return self.coverage > 0

    def for_start(self) -> "DataTerm":
        return replace(self, trusts_interpolation=True)

    def weights_in(self, region: Region) -> Floats | None:
        """On the task's device. They broadcast to the ``region``."""
        if self.weights is None:
            return None
        weights = self.weights.read(spanned_by(self.weights.shape, region)) / self.unit
        if self.trusts_interpolation:
            return weights + (weights == 0) * here().upload(self.counted[region[0], None, None])
        return weights

    def misfit(self, operator: Operator, partials: Partials | None, index: int) -> Floats:
        """``g − A Λ`` in one block, from the tiles' shares of ``A Λ``. None stands for Λ = 0."""
        measured = self.projections.read(operator.blocks[index])
        if partials is None:
            return measured
        predicted = operator.sum_block(partials, index)
        predicted *= -1
        predicted += measured
        return predicted

    def _squared_misfit(self, operator: Operator, partials: Partials | None, index: int) -> Doubles:
        return squared_norms(self.misfit(operator, partials, index), self.weights_in(operator.blocks[index]))

    def misfit_by_view(self, operator: Operator, volumes: Sum, space: Workspace) -> Doubles:
        """``‖A volumes − g‖²_W``."""
        with space.scope() as scratch:
            task = partial(self._squared_misfit, operator, projected(operator, volumes, scratch))
            return operator.sum_by_view(space.on_device.map(task, len(operator.blocks)))

    def moved(self, space: Workspace, operator: Operator) -> "DataTerm":
        """Into ``space``, in the blocks of ``operator``. The present arrays are deleted."""
        weights = self.weights and space.copied(self.weights, operator.blocks)
        moved = replace(self, projections=space.copied(self.projections, operator.blocks), weights=weights)
        self.delete()
        return moved

    def delete(self) -> None:
        for array in filter(None, (self.projections, self.weights)):
            array.delete()


def _project(operator: Operator, volumes: Sum, partials: Partials, index: int) -> None:
    operator.tile(index).forward(operator.backend.upload(volumes.read(operator.chunks[index])), partials)


def projected(operator: Operator, volumes: Sum, scratch: Scratch) -> Partials | None:
    """The tiles' shares of ``A volumes``."""
    if not volumes.terms:
        return None
    partials = scratch.partials()
    scratch.space.on_device.map(partial(_project, operator, volumes, partials), len(operator.chunks))
    return partials


def squared_norms(values: Floats, weights: Floats | None) -> Doubles:
    """``‖values‖²_W`` of each view."""
    return here().dot_by_view(values, values if weights is None else values * weights)


def over_weights(values: Floats, weights: Floats | None) -> Floats:
    """``W⁻¹ values``, for values that are 0 where the weight is."""
    return values if weights is None else values / weights.clip(min=_TINY)


def filtered(values: Floats, spectrum: Floats) -> Floats:
    """Each row, with its cosine coefficients multiplied by ``spectrum``."""
    coefficients = here().dct(values)
    coefficients *= spectrum
    return here().idct(coefficients)


def solve_rows(misfit: Floats, weights: Floats | None, precision: Floats, white: Floats | float) -> Floats:
    """``y = (K + white · (W⁻¹ − 1))⁻¹ misfit`` in each row. It is 0 where the weight is.

    K is the covariance at weight 1, of which ``white`` is the noise; ``precision`` is the spectrum of its inverse.
    A row of one weight needs one filter M. Otherwise that is made for the row's largest weight, and
    ``y = M (misfit − c)``, where c is the extra noise of the other rays. At a ray of weight 0, what c leaves is the
    prediction from its neighbours (kriging).
    """
    if weights is None:
        return filtered(misfit, precision)
    largest = here().library.amax(weights, -1)[..., None]
    precision = largest * precision / (largest + white * precision * (1 - largest))
    if weights.shape[-1] == 1:
        return filtered(misfit, precision)
    diagonal = precision.mean(axis=-1)[..., None]
    precision = precision / diagonal.clip(min=_TINY)
    kept = weights / (weights + white * diagonal * (1 - weights / largest.clip(min=_TINY))).clip(min=_TINY)
    doubt = (1 - kept).clip(min=0) ** 0.5

    # Conjugate gradients on (kept + doubt M doubt) u = doubt M misfit, whose diagonal is 1. Then c = doubt · u.
    answer = filtered(misfit * (weights > 0), precision)
    direction = residual = doubt * answer
    size = (residual * residual).sum(axis=-1)[..., None]
    for _ in range(_ROW_STEPS):
        extra = doubt * direction
        response = filtered(extra, precision)
        product = kept * direction + doubt * response
        step = size / (direction * product).sum(axis=-1)[..., None].clip(min=_TINY)
        answer += step * (extra - response)
        residual = residual - step * product
        size, before = (residual * residual).sum(axis=-1)[..., None], size
        direction = residual + size / before.clip(min=_TINY) * direction
    return diagonal * kept * answer
