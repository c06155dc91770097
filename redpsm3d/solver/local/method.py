"""The local method as a job sees it. See ``Method``."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...constants import TUNED
from ...model.temporal import IDENTITY
from ...options import Options
from ...priors import denoiser_identity, is_network
from ...storage.stores import Store
from ...storage.tiling import shape_of
from ..demand import Demand
from ..method import BlockedScan, Extent, Method, StaticFit, has_light_iterations
from ..problem import State
from ..workspace import Workspace
from .costs import LocalCosts, shrunk
from .model import LocalModel
from .pieces import FADE, Pieces, window_for
from .schedule import LocalSchedule, is_light
from .slabs import Slabs
from .steps import LocalProblem

_WINDOW = 40  # knots in a task: enough that its halo in time costs little
_FEWEST_VOXELS = 8  # across, to follow motion


def mean_level(scan: BlockedScan) -> float:
    """The mean attenuation along a typical ray. It is rounded, so that blocks cannot change it."""
    rays = scan.data.coverage.sum() * math.prod(scan.data.projections.shape[1:])
    return float(f"{math.sqrt(scan.data.energy.sum() / rays) / scan.operator.rays.chord:.5g}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Local(Method):
    basis: str = "local"
    trial_speedup: float = 2.0
    pace: float = 1.0
    """See ``pace_for``."""
    upright_planes: bool = True
    """See ``Step``."""
    segments: bool = False
    """Whether resting matter is denoised by change-point segmentation."""
    follows: bool = False
    """Whether moving matter is denoised along its paths."""
    piece: tuple[int, int] | None = None
    """The knots and slices that are finished at a time. In a trial, and in a job that an earlier release began, all
    may iterate together."""

    @property
    def usual_iterations(self) -> int:
        """Where matter may rest, over-relaxation makes up for part of a slow pace."""
        return round(
            TUNED.local.iterations / self.pace ** (TUNED.local.relaxed_power if self.segments else 1)
        )

    @property
    def motion_in_words(self) -> str:
        return "followed by the prior" if self.follows else "off"

    def pieces(self, extent: Extent) -> Pieces | None:
        if self.piece is None:
            return None
        shape = extent.geometry.volume_shape
        slabs = Slabs(extent.rays, shape, extent.box[0]).of(self.piece[1])
        return Pieces(self.piece[0], self.rank, extent.parts, slabs, extent.box, shape)

    def model(self, scan: BlockedScan) -> LocalModel:
        phases = (self.clock or scan.clock).phase(scan.times[:: scan.parts])
        return LocalModel.of(phases, scan.data.counted[:: scan.parts], self.rank, scan.sweeps, scan.parts)

    def problem(self, options: Options, scan: BlockedScan, level: float) -> LocalProblem:
        operator, model = self._operator(scan), self.model(scan)
        sampling = float(np.median(model.density[scan.data.counted]) / np.mean(operator.tiles.shape[1:]))
        scales = (self.noise or scan.data.noise, level, operator.rays.gain, sampling, self.strength)
        return LocalProblem(
            operator=operator.with_weights(model.at_views, model.band),
            data=scan.data,
            model=model,
            prior=self._prior(options, operator.device, self.upright_planes),
            schedule=LocalSchedule(
                *scales, self.pace, self.usual_iterations, has_light_iterations(options), self.speedup > 1
            ),
            seed=options.seed,
            segments=self.segments,
            follows=self.follows,
        )

    def start(
        self, options: Options, scan: BlockedScan, space: Workspace, static: StaticFit | None = None
    ) -> tuple[LocalProblem, State]:
        """From nothing, so that the first data step is FBP."""
        return self.problem(options, scan, mean_level(scan)), State(0, IDENTITY)

    def demands(self, options: Options, extent: Extent) -> tuple[Demand, Demand]:
        geometry, shared = extent.geometry, self._shared_demand(options)
        costs = LocalCosts(options.denoiser, extent, self.upright_planes, self.follows, shared)
        window = -(-self.rank // -(-self.rank // _WINDOW))
        if (pieces := self.pieces(extent)) is None:
            ends_light = is_light(self.iterations(options) - 1, self.usual_iterations)
            whole = costs.demand(geometry, self.rank, window, 1 + ends_light)
            return whole, whole
        whole, (knots, slices) = (
            replace(costs, follows=False).demand(geometry, self.rank, window, 0),
            pieces.largest,
        )
        cuts: Any = {"slabs": len(pieces.slabs), "windows": pieces.windows}
        result = 4 * whole.rank * math.prod(shape_of(extent.box))
        whole = replace(whole, **cuts, solver_bytes=result, seams=2 * FADE * (pieces.windows - 1) / self.rank)
        return whole, costs.demand(shrunk(geometry, knots / self.rank, slices), knots, knots, 0)

    def variants(self, options: Options, extent: Extent) -> list[Self]:
        shape, window = extent.geometry.volume_shape, window_for(self.rank, len(extent.geometry))
        can_follow = (
            options.motion != "off"
            and options.effort != "draft"
            and is_network(options.denoiser)
            and extent.parts == 1
            and self.rank >= TUNED.local.fewest_knots
            and min(shape[1:]) >= _FEWEST_VOXELS
        )
        slices = Slabs(extent.rays, shape, extent.box[0]).thickness(extent.parts * window)
        routes = replace(self, piece=(window, slices))._routes(extent, 2)
        return [
            replace(one, follows=follows) for one in routes for follows in dict.fromkeys((can_follow, False))
        ]

    def thinner(self, extent: Extent) -> list[Self]:
        assert self.piece is not None
        window, slices = self.piece
        slabs = Slabs(extent.rays, extent.geometry.volume_shape, extent.box[0])
        return [replace(self, piece=(window, fewer)) for fewer in slabs.thinner_than(slices)]

    def denoiser_identity(self, options: Options) -> str:
        return denoiser_identity(options.denoiser, through_time=True)

    def save(self, store: Store) -> dict[str, Any]:
        return {
            "pace": self.pace,
            "upright_planes": self.upright_planes,
            "runs": self.segments,
            "follows_motion": self.follows,
            "piece": self.piece and list(self.piece),
        }

    @classmethod
    def load(cls, store: Store, settings: dict[str, Any], **shared: Any) -> Self:
        return cls(
            pace=settings["pace"],
            upright_planes=settings["upright_planes"],
            segments=settings["runs"],
            follows=settings["follows_motion"],
            piece=settings["piece"] and tuple(settings["piece"]),
            **shared,
        )
