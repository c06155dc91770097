"""A small scan of textured matter that moves."""

from functools import cache

import numpy as np
from scipy import ndimage

import redpsm3d as rp

SIZE, VIEWS, HALF_TURNS = 40, 30, 16
GRAINS = np.tanh(12 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(10, 80, 80)), 1.5))


def sliding(time, rows=1):
    """Grains that pass through a tube, by 10 voxels in all."""
    z, y, x = np.indices((rows, SIZE, SIZE))
    grains = ndimage.map_coordinates(GRAINS, [z, y + 20, x + 20 - 10 * time / HALF_TURNS], order=1)
    return (0.03 * (1 + 0.5 * grains) * (19 - np.hypot(y - 19.5, x - 19.5)).clip(0, 1)).astype("f4")


@cache
def sliding_scan(rows=1):
    times = np.arange(VIEWS * HALF_TURNS) / VIEWS
    geometry = rp.Geometry.parallel(np.pi * times, (rows, SIZE), 1.0)
    starts = range(0, len(times), 6)
    lines = np.concatenate(
        [rp.project(sliding(times[at] + 0.1, rows), geometry[at : at + 6]) for at in starts]
    )
    return rp.Scan(
        lines + np.random.default_rng(0).normal(0, 0.04, lines.shape).astype("f4"), geometry, times
    )
