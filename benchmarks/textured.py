"""Long scans of textured matter, and of spheres in a cone beam, in the form that scores.py takes.

A textured scene maps the phase in [0, 1] to a slice that is twice as fine as the reconstruction.
"""

import numpy as np
from disc_scenes import counted
from scenes import fetch, rat_frames
from scipy import ndimage

import redpsm3d as rp
from redpsm3d.geometry.geometry import regrid_volume

SIZE, FINE = 128, 256
Y, X = (np.indices((FINE, FINE)) + 0.5) / 2 - SIZE / 2
TUBE = np.clip((0.46 * SIZE - np.hypot(Y, X)) * 2 + 0.5, 0, 1)


def _rock():
    import tifffile

    rock = tifffile.imread(fetch("sandstone/intact_bin3.tif"))[20:170, 75].astype(np.float32)
    return (ndimage.zoom(rock, FINE / 150, order=3) - 20).clip(0) / 95


def sandstone():
    """A crack runs through a slice of the intact rock in three jumps, and opens."""
    rock = _rock()
    side = Y - 0.5 * X - 4 * np.sin(X / 9) - 1.5 * np.sin(X / 2.3)

    def at(t):
        tip = -64 + 45 * sum(t > jump for jump in (0.25, 0.45, 0.7))
        opening = np.clip((tip - X) / 40, 0, 1) * (0.4 + 1.6 * t)
        moved = ndimage.map_coordinates(
            rock, [2 * (Y - np.sign(side) * opening) + 127.5, 2 * X + 127.5], order=1
        )
        return TUBE * moved * (1 - np.clip((opening - np.abs(side)) * 2 + 0.5, 0, np.minimum(4 * opening, 1)))

    return at


def heart():
    """Four beats of the rat's heart."""
    frames = rat_frames()
    bright = np.percentile(frames(0), 99.5)
    return lambda t: TUBE * ndimage.zoom(frames(4 * t % 1)[0, 16:-16, 16:-16], FINE / 192, order=1) / bright


def _ground(random):
    grains, silt = (ndimage.gaussian_filter(random.normal(size=(FINE, FINE)), width) for width in (3.5, 1.2))
    return 0.75 + 0.2 * np.tanh(3 * grains / grains.std()) + 0.06 * silt / silt.std()


def roots():
    """Branching roots grow and thicken in a grainy ground."""
    random = np.random.default_rng(0)
    ground = _ground(random)
    born, tips = np.full((FINE, FINE), np.inf), [(-58.0, x, np.pi / 2) for x in (-15.0, 15.0)]
    for time in np.linspace(0, 1, 300):
        tips += [(y, x, way + random.choice([-1, 1])) for y, x, way in tips if random.random() < 0.008]
        tips = [
            (y + 0.35 * np.sin(way), x + 0.35 * np.cos(way), way + random.normal(0, 0.07))
            for y, x, way in tips
        ]
        for y, x, _ in tips:
            at = tuple(np.clip(np.array([y, x]) * 2 + SIZE, 0, FINE - 1).astype(int))
            born[at] = min(born[at], time)
    distance, nearest = ndimage.distance_transform_edt(np.isinf(born), return_indices=True)
    born = born[*nearest]

    def at(t):
        root = np.clip(2 + 5 * (t - born) - distance, 0, 1) * (t > born)
        return TUBE * (ground + root * (0.25 - ground))

    return at


def block():
    """A block of the ground slides by a third of the field past a still one."""
    rock = _ground(np.random.default_rng(1))
    above = np.clip(0.5 - 2 * Y, 0, 1)

    def at(t):
        x = X - (t - 0.5) * SIZE / 3
        moved = ndimage.map_coordinates(rock, [2 * Y + 127.5, 2 * x + 127.5], order=1, mode="mirror")
        outline = np.clip(2 * (28 - np.abs(x)) + 0.5, 0, 1) * np.clip(2 * (Y + 30) + 0.5, 0, 1)
        return above * outline * moved + (1 - above) * TUBE * rock

    return at


