"""The low-rank method as a job sees it. See ``Method``."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

from redpsm3d_kernels.protocol import Doubles

from ...constants import TUNED
from ...model.motion.field import stored_motion
from ...model.temporal import TemporalBasis
from ...options import Options
from ...priors import denoiser_identity, is_network, load_denoiser
from ...runtime.budget import MiB
from ...storage.arrays import read_table, write_table
from ...storage.stores import Store
from ...storage.tiling import Grid
from ..demand import Demand, tile_bytes
from ..method import BlockedScan, Extent, Method, StaticFit, has_light_iterations, is_plug_and_play
from ..problem import State
from ..workspace import Workspace
from .model import GlobalModel, node_count
from .schedule import LowRankSchedule, NoiseTransfer
from .start import first_state, static_fit
from .steps import LowRankProblem

_HALO = 8  # voxels
_SCRATCH_ARRAYS = 9  # the data and the vectors of the conjugate gradients
_SPLINES_IN_A_VIEW = 5


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRank(Method):
    basis: str = "dct"
    trial_speedup: float = 3.0
    temporal: Doubles | None = None
    """Z to start from. By default the smoothest functions."""
    limits_noise: bool = True
    """Whether σ stays above the noise that reaches a network."""

    @property
    def usual_iterations(self) -> int:
        return TUNED.low_rank.iterations

    def problem(self, options: Options, scan: BlockedScan, level: float) -> LowRankProblem:
        as_in_paper, parts, operator = options.penalty is not None, scan.parts, self._operator(scan)
        basis, clock = TemporalBasis(self.basis, self.temporal_dim), self.clock or scan.clock
        model = GlobalModel.of(
            clock, scan.times[::parts], basis, parts, options.nodes == "all", not as_in_paper
        )
        transfer = None
        if self.limits_noise and is_plug_and_play(options) and is_network(options.denoiser):
            penalties = (model.modes.T @ model.penalty_form @ model.modes).diagonal()[
                ::parts
            ] / model.instants
            spectrum = operator.rays.spectrum(int(scan.data.counted.sum()) // parts, operator.tiles.shape)[1]
            sampling = scan.data.counted.sum() / parts / math.prod(operator.tiles.shape[1:]) ** 0.5
            of_start = TUNED.local.fbp_noise / (operator.rays.gain * sampling) ** 0.5
            transfer = NoiseTransfer(spectrum, penalties[: self.rank], of_start)
        scales = (self.noise or scan.data.noise, level, operator.rays.gain, model.instants, self.strength)
        return LowRankProblem(
            operator=operator.with_weights(model.at_views),
            data=scan.data,
            model=model,
            prior=self._prior(options, operator.device),
            schedule=LowRankSchedule(
                *scales,
                options.penalty,
                options.prior_weight,
                has_light_iterations(options),
                transfer,
                self.speedup,
            ),
            seed=options.seed,
            rank=self.rank * parts,
            factor_penalty=options.factor_penalty,
            model_error=0.0 if as_in_paper else TUNED.low_rank.model_error,
            steps=options.data_passes,
        )

    def start(
        self, options: Options, scan: BlockedScan, space: Workspace, static: StaticFit | None = None
    ) -> tuple[LowRankProblem, State]:
        """From the static fit. One that trials share knows no motion field, so with one it gives only the level."""
        if static is None or self.motion:
            volumes, level = static_fit(self._operator(scan), scan.data, scan.parts, space)
            level = static()[1] if static else level
        else:
            volumes, level = static()
        problem = self.problem(options, scan, level)
        return problem, first_state(
            options.init, problem, problem.model, self.rank, self.temporal, volumes, space
        )

    def demands(self, options: Options, extent: Extent) -> tuple[Demand, Demand]:
        """A generation has Λ, f, γ and the warm start; and there is room for the static fit."""
        geometry, denoiser, all_nodes = (
            extent.geometry,
            load_denoiser(options.denoiser),
            options.nodes == "all",
        )
        rank = extent.parts * self.rank
        channels = extent.parts * (extent.instants if all_nodes else self.temporal_dim)

        def denoising_bytes(tiles: Grid) -> float:
            if denoiser is None:
                return 0
            nodes = node_count(self.temporal_dim, extent.instants, all_nodes) if denoiser.couples_time else 1
            wide, largest = tile_bytes(tiles, _HALO), max(rank, channels)
            held = wide * (channels + largest) + tile_bytes(tiles) * (2 * channels + largest)
            return held + 4 * max(wide * nodes, min(wide * 2 * channels, 4 * MiB)) + denoiser.working_bytes

        volumes = rank + 2 * channels * (denoiser is not None) + 1
        learns_temporal = self.rank < self.temporal_dim or options.factor_penalty > 0
        demand = Demand(
            geometry=geometry,
            rank=rank,
            channels=channels,
            solver_bytes=8
            * (volumes * math.prod(geometry.volume_shape) + math.prod(geometry.projection_shape)),
            scratch_arrays=_SCRATCH_ARRAYS + rank * learns_temporal + extent.weighted,
            denoising_bytes=denoising_bytes,
            smallest_tile=1 << 14,
            **self._shared_demand(options),
        )
        if self.motion:
            field, reach = self.motion.coefficients.shape[:2], tuple(self.motion.reach(geometry.volume_shape))
            demand = replace(demand, field_volumes=2 * math.prod(field), reach=reach)
        return demand, demand

    def variants(self, options: Options, extent: Extent) -> list[Self]:
        return self._routes(extent, _SPLINES_IN_A_VIEW if self.basis == "spline" else self.rank)

    def denoiser_identity(self, options: Options) -> str:
        return denoiser_identity(options.denoiser)

    def save(self, store: Store) -> dict[str, Any]:
        if self.motion is not None:
            assert self.motion.modes is not None
            write_table(store, "motion", self.motion.coefficients)
            write_table(store, "motion_courses", self.motion.modes)
        if self.temporal is not None:
            write_table(store, "first_temporal", self.temporal)
        return {"motion": self.motion_in_words, "swelling": self.motion and self.motion.swelling}

    @classmethod
    def load(cls, store: Store, settings: dict[str, Any], **shared: Any) -> Self:
        temporal = read_table(store, "first_temporal") if store.names("first_temporal") else None
        return cls(
            motion=stored_motion(store, settings),
            temporal=temporal,
            limits_noise=settings["limits_noise"],
            **shared,
        )
