"""Moving scenes that differ in kind. None is simulated with the solver's own operator at its own resolution."""

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume
from redpsm3d.scans.phantoms import porous_ball, simulate, with_photon_noise

sys.path.append(str(Path(__file__).resolve().parents[1] / "examples"))
from public_data import fetch

TURN = 2 * np.pi


@dataclass
class Scene:
    """A scan with either its true frames, or views that were kept back from it."""

    scan: rp.Scan
    truth: Callable[[float], np.ndarray] | None = None
    unused: rp.Scan | None = None
    displacement: Callable[[float], np.ndarray] | None = None

    def scored_times(self, most: int = 32) -> np.ndarray:
        times = np.unique(self.scan.times)
        return (
            times if len(times) <= most else times[((np.arange(most) + 0.5) * len(times) / most).astype(int)]
        )

    def score(self, frame: Callable[[float], np.ndarray], most: int = 32) -> float:
        """PSNR in dB over the movie with the truth's range as peak; without truth, that of the unused views."""
        if self.truth is None:
            expected = np.asarray(self.unused.projections)
            found = np.empty_like(expected)
            for time in np.unique(self.unused.times):
                views = self.unused.times == time
                found[views] = rp.project(frame(time), self.unused.geometry[views])
        else:
            expected, found = (np.array([f(t) for t in self.scored_times(most)]) for f in (self.truth, frame))
        return float(
            10
            * np.log10(
                np.ptp(np.abs(expected) if np.iscomplexobj(expected) else expected) ** 2
                / np.mean(np.abs(found - expected) ** 2)
            )
        )