def ragged():
    """Pores with ragged walls, in a layered rock, empty one after another. Some fill again."""
    random = np.random.default_rng(5)
    coarse, fine, layers = (
        ndimage.gaussian_filter(random.normal(size=(FINE, FINE)), w) for w in (4, 1.3, (2, 14))
    )
    pores, count = ndimage.label(coarse / coarse.std() + 0.35 * fine / fine.std() > 0.9)
    empties = random.uniform(0.05, 1.3, count + 1)[pores]
    fills = empties + random.uniform(0.2, 1.5, count + 1)[pores]
    rock = 0.9 + 0.08 * layers / layers.std()
    return lambda t: TUBE * np.where(pores > 0, 0.5 * ((t < empties) | (t > fills)), rock)


def scan(scene, per_half_turn=75, half_turns=40, photons=2000):
    """Parallel beam, with the noise in FBP of the disc scenes. The sample moves on every fifth view."""
    count, scale = per_half_turn * half_turns, 1.6 / SIZE
    angles = np.arange(count) * np.pi / per_half_turn
    fine = regrid_volume(rp.Geometry.parallel(angles, (1, SIZE), 1.0), (1, FINE, FINE), (1, 0.5, 0.5))
    lines = [rp.project(scene((i + 2) / (count - 1)), fine[i : i + 5], workers=1) for i in range(0, count, 5)]

    def truth(view):
        return scene(view / (count - 1)).reshape(1, SIZE, 2, SIZE, 2).mean((2, 4)) * scale

    return counted(
        np.concatenate(lines) * scale,
        photons,
        angles=angles,
        per_half_turn=per_half_turn,
        scale=scale,
        truth=truth,
    )


def spheres(size=64, rows=48, per_half_turn=50, half_turns=24, photons=1000, at_rest=None):
    """Drainage in 3D: round pores in a ball of rock fill one after another. Cone beam, from exact chords.

    With ``at_rest`` no pore fills, and the ball lies so many voxels from the middle along z, y and x.
    """
    random, count, scale = np.random.default_rng(0), per_half_turn * half_turns, 1.6 / size
    angles = np.arange(count) * np.pi / per_half_turn
    geometry = rp.Geometry.cone(
        angles, (rows, size), 2.0, source_to_axis=4 * size, source_to_detector=8 * size
    )
    reach, pores = 0.46 * min(size, rows), np.zeros((0, 4))
    for radius in np.sort(random.uniform(2, 6, 4000))[::-1]:
        place = random.uniform(-reach, reach, 3)
        gaps = np.linalg.norm(pores[:, :3] - place, axis=1) - pores[:, 3] - radius
        if np.linalg.norm(place) + radius + 2 < reach and (gaps > 2).all():
            pores = np.vstack([pores, (*place, radius)])
    when = (
        0.5
        + 0.4 * pores[:, 0] / reach
        + random.normal(0, 0.12, len(pores))
        + 9 * (random.random(len(pores)) < 0.4)
    )
    balls = np.vstack([(0, 0, 0, reach), pores])
    if at_rest is not None:
        balls[:, :3] += at_rest[::-1]
        when[:] = np.inf

    def densities(view):
        return np.append(1, -1 + 0.6 * (view / (count - 1) > when)) * scale

    down, across = ((np.arange(2 * n) + 0.5) / 2 - n / 2 for n in (rows, size))
    lines = np.empty(geometry.projection_shape)
    for view, (source, centre, right, up) in enumerate(
        geometry.vectors.reshape(-1, 4, 3)[: 2 * per_half_turn]
    ):
        rays = centre + down[:, None, None] * up + across[:, None] * right - source
        along = rays / np.linalg.norm(rays, axis=2, keepdims=True) @ (balls[:, :3] - source).T
        inside = balls[:, 3] ** 2 - ((balls[:, :3] - source) ** 2).sum(1) + along**2
        chords = 2 * np.sqrt(inside.clip(0)).reshape(rows, 2, size, 2, -1).mean((1, 3))
        for same in range(view, count, 2 * per_half_turn):
            lines[same] = chords @ densities(same)
    z, y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in geometry.volume_shape))
    covers = np.array(
        [(r + 0.5 - np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)).clip(0, 1) for a, b, c, r in balls],
        "f4",
    )
    more = {"geometry": geometry, "per_half_turn": per_half_turn, "scale": scale, "inside": covers[0] > 0}
    return counted(lines, photons, truth=lambda view: np.tensordot(densities(view), covers, 1), **more)
