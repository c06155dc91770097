"""The memory that the local method takes."""

import math
from dataclasses import dataclass
from typing import Any

from redpsm3d_kernels.patch_shape import PATCH

from ...geometry.geometry import Geometry, regrid_detector, regrid_volume
from ...priors import is_network, load_denoiser, load_movie_denoiser
from ...runtime.budget import MiB
from ...storage.tiling import Grid
from ..demand import Demand, tile_bytes
from ..method import Extent
from .paths import Lattice

_SCRATCH_ARRAYS = 2  # the data and the filtered misfit
_HALO = 10  # voxels
_LAYER_COPIES = 10  # of a layer, while it is denoised through time
_CARRIED_COPIES = 72  # frames, while a few are carried along their paths


@dataclass(frozen=True)
class LocalCosts:
    denoiser: Any
    extent: Extent
    upright_planes: bool
    follows: bool
    shared: dict[str, Any]
    """The fields of a ``Demand`` that do not depend on the method."""

    def demand(self, geometry: Geometry, knots: int, window: int, answers: int) -> Demand:
        """Λ is f, and the data step is stored. A last iteration may keep further ``answers`` beside its f."""
        parts, denoiser = self.extent.parts, load_denoiser(self.denoiser)
        lattice = (
            Lattice(geometry.volume_shape, self.upright_planes, knots=knots, window=window)
            if self.follows
            else None
        )

        def denoising_bytes(tiles: Grid) -> float:
            if denoiser is None:
                return 0
            frames = min(window + 2 * load_movie_denoiser(self.denoiser).time_halo, knots)
            block, tile = tile_bytes(tiles, _HALO) * parts * frames, tile_bytes(tiles) * parts * window
            layers = (
                (tiles.box[0] if tiles.shape[0] < PATCH else min(tiles.box))
                if is_network(self.denoiser)
                else 1
            )
            working = block + 2 * tile + _LAYER_COPIES * max(block / layers, min(block, 4 * MiB))
            if lattice:
                working += tile + 4 * lattice.most_held(tiles.box) * (lattice.held_frames() + _CARRIED_COPIES)
            return max(working + denoiser.working_bytes, 7 * tile)

        volumes = parts * knots * (3 + (denoiser is not None) * (2 + answers))
        return Demand(
            geometry=geometry,
            rank=parts * knots,
            channels=parts * knots,
            solver_bytes=4 * volumes * math.prod(geometry.volume_shape)
            + (2 * lattice.bytes if lattice else 0),
            scratch_arrays=_SCRATCH_ARRAYS + self.extent.weighted,
            denoising_bytes=denoising_bytes,
            smallest_tile=1 << (16 if lattice else 12),  # what is pulled back along paths has a wide rim
            least_bytes=lattice.tracing_bytes if lattice else 0,
            window=parts * window,
            **self.shared,
        )


def shrunk(geometry: Geometry, share: float, slices: int) -> Geometry:
    """As large as that of a piece with this share of the views."""
    (depth, *plane), (rows, columns) = geometry.volume_shape, geometry.detector_shape
    geometry = regrid_volume(
        geometry[: math.ceil(len(geometry) * share)], (slices, *plane), geometry.voxel_size
    )
    fewer = min(-(-rows * slices // depth), rows)
    return regrid_detector(geometry, ((rows - fewer) / 2, 0), (fewer, columns))
