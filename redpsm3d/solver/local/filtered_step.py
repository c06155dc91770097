"""One preconditioned step ``α Aᵀ M (g − A v)``, for two passes of the operator.

M is ``(A Aᵀ + β/2 W⁻¹)⁻¹`` along the detector's rows, from a model of the spectrum of A Aᵀ: the ramp filter,
levelled off. α is 1, or a multiple of the exact line search's if that is less.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles

from ...constants import TUNED
from ...projector.operator import Operator, Partials
from ...storage.arrays import ChunkedArray
from ..data_term import DataTerm, filtered, over_weights, projected, solve_rows, squared_norms
from ..sums import Sum
from ..workspace import Scratch

_NOISE_SHARE = 0.5  # of the covariance at the highest frequency that weights act on, if β is less


@dataclass(frozen=True, eq=False)
class FilteredStep:
    operator: Operator
    density: Doubles
    """See ``LocalModel.density``."""
    half_penalty: float = 0.0
    """β / 2. With 0 the step is FBP of the misfit."""
    blur: float = 0.0
    """Of a Gaussian along the rows, in pixels."""
    relaxation: float = 0.0
    """The step will be lengthened by this share, so frequencies that it would nearly settle are held back."""

    @cached_property
    def _spectrum(self) -> tuple[Doubles, Doubles]:
        """Raised where a fixed step would overshoot: at a view's sum, in views along the grid, and by sharpening."""
        rays = self.operator.rays
        own, shared = rays.spectrum(1, self.operator.tiles.shape)
        across, frequencies = rays.softening[1], np.pi * np.arange(len(own)) / len(own)
        response = np.cos(np.outer(frequencies, np.arange(len(across)) - len(across) // 2)) @ across
        sharpened = np.maximum(response, 1) ** 2
        return np.sqrt(own * rays.gain) * sharpened, np.append(rays.gain, shared[1:]) * sharpened

    def _filter(self, data: DataTerm, partials: Partials | None, out: ChunkedArray, index: int) -> Doubles:
        """Write y = M r. Return each view's ⟨r, W r⟩, ⟨r, y⟩ and ⟨y, W⁻¹ y⟩."""
        arrays, region, (own, shared) = here(), self.operator.blocks[index], self._spectrum
        gain = arrays.table(own) + arrays.table(shared) * arrays.table(self.density[region[0], None, None])
        covariance = gain + (TUNED.local.relaxation_damping * self.relaxation * gain).clip(
            min=self.half_penalty
        )
        white = arrays.upload(
            (_NOISE_SHARE * arrays.library.amin(gain, -1)[..., None]).clip(min=self.half_penalty)
        )
        misfit, weights = data.misfit(self.operator, partials, index), data.weights_in(region)
        rows = solve_rows(misfit, weights, arrays.upload(1 / covariance), white)
        size = arrays.dot_by_view(rows, over_weights(rows, weights))
        if self.blur:
            gaussian = np.exp(-0.5 * (np.pi * self.blur * np.arange(len(own)) / len(own)) ** 2)
            rows = filtered(rows, arrays.upload(gaussian))
        out.write(region, rows)
        return np.column_stack([squared_norms(misfit, weights), arrays.dot_by_view(misfit, rows), size])

    def _backproject(self, rows: ChunkedArray, out: ChunkedArray, index: int) -> float:
        tile = self.operator.tile(index)
        values = self.operator.backend.download(tile.back(tile.zeros(), rows))
        out.write(out.grid[index], values)
        flat = values.reshape(1, -1, *values.shape[2:])
        return float(here().inner(flat, flat).sum())

    def towards(self, data: DataTerm, start: Sum, scratch: Scratch) -> tuple[Sum, Doubles]:
        """The step from ``start``, which lives in ``scratch``, and each view's squared misfit before it."""
        op, run = self.operator, scratch.space.on_device.map
        direction = scratch.volumes(op.task_layout(op.chunks.shape[0]))
        with scratch.space.scope() as passing:
            rows, data = passing.projections(op), data if start.terms else data.for_start()
            task = partial(self._filter, data, projected(op, start, passing), rows)
            misfit, slope, size = op.sum_by_view(run(task, len(op.blocks))).T
            passing.keep(rows)
            curvature = sum(run(partial(self._backproject, rows, direction), len(op.chunks)))
        curvature += self.half_penalty * size.sum()
        length = (
            min(TUNED.local.overshoot / (1 + self.relaxation) * slope.sum() / curvature, 1.0)
            if curvature > 0
            else 1.0
        )
        return Sum.of(direction).times(length), misfit
