"""The settings that a job runs with, and the solver's problem that follows from them."""

from dataclasses import dataclass, replace

from redpsm3d_kernels.protocol import Doubles

from ..model.motion.field import Deformation
from ..model.temporal import Clock, TemporalBasis
from ..options import Options
from ..priors import is_network, load_denoiser
from ..projector.operator import Operator
from ..storage.arrays import ChunkedArray
from .model import TemporalModel
from .problem import Prior, Problem
from .schedule import DUAL_MEMORY, MODEL_ERROR, Schedule


@dataclass(frozen=True, eq=False)
class Settings:
    """What the options leave open, once it is decided."""

    rank: int
    temporal_dim: int
    strength: float
    nonnegative: bool
    detector_sharpness: float = 0.0
    motion: Deformation | None = None
    temporal: Doubles | None = None
    """Z to start from. By default the smoothest functions."""


@dataclass(frozen=True, eq=False)
class BlockedScan:
    """A scan in the solver's blocks. The parts of a complex view are consecutive views."""

    operator: Operator
    data: ChunkedArray
    times: Doubles
    clock: Clock
    parts: int
    noise: float


def make_problem(options: Options, settings: Settings, scan: BlockedScan, level: float) -> Problem:
    """``level`` is the object's typical bright value."""
    as_in_paper = options.penalty is not None
    basis = TemporalBasis(options.basis, settings.temporal_dim)
    model = TemporalModel.of(
        scan.clock, scan.times[:: scan.parts], basis, scan.parts, options.nodes == "all", not as_in_paper
    )
    rays = scan.operator.rays.sharpened(settings.detector_sharpness, settings.motion is not None)
    operator = replace(
        scan.operator,
        rays=rays,
        weights=model.at_views,
        motion=settings.motion,
        phases=scan.clock.phase(scan.times),
    )
    usual = not as_in_paper and options.prior_step == "pnp"
    prior = Prior(
        options.denoiser,
        options.prior_step,
        settings.nonnegative,
        operator.device,
        DUAL_MEMORY if usual else 1.0,
    )
    schedule = Schedule(
        scan.noise,
        level,
        operator.rays.gain,
        model.instants,
        settings.strength,
        options.penalty,
        options.prior_weight,
        light_iterations=usual and is_network(options.denoiser) and not options.tolerance,
    )
    return Problem(
        operator,
        scan.data,
        model,
        None if load_denoiser(options.denoiser) is None else prior,
        schedule,
        options.factor_penalty,
        0.0 if as_in_paper else MODEL_ERROR,
        options.data_passes,
        options.seed,
    )
