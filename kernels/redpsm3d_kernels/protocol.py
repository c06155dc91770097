"""What every projector back end computes.

A voxel is a box. Its centre is projected onto the detector, and its mass is spread evenly over a rectangle
around that point; a pixel receives the part that overlaps it. With ``(r·w, c·w, w) = M (z, y, x, 1)``:

- the rectangle's height is ``max_a |∂r/∂a| · size_a`` over the axes a = z, y, x, and its width likewise
  with c, so that the rectangles of neighbouring voxels abut (the distance-driven footprint);
- the voxel's mass is ``value · gain / w²``, and a pixel's sum is multiplied by ``|Q (r, c, 1)|``, taken
  at the pixel's centre.

Voxel ``(k, j, i)`` of a tile has its centre at ``(z, y, x) = (k, j, i)``; pixel ``(m, n)`` of a window
covers ``m ≤ r < m + 1`` and ``n ≤ c < n + 1``. Whatever falls outside the window is dropped.
"""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Doubles = NDArray[np.floating[Any]]
DeviceArray = Any
"""A float32 array in the back end's memory."""

Layout = Literal["upright", "planar", "general"]
"""
``upright``: c and w do not depend on z, and r rises with z (or falls, in all views). The rectangle's height
is ``|∂r/∂z| · size_z``, unless the tile is warped.
``planar``: slice k of the tile is a 2D problem seen by row k of the window alone; z plays no part in the
geometry, and the mass is ``value · gain / w``.
``general``: anything else.
"""


@dataclass(frozen=True)
class Views:
    """Some views of one tile."""

    matrices: Doubles
    """``(views, 3, 4)``: M, from the tile's indices to the window of each view."""
    obliquity: NDArray[np.floating[Any]]
    """``(views, 3, 3)``: Q."""
    weights: Floats
    """``(views, K)``: a view sees ``Σ_k weights[view, k] · tile[k]``. Zeros cost little."""
    layout: Layout
    voxel_scale: float = 1.0
    """The size of the boxes. Below 1 when voxels are split, with one call for each part."""


@dataclass(frozen=True)
class Warp:
    """Motion: in each view, every voxel is moved and resized by ``Σ_j weights[view, j] · field[j]``.

    ``size_a = voxel_scale · max(1 + strain_a, MIN_STRETCH)``, and the gain is
    ``1 + swelling · (Π_a max(1 + strain_a, MIN_STRETCH) − 1)``.
    """

    field: DeviceArray
    """``(J, 6, z, y, x)``: displacement in voxels along z, y, x, then strain along z, y, x.

    In the planar layout ``(J, 4, z, y, x)``: displacement along y, x, then strain along y, x.
    """
    weights: Floats
    """``(views, J)``."""
    swelling: float
    """0 conserves each voxel's mass; 1 conserves its density."""


MIN_STRETCH = 0.1
MAX_STRETCH = 3
"""Footprints of warped voxels are cut off at about this many times their size."""


class Backend(Protocol):
    """A projector for one device. Tiles are ``(K, z, y, x)``; windows ``(views, rows, columns)``.

    Windows, and what is uploaded or downloaded, are where the thread works (``placement.py``).
    """

    def zeros(self, shape: tuple[int, ...]) -> DeviceArray: ...

    def upload(self, array: Floats) -> DeviceArray:
        """The result may be ``array`` itself."""
        ...

    def download(self, array: DeviceArray) -> Floats: ...

    def expand(self, coefficients: Floats, matrices: list[Floats]) -> DeviceArray:
        """``(J, parts, z, y, x)`` from fewer ``coefficients``. Each axis has a matrix for each part."""
        ...

    def forward(self, tile: DeviceArray, views: Views, shape: tuple[int, int], warp: Warp | None) -> Floats:
        """Project ``tile`` into windows of ``shape``."""
        ...

    def back(self, tile: DeviceArray, views: Views, windows: Floats, warp: Warp | None) -> None:
        """Add the exact adjoint of ``forward`` to ``tile``."""
        ...


class Differentiable(Backend, Protocol):
    def gradient(
        self,
        tile: DeviceArray,
        views: Views,
        windows: Floats,
        warp: Warp,
        tile_gradient: DeviceArray,
        field_gradient: DeviceArray,
    ) -> float:
        """Add the gradients of ``⟨forward(tile), windows⟩``, and return its derivative by ``swelling``.

        The rectangle's size is held fixed against displacement; it changes by one part in the source's
        distance.
        """
        ...
