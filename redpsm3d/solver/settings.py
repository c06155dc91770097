"""The settings that a job runs with, and the solver's problem that follows from them."""

from dataclasses import dataclass, replace

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..model.motion.field import Deformation
from ..model.temporal import Clock, TemporalBasis
from ..options import Options
from ..priors import is_network, load_denoiser
from ..projector.operator import Operator
from ..storage.arrays import ChunkedArray
from .model import GlobalModel, LocalModel
from .problem import Prior, Problem
from .schedule import (
    DUAL_MEMORY,
    ITERATIONS,
    MODEL_ERROR,
    LocalSchedule,
    NoisePath,
    Schedule,
    local_iterations,
)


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
    basis: str = "dct"
    clock: Clock | None = None
    """By default the scan's."""
    noise: float | None = None
    """Of the projections. By default the scan's."""
    pace: float = 1.0
    """Of a local basis's schedule."""
    limits_noise: bool = True
    """See ``NoisePath``. A job that began in format version 1 ends without, as it began."""
    upright_planes: bool = True
    """See ``Step``."""
    runs: bool = False
    """See ``Prior``."""
    follows: bool = False
    """Whether the prior follows matter that moves."""
    fourier: bool = False
    """Whether the operator takes the Fourier route."""
    piece: tuple[int, int] | None = None
    """The knots and slices that are finished at a time. By default all iterate together."""

    @property
    def local(self) -> bool:
        return self.basis == "local"

    @property
    def motion_in_words(self) -> str:
        return "on" if self.motion else "followed by the prior" if self.follows else "off"

    @property
    def usual_iterations(self) -> int:
        return local_iterations(self.pace, brisk=self.runs) if self.local else ITERATIONS


def iterations_of(options: Options, settings: Settings) -> int:
    return options.iterations or settings.usual_iterations


@dataclass(frozen=True, eq=False)
class BlockedScan:
    """A scan in the solver's blocks. The parts of a complex view are consecutive views."""

    operator: Operator
    data: ChunkedArray
    times: Doubles
    clock: Clock
    """For a global basis."""
    sweeps: int
    """See ``Pacing``."""
    parts: int
    noise: float


def _noise_path(operator: Operator, model: GlobalModel, rank: int) -> NoisePath:
    views = len(operator.weights) // model.parts
    firmness = (model.modes.T @ model.stiffness @ model.modes).diagonal()[:: model.parts] / model.instants
    return NoisePath(operator.rays.spectrum(views, operator.tiles.shape)[1], firmness[:rank])


def make_problem(options: Options, settings: Settings, scan: BlockedScan, level: float) -> Problem:
    """``level`` is what ``Schedule`` or ``LocalSchedule`` takes."""
    as_in_paper, clock = options.penalty is not None, settings.clock or scan.clock
    usual = not as_in_paper and options.prior_step == "pnp"
    light = usual and is_network(options.denoiser) and not options.tolerance
    rays = scan.operator.rays.sharpened(settings.detector_sharpness, settings.motion is not None)
    operator = replace(scan.operator, rays=rays, motion=settings.motion, phases=clock.phase(scan.times))
    times, size, noise = scan.times[:: scan.parts], settings.temporal_dim, settings.noise or scan.noise
    model: GlobalModel | LocalModel
    schedule: Schedule | LocalSchedule
    if settings.local:
        model = LocalModel.of(clock.phase(times), size, scan.sweeps, scan.parts)
        operator = operator.with_weights(model.at_views, model.band)
        sampling = float(np.median(model.density) / np.mean(operator.tiles.shape[1:]))
        schedule = LocalSchedule(
            noise, level, rays.gain, sampling, settings.strength, settings.pace, settings.usual_iterations
        )
    else:
        basis = TemporalBasis(settings.basis, size)
        model = GlobalModel.of(clock, times, basis, scan.parts, options.nodes == "all", not as_in_paper)
        operator = operator.with_weights(model.at_views)
        weights = (settings.strength, options.penalty, options.prior_weight)
        schedule = Schedule(noise, level, rays.gain, model.instants, *weights)
        if usual and is_network(options.denoiser) and settings.limits_noise:
            schedule = replace(schedule, noise_path=_noise_path(operator, model, settings.rank))
    memory = DUAL_MEMORY if usual else 1.0
    prior = Prior(
        options.denoiser,
        options.prior_step,
        settings.nonnegative,
        operator.device,
        memory,
        settings.upright_planes,
        settings.runs,
        settings.follows,
    )
    return Problem(
        operator,
        scan.data,
        model,
        None if load_denoiser(options.denoiser) is None else prior,
        replace(schedule, light_iterations=light),
        options.factor_penalty,
        0.0 if as_in_paper else MODEL_ERROR,
        options.data_passes,
        options.seed,
    )