def _binned(volume, factor):
    factors = [1 if n == 1 else factor for n in volume.shape]
    return volume.reshape([m for n, f in zip(volume.shape, factors, strict=True) for m in (n // f, f)]).mean(
        (1, 3, 5)
    )


def _from_fine_frames(fine, geometry, times, photons, factor=2, **more):
    """Project frames that are ``factor`` times finer than the reconstruction, and add Poisson noise."""
    shape = fine(0.0).shape
    size = np.multiply(geometry.voxel_size, geometry.volume_shape) / shape
    finer, views = regrid_volume(geometry, shape, size), np.empty(geometry.projection_shape, np.float32)
    for time in np.unique(times):
        views[times == time] = rp.project(fine(time), finer[times == time], workers=1)
    scan = rp.Scan(with_photon_noise(views, photons, np.random.default_rng(0)), geometry, times)
    return Scene(scan, lambda t: _binned(fine(t), factor), **more)


def walnut(views=256):
    """The paper's scans at 32 and 256 views. The truth is fitted to the authors' data, not their own file.

    Other counts are simulated from that truth, interpolated to a finer grid, with the same noise.
    """
    stored = np.load(fetch(f"walnut/walnut_{32 if views == 32 else 256}.npz"))
    geo = SimpleNamespace(
        mode="parallel", nVoxel=(1, 128, 128), dVoxel=(1, 1, 1), nDetector=(1, 128), dDetector=(1, 1)
    )
    geo.offOrigin, geo.offDetector = (0, -0.5, -0.5), (0, -0.5)
    truth = stored["truth"][:: len(stored["truth"]) // views]
    if views in (32, 256):
        scan = rp.Scan(stored["projections"], rp.Geometry.from_tigre(geo, stored["angles"]))
    else:
        geometry = rp.Geometry.from_tigre(geo, rp.bit_reversed_angles(views))
        scan = simulate_walnut(truth, geometry)
    return Scene(scan, lambda t: truth[int(t)])


def simulate_walnut(truth, geometry):
    finer = regrid_volume(geometry, (1, 256, 256), (1, 0.5, 0.5))
    frames = (ndimage.zoom(frame[0], 2, order=3, mode="grid-constant", grid_mode=True) for frame in truth)
    views = np.concatenate([rp.project(frame, finer[i], workers=1) for i, frame in enumerate(frames)])
    return rp.Scan(views + np.random.default_rng(0).normal(0, 0.015, views.shape), geometry)


def gel(views=8):
    """A measured scan: a few of each frame's 72 views, different ones in each; the rest are kept back."""
    import h5py

    with h5py.File(fetch("gel/data_72.nxs")) as file:
        data, angles = file["entry1/tomo_entry/data/data"][()], file["entry1/tomo_entry/config/angles"][()]
    frame, view = np.divmod(np.arange(17 * 72), 72)
    geometry = rp.Geometry.cone(
        angles[view], (1, 282), 0.4, source_to_axis=100, source_to_detector=300, center=140.3
    )
    used = (view - 4 * frame) % (72 // views) == 0
    scan, unused = (rp.Scan(data.reshape(-1, 1, 282)[m], geometry[m], frame[m]) for m in (used, ~used))
    return Scene(scan, unused=unused)


def rat_frames():
    """A beating heart as a function of time from 0 to 1, periodic cubic between the 8 measured frames."""
    from scipy.interpolate import CubicSpline
    from scipy.io import loadmat

    frames = np.moveaxis(loadmat(fetch("rat_cine/dataCine8fr.mat"))["image0"], -1, 0)
    frames = np.pad(frames / frames.max(), ((0, 0), (16, 16), (16, 16)))[:, None]
    spline = CubicSpline(np.linspace(0, 1, 9), frames[np.arange(9) % 8], bc_type="periodic")
    return lambda t: np.maximum(spline(t), 0).astype(np.float32)


def rat():
    """One heartbeat in 256 golden-angle views."""
    frames = rat_frames()
    geometry = rp.Geometry.parallel(rp.golden_angles(256), (1, 144), volume_shape=(1, 112, 112))
    return _from_fine_frames(lambda t: frames(t) * 0.08, geometry, np.linspace(0, 1, 256), 1e5)


def _shell():
    import tifffile

    return tifffile.imread(fetch("volumes/shell_225x128x128.tif")).astype(np.float32) / 255


def shell(size=48, views=128, squeeze=0.15, widening=0.12):
    """``shell`` squeezed along z while it bulges, in cone beam, turning four times."""
    source = ndimage.gaussian_filter(_shell(), 0.8) * (6 / size)
    geometry = rp.Geometry.cone(
        rp.sequential_angles(views, 4 * TURN + TURN / 32),
        (size + 8, size),
        2.0,
        source_to_axis=4 * size,
        source_to_detector=8 * size,
        volume_shape=(size, size * 3 // 4, size * 3 // 4),
    )
    scale = 250 / size  # voxels of the source to a mm

    def grid(factor):
        axes = [
            (np.arange(n * factor, dtype=np.float32) + 0.5) / factor - n / 2 for n in geometry.volume_shape
        ]
        return np.ix_(*axes)

    def bulge(z, time):
        return 1 + widening * time * np.cos(np.pi * z / size) ** 2

    def fine(time):
        z, y, x = grid(2)
        z = (z + size / 2) / (1 - squeeze * time) - size / 2
        origin = np.broadcast_arrays(z, y / bulge(z, time), x / bulge(z, time))
        index = [o * scale + (n - 1) / 2 for o, n in zip(origin, source.shape, strict=True)]
        return ndimage.map_coordinates(source, index, order=1)

    def displacement(time):
        z, y, x = grid(1)
        return np.stack(
            np.broadcast_arrays(
                -squeeze * time * (z + size / 2), y * (bulge(z, time) - 1), x * (bulge(z, time) - 1)
            )
        )

    return _from_fine_frames(fine, geometry, np.linspace(0, 1, views), 5e4, displacement=displacement)


def _disc(size):
    y, x = np.ix_(*[(np.arange(size) + 0.5) / size * 2 - 1] * 2)
    return y, x, np.clip((0.92 - np.hypot(y, x)) * size / 2 + 0.5, 0, 1)


def pores():
    """Pores that appear, grow and merge in a slice, in fan beam, turning eight times."""
    random, (y, x, solid) = np.random.default_rng(1), _disc(256)
    seeds = list(
        zip(
            random.uniform(-0.62, 0.62, (28, 2)),
            random.uniform(-0.5, 0.6, 28),
            random.uniform(0.07, 0.16, 28),
            strict=True,
        )
    )

    def fine(time):
        distance = np.min(
            [np.hypot(y - c[0], x - c[1]) - rate * (time - born) + (time < born) for c, born, rate in seeds],
            0,
        )
        return (solid * np.clip(distance * 128 + 0.5, 0, 1) * 0.015)[None].astype(np.float32)

    angles = rp.sequential_angles(384, 8 * TURN + TURN / 48)
    geometry = rp.Geometry.cone(angles, (1, 128), 2.0, source_to_axis=400, source_to_detector=800)
    return _from_fine_frames(fine, geometry, np.linspace(0, 1, 384), 2e4)


def crack():
    """A crack that starts late, runs through a disc of grains and opens, in parallel beam, turning six times."""
    random, (y, x, solid) = np.random.default_rng(2), _disc(256)
    grains = np.clip(ndimage.gaussian_filter(random.normal(size=(256, 256)), 5) * 120 - 3, 0, 1)
    intact = solid * (0.01 + 0.008 * grains)
    side = y - 0.1 * np.sin(4 * x) - 0.03 * np.sin(13 * x)

    def fine(time):
        opening = 0.04 * np.clip(2.6 * (time - 0.25) - (x + 0.92), 0, None)
        index = np.broadcast_arrays((y - np.sign(side) * opening + 1) * 128 - 0.5, (x + 1) * 128 - 0.5)
        gap = np.clip((opening - np.abs(side)) * 128 + 0.5, 0, np.minimum(256 * opening, 1))
        return (ndimage.map_coordinates(intact, index, order=1) * (1 - gap))[None].astype(np.float32)

    geometry = rp.Geometry.parallel(rp.sequential_angles(384, 6 * TURN + TURN / 64), (1, 128))
    return _from_fine_frames(fine, geometry, np.linspace(0, 1, 384), 2e4)


def static():
    """A slice of ``shell`` that does not move, in one noisy half turn."""
    image = ndimage.zoom(np.pad(_shell()[:, 64], ((15, 16), (64, 64))), 1, order=1)[None] * 0.05
    geometry = rp.Geometry.parallel(rp.sequential_angles(180), (1, 128))
    return _from_fine_frames(lambda t: image, geometry, np.linspace(0, 1, 180), 2e3)


def ball(size=48, views=192):
    """Drifting, growing pores in a ball, in cone beam, from exact line integrals."""
    angles = rp.golden_angles(views, TURN)
    geometry = rp.Geometry.cone(
        angles, (size, size), 2.0, source_to_axis=4 * size, source_to_detector=8 * size
    )
    phantom = porous_ball(geometry)
    lazy = simulate(phantom, geometry, photons=5e4)
    return Scene(rp.Scan(lazy.projections[:, :], geometry, lazy.times), lambda t: phantom.frame(t, geometry))


FOR_TUNING = {f"walnut-{views}": lambda views=views: walnut(views) for views in (32, 64, 128, 256)}
FOR_TUNING |= {scene.__name__: scene for scene in (rat, shell, pores, crack)}
FOR_TUNING["crushed-shell"] = lambda: shell(squeeze=0.35, widening=0.2)
HELD_OUT = {scene.__name__: scene for scene in (gel, static, ball)}
"""No constant may be set on these."""
SCENES = FOR_TUNING | HELD_OUT
_FILE_OF = {
    "walnut": "walnut/walnut_256.npz",
    "gel": "gel/data_72.nxs",
    "sandstone": "sandstone/intact_bin3.tif",
    "lab_cone": "lab_cone/projections.tif",
    **dict.fromkeys(("rat", "heart"), "rat_cine/dataCine8fr.mat"),
    **dict.fromkeys(("shell", "static"), "volumes/shell_225x128x128.tif"),
}


def available(names):
    """Those scenes whose public data can be had."""
    found = []
    for name in names:
        try:
            for word in _FILE_OF.keys() & re.split("[-+]", name):
                fetch(_FILE_OF[word])
            found.append(name)
        except OSError as error:
            print(f"{name} is passed over. {error}", file=sys.stderr)
    return found
