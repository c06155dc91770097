"""An even mesh of nodes over a box, and the smoothest field on it that fits what each node sees."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.placement import own_gpu
from redpsm3d_kernels.protocol import Doubles, Floats

_CG_STEPS, _TOLERANCE = 20, 1e-4


def hat_matrix(points: Doubles, nodes: Doubles) -> Floats:
    """``(points, nodes)``: linear interpolation."""
    places = np.interp(points, nodes, np.arange(len(nodes)))
    matrix, below = np.zeros((len(places), len(nodes) + 1), np.float32), places.astype(int)
    matrix[np.arange(len(places)), [below, below + 1]] = 1 + below - places, places - below
    return matrix[:, :-1].copy()


@dataclass(frozen=True, eq=False)
class Mesh:
    places: tuple[Doubles, ...]
    """Of the nodes along z, y and x, in voxels."""

    @classmethod
    def over(cls, box: tuple[slice, ...], spacing: float) -> "Mesh":
        counts = [math.ceil((part.stop - 1 - part.start) / spacing) + 1 for part in box]
        return cls(
            tuple(np.linspace(part.start, part.stop - 1, n) for part, n in zip(box, counts, strict=True))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.places))

    def onto(self, other: "Mesh") -> list[Floats]:
        """For ``separable``: interpolation at the nodes of ``other``."""
        return [hat_matrix(*pair) for pair in zip(other.places, self.places, strict=True)]

    def means_of(self, other: "Mesh") -> list[Floats]:
        """For ``separable``: the mean of the values on the finer mesh ``other`` around each node."""
        return [matrix.T / matrix.sum(axis=0)[:, None] for matrix in self.onto(other)]

    @cached_property
    def _bending(self) -> tuple[Any, Any]:
        """The second differences of a field, which are zero for any even strain or rotation; and their transpose.

        Each kind has a row for every node, empty where it does not fit. So they lie on a few diagonals, which is quick.
        """

        def difference(size: int, order: int) -> Any:
            rows = np.diff(np.eye(size, dtype=np.float32), order, axis=0)
            return scipy.sparse.csr_array(np.pad(rows, ((0, order), (0, 0))))

        terms = [
            reduce(partial(scipy.sparse.kron, format="csr"), map(difference, self.shape, orders))
            * (1 if 2 in orders else 2**0.5)
            for orders in itertools.product(range(3), repeat=3)
            if sum(orders) == 2 and all(np.greater(self.shape, orders))
        ]
        matrix = scipy.sparse.vstack(terms or [np.zeros((1, math.prod(self.shape)))], "csr", np.float32)
        return matrix.todia(), matrix.T.todia()

    def fit(self, curvature: Any, slope: Any, base: Any, stiffness: Sequence[float], kink: float) -> Any:
        """In each box, the d that minimises ``Σ (dᵀ curvature d / 2 + slopeᵀ d)`` and the bending of ``base + d``.

        Fields are ``(axes, box, z, y, x)``, and ``curvature`` has one more axis in front. Bending beyond ``kink``
        voxels costs in proportion, not by its square, so that the field can slip along a band.
        """
        by_box = [values.swapaxes(0, 1) for values in (curvature.swapaxes(1, 2), slope, base)]
        if own_gpu():
            return self._fit_on_gpu(by_box, stiffness, kink).swapaxes(0, 1)
        fit = partial(self._fit_one, kink=kink)
        return np.stack(list(map(fit, *by_box, stiffness)), 1)

    @cached_property
    def _affine(self) -> Floats:
        """``(function, node)``: a constant, and a ramp along each axis."""
        ramps = np.meshgrid(*(np.linspace(-1, 1, size) for size in self.shape), indexing="ij")
        return np.array(
            [np.ones(math.prod(self.shape)), *(r.ravel() for r in ramps if np.ptp(r))], np.float32
        )

    def affine_fit(self, curvature: Any, slope: Any) -> Any:
        """The rigid motion and even strain that fit best. They cost no bending, and ``fit`` finds them slowly."""
        xp, basis, (axes, boxes) = here().library, here().upload(self._affine), slope.shape[:2]
        size, flat = axes * len(basis), curvature.reshape(axes, axes, boxes, 1, -1)
        normal = xp.moveaxis((flat * basis) @ basis.T, (2, 0, 3, 1), (0, 1, 2, 3)).reshape(boxes, size, size)
        pull = (slope.reshape(axes, boxes, -1) @ basis.T).swapaxes(0, 1).reshape(boxes, size, 1)
        found = xp.linalg.solve(normal, pull).reshape(boxes, axes, -1).swapaxes(0, 1)
        return -(found @ basis).reshape(slope.shape)

    @cached_property
    def _bending_on_gpu(self) -> list[Any]:
        """As ``Sparse`` in ``cuda/tracing.cu``."""
        matrices = (matrix.tocsr() for matrix in self._bending)
        return [here().upload(np.append(m.indptr, np.column_stack([m.indices, m.data]))) for m in matrices]

    def _fit_on_gpu(self, by_box: list[Any], stiffness: Sequence[float], kink: float) -> Any:
        from redpsm3d_kernels.cuda.programs import THREADS

        gpu, (bends, nodes), (boxes, axes) = here(), self._bending[0].shape, by_box[1].shape[:2]
        work, out = gpu.empty(boxes, (axes + 1) * bends + 4 * axes * nodes), gpu.empty(*by_box[1].shape)
        tables = (*self._bending_on_gpu, gpu.constant([kink, _TOLERANCE, *stiffness]))
        sizes = (axes, nodes, bends, _CG_STEPS)
        gpu.launch("fit_mesh", boxes * THREADS, *map(gpu.contiguous, by_box), *tables, work, out, *sizes)
        return out

    def _fit_one(
        self, curvature: Floats, slope: Floats, base: Floats, stiffness: float, kink: float
    ) -> Floats:
        count, (bend, unbend) = len(slope), self._bending
        blocks, bent = curvature.reshape(count, count, -1), np.array([bend @ part.ravel() for part in base])
        weights = stiffness / np.sqrt(1 + (bent**2).sum(axis=0) / kink**2)
        diagonal = (blocks.diagonal().T + unbend.power(2) @ weights).ravel()

        def apply(flat: Floats) -> Floats:
            field = flat.reshape(count, -1)
            product = np.einsum("abn,bn->an", blocks, field)
            for total, part in zip(product, field, strict=True):
                total += unbend @ (weights * (bend @ part))
            return product.ravel()

        size, target = (
            (len(diagonal),) * 2,
            -slope.ravel() - np.ravel([unbend @ (weights * part) for part in bent]),
        )
        system, scaling = (LinearOperator(size, f, dtype=np.float32) for f in (apply, lambda v: v / diagonal))
        return cg(system, target, rtol=_TOLERANCE, maxiter=_CG_STEPS, M=scaling)[0].reshape(slope.shape)
