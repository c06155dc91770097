"""Short reconstructions of a reduced scan, judged by how well they predict views that they were not given."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..constants import TUNED
from ..geometry.rays import Rays, angular_gaps, central_rays, filter_rows
from ..model.temporal import TemporalBasis
from ..options import Options
from ..priors import is_network
from ..projector.projection import forward, operator_in_memory, quickest
from ..runtime.scheduling import Runner, available_cores
from ..solver.admm import admm_step
from ..solver.data_term import DataTerm, squared_norms
from ..solver.low_rank.method import LowRank
from ..solver.low_rank.start import leading_functions, static_fit
from ..solver.method import BlockedScan, Method
from ..solver.problem import Problem, State
from ..solver.sums import Sum
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray
from .reduction import ReducedScan, low_discrepancy

HELD_OUT = 1 / 8
_WIDEST_GAP = np.deg2rad(50)
_NOISE_BAND = (0.03, 0.2)  # cycles a voxel: where the prior has to tell noise from structure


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
    run = int(np.clip(np.deg2rad(TUNED.trials.wedge) / max(step, 1e-6), 1, max(len(beams) // 32, 1)))
    return low_discrepancy(len(beams))[np.arange(len(beams)) // run] < HELD_OUT


def held_out_directions(sample: ReducedScan) -> NDArray[np.bool_]:
    """An eighth of the directions, in every turn. Another turn's view from the same side would hide any streak."""
    directions = _directions(sample)
    count = max(round(len(directions) / sample.sweeps), 1)
    cells = np.rint((directions - directions[0]) / np.pi * count).astype(int) % count
    return low_discrepancy(count)[cells] < HELD_OUT


def blocked(sample: ReducedScan, space: Workspace, device: str) -> BlockedScan:
    """A GPU takes its tasks one after another, and each costs the host as much whatever its size. So it gets few."""
    tasks = 1 if space.gpus else available_cores()
    operator = operator_in_memory(sample.geometry, np.ones((len(sample.times), 1)), tasks, device)

    def stored(values: Floats) -> ChunkedArray:
        array = space.projections(operator)
        blocks = array.grid
        space.on_device.map(
            lambda at: array.write(blocks[at], here().upload(values[blocks[at]])), len(blocks)
        )
        return array

    weights, energy = sample.weights, squared_norms(sample.projections, sample.weights)
    coverage = np.ones(len(energy)) if weights is None else np.mean(weights > 0, axis=(1, 2))
    data = DataTerm(
        stored(sample.projections),
        sample.noise,
        energy,
        coverage,
        None if weights is None else stored(weights),
        blur=sample.blur,
    )
    return BlockedScan(operator, data, sample.times, sample.clock, sample.sweeps, sample.parts)


class Trials:
    def __init__(
        self,
        sample: ReducedScan,
        held_out: NDArray[np.bool_],
        options: Options,
        runner: Runner,
        device: str,
        gpus: Runner | None = None,
    ) -> None:
        self._gpus = gpus
        self.options = replace(options, init="auto", nodes="auto")
        self.fitted = sample.select(~held_out)
        self.unseen = sample.select(held_out) if held_out.any() else None
        self._space = Workspace(runner)
        self._scan = blocked(self.fitted, self._space, device)
        self.planar = self._scan.operator.rays.layout == "planar"

    @cached_property
    def _resident_scan(self) -> BlockedScan:
        return blocked(
            self.fitted, Workspace(self._space.runner, gpus=self._gpus), self._scan.operator.device
        )

    @cached_property
    def _static_fit(self) -> tuple[ChunkedArray, float]:
        return static_fit(self._scan.operator, self._scan.data, self._scan.parts, self._space.on_host())

    @property
    def static(self) -> ChunkedArray:
        return self._static_fit[0]

    @property
    def level(self) -> float:
        return self._static_fit[1]

    def solve(self, settings: Method, denoiser: Any) -> tuple[Problem, State]:
        space = self._space = Workspace(self._space.runner, gpus=self._gpus if is_network(denoiser) else None)
        scan = self._resident_scan if space.gpus else self._scan
        problem, state = settings.start(
            replace(self.options, denoiser=denoiser), scan, space, lambda: self._static_fit
        )
        problem, iterations = (
            problem.for_trial(settings.trial_speedup, bool(space.gpus)),
            round(settings.usual_iterations / settings.trial_speedup),
        )
        for done in range(iterations):
            state, _ = admm_step(state, problem, space, done + 1 == iterations)
            space.state.delete(space.generation_name(state.iteration - 1))
        return problem, state

    def error(self, settings: Method, denoiser: Any) -> float:
        state = self.solve(settings, denoiser)[1]
        return self.error_of(self.misfit(settings, state.arrays["spatial"].read(), state.temporal))

    def misfit(self, settings: Method, spatial: Floats, temporal: Doubles) -> Floats:
        """To the held-out views, times the root of their weights."""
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
        rays = operator.rays.sharpened(settings.detector_sharpness, settings.motion is not None).blurred(
            unseen.blur
        )
        operator = replace(operator, rays=rays, motion=settings.motion, phases=phases)
        predicted = forward(quickest(operator), self._space.runner, spatial)
        return unseen.whitened(predicted - unseen.projections)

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
        valid = 1 if self.unseen is None or self.unseen.weights is None else np.mean(self.unseen.weights > 0)
        return float(np.sqrt(np.mean(np.square(band), dtype=float) / valid)) if band.size and valid else 0.0

    def leading_functions(self, settings: LowRank) -> Doubles:
        """Z for a rank below ``temporal_dim``, from the truncated SVD of a trial at full rank."""
        problem, state = self.solve(replace(settings, rank=settings.temporal_dim), "tv")
        model = settings.problem(self.options, self._scan, self.level).model
        rank = settings.rank * self._scan.parts
        return leading_functions(
            Sum.of(state.arrays["spatial"]), model, rank, problem.operator, self._space.runner
        )
