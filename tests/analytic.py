"""Gaussian blobs with exact line integrals, and geometries of every kind, for the conformance suite."""

from types import SimpleNamespace

import numpy as np

import redpsm3d as rp

VIEWS = 10
_RANDOM = np.random.default_rng(5)
ANGLES = np.append(_RANDOM.uniform(-7, 7, VIEWS - 3), [0, np.pi / 4, np.pi / 2])


def tigre(mode="cone", pixel=1.0, angles=ANGLES, voxels=(26, 30, 32), **fields):
    """A TIGRE-like geometry whose pixels, seen from the axis, are ``pixel`` mm; voxels are 1 mm."""
    rows = 1 if voxels[0] == 1 else round(34 / pixel)
    geo = {
        "mode": mode,
        "DSO": 90.0,
        "DSD": 180.0,
        "nVoxel": np.array(voxels),
        "dVoxel": np.ones(3),
        "nDetector": np.array([rows, round(44 / pixel)]),
        "dDetector": np.full(2, pixel * (2 if mode == "cone" else 1)),
    }
    return rp.Geometry.from_tigre(SimpleNamespace(**geo | fields), angles)


def _flipped():
    geometry = tigre()
    vectors = geometry.vectors * np.repeat([1, 1, -1, -1], 3)
    return rp.Geometry.from_vectors(vectors, geometry.detector_shape, geometry.volume_shape)


_KINDS = {
    "circular": {},
    "offsets": {"offOrigin": (1.5, -2, 1), "offDetector": (2.3, -3.1), "COR": 1.2},
    "helical": {"offOrigin": np.linspace((-9, 0, 0), (9, 0, 0), VIEWS), "DSO": np.linspace(80, 100, VIEWS)},
    "tilted": {"rotDetector": (0.02, 0.1, -0.15)},
    "rolled": {"rotDetector": (0.6, 0, 0)},
    "euler": {"angles": _RANDOM.uniform(-3, 3, (VIEWS, 3))},
    "unequal": {"voxels": (20, 40, 28), "dVoxel": (1.3, 0.75, 1.1)},
    "slice": {"voxels": (1, 30, 32), "offDetector": (0, 1.3)},
}
GEOMETRIES = {
    f"{mode}-{kind}-{pixel:g}": tigre(mode, pixel, **fields)
    for mode in ("parallel", "cone")
    for kind, fields in _KINDS.items()
    for pixel in (0.5, 1.0, 2.0)
}
GEOMETRIES["cone-flipped"] = _flipped()
GEOMETRIES["parallel-three-rows"] = rp.Geometry.parallel(ANGLES, (3, 44), volume_shape=(3, 30, 32))

_CENTRES = np.array([[0.5, -1.0, 1.5], [-2.0, 2.5, -2.0]])  # (z, y, x) in mm
_WIDTHS = np.array([3.6, 3.2])


def _is_thin(geometry):
    return geometry.volume_shape[0] < 6


def blob_volume(geometry):
    """Two Gaussians; in a thin volume they are cylinders along z."""
    axes = [
        (np.arange(n) - (n - 1) / 2) * d
        for n, d in zip(geometry.volume_shape, geometry.voxel_size, strict=True)
    ]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    mask = [not _is_thin(geometry), 1, 1]
    blobs = zip(_CENTRES, _WIDTHS, strict=True)
    return sum(np.exp(-(((points - c) * mask) ** 2).sum(-1) / (2 * w**2)) for c, w in blobs).astype(
        np.float32
    )


def blob_integrals(geometry):
    """The exact line integrals, averaged over 3 × 3 rays in each pixel."""
    source, centre, across, up = geometry.vectors.reshape(-1, 4, 1, 1, 3)[..., ::-1].transpose(1, 0, 2, 3, 4)
    rows, columns = ((np.arange(3 * n) + 0.5) / 3 - n / 2 for n in geometry.detector_shape)
    pixels = centre + up * rows[:, None, None] + across * columns[:, None]
    mask = [not _is_thin(geometry), 1, 1]
    direction = (pixels - source if geometry.mode == "cone" else source) * mask
    direction = direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    total = 0
    for c, w in zip(_CENTRES, _WIDTHS, strict=True):
        offset = (pixels - c) * mask
        miss = (offset**2).sum(-1) - (offset * direction).sum(-1) ** 2
        total = total + np.sqrt(2 * np.pi) * w * np.exp(-miss / (2 * w**2))
    views, height, width = geometry.projection_shape
    return total.reshape(views, height, 3, width, 3).mean(axis=(2, 4))


def relative_error(found, expected):
    return np.linalg.norm(np.ravel(found - expected)) / np.linalg.norm(np.ravel(expected))
