"""One preconditioned step ``α Aᵀ M (g − A v)``, for two passes of the operator.

M is ``1 / (A Aᵀ + β)`` along the detector's rows, from a model of that spectrum: the ramp filter, levelled off.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles

from ..projector.operator import Operator, Partials
from ..storage.arrays import ChunkedArray
from .misfit import block_misfit, projected
from .sums import Sum
from .workspace import Scratch

_CAUTION = (
    0.7  # of the relaxation. With less, an error of the model by half could make the iterations diverge
)
_OVERSHOOT = 1.5
"""α is 1, or this many times the exact line search's if that is less. Under 2, the step cannot diverge."""


@dataclass(frozen=True, eq=False)
class FilteredStep:
    operator: Operator
    density: Doubles
    """See ``LocalModel.density``."""
    stiffness: float
    """β / 2."""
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

    def _filter(
        self, data: ChunkedArray, partials: Partials | None, out: ChunkedArray, index: int
    ) -> Doubles:
        """Write y = M r. Return each view's ⟨r, r⟩, ⟨r, y⟩ and ⟨y, y⟩."""
        region, (own, shared) = self.operator.blocks[index], self._spectrum
        gaussian = np.exp(-0.5 * (np.pi * self.blur * np.arange(len(own)) / len(own)) ** 2)
        arrays, density = here(), self.density[region[0], None, None]
        gain = arrays.table(own) + arrays.table(shared) * arrays.table(density)
        weights = arrays.table(gaussian) / (
            gain + (_CAUTION * self.relaxation * gain).clip(min=self.stiffness)
        )
        misfit = arrays.dct(block_misfit(self.operator, data, partials, index))
        filtered = misfit * arrays.upload(weights)
        out.write(region, arrays.idct(filtered))
        pairs = ((misfit, misfit), (misfit, filtered), (filtered, filtered))
        return np.column_stack([arrays.dot_by_view(a, b) for a, b in pairs])

    def _backproject(self, filtered: ChunkedArray, out: ChunkedArray, index: int) -> float:
        tile = self.operator.tile(index)
        values = self.operator.backend.download(tile.back(tile.zeros(), filtered))
        out.write(out.grid[index], values)
        flat = values.reshape(1, -1, *values.shape[2:])
        return float(here().inner(flat, flat).sum())

    def towards(self, data: ChunkedArray, start: Sum, scratch: Scratch) -> tuple[Sum, Doubles]:
        """The step from ``start``, which lives in ``scratch``, and each view's squared misfit before it."""
        op, run = self.operator, scratch.space.on_device.map
        direction = scratch.volumes(op.task_layout(op.chunks.shape[0]))
        with scratch.space.scope() as passing:
            filtered = passing.projections(op)
            task = partial(self._filter, data, projected(op, start, passing), filtered)
            misfit, slope, size = op.sum_by_view(run(task, len(op.blocks))).T
            passing.keep(filtered)
            curvature = sum(run(partial(self._backproject, filtered, direction), len(op.chunks)))
        curvature += self.stiffness * size.sum()
        length = (
            min(_OVERSHOOT / (1 + self.relaxation) * slope.sum() / curvature, 1.0) if curvature > 0 else 1.0
        )
        return Sum.of(direction).times(length), misfit
