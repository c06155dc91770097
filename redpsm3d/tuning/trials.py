"""Short reconstructions of a reduced scan, judged by how well they predict views that they were not given."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ..geometry.rays import angular_gaps, central_rays, filter_rows
from ..model.temporal import TemporalBasis
from ..options import Options
from ..projector.projection import forward, operator_in_memory
from ..runtime.scheduling import Runner, available_cores
from ..solver.admm import admm_step
from ..solver.problem import Problem, State
from ..solver.settings import BlockedScan, Settings, make_problem
from ..solver.start import first_state, leading_functions, static_fit
from ..solver.sums import Sum
from ..solver.workspace import Workspace
from .reduction import ReducedScan, low_discrepancy

HELD_OUT = 1 / 8
_WEDGE = np.deg2rad(12)
_WIDEST_GAP = np.deg2rad(50)
_ITERATIONS = 8
_PACE = 3.0  # trials run through the schedule this much faster


def coverings(sample: ReducedScan) -> int:
    """How many times in a row the scan sees the sample from all sides: a bound on the states that it tells apart."""
    beams = central_rays(sample.geometry)[:: sample.parts][
        np.argsort(sample.times[:: sample.parts], kind="stable")
    ]
    plane = np.linalg.eigh(beams.T @ beams)[1].T[1:]
    directions = np.arctan2(*(plane @ beams.T))
    count, first = 0, 0
    for last in range(len(directions)):
        if angular_gaps(directions[first : last + 1], np.pi).max() < _WIDEST_GAP:
            count, first = count + 1, last + 1
    return count


def held_out_views(sample: ReducedScan) -> NDArray[np.bool_]:
    """An eighth of the views. In a continuous rotation they come in wedges, as neighbours give a lone view away."""
    beams = central_rays(sample.geometry)[:: sample.parts]
    step = np.median(np.arccos(np.abs((beams[1:] * beams[:-1]).sum(axis=1)).clip(0, 1)))
    run = int(np.clip(_WEDGE / max(step, 1e-6), 1, max(len(beams) // 32, 1)))
    return low_discrepancy(len(beams))[np.arange(len(beams)) // run] < HELD_OUT


class Trials:
    def __init__(
        self, sample: ReducedScan, held_out: NDArray[np.bool_], options: Options, runner: Runner, device: str
    ) -> None:
        self.options = replace(options, init="auto", nodes="auto")
        self.fitted = fitted = sample.select(~held_out)
        self._unseen = sample.select(held_out) if held_out.any() else None
        self._space = space = Workspace(runner)
        operator = operator_in_memory(
            fitted.geometry, np.ones((len(fitted.times), 1)), available_cores(), device
        )
        data = space.projections(operator)
        for block in data.grid:
            data.write(block, fitted.projections[block])
        self._scan = BlockedScan(operator, data, fitted.times, sample.clock, sample.parts, sample.noise)
        self.planar = operator.rays.layout == "planar"
        self.static, self.level = static_fit(operator, data, sample.parts, space)

    def solve(self, settings: Settings, denoiser: object) -> tuple[Problem, State]:
        space = self._space = Workspace(self._space.runner)
        problem = make_problem(replace(self.options, denoiser=denoiser), settings, self._scan, self.level)
        problem = replace(problem, schedule=replace(problem.schedule, pace=_PACE, light_iterations=False))
        static = (
            static_fit(problem.operator, problem.data, self._scan.parts, space)[0]
            if settings.motion
            else self.static
        )
        state = first_state("auto", problem, settings.rank, settings.temporal, static, space)
        for _ in range(_ITERATIONS):
            state, _ = admm_step(state, problem, space)
            space.state.delete(space.generation_name(state.iteration - 1))
        return problem, state

    def error(self, settings: Settings, denoiser: object) -> float:
        """The relative error on the held-out views, ramp-weighted so that it follows the error in the volume."""
        unseen, (problem, state) = self._unseen, self.solve(settings, denoiser)
        assert unseen is not None and state.spatial is not None
        phases, shape = unseen.clock.phase(unseen.times), unseen.geometry.volume_shape
        basis = np.kron(
            TemporalBasis(self.options.basis, settings.temporal_dim)(phases[:: unseen.parts]),
            np.eye(unseen.parts),
        )
        operator = operator_in_memory(
            unseen.geometry, basis @ state.temporal, available_cores(), problem.operator.device
        )
        rays = operator.rays.sharpened(settings.detector_sharpness, settings.motion is not None)
        predicted = forward(
            replace(operator, rays=rays, motion=settings.motion, phases=phases),
            self._space.runner,
            state.spatial.read(),
        )
        own, shared = operator.rays.spectrum(shape[2], shape)
        misfit, size = (
            (values * filter_rows(values, own / (own + shared))).sum(dtype=float)
            for values in (predicted - unseen.projections, unseen.projections)
        )
        return float(np.sqrt(misfit / size)) if size else 0.0

    def leading_functions(self, settings: Settings) -> Doubles:
        """Z for a rank below ``temporal_dim``, from the truncated SVD of a trial at full rank."""
        problem, state = self.solve(replace(settings, rank=settings.temporal_dim), "tv")
        assert state.spatial is not None
        rank = settings.rank * self._scan.parts
        return leading_functions(
            Sum.of(state.spatial), problem.model, rank, problem.operator, self._space.runner
        )
