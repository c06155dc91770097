"""Small moving scans, and options that keep their reconstruction quick."""

from functools import cache

import numpy as np

import redpsm3d as rp
from redpsm3d.cli.simulate import make_geometry
from redpsm3d.scans.phantoms import porous_ball, simulate

QUICK = {
    "rank": 3,
    "motion": "off",
    "strength": 1,
    "detector_sharpness": 0,
    "denoiser": "tv",
    "iterations": 4,
}
QUICK_FLAGS = [text for name, value in QUICK.items() for text in ("--" + name.replace("_", "-"), str(value))]


@cache
def ball(size=20, views=32, beam="cone", order="golden"):
    """A scan in memory, and its true frame as a function of time."""
    geometry = make_geometry(size, views, beam, order)
    phantom = porous_ball(geometry, inclusions=8)
    lazy = simulate(phantom, geometry, photons=1e5)
    return rp.Scan(lazy.projections[:, :], geometry, lazy.times), lambda time: phantom.frame(time, geometry)


def run(scan, path=None, **options):
    return rp.reconstruct(scan, path, progress=False, **QUICK | options)


def frames(source, times=(0.0, 0.37, 1.0)):
    return np.array([getattr(source, "frame", source)(time) for time in times])


def psnr(found, truth):
    return 10 * np.log10(np.ptp(np.abs(truth)) ** 2 / np.mean(np.abs(found - truth) ** 2))


def with_holes(scan, shape=None, holding=np.nan, seed=0):
    """With uneven weights of a ``shape`` that broadcasts. A tenth are 0, and their rays hold something else."""
    random = np.random.default_rng(seed)
    weights = random.uniform(0.5, 2, shape or scan.projections.shape)
    weights.flat[random.choice(weights.size, -(-weights.size // 10), replace=False)] = 0
    weights = weights if scan.weights is None else weights * scan.weights
    return rp.Scan(np.where(weights > 0, scan.projections, holding), scan.geometry, scan.times, weights)
