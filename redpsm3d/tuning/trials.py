"""Short reconstructions of a reduced scan, judged by how well they predict views that they were not given."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.rays import Rays, angular_gaps, central_rays, filter_rows
from ..model.temporal import TemporalBasis
from ..options import Options
from ..priors import is_network
from ..projector.projection import forward, operator_in_memory, quickest
from ..runtime.scheduling import Runner, available_cores
from ..solver.admm import admm_step
from ..solver.problem import Problem, State
from ..solver.settings import BlockedScan, Settings, make_problem
from ..solver.start import first_state, leading_functions, local_start, mean_level, static_fit
from ..solver.sums import Sum
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray
from .reduction import ReducedScan, low_discrepancy

HELD_OUT = 1 / 8
_WEDGE = np.deg2rad(12)
_WIDEST_GAP = np.deg2rad(50)
_NOISE_BAND = (0.03, 0.2)  # cycles a voxel: where the prior has to tell noise from structure
_HASTE = 3.0


def _directions(sample: ReducedScan) -> Doubles:
    """Each view's angle in the plane that the beam turns in."""
    beams = central_rays(sample.geometry)[:: sample.parts]
    return np.arctan2(*(np.linalg.eigh(beams.T @ beams)[1].T[1:] @ beams.T))


def coverings(sample: ReducedScan) -> int:
    """How many times in a row the scan sees the sample from all sides: a bound on the states that it tells apart."""
    directions = _directions(sample)[np.argsort(sample.times[:: sample.parts], kind="stable")]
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


def held_out_directions(sample: ReducedScan) -> NDArray[np.bool_]:
    """An eighth of the directions, in every turn. Another turn's view from the same side would hide any streak."""
    directions = _directions(sample)
    count = max(round(len(directions) / sample.sweeps), 1)
    cells = np.rint((directions - directions[0]) / np.pi * count).astype(int) % count
    return low_discrepancy(count)[cells] < HELD_OUT


def blocked(sample: ReducedScan, space: Workspace, device: str) -> BlockedScan:
    operator = operator_in_memory(sample.geometry, np.ones((len(sample.times), 1)), available_cores(), device)
    data = space.projections(operator)
    for block in data.grid:
        data.write(block, sample.projections[block])
    return BlockedScan(operator, data, sample.times, sample.clock, sample.sweeps, sample.parts, sample.noise)


class Trials:
    def __init__(
        self,
        sample: ReducedScan,
        held_out: NDArray[np.bool_],
        options: Options,
        runner: Runner,
        device: str,
        local_haste: float = 1.0,
        gpus: Runner | None = None,
    ) -> None:
        """Beside a global basis, a local one needs its whole schedule to show what it can do."""
        self._local_haste, self._gpus = local_haste, gpus
        self.options = replace(options, init="auto", nodes="auto")
        self.fitted = sample.select(~held_out)
        self.unseen = sample.select(held_out) if held_out.any() else None
        self._space = Workspace(runner)
        self._scan = blocked(self.fitted, self._space, device)
        self.planar = self._scan.operator.rays.layout == "planar"

    @cached_property
    def _static_fit(self) -> tuple[ChunkedArray, float]:
        return static_fit(self._scan.operator, self._scan.data, self._scan.parts, self._space.on_host())

    @property
    def static(self) -> ChunkedArray:
        return self._static_fit[0]

    @property
    def level(self) -> float:
        return self._static_fit[1]

    def solve(self, settings: Settings, denoiser: Any) -> tuple[Problem, State]:
        space = self._space = Workspace(self._space.runner, gpus=self._gpus if is_network(denoiser) else None)
        options, scan = replace(self.options, denoiser=denoiser), self._scan
        if settings.local:
            energy = float(np.square(self.fitted.projections).sum(dtype=float))
            problem, state = make_problem(options, settings, scan, mean_level(scan, energy)), local_start()
            problem = replace(problem, operator=quickest(problem.operator), extendable=False)
        else:
            problem = make_problem(options, settings, scan, self.level)
            static = (
                static_fit(problem.operator, problem.data, scan.parts, space)[0]
                if settings.motion
                else self.static
            )
            state = first_state("auto", problem, settings.rank, settings.temporal, static, space)
        haste = self._local_haste if settings.local else _HASTE
        problem = replace(
            problem, schedule=replace(problem.schedule, haste=haste, light_iterations=settings.local)
        )
        iterations = round(settings.usual_iterations / haste)
        for done in range(iterations):
            state, _ = admm_step(state, problem, space, settings.local and done + 1 == iterations)
            space.state.delete(space.generation_name(state.iteration - 1))
        return problem, state

    def error(self, settings: Settings, denoiser: Any) -> float:
        state = self.solve(settings, denoiser)[1]
        assert state.spatial is not None
        return self.error_of(self.misfit(settings, state.spatial.read(), state.temporal))

    def misfit(self, settings: Settings, spatial: Floats, temporal: Doubles) -> Floats:
        """To the held-out views."""
        unseen = self.unseen
        assert unseen is not None
        phases = (settings.clock or unseen.clock).phase(unseen.times)
        basis = np.kron(
            TemporalBasis(settings.basis, settings.temporal_dim)(phases[:: unseen.parts]),
            np.eye(unseen.parts),
        )
        operator = operator_in_memory(
            unseen.geometry, np.dot(basis, temporal), available_cores(), self._scan.operator.device
        )
        rays = operator.rays.sharpened(settings.detector_sharpness, settings.motion is not None)
        operator = replace(operator, rays=rays, motion=settings.motion, phases=phases)
        predicted = forward(quickest(operator), self._space.runner, spatial)
        return predicted - unseen.projections

    def error_of(self, misfit: Floats) -> float:
        """Relative, and ramp-weighted so that it follows the error in the volume."""
        assert self.unseen is not None
        shape = self.unseen.geometry.volume_shape
        own, shared = self._unseen_rays.spectrum(shape[2], shape)
        error, size = (
            (values * filter_rows(values, own / (own + shared))).sum(dtype=float)
            for values in (misfit, self.unseen.projections)
        )
        return float(np.sqrt(error / size)) if size else 0.0

    @cached_property
    def _unseen_rays(self) -> Rays:
        assert self.unseen is not None
        return Rays.of(self.unseen.geometry)

    def noise_in(self, misfit: Floats) -> float:
        """The level of white noise that is as strong at middle frequencies. 0 if rows are too short to tell."""
        pitch = self._unseen_rays.pitch(self.fitted.geometry.volume_shape)
        low, high = (round(2 * misfit.shape[2] * edge / max(pitch, 1)) for edge in _NOISE_BAND)
        band = dct(misfit, norm="ortho")[..., max(low, 1) : high]
        return float(np.sqrt(np.mean(np.square(band), dtype=float))) if band.size else 0.0

    def leading_functions(self, settings: Settings) -> Doubles:
        """Z for a rank below ``temporal_dim``, from the truncated SVD of a trial at full rank."""
        problem, state = self.solve(replace(settings, rank=settings.temporal_dim), "tv")
        assert state.spatial is not None
        rank = settings.rank * self._scan.parts
        return leading_functions(
            Sum.of(state.spatial), problem.global_model, rank, problem.operator, self._space.runner
        )
