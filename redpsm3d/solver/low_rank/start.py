"""Where the low-rank method starts, and how bright the object is."""

from dataclasses import replace
from functools import partial

import numpy as np

from redpsm3d_kernels.products import inner
from redpsm3d_kernels.protocol import Doubles

from ...constants import TUNED
from ...projector.operator import Operator
from ...runtime.scheduling import Runner
from ...storage.arrays import ChunkedArray
from ...storage.tiling import Grid
from ..data_term import DataTerm
from ..problem import Problem, State
from ..sums import Sum
from ..workspace import Workspace
from .conjugate_gradients import System, solve
from .model import GlobalModel
from .prosep import sinograms

_PASSES = 4


def _moments(volumes: ChunkedArray, index: int) -> Doubles:
    moments = np.zeros(2)
    for plane in volumes.read(volumes.grid[index]).swapaxes(0, 1):
        squares = np.square(plane, dtype=np.float64).sum(axis=0)
        moments += (squares.sum(), (squares * np.sqrt(squares)).sum())
    return moments


def static_fit(
    operator: Operator, data: DataTerm, parts: int, space: Workspace
) -> tuple[ChunkedArray, float]:
    """The volume (one for each part) that best explains all views at once, and its typical bright value.

    That value is ``Σ|f|³ / Σf²``, on which empty space has no influence.
    """
    views = len(operator.weights)
    static = operator.with_weights(np.tile(np.eye(parts), (views // parts, 1)))
    system = System(
        static, data.for_start(), np.eye(parts) / (TUNED.low_rank.static_damping * operator.rays.gain)
    )
    volumes = space.volumes(static.task_layout(parts))
    with space.scope() as scratch:
        solve(system, Sum(), None, _PASSES, space, volumes, scratch.projections(operator))
    squares, cubes = np.sum(space.runner.map(partial(_moments, volumes), len(volumes.grid)), axis=0)
    return volumes, float(cubes / squares) if squares else 1.0


def first_state(
    init: str,
    problem: Problem,
    model: GlobalModel,
    rank: int,
    temporal: Doubles | None,
    static: ChunkedArray,
    space: Workspace,
) -> State:
    """``auto`` starts from the static fit, ``random`` from Λ = 0 and a random Z, ``prosep`` from that method."""
    size, rank = len(model.modes), rank * model.parts
    if init == "random":
        return State(0, np.random.default_rng(problem.seed).normal(size=(size, rank)))
    if init == "prosep":
        frames = _prosep(problem.operator, problem.data, model, space)
        temporal = leading_functions(frames, model, rank, problem.operator, space.runner)
        return State(0, temporal if rank < size else np.eye(size), frames.times(model.to_channels))
    if temporal is None:
        temporal = model.modes[:, :rank] if rank < size else np.eye(size)  # the identity keeps splines sparse
    return State(0, temporal, Sum.of(static).times(model.to_channels @ model.modes[:, : model.parts]))


def _prosep(operator: Operator, data: DataTerm, model: GlobalModel, space: Workspace) -> Sum:
    """The movie as coefficients of U. ProSep gets fewer functions than U has, to leave it enough harmonics."""
    instants = len(model.at_views) // model.parts
    modes = model.modes[
        :, : model.parts * int(np.clip(np.sqrt(instants) / 3, 1, len(model.modes) // model.parts))
    ]
    frames = Sum()
    with space.scope() as scratch:
        arrays = sinograms(operator, data, model.at_views @ modes, scratch)
        for mode, sinogram in zip(modes.T, arrays, strict=True):
            frames += Sum.of(
                static_fit(operator, replace(data, projections=sinogram, weights=None), 1, space)[0]
            ).times(mode[:, None])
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
