"""Long scans of slices that are made of discs, so that their projections are exact.

A scene maps the phase, from 0 to 1, to a table with a row for each disc: x, y and radius in voxels, and density.
"""

from types import SimpleNamespace

import numpy as np


def packing(reach, radii, gap, random):
    """``(disc, 3)``: one try for each of many radii, from the largest down, kept if it stays ``gap`` from the rest."""
    sizes = -np.sort(-random.uniform(*radii, int(reach**2 / 3)))
    turn, area = random.random((len(sizes), 2)).T
    places = (reach - sizes - 2) * np.sqrt(area) * np.exp(2j * np.pi * turn)
    kept = []
    for at in range(len(sizes)):
        if np.all(np.abs(places[kept] - places[at]) > sizes[kept] + sizes[at] + gap):
            kept.append(at)
    return np.column_stack([places[kept].real, places[kept].imag, sizes[kept]])


def _in_matrix(radius, density, *columns):
    return np.vstack([(0, 0, radius, density), np.column_stack(np.broadcast_arrays(*columns))])


class Drainage:
    """Six pores in ten fill at once, each in its turn, as a front crosses a rock that does not move."""

    def __init__(self, size, seed=0):
        random, self._radius = np.random.default_rng(seed), 0.46 * size
        self.pores = packing(self._radius, (2, 7), 2, random)
        front = 0.5 + 0.8 * self.pores[:, 0] / size + random.normal(0, 0.12, len(self.pores))
        self.when = np.where(random.random(len(front)) < 0.4, 9, front)

    def __call__(self, phase):
        return _in_matrix(self._radius, 1, *self.pores.T, np.where(phase > self.when, -0.4, -1))


def foam(size, seed=0):
    """A melt swells by a quarter. Each bubble changes its size, and circles within the room that this leaves it."""
    random = np.random.default_rng(seed)
    x, y, room = packing(0.37 * size, (3, 8), 1.5, random).T
    sizes, start = random.uniform(0.2, 0.9, (2, len(x))), random.uniform(0, 2 * np.pi, len(x))
    speed = random.uniform(-9, 9, len(x))

    def at(phase):
        swelling, radius = 1 + phase / 4, room * ((1 - phase) * sizes[0] + phase * sizes[1])
        place = swelling * (x + 1j * y + (room - radius) * np.exp(1j * (start + speed * phase)))
        return _in_matrix(0.37 * size * swelling, 1, place.real, place.imag, swelling * radius, -1)

    return at


def _grains(reach, seed):
    random = np.random.default_rng(seed)
    x, y, radius = packing(reach, (2, 6), 3, random).T
    return x + 1j * y, radius, random.choice([-0.5, 0.5, 0.3], len(x))


def shear(size, seed=0):
    """Grains are pressed by 6%. From half way on, two sides slip along a band that is 16 voxels wide."""
    (places, radius, density), band = _grains(0.38 * size, seed), np.exp(0.7j)

    def at(phase):
        moved = places + band * np.tanh((places / band).imag / 8) * size * max(phase - 0.5, 0) / 10
        return _in_matrix(
            0.47 * size,
            0.5,
            moved.real * (1 + 0.02 * phase),
            moved.imag * (1 - 0.06 * phase),
            radius,
            density,
        )

    return at


def sliding(size=256, seed=0):
    """A block of grains slides by a third of the field between still ones."""
    places, radius, density = _grains(0.45 * size, seed)
    x, y = places.real, places.imag
    moves = (np.abs(y) + radius < 0.2 * size) & (np.abs(x) + radius < 0.24 * size)
    kept = moves | (np.abs(y) - radius > 0.2 * size)
    return lambda phase: _in_matrix(
        0.47 * size, 0.5, (x + moves * (phase - 0.5) * size / 3)[kept], y[kept], radius[kept], density[kept]
    )


def vortex(size, seed=0):
    """Grains are stirred: the middle turns by 40°, and the rim stays."""
    places, radius, density = _grains(0.44 * size, seed + 7)
    twist = np.deg2rad(40) * np.cos(np.pi / 2 * np.abs(places) / (0.44 * size)) ** 2

    def at(phase):
        moved = places * np.exp(1j * twist * phase)
        return _in_matrix(0.47 * size, 0.5, moved.real, moved.imag, radius, density)

    return at


def fading(size, seed=0):
    """Nothing moves. Each grain takes up or loses matter, over a third of the scan."""
    places, radius, density = _grains(0.44 * size, seed + 3)
    begins = np.random.default_rng(seed).uniform(0, 2 / 3, len(places))
    return lambda phase: _in_matrix(
        0.47 * size,
        0.5,
        places.real,
        places.imag,
        radius,
        density * (1 - 1.6 * (3 * (phase - begins)).clip(0, 1)),
    )


def chords(discs, angle, columns):
    """A pixel's mean chord is a difference of the areas of circular segments."""
    x, y, radius, density = discs[discs[:, 2] > 0].T
    middle, row = y * np.cos(angle) - x * np.sin(angle) + columns / 2, np.zeros(columns)
    for group in filter(np.any, (radius <= 16, radius > 16)):
        reach = int(radius[group].max()) + 2
        edges = np.floor(middle[group, None]).astype(int) + np.arange(-reach, reach + 1)
        sine = ((edges - middle[group, None]) / radius[group, None]).clip(-1, 1)
        areas = np.diff(np.arcsin(sine) + sine * np.sqrt(1 - sine**2)) * (density * radius**2)[group, None]
        seen = (edges[:, :-1] >= 0) & (edges[:, :-1] < columns)
        row += np.bincount(edges[:, :-1][seen], areas[seen], columns)
    return row


def draw(discs, size):
    """With edges one voxel wide."""
    image, places = np.zeros((size, size), np.float32), np.arange(size) - (size - 1) / 2
    for x, y, radius, density in discs[discs[:, 2] > 0]:
        rows, columns = (slice(*np.searchsorted(places, (at - radius - 1, at + radius + 1))) for at in (y, x))
        distance = np.hypot(places[rows, None] - y, places[columns] - x)
        image[rows, columns] += density * (radius + 0.5 - distance).clip(0, 1)
    return image


def counted(lines, photons, seed=0, **more):
    """With Poisson noise, and with eight views to score that fall at different places between knots."""
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-lines))
    scored = [int(len(lines) * (k + 0.5) / 10) + 7 * k % more["per_half_turn"] for k in range(1, 9)]
    views = -np.log(counts.clip(1) / photons).astype("f4")
    return SimpleNamespace(views=views, lines=lines, counts=counts, photons=photons, scored=scored, **more)


def scan(scenes, size, per_half_turn, half_turns, photons=4000, seed=0):
    """Parallel beam, with a scene in each row. The thickest ray keeps about a third of its photons."""
    phases, scale = np.linspace(0, 1, per_half_turn * half_turns), 1.6 / size
    angles = np.arange(len(phases)) * np.pi / per_half_turn
    lines = [
        [chords(scene(phase), angle, size) for scene in scenes]
        for phase, angle in zip(phases, angles, strict=True)
    ]

    def truth(view):
        return np.float32(scale) * np.array([draw(scene(view / (len(phases) - 1)), size) for scene in scenes])

    more = {
        "angles": angles,
        "per_half_turn": per_half_turn,
        "scale": scale,
        "truth": truth,
        "scene": scenes[0],
    }
    return counted(scale * np.array(lines), photons, seed, **more)
