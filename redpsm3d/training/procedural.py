"""Made-up slices that look like what CT sees: bodies, walls, pores, cracks, fibres, grains and texture."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

Image = NDArray[np.float32]


def procedural_slices(count: int, size: int, seed: int, finer: int = 1) -> Image:
    """Return ``(count, size, size)`` slices with values from 0 to about 1, or the same on a ``finer`` grid."""
    random = np.random.default_rng(seed)
    return np.stack([_Canvas(size, random, finer).compose() for _ in range(count)])


class _Canvas:
    """Shapes are signed distances in pixels (negative inside), so their edges are antialiased exactly."""

    def __init__(self, size: int, random: np.random.Generator, finer: int) -> None:
        self.size, self.random, self.finer = size, random, finer
        self.y, self.x = np.indices((size * finer, size * finer), np.float32) / finer
        if random.random() < 0.6:  # bend everything, so that few edges are exact lines or ellipses
            scale = self._between(4, 14)
            amplitude = scale * random.uniform(0.05, 0.35)
            self.y, self.x = self.y + amplitude * self._field(scale), self.x + amplitude * self._field(scale)
        self.blur = self._between(0.28 / finer, 1.0)  # 0.29 is the width of a pixel's own box
        self.image = np.zeros(self.y.shape, np.float32)

    def compose(self) -> Image:
        random = self.random
        if random.random() < 0.5:
            self.image += self._material()
        painters = (self._body, self._wall, self._pores, self._crack, self._fibres, self._foam, self._grains)
        for index in random.choice(7, random.integers(2, 8), p=(0.37, 0.2, 0.1, 0.12, 0.05, 0.11, 0.05)):
            painters[index]()
        if random.random() < 0.3:  # the sample ends, and air begins
            self._paint(-self._outline(self._between(20, 60)), 0.0)
        return self.image.astype(np.float32)

    def _between(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def _field(self, scale: float) -> Image:
        """A smooth random field of unit variance, with features of about ``scale`` pixels."""
        knots = np.arange(-2 * scale, self.size + 2 * scale, max(scale, 1.0))
        bumps = np.exp(
            -0.5 * ((np.arange(self.size * self.finer)[:, None] / self.finer - knots) / scale) ** 2
        )
        bumps /= np.linalg.norm(bumps, axis=1, keepdims=True)
        return (bumps @ self.random.standard_normal((len(knots), len(knots))) @ bumps.T).astype(np.float32)

    def _material(self) -> Image | float:
        level = self.random.uniform(0.05, 1)
        value: Image | float = level
        if self.random.random() < 0.5:
            value = value + level * self._between(0.02, 0.25) * self._field(self._between(4, 25))
        if self.random.random() < 0.35:
            value = value + level * self._between(0.008, 0.12) * self._field(self._between(0.6, 2.5))
        return value if isinstance(value, float) else value.clip(0, 1.1)

    def _paint(self, distance: Image, value: Image | float, thickness: float | None = None) -> None:
        """Fill the inside of a shape, or a band of some thickness along its outline."""
        if thickness is None:
            cover = special.ndtr(-distance / self.blur)
        else:
            cover = special.ndtr((distance + thickness / 2) / self.blur)
            cover -= special.ndtr((distance - thickness / 2) / self.blur)
        self.image += cover * (value - self.image)

    def _axes(self) -> tuple[Image, Image]:
        """Coordinates about a random point. Some are upright, as holders and machined parts are."""
        angle = 0.0 if self.random.random() < 0.1 else self.random.uniform(0, np.pi)
        y, x = self.y - self.random.uniform(0, self.size), self.x - self.random.uniform(0, self.size)
        cos, sin = float(np.cos(angle)), float(np.sin(angle))
        return cos * x + sin * y, cos * y - sin * x

    def _outline(self, radius: float) -> Image:
        u, v = self._axes()
        other = radius * self.random.uniform(0.3, 1)
        if self.random.random() < 0.25:
            return np.maximum(np.abs(u) - radius, np.abs(v) - other)
        return _distance_to_zero(np.hypot(u / radius, v / other) - 1) / np.float32(self.finer)

    def _body(self) -> None:
        distance = self._outline(self._between(4, 45))
        self._paint(distance, self._material() if self.random.random() < 0.8 else 0.0)
        if self.random.random() < 0.2:
            self._paint(distance, self._material(), self._between(0.8, 4))

    def _wall(self) -> None:
        self._paint(self._outline(self._between(8, 60)), self._material(), self._between(0.7, 7))

    def _pores(self) -> None:
        radius, count = self._between(1, 6), int(self._between(3, 30))
        y, x = self.random.uniform(0, self.size, (2, count, 1, 1)).astype(np.float32)
        radii = radius * self.random.uniform(0.5, 1.5, (count, 1, 1)).astype(np.float32)
        distance = (np.sqrt((self.y - y) ** 2 + (self.x - x) ** 2) - radii).min(0)
        self._paint(distance, 0.0 if self.random.random() < 0.6 else self._material())

    def _crack(self) -> None:
        u, v = self._axes()
        path = v + self._between(0.3, 2) * self._field(self._between(2, 6))
        opening = self._between(0.6, 3) * (1 - (u / self._between(15, 60)) ** 2).clip(0) / 2
        cover = special.ndtr((path + opening) / self.blur) - special.ndtr((path - opening) / self.blur)
        self.image *= 1 - cover

    def _fibres(self) -> None:
        period = self._between(3.5, 14)
        across = self._axes()[0] % period - period / 2
        strands = np.abs(across) - period * self.random.uniform(0.12, 0.35)
        self._paint(np.maximum(strands, self._outline(self._between(12, 40))), self._material())

    def _foam(self) -> None:
        distance = _distance_to_zero(self._field(self._between(2.5, 10)) - self.random.uniform(-0.5, 1))
        distance /= self.finer
        thickness = self._between(0.8, 4) if self.random.random() < 0.35 else None
        self._paint(-distance, self._material() if self.random.random() < 0.7 else 0.0, thickness)

    def _grains(self) -> None:
        count = int(self._between(5, 40))
        y, x = self.random.uniform(0, self.size, (2, count, 1, 1)).astype(np.float32)
        squares = (self.y - y) ** 2 + (self.x - x) ** 2
        levels = self.random.uniform(0.3, 0.8) + self._between(0.03, 0.3) * self.random.uniform(-1, 1, count)
        shares = special.softmax(-np.sqrt(squares) / self.blur, axis=0)
        grains = ndimage.gaussian_filter(np.tensordot(levels.astype(np.float32), shares, 1), 0.3)
        self._paint(self._outline(self._between(20, 60)), grains)


def _distance_to_zero(field: Image) -> Image:
    """Distance to the field's zero contour, to first order."""
    slope = np.hypot(*np.gradient(field))
    return field / np.maximum(slope, 0.2 * slope.mean())
