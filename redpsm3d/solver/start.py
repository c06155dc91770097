"""Where the solver starts, and how bright the object is."""

import math
from functools import partial

import numpy as np

from redpsm3d_kernels.products import inner
from redpsm3d_kernels.protocol import Doubles

from ..model.temporal import IDENTITY
from ..projector.operator import Operator
from ..runtime.scheduling import Runner
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid
from .conjugate_gradients import System, solve
from .model import GlobalModel
from .problem import Problem, State
from .prosep import sinograms
from .settings import BlockedScan
from .sums import Sum
from .workspace import Workspace

_PASSES = 4
_DAMPING = 0.3  # of one view's gain: keeps noise and the inconsistency of a moving sample in bounds


def _moments(volumes: ChunkedArray, index: int) -> Doubles:
    moments = np.zeros(2)
    for plane in volumes.read(volumes.grid[index]).swapaxes(0, 1):
        squares = np.square(plane, dtype=np.float64).sum(axis=0)
        moments += (squares.sum(), (squares * np.sqrt(squares)).sum())
    return moments


def static_fit(
    operator: Operator, data: ChunkedArray, parts: int, space: Workspace
) -> tuple[ChunkedArray, float]:
    """The volume (one for each part) that best explains all views at once, and its typical bright value.

    That value is ``Σ|f|³ / Σf²``, on which empty space has no influence.
    """
    views = len(operator.weights)
    static = operator.with_weights(np.tile(np.eye(parts), (views // parts, 1)))
    system = System(static, np.eye(parts) / (_DAMPING * operator.rays.gain))
    volumes = space.volumes(static.task_layout(parts))
    with space.scope() as scratch:
        solve(system, data, Sum(), None, _PASSES, space, volumes, scratch.projections(operator))
    squares, cubes = np.sum(space.runner.map(partial(_moments, volumes), len(volumes.grid)), axis=0)
    return volumes, float(cubes / squares) if squares else 1.0


def mean_level(scan: BlockedScan, energy: float) -> float:
    """What ``LocalSchedule`` takes, from the projections' sum of squares. Rounded, so that blocks cannot change it."""
    return float(f"{math.sqrt(energy / math.prod(scan.data.shape)) / scan.operator.rays.chord:.5g}")


def local_start() -> State:
    """Nothing, so that the first data step is FBP."""
    return State(0, IDENTITY, Sum())


def first_state(
    init: str, problem: Problem, rank: int, temporal: Doubles | None, static: ChunkedArray, space: Workspace
) -> State:
    """``auto`` starts from the static fit, ``random`` from Λ = 0 and a random Z, ``prosep`` from that method."""
    model = problem.global_model
    size, rank = len(model.modes), rank * model.parts
    if init == "random":
        return State(0, np.random.default_rng(problem.seed).normal(size=(size, rank)), Sum())
    if init == "prosep":
        frames = _prosep(problem, space)
        temporal = leading_functions(frames, model, rank, problem.operator, space.runner)
        return State(0, temporal if rank < size else np.eye(size), frames.times(model.to_channels))
    if temporal is None:
        temporal = model.modes[:, :rank] if rank < size else np.eye(size)  # the identity keeps splines sparse
    return State(0, temporal, Sum.of(static).times(model.to_channels @ model.modes[:, : model.parts]))


def _prosep(problem: Problem, space: Workspace) -> Sum:
    """The movie as coefficients of U. ProSep gets fewer functions than U has, to leave it enough harmonics."""
    model, operator = problem.global_model, problem.operator
    instants = len(model.at_views) // model.parts
    modes = model.modes[
        :, : model.parts * int(np.clip(np.sqrt(instants) / 3, 1, len(model.modes) // model.parts))
    ]
    frames = Sum()
    with space.scope() as scratch:
        arrays = sinograms(operator, problem.data, model.at_views @ modes, scratch)
        for mode, sinogram in zip(modes.T, arrays, strict=True):
            frames += Sum.of(static_fit(operator, sinogram, 1, space)[0]).times(mode[:, None])
    return frames


def _gram(frames: Sum, channels: int, tiles: Grid, index: int) -> Doubles:
    volumes = frames.read((slice(0, channels), *tiles[index]))
    return inner(volumes, volumes)


def leading_functions(
    frames: Sum, model: GlobalModel, rank: int, operator: Operator, runner: Runner
) -> Doubles:
    """Z from the truncated SVD of a movie, given as coefficients of U. Ties go to the smoother function."""
    size = len(model.modes)
    orthonormal = frames.times(np.linalg.inv(model.modes))
    gram = np.sum(runner.map(partial(_gram, orthonormal, size, operator.tiles), len(operator.tiles)), axis=0)
    gram += np.diag(np.linspace(1e-6, 0, size)) * (gram.trace() or 1)
    return model.modes @ np.linalg.eigh(gram)[1][:, ::-1][:, :rank]
