"""What a job with some settings has to hold, whatever the machine."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..geometry.geometry import Geometry, regrid_detector, regrid_volume
from ..options import Options
from ..priors import is_network, load_denoiser, load_movie_denoiser, uses_torch
from ..scans.blocks import parts_of, split_geometry
from ..scans.scan import Scan
from ..solver.model import node_count
from ..solver.paths import Lattice
from ..solver.pieces import Pieces
from ..solver.schedule import is_light
from ..solver.settings import Settings, iterations_of

_WINDOW = 40  # knots in a task: enough that its halo in time costs little


@dataclass(frozen=True)
class Demand:
    """What a job needs, in float32 volumes and bytes."""

    geometry: Geometry
    rank: int
    channels: int
    """Of the frames f, and of the dual."""
    has_prior: bool
    denoiser_bytes: int
    nodes_at_once: int
    field_volumes: int
    """Of the motion field on a tile."""
    reach: tuple[float, ...]
    learns_temporal: bool
    torch: tuple[bool, bool]
    """Whether PyTorch is loaded without a GPU, and with one."""
    window: int | None = None
    """With a local basis, the volumes that a task holds."""
    time_halo: int = 0
    """And those that the denoiser reads on each side."""
    extendable: bool = True
    ends_light: bool = False
    fourier: bool = False
    piece: "Demand | None" = None
    """That of the largest piece, if the job is finished in pieces. The whole is then only looked at, and written."""
    slabs: int = 1
    lattice: Lattice | None = None
    """If the prior follows motion."""
    guided: bool = False
    """Whether there is a reference."""

    @property
    def state_bytes(self) -> int:
        """With a reference, that too, and the denoised frames that wait to be compared with it."""
        waiting = 0 if self.piece else self.channels + -(-self.channels // (self.window or self.channels))
        return self._solver_bytes + 4 * math.prod(self.geometry.volume_shape) * (1 + waiting) * self.guided

    @property
    def _solver_bytes(self) -> int:
        """Two generations, each with Λ, f, γ and the warm start; and room for the static fit."""
        voxels = math.prod(self.geometry.volume_shape)
        if self.piece:
            return 4 * voxels * self.rank
        if self.window:  # Λ is f, there is no warm start, and the data step is stored
            copies = 3 + self.has_prior * (2 + self.extendable + self.ends_light)
            return 4 * voxels * self.rank * copies + (2 * self.lattice.bytes if self.lattice else 0)
        volumes = self.rank + 2 * self.channels * self.has_prior + 1
        return 8 * (volumes * voxels + math.prod(self.geometry.projection_shape))


def demand_of(scan: Scan, options: Options, settings: Settings) -> Demand:
    parts, denoiser, motion = parts_of(scan.projections), load_denoiser(options.denoiser), settings.motion
    instants = len(np.unique(scan.times))
    nodes = node_count(settings.temporal_dim, instants, options.nodes == "all")
    demand = Demand(
        split_geometry(scan),
        parts * settings.rank,
        parts * (instants if options.nodes == "all" else settings.temporal_dim),
        denoiser is not None,
        denoiser.working_bytes if denoiser else 0,
        nodes if denoiser and denoiser.couples_time else 1,
        2 * math.prod(motion.coefficients.shape[:2]) if motion else 0,
        tuple(motion.reach(scan.geometry.volume_shape)) if motion else (0, 0, 0),
        settings.rank < settings.temporal_dim or options.factor_penalty > 0,
        (uses_torch(options.denoiser), is_network(options.denoiser)),
        fourier=settings.fourier,
        guided=options.reference is not None,
    )
    if not settings.local:
        return demand
    demand = replace(
        demand,
        time_halo=parts * load_movie_denoiser(options.denoiser).time_halo if denoiser else 0,
        extendable=settings.piece is None,
        ends_light=settings.piece is None
        and is_light(iterations_of(options, settings) - 1, settings.usual_iterations),
    )

    def with_knots(knots: int, most: int, geometry: Geometry, solved: bool) -> Demand:
        window = -(-knots // -(-knots // most))
        lattice = Lattice(geometry.volume_shape, knots, window, settings.upright_planes)
        sizes: Any = {"rank": parts * knots, "channels": parts * knots, "window": parts * window}
        return replace(
            demand, geometry=geometry, lattice=lattice if solved and settings.follows else None, **sizes
        )

    all_of = with_knots(settings.rank, _WINDOW, demand.geometry, settings.piece is None)
    if settings.piece is None:
        return all_of
    pieces = Pieces(settings.piece, settings.rank, demand.geometry.volume_shape[0], parts)
    knots, slices = pieces.largest
    piece = with_knots(knots, knots, _shrunk(demand.geometry, knots / settings.rank, slices), True)
    return replace(all_of, piece=piece, slabs=pieces.slabs)


def _shrunk(geometry: Geometry, share: float, slices: int) -> Geometry:
    """As large as that of a piece with this share of the views."""
    (depth, *plane), (rows, columns) = geometry.volume_shape, geometry.detector_shape
    geometry = regrid_volume(
        geometry[: math.ceil(len(geometry) * share)], (slices, *plane), geometry.voxel_size
    )
    fewer = min(-(-rows * slices // depth), rows)
    return regrid_detector(geometry, ((rows - fewer) / 2, 0), (fewer, columns))
