"""Made-up long scans for training: textured slices that rest, switch, grow, drift, slip and fade.

Each is drawn on a grid twice as fine as its reconstruction, and at three instants for each knot.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume
from redpsm3d.priors.training.procedural import procedural_slices

SIZE, KNOTS = 80, 30
FINER, INSTANTS = 2, 3
FINE = SIZE * FINER
TIMES = ((np.arange(KNOTS * INSTANTS, dtype=np.float32) + 0.5) / INSTANTS)[:, None, None]  # in knots
Y, X = (np.indices((FINE, FINE), np.float32) + 0.5) / FINER - SIZE / 2


@dataclass(frozen=True)
class Movie:
    scan: rp.Scan
    truth: np.ndarray
    """``(knot, 1, y, x)``."""


class Studio:
    """``volumes`` are measured ones, each scaled from 0 to about 1."""

    def __init__(self, volumes, seed):
        self.volumes, self.random = volumes, np.random.default_rng(seed)

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, share):
        return self.random.random() < share

    def field(self, voxels):
        """A smooth random field of unit variance."""
        spectrum = np.fft.rfft2(self.random.normal(size=(FINE, FINE)))
        values = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, voxels * FINER, FINE))
        return ((values - values.mean()) / values.std()).astype(np.float32)

    def matter(self):
        random, kind = self.random, self.random.random()
        if kind < 0.4:
            return procedural_slices(1, SIZE, int(random.integers(1 << 30)), FINER)[0]
        if kind < 0.62:
            volume = np.moveaxis(self.volumes[random.integers(len(self.volumes))], random.integers(3), 0)
            image = volume[random.integers(len(volume))]
            image = ndimage.zoom(
                image, max(self.between(1.25, 3), FINE / len(image)), order=3, mode="reflect"
            )
            top, left = random.integers(0, len(image) - FINE + 1, 2)
            return image[top : top + FINE, left : left + FINE].clip(0)
        image = np.full((FINE, FINE), random.uniform(0.4, 1), np.float32)
        for _ in range(random.integers(3) if kind < 0.82 else 0):
            phase = np.tanh(self.between(1, 8) * (self.field(self.between(1, 5)) - random.uniform(-0.5, 1.2)))
            image += random.uniform(-0.3, 0.3) * phase
        if self.chance(0.5):
            image += self.between(0.01, 0.15) * self.field(self.between(0.5, 4))
        return image.clip(0)

    def arrival(self, shape):
        """When each point changes: all of a blob at once, as a front passes, or never."""
        random = self.random
        if self.chance(0.6):
            labels, count = ndimage.label(ndimage.binary_dilation(shape > 0, iterations=2))
            when = random.uniform(-0.4, 1.4, count + 1)[labels] * KNOTS
        else:
            angle, speed = random.uniform(0, 2 * np.pi), self.between(0.3, 8)
            when = KNOTS / 2 + (Y * np.sin(angle) + X * np.cos(angle) + 4 * self.field(5)) / speed
        return when.astype(np.float32)

    def blobs(self):
        """Signed distances in voxels, positive inside."""
        if self.chance(0.25):  # cracks and films
            field = self.field(self.between(6, 15))
            return self.between(0.3, 2) - np.abs(field) / (FINER * np.hypot(*np.gradient(field)) + 1e-4)
        inside = self.field(self.between(1.5, 6)) > self.random.uniform(0.2, 1.5)
        distance = ndimage.distance_transform_edt(inside) - ndimage.distance_transform_edt(~inside)
        return ndimage.gaussian_filter(distance / FINER, 1).astype(np.float32)

    def inclusions(self):
        """``(instant, y, x)``, or ``(y, x)`` at rest: the share that another phase covers."""
        random, kind = self.random, self.random.random()
        if kind < 0.35:  # round or oval ones, each of which wanders and swells on its own
            cover = np.zeros((len(TIMES), FINE, FINE), np.float32)
            radius, pace = self.between(1.5, 7), self.between(0.02, 0.8) * self.chance(0.6)
            for _ in range(int(self.between(100, 900) / radius**2) + 1):
                place, size = random.uniform(-0.45, 0.45, 2) * SIZE, radius * random.uniform(0.5, 1.4)
                near = tuple(
                    slice(max(int(p * FINER + FINE / 2) - 36, 0), int(p * FINER + FINE / 2) + 36)
                    for p in place
                )
                period = self.between(1.5, 12)
                y, x, r = (
                    np.float32(min(pace * period, 4) * random.normal(0, 0.7))
                    * np.sin(TIMES / period + random.uniform(0, 7))
                    for _ in range(3)
                )
                oval = 1 if self.chance(0.5) else self.between(0.6, 1.6)
                distance = np.hypot((Y[near] - float(place[0]) - y) * oval, X[near] - float(place[1]) - x)
                inside = ((size + r / 2 - distance) * FINER + 0.5).clip(0, 1)
                if not pace and self.chance(0.6):
                    inside = inside * self.switch(random.uniform(-0.2, 1.2) * KNOTS)
                np.maximum(cover[:, *near], inside, out=cover[:, *near])
            return cover
        distance = self.blobs()
        if kind < 0.5:
            return (distance * FINER + 0.5).clip(0, 1)
        if kind < 0.8:
            return (distance * FINER + 0.5).clip(0, 1) * self.switch(self.arrival(distance))
        growth = self.between(0.02, 0.4) * self.field(8) * (TIMES - KNOTS / 2)
        return ((distance + growth) * FINER + 0.5).clip(0, 1)

    def switch(self, when):
        duration = 0.1 if self.chance(0.7) else self.between(1, 20)
        return ((TIMES - np.float32(when)) / duration + 0.5).clip(0, 1)

    def moved(self, frames):
        """A smooth flow that may start late, beat, or slip along a band."""
        random, speed = self.random, self.between(0.015, 0.7)
        flow = np.array([self.field(self.between(8, 25)) for _ in range(2)])
        if self.chance(0.3):
            flow = 0.3 * flow + random.normal(size=(2, 1, 1)) * np.tanh(self.field(20) * self.between(2, 30))
        if self.chance(0.3):
            flow *= (self.field(15) + 0.5).clip(0, 1)
        course, period = TIMES.ravel() - KNOTS / 2, self.between(1.2, 8)
        kind = random.integers(4)
        course = (
            course,
            course,
            period * np.sin(course / period),
            (course - random.uniform(-10, 10)).clip(0),
        )[kind]
        index = np.indices((FINE, FINE))
        return np.array(
            [
                ndimage.map_coordinates(frame, index + flow * (speed * FINER * at), order=1, mode="reflect")
                for frame, at in zip(frames, course, strict=True)
            ]
        )

    def frames(self):
        random = self.random
        frames = np.repeat(self.matter()[None], len(TIMES), 0).astype(np.float32)
        for _ in range(random.choice(4, p=(0.12, 0.4, 0.33, 0.15))):
            other = self.matter() if self.chance(0.15) else random.uniform(0, 1.2) * self.chance(0.6)
            frames += self.inclusions() * (other - frames)
        if self.chance(0.15):
            frames *= 1 + self.between(0.02, 0.3) * np.tanh(self.field(10)) * np.sin(
                TIMES / self.between(2, 15)
            )
        if self.chance(0.45):
            frames = self.moved(frames)
        radius = SIZE * 0.48 - self.between(0.02, 0.4) * self.chance(0.25) * TIMES
        frames *= ((radius - np.hypot(Y, X)) * FINER + 0.5).clip(0, 1)
        frames = frames[:: random.choice([-1, 1])]
        return frames / frames.max() if frames.mean() > 0.03 else self.frames()

    def movie(self):
        """Parallel beam, with one knot for each half turn. Half of the scans repeat their angles in every turn."""
        frames = self.frames()
        views = INSTANTS * max(round(SIZE * self.between(0.15, 1.3) / INSTANTS), 1)
        count = views * KNOTS
        angles = (
            np.arange(count)
            * np.pi
            / (views + self.chance(0.5) * views * self.random.uniform(-0.4, 0.4) / KNOTS)
        )
        geometry = rp.Geometry.parallel(
            angles + self.random.uniform(0, np.pi) * self.chance(0.5), (1, SIZE), 1.0
        )
        fine = regrid_volume(geometry, (1, FINE, FINE), (1, 1 / FINER, 1 / FINER))
        instants = np.arange(count) * len(frames) // count
        lines = np.concatenate(
            [rp.project(frame, fine[instants == at], workers=1) for at, frame in enumerate(frames)]
        )
        frame_noise = self.between(0.06, 1.0) * frames[frames > 0.02].mean()  # of a half turn's FBP
        counted = np.exp(lines / lines.max() * self.random.uniform(0, 1))
        lines += (
            self.random.normal(size=lines.shape)
            * counted
            / counted.mean()
            * frame_noise
            * np.sqrt(views)
            / 0.65
        )
        truth = frames.reshape(KNOTS, INSTANTS, 1, SIZE, FINER, SIZE, FINER).mean((1, 4, 6))
        return Movie(rp.Scan(lines, geometry), truth.astype(np.float32))
