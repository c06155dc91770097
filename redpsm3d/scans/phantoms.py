"""A moving object whose projections are known exactly: a solid with pores that drift and grow."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ..geometry.geometry import Geometry
from ..geometry.rays import Rays
from .scan import Scan


@dataclass(frozen=True, eq=False)
class Spheres:
    """Spheres whose attenuations add. Centres ``(z, y, x)`` and radii in mm change evenly as time goes from 0 to 1."""

    centres: Doubles
    """``(start or end, sphere, 3)``."""
    radii: Doubles
    """``(start or end, sphere)``."""
    attenuation: Doubles

    def _at(self, time: float) -> list[tuple[Doubles, float, float]]:
        blend = np.array([1 - time, time])
        return list(
            zip(np.tensordot(blend, self.centres, 1), blend @ self.radii, self.attenuation, strict=True)
        )

    def frame(self, time: float, geometry: Geometry) -> Floats:
        """The mean attenuation in each voxel. A single slice is cut through the middle."""
        axes = [
            (np.arange(n) - (n - 1) / 2) * d
            for n, d in zip(geometry.volume_shape, geometry.voxel_size, strict=True)
        ]
        edge = float(np.mean(geometry.voxel_size[1:]))
        frame = np.zeros(geometry.volume_shape, np.float32)
        for centre, radius, attenuation in self._at(time):
            box = tuple(
                slice(*np.searchsorted(a, (c - radius - edge, c + radius + edge)))
                for a, c in zip(axes, centre, strict=True)
            )
            z, y, x = np.ix_(*((a[part] - c) ** 2 for a, part, c in zip(axes, box, centre, strict=True)))
            frame[box] += attenuation * np.clip((radius - np.sqrt(z + y + x)) / edge + 0.5, 0, 1)
        return frame

    def view(self, time: float, geometry: Geometry) -> Floats:
        """Exact line integrals for a geometry of one view, averaged over 2 × 2 rays in each pixel."""
        source, middle, across, up = geometry.vectors.reshape(4, 3)[:, ::-1]
        (rows, columns), rays = geometry.detector_shape, Rays.of(geometry)
        down = 1 if rows == 1 else 2
        heights, widths = (
            (np.arange(down * rows) + 0.5) / down - rows / 2,
            (np.arange(2 * columns) + 0.5) / 2 - columns / 2,
        )
        image = np.zeros((len(heights), len(widths)))
        for centre, radius, attenuation in self._at(time):
            index = centre[None] / geometry.voxel_size + np.array(geometry.volume_shape) / 2
            half = radius / np.array(geometry.voxel_size)
            first, last = (edge[0, 0] for edge in rays.bounds(index - half, index + half, 0, slice(0, 1)))
            box = slice(down * first[0], down * last[0]), slice(2 * first[1], 2 * last[1])
            pixels = middle + up * heights[box[0], None, None] + across * widths[box[1], None]
            direction = pixels - source if geometry.mode == "cone" else source
            along = ((pixels - centre) * direction).sum(-1) ** 2 / (direction**2).sum(-1)
            image[box] += (
                2 * attenuation * np.sqrt(np.maximum(radius**2 - ((pixels - centre) ** 2).sum(-1) + along, 0))
            )
        return image.reshape(rows, down, columns, 2).mean(axis=(1, 3)).astype(np.float32)


def porous_ball(geometry: Geometry, seed: int = 0, inclusions: int = 24, fill: float = 0.92) -> Spheres:
    """A ball that spans this ``fill`` of the volume, with pores that drift and grow, and a few dense grains that drift.

    It absorbs about 80% of the beam at its thickest. Nothing inside it ever overlaps.
    """
    random = np.random.default_rng(seed)
    extent = np.multiply(geometry.volume_shape, geometry.voxel_size)
    free = np.array([geometry.volume_shape[0] > 1, 1, 1])
    radius = fill / 2 * extent[free > 0].min()
    centres, radii = [np.zeros((2, 3))], [np.full(2, radius)]
    attenuation = [0.8 / radius]
    times = np.linspace(0, 1, 5)
    blend = np.column_stack([1 - times, times])
    for _ in range(200 * inclusions):
        grain = len(radii) % 4 == 0
        start, size = random.uniform(-radius, radius, 3) * free, random.uniform(0.06, 0.13) * radius
        path = np.array([start, start + random.normal(0, 0.08 * radius, 3) * free])
        sizes = size * np.array([1, 1 if grain else random.uniform(1.3, 1.9)])
        gaps = [
            np.linalg.norm(blend @ (path - c), axis=1) - blend @ (sizes + r)
            for c, r in zip(centres[1:], radii[1:], strict=True)
        ]
        if (np.linalg.norm(path, axis=1) + sizes < 0.95 * radius).all() and np.min(
            gaps, initial=np.inf
        ) > 0.03 * radius:
            centres.append(path)
            radii.append(sizes)
            attenuation.append(attenuation[0] * (0.8 if grain else -1))
        if len(radii) > inclusions:
            break
    return Spheres(np.stack(centres, axis=1), np.stack(radii, axis=1), np.array(attenuation))


@dataclass(frozen=True, eq=False)
class _LazyViews:
    """Projections that are computed when they are read, so a simulated scan can be larger than memory."""

    phantom: Spheres
    geometry: Geometry
    photons: float
    seed: int
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.geometry.projection_shape

    def __getitem__(self, index: tuple[slice, slice]) -> Floats:
        return np.array([self._view(view)[index[1]] for view in range(len(self.geometry))[index[0]]])

    def _view(self, view: int) -> Floats:
        image = self.phantom.view(view / max(len(self.geometry) - 1, 1), self.geometry[view])
        return with_photon_noise(image, self.photons, np.random.default_rng([self.seed, view]))


def with_photon_noise(integrals: NDArray[np.floating], photons: float, random: np.random.Generator) -> Floats:
    """Poisson noise for ``photons`` in each pixel of the open beam; none if that is 0."""
    if photons:
        integrals = -np.log(np.maximum(random.poisson(photons * np.exp(-integrals)), 0.5) / photons)
    return integrals.astype(np.float32)


def simulate(phantom: Spheres, geometry: Geometry, photons: float = 0, seed: int = 0) -> Scan:
    """A lazy scan with one view an instant, at times from 0 to 1."""
    return Scan(_LazyViews(phantom, geometry, photons, seed), geometry, np.linspace(0, 1, len(geometry)))
