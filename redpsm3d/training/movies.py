"""Made-up long scans for training: textured slices that rest, switch, grow, drift, slip and fade.

Each is drawn on a grid twice as fine as its reconstruction, and at three instants for each knot.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..geometry.geometry import Geometry, regrid_volume
from ..projector.projection import project
from ..scans.scan import Scan
from .procedural import procedural_slices

SIZE, KNOTS = 80, 30
FINER, INSTANTS = 2, 3
_LEFT_JITTER, _LEFT_RINGS = 0.15, 0.15  # after their correction, at most: in pixels, and in a ray's noise

Values = NDArray[Any]


@dataclass(frozen=True)
class Material:
    """Measured slices, each scaled from 0 to about 1."""

    slices: Sequence[Values]
    share: float
    """Of the matter that is made of them."""
    zooms: tuple[float, float]
    """The least and the most by which they are enlarged."""


class Studio:
    """One movie, which follows from its ``seed``. In one that ``rests``, every change is sudden."""

    def __init__(
        self, material: Material, seed: int, size: int = SIZE, knots: int = KNOTS, rests: bool = False
    ) -> None:
        self.material, self.random = material, np.random.default_rng(seed)
        self.size, self.knots, self.rests, self.fine = size, knots, rests, size * FINER
        self.times = ((np.arange(knots * INSTANTS, dtype=np.float32) + 0.5) / INSTANTS)[
            :, None, None
        ]  # in knots
        self.y, self.x = (np.indices((self.fine, self.fine), np.float32) + 0.5) / FINER - size / 2

    def drifts(self, share: float) -> bool:
        return self.chance(share) and not self.rests

    def between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def field(self, voxels: float) -> Values:
        """A smooth random field of unit variance."""
        spectrum = np.fft.rfft2(self.random.normal(size=(self.fine, self.fine)))
        values = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, voxels * FINER, self.fine))
        return ((values - values.mean()) / values.std()).astype(np.float32)

    def matter(self) -> Values:
        random, kind = self.random, self.random.random()
        if self.chance(self.material.share):
            image = self.material.slices[int(random.integers(len(self.material.slices)))]
            image = ndimage.zoom(image, FINER * self.between(*self.material.zooms), order=3, mode="reflect")
            image = np.pad(image, [(0, max(self.fine - edge, 0)) for edge in image.shape], "symmetric")
            top, left = (random.integers(edge - self.fine + 1) for edge in image.shape)
            return np.asarray(image[top : top + self.fine, left : left + self.fine].clip(0))
        if kind < 0.5:
            return procedural_slices(1, self.size, int(random.integers(1 << 30)), FINER)[0]
        image = np.full((self.fine, self.fine), random.uniform(0.4, 1), np.float32)
        for _ in range(random.integers(3) if kind < 0.77 else 0):
            phase = np.tanh(self.between(1, 8) * (self.field(self.between(1, 5)) - random.uniform(-0.5, 1.2)))
            image += random.uniform(-0.3, 0.3) * phase
        if self.chance(0.5):
            image += self.between(0.01, 0.15) * self.field(self.between(0.5, 4))
        return image.clip(0)

    def arrival(self, shape: Values) -> Values:
        """When each point changes: all of a blob at once, as a front passes, or never."""
        random = self.random
        if self.chance(0.6):
            labels, count = ndimage.label(ndimage.binary_dilation(shape > 0, iterations=2))
            when = random.uniform(-0.4, 1.4, count + 1)[labels] * self.knots
        else:
            angle, speed = random.uniform(0, 2 * np.pi), self.between(0.3, 8)
            when = (
                self.knots / 2 + (self.y * np.sin(angle) + self.x * np.cos(angle) + 4 * self.field(5)) / speed
            )
        return when.astype(np.float32)

    def blobs(self) -> Values:
        """Signed distances in voxels, positive inside."""
        if self.chance(0.25):  # cracks and films
            field = self.field(self.between(6, 15))
            return self.between(0.3, 2) - np.abs(field) / (FINER * np.hypot(*np.gradient(field)) + 1e-4)
        inside = self.field(self.between(1.5, 6)) > self.random.uniform(0.2, 1.5)
        distance = ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside)
        return ndimage.gaussian_filter(distance / FINER, 1).astype(np.float32)

    def inclusions(self) -> Values:
        """``(instant, y, x)``, or ``(y, x)`` at rest: the share that another phase covers."""
        random, kind = self.random, self.random.random()
        if kind < 0.35:  # round or oval ones, each of which wanders and swells on its own
            cover = np.zeros((len(self.times), self.fine, self.fine), np.float32)
            radius, pace = self.between(1.5, 7), self.between(0.02, 0.8) * self.drifts(0.6)
            for _ in range(int(self.between(100, 900) * (self.size / SIZE / radius) ** 2) + 1):
                place, size = random.uniform(-0.45, 0.45, 2) * self.size, radius * random.uniform(0.5, 1.4)
                near = tuple(
                    slice(max(int(p * FINER + self.fine / 2) - 36, 0), int(p * FINER + self.fine / 2) + 36)
                    for p in place
                )
                period = self.between(1.5, 12)
                y, x, r = (
                    np.float32(min(pace * period, 4) * random.normal(0, 0.7))
                    * np.sin(self.times / period + random.uniform(0, 7))
                    for _ in range(3)
                )
                oval = 1 if self.chance(0.5) else self.between(0.6, 1.6)
                distance = np.hypot(
                    (self.y[near] - float(place[0]) - y) * oval, self.x[near] - float(place[1]) - x
                )
                inside = ((size + r / 2 - distance) * FINER + 0.5).clip(0, 1)
                if not pace and self.chance(0.6):
                    inside = inside * self.switch(random.uniform(-0.2, 1.2) * self.knots)
                np.maximum(cover[:, *near], inside, out=cover[:, *near])
            return cover
        distance = self.blobs()
        if kind < 0.5:
            return (distance * FINER + 0.5).clip(0, 1)
        if kind < 0.8 or self.rests:
            return (distance * FINER + 0.5).clip(0, 1) * self.switch(self.arrival(distance))
        growth = self.between(0.02, 0.4) * self.field(8) * (self.times - self.knots / 2)
        return ((distance + growth) * FINER + 0.5).clip(0, 1)

    def switch(self, when: Any) -> Values:
        duration = 0.1 if self.chance(0.7) or self.rests else self.between(1, 20)
        return ((self.times - np.float32(when)) / duration + 0.5).clip(0, 1)

    def moved(self, frames: Values) -> Values:
        """A smooth flow that may start late, beat, or slip along a band."""
        random, speed = self.random, self.between(0.015, 0.7)
        flow = np.array([self.field(self.between(8, 25)) for _ in range(2)])
        if self.chance(0.3):
            flow = 0.3 * flow + random.normal(size=(2, 1, 1)) * np.tanh(self.field(20) * self.between(2, 30))
        if self.chance(0.3):
            flow *= (self.field(15) + 0.5).clip(0, 1)
        course, period = self.times.ravel() - self.knots / 2, self.between(1.2, 8)
        kind = random.integers(4)
        course = (
            course,
            course,
            period * np.sin(course / period),
            (course - random.uniform(-10, 10)).clip(0),
        )[kind]
        index = np.indices((self.fine, self.fine))
        return np.array(
            [
                ndimage.map_coordinates(frame, index + flow * (speed * FINER * at), order=1, mode="reflect")
                for frame, at in zip(frames, course, strict=True)
            ]
        )

    def frames(self) -> Values:
        random = self.random
        frames = np.repeat(self.matter()[None], len(self.times), 0).astype(np.float32)
        for _ in range(random.choice(4, p=(0.12, 0.4, 0.33, 0.15))):
            other = self.matter() if self.chance(0.15) else random.uniform(0, 1.2) * self.chance(0.6)
            frames += self.inclusions() * (other - frames)
        if self.drifts(0.15):
            frames *= 1 + self.between(0.02, 0.3) * np.tanh(self.field(10)) * np.sin(
                self.times / self.between(2, 15)
            )
        if self.drifts(0.45):
            frames = self.moved(frames)
        radius = self.size * 0.48 - self.between(0.02, 0.4) * self.drifts(0.25) * self.times
        frames *= ((radius - np.hypot(self.y, self.x)) * FINER + 0.5).clip(0, 1)
        frames = frames[:: random.choice([-1, 1])]
        return frames / frames.max() if frames.mean() > 0.03 else self.frames()

    @cached_property
    def _frames(self) -> Values:
        return self.frames()

    def truth(self) -> Values:
        """``(knot, 1, y, x)``."""
        return np.asarray(
            self._frames.reshape(self.knots, INSTANTS, 1, self.size, FINER, self.size, FINER).mean((1, 4, 6)),
            np.float32,
        )

    def scan(self, sparsest: float = 0.15) -> Scan:
        """Parallel beam, with one knot for each half turn. Half of the scans repeat their angles in every turn.

        Half keep a trace of jitter and of rings, as a corrected scan does. ``sparsest`` is the fewest views in half a
        turn, over the voxels across. Each call makes another.
        """
        frames, random = self._frames, self.random
        views = INSTANTS * max(round(self.size * self.between(sparsest, 1.3) / INSTANTS), 1)
        count, slip = views * self.knots, self.chance(0.5) * views * random.uniform(-0.4, 0.4) / self.knots
        angles = np.arange(count) * np.pi / (views + slip) + random.uniform(0, np.pi) * self.chance(0.5)
        geometry, instants = (
            Geometry.parallel(angles, (1, self.size), 1.0),
            np.arange(count) * len(frames) // count,
        )
        fine = regrid_volume(geometry, (1, self.fine, self.fine), (1, 1 / FINER, 1 / FINER))
        lines = np.concatenate(
            [project(frame, fine[instants == at], workers=1) for at, frame in enumerate(frames)]
        )
        frame_noise = self.between(0.06, 1.0) * frames[frames > 0.02].mean()  # of a half turn's FBP
        counted, noise = np.exp(lines / lines.max() * random.uniform(0, 1)), random.normal(size=lines.shape)
        if self.chance(0.5):
            lines += np.gradient(lines, axis=2) * random.normal(
                0, random.uniform(0, _LEFT_JITTER), (count, 1, 1)
            )
            noise += random.normal(0, random.uniform(0, _LEFT_RINGS), self.size)
        return Scan(lines + noise * counted / counted.mean() * frame_noise * np.sqrt(views) / 0.65, geometry)
