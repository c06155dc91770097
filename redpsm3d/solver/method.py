"""The protocol behind which the two methods stand: ``low_rank/`` and ``local/``.

A ``Method`` is one of them with its settings decided. It says what it costs and stores, and makes the ``Problem`` whose
steps ADMM calls. Nothing else needs to know which one it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED
from ..geometry.geometry import Geometry
from ..geometry.rays import Rays
from ..model.motion.field import Deformation
from ..model.temporal import Clock
from ..options import Options
from ..priors import is_network, load_denoiser, uses_torch
from ..projector.fourier_route import is_faster
from ..projector.operator import Operator
from ..storage.arrays import ChunkedArray
from ..storage.stores import Store
from ..storage.tiling import Region
from .data_term import DataTerm
from .demand import Demand
from .problem import Prior, Problem, State
from .workspace import Workspace

StaticFit = Callable[[], tuple[ChunkedArray, float]]
"""Gives the volume that best explains all views at once, and its typical bright value."""


@dataclass(frozen=True, eq=False)
class BlockedScan:
    """A scan in the solver's blocks. The parts of a complex view are consecutive views."""

    operator: Operator
    data: DataTerm
    times: Doubles
    clock: Clock
    """For a method that has none of its own."""
    sweeps: int
    """See ``Pacing``."""
    parts: int


@dataclass(frozen=True, eq=False)
class Extent:
    """What a method's costs depend on."""

    geometry: Geometry
    """With a view for each part."""
    parts: int
    instants: int
    box: Region
    """The voxels that are wanted."""
    weighted: float = 0.0
    """The size of the weights, over that of the projections."""

    @cached_property
    def rays(self) -> Rays:
        return Rays.of(self.geometry)


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC):
    basis: str
    rank: int
    temporal_dim: int
    strength: float
    nonnegative: bool
    detector_sharpness: float = 0.0
    speedup: float = 1.0
    """A draft goes through the schedule this much faster."""
    trial_speedup: float
    """And so does a trial."""
    motion: Deformation | None = None
    """A field in the projector."""
    clock: Clock | None = None
    """By default the scan's."""
    noise: float | None = None
    """Of the projections. By default the scan's."""
    fourier: bool = False
    """Whether the operator takes the Fourier route."""

    @property
    @abstractmethod
    def usual_iterations(self) -> int: ...

    def iterations(self, options: Options) -> int:
        return options.iterations or round(self.usual_iterations / self.speedup)

    @property
    def motion_in_words(self) -> str:
        return "on" if self.motion else "off"

    @abstractmethod
    def problem(self, options: Options, scan: BlockedScan, level: float) -> Problem:
        """``level`` is that of its schedule, as ``start`` found it."""

    @abstractmethod
    def start(
        self, options: Options, scan: BlockedScan, space: Workspace, static: StaticFit | None = None
    ) -> tuple[Problem, State]:
        """Before the first iteration. Trials share a ``static`` fit."""

    @abstractmethod
    def demands(self, options: Options, extent: Extent) -> tuple[Demand, Demand]:
        """Of the whole volume, and of the largest piece that is solved. They are the same in a job of one piece."""

    @abstractmethod
    def variants(self, options: Options, extent: Extent) -> list[Self]:
        """With the route and whatever else depends on the memory: the best first, and the smallest last."""

    def thinner(self, extent: Extent) -> list[Self]:
        """One of the ``variants`` in smaller pieces, which cost more work. The thickest comes first."""
        return []

    @abstractmethod
    def denoiser_identity(self, options: Options) -> str: ...

    @abstractmethod
    def save(self, store: Store) -> dict[str, Any]:
        """Write its tables, and return its entries in a result's settings."""

    @classmethod
    @abstractmethod
    def load(cls, store: Store, settings: dict[str, Any], **shared: Any) -> Self:
        """What ``save`` stored, with the ``shared`` fields of this class."""

    def _routes(self, extent: Extent, volumes_in_a_view: int) -> list[Self]:
        shape, seen = extent.geometry.volume_shape, min(self.rank, volumes_in_a_view)
        faster = not self.motion and is_faster(extent.rays, shape, extent.parts * self.rank, seen)
        return [replace(self, fourier=fourier) for fourier in dict.fromkeys((faster, False))]

    def _operator(self, scan: BlockedScan) -> Operator:
        rays = scan.operator.rays.sharpened(self.detector_sharpness, self.motion is not None).blurred(
            scan.data.blur
        )
        phases = (self.clock or scan.clock).phase(scan.times)
        return replace(scan.operator, rays=rays, motion=self.motion, phases=phases)

    def _prior(self, options: Options, device: str, upright_planes: bool = True) -> Prior | None:
        if load_denoiser(options.denoiser) is None:
            return None
        memory = TUNED.low_rank.dual_memory if is_plug_and_play(options) else 1.0
        return Prior(options.denoiser, options.prior_step, self.nonnegative, device, memory, upright_planes)

    def _shared_demand(self, options: Options) -> dict[str, Any]:
        return {
            "has_prior": load_denoiser(options.denoiser) is not None,
            "torch": (uses_torch(options.denoiser), is_network(options.denoiser)),
            "fourier": self.fourier,
            "guided": options.reference is not None,
        }


def is_plug_and_play(options: Options) -> bool:
    """With our own schedule, as by default."""
    return options.penalty is None and options.prior_step == "pnp"


def has_light_iterations(options: Options) -> bool:
    """Whether to spare the fine work that later iterations would undo."""
    return is_plug_and_play(options) and is_network(options.denoiser) and not options.tolerance
