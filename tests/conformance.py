"""What the checks of every projector share."""

from dataclasses import replace

import numpy as np
import pytest

from redpsm3d.model.motion.field import Deformation
from redpsm3d.projector.projection import adjoint, forward, operator_in_memory
from redpsm3d.storage.tiling import Grid


def make_operator(geometry, device, rank=1, tile=None, moving=False):
    random = np.random.default_rng(1)
    weights = random.normal(size=(len(geometry), rank)) if rank > 1 else np.ones((len(geometry), 1))
    operator = operator_in_memory(geometry, weights, 1, device, tile)
    if tile:
        _, rows, columns = geometry.projection_shape
        operator = replace(
            operator, blocks=Grid(geometry.projection_shape, (3, min(rows, 13), columns)), batch=6
        )
    if moving:
        shape = (2, 2, 1, 5, 4) if operator.rays.layout == "planar" else (2, 3, 4, 5, 4)
        motion = Deformation(random.normal(0, 0.05, shape), 0.6)
        operator = replace(operator, motion=motion, phases=np.linspace(0, 1, len(geometry)))
    return operator


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def dot(a, b):
    return np.vdot(a.astype(float), b.astype(float))


def assert_adjoint(operator, runner):
    volumes = noise((operator.weights.shape[1], *operator.tiles.shape))
    projected = forward(operator, runner, volumes)
    probe = noise(projected.shape, 1) * projected.std() + 0.05 * projected
    assert dot(projected, probe) == pytest.approx(dot(volumes, adjoint(operator, runner, probe)), rel=1e-5)
