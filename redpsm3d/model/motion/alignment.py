"""Refining the paths of a box's matter against all frames at once.

Pulled back along the paths, the frames should agree with their mean. That mean has far less noise than a frame, so
it shows texture that no pair of frames does. Its slopes serve every frame, so the problem separates into the
paths' principal functions of time, and each is one fit on the mesh.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...storage.tiling import Region, corner_of
from .registration import Read, mesh_of, points_of
from .spline_sampling import sample_with_slopes


@dataclass(frozen=True)
class Manner:
    """How a kind of frame is aligned. Values are in units of a denoised frame's error."""

    blur: float
    """In voxels. FBP's noise is finer than texture."""
    strongest: float
    """The most weight of a point, or the outline of a sample would drown its faint texture."""
    stiffness: float
    by_noise: tuple[float, float] = (0, 0)
    """More stiffness, times the noise in a node's slope: in a plane, and in a volume."""


# All constants were set on the benchmark's shear, sandstone and sliding block of ground.
NOISY = Manner(0.7, 5.0, 1e-3, (250.0, 110.0))
DENOISED = Manner(0.0, 1.0, 0.5)
_ROUNDS = 10
_KINK = 0.002  # see ``Mesh.fit``
_MISMATCH = 6.0  # times the usual squared misfit, at which trust is halved
_FUNCTIONS = 6
_SUDDEN = 0.4  # voxels: what those functions leave of a path is noise if less than this
_LAGS = np.array([2, 5, 8])  # frames, that stand for the past and for the future
_POOLED = (5, 1)  # frames and nodes


def _principal_functions(paths: Floats) -> Floats:
    """``(function, frame)``, each with zero mean."""
    flat = ndimage.gaussian_filter1d(paths.reshape(len(paths), -1), 1, axis=0, mode="nearest").astype(float)
    count = len(flat)
    cosines = (
        np.cos(np.outer(np.arange(1, count), np.arange(count) + 0.5) * np.pi / count) * (2 / count) ** 0.5
    )
    gram = cosines @ (flat @ flat.T) @ cosines.T
    gram += np.diag(np.linspace(1e-6, 0, count - 1)) * (gram.trace() or 1)  # ties go to the smoother
    return (np.linalg.eigh(gram)[1][:, ::-1][:, :_FUNCTIONS].T @ cosines).astype(np.float32)


class Alignment:
    """Of the matter in ``box``, in a volume of this ``shape``. ``read`` gives values in units of their error.

    Paths are displacements in voxels, ``(frame, 2 or 3, z, y, x)`` on ``mesh_of(box)``.
    """

    def __init__(self, read: Read, shape: tuple[int, ...], box: Region, manner: Manner) -> None:
        self._manner = manner
        self._read, self._shape, self._mesh, points = read, shape, mesh_of(box), points_of(box)
        self._points = np.array(np.meshgrid(*points.places, indexing="ij"), np.float32)
        self._spread, self._gather = self._mesh.onto(points), self._mesh.means_of(points)
        self._axes = range(int(points.shape[0] == 1), 3)

    def _placed(self, moved: Floats) -> tuple[Region, Floats]:
        """The window that the points have moved into, and their positions in it."""
        positions = self._points.copy()
        positions[self._axes.start :] += separable(moved, self._spread)
        window = []
        for axis, (position, size) in enumerate(zip(positions, self._shape, strict=True)):
            spare = 3 * (axis in self._axes)
            start = int(np.clip(math.floor(position.min()) - spare, 0, size - 1))
            window.append(slice(start, int(np.clip(math.ceil(position.max()) + spare + 1, start + 1, size))))
        return tuple(window), positions - np.array(corner_of(tuple(window)), np.float32)[:, None, None, None]

    def _sampled(self, frame: Floats, positions: Floats) -> Floats:
        """The value and its three slopes."""
        found = np.empty((4, *positions.shape[1:]), np.float32)
        blurred = ndimage.gaussian_filter(frame, self._manner.blur, radius=2, axes=self._axes)
        sample_with_slopes(blurred, positions.reshape(3, -1), found.reshape(4, -1))
        return found

    def _pulled_back(self, paths: Floats) -> tuple[Floats, Floats]:
        """Each frame's misfit to the mean, which is 0 where its point has left the volume; and the mean's slopes."""
        shape = self._points.shape[1:]
        values, seen = np.empty((len(paths), *shape), np.float32), np.ones((len(paths), *shape), bool)
        sums = np.zeros((4, *shape), np.float32)
        for index, moved in enumerate(paths):
            window, positions = self._placed(moved)
            frame = self._read(index, window)
            for axis in self._axes:
                seen[index] &= (positions[axis] > -0.5) & (positions[axis] < frame.shape[axis] - 0.5)
            found = self._sampled(frame, positions)
            values[index] = found[0]
            sums += found * seen[index]
        sums /= np.maximum(seen.sum(axis=0), 1)
        values -= sums[0]
        values *= seen
        return values, sums[1 + self._axes.start :]

    def _equations(self, paths: Floats) -> tuple[Floats, Floats]:
        """At each node: the curvature of the squared misfit, and its slope in each frame."""
        misfits, slopes = self._pulled_back(paths)
        strength = ndimage.maximum_filter((slopes**2).sum(axis=0), 3, axes=self._axes)
        weighted = slopes / (1 + strength / self._manner.strongest)
        curvature = separable(weighted[:, None] * slopes, self._gather)
        curvature += np.float32(1e-4) * np.eye(len(slopes), dtype=np.float32)[:, :, None, None, None]
        slope = np.array([separable(weighted * misfit, self._gather) for misfit in misfits])
        # A misfit far beyond the usual, and beyond that of a small shift, is a change in the matter itself.
        squares = np.array([separable(misfit**2, self._gather) for misfit in misfits])
        allowed = _MISMATCH * np.median(squares) + 0.25 * separable(strength, self._gather) + 1e-6
        return curvature, slope / (1 + (squares / allowed) ** 2)[:, None]

    def _improved(self, paths: Floats) -> Floats:
        curvature, slope = self._equations(paths)
        noise = np.square(np.diff(slope, 2, axis=0)).mean(axis=(0, 1)) / 6
        usual = float(np.quantile(noise, 0.5, weights=np.trace(curvature), method="inverted_cdf"))
        stiffness = self._manner.stiffness + self._manner.by_noise[len(self._axes) - 2] * usual**0.5
        mean, functions = paths.mean(axis=0), _principal_functions(paths)
        fields, slopes = (np.tensordot(functions, values, 1) for values in (paths, slope))
        rest = paths - mean - np.tensordot(functions.T, fields, 1)
        rest *= np.linalg.norm(rest, axis=1, keepdims=True) > _SUDDEN
        for field, own in zip(fields, slopes, strict=True):
            field += self._mesh.fit(curvature, own, field, stiffness, _KINK)
        return mean + np.tensordot(functions.T, fields, 1) + rest

    def refined(self, paths: Floats) -> Floats:
        """Better paths, from ones that are right to a voxel or two. It takes at least three frames."""
        for _ in range(_ROUNDS):
            paths = self._improved(paths)
        return paths

    def judged(self, paths: Floats) -> tuple[Floats, Floats]:
        """The squared misfit of a frame to its past and future: at rest over along the paths, and that over noise.

        Both are ``(frame, z, y, x)``.
        """
        values, last = self._pulled_back(paths)[0], len(paths) - 1
        squares = np.zeros((2, len(paths), *self._mesh.shape), np.float32)
        for index, moved in enumerate(paths):
            window, positions = self._placed(moved)
            frame = self._read(index, window)
            for others in (
                last - np.abs(last - np.abs(index + side * _LAGS) % (2 * last)) for side in (-1, 1)
            ):
                resting = frame - sum(self._read(other, window) for other in others.tolist()) / len(_LAGS)
                misfits = [self._sampled(resting, positions)[0], values[index] - values[others].mean(axis=0)]
                squares[:, index] += separable(np.square(misfits), self._gather)
        frames, nodes = _POOLED
        at_rest, along = ndimage.gaussian_filter(squares, (0, frames, nodes, nodes, nodes)) + 1e-3
        jitter = np.zeros_like(values[0])
        for before, now, after in zip(values, values[1:], values[2:], strict=False):
            jitter += np.square(before - 2 * now + after)
        noise = ndimage.gaussian_filter(separable(jitter, self._gather), nodes) / (6 * (last - 1))
        return at_rest / along, along / (2 * (1 + 1 / len(_LAGS)) * noise + 1e-3)
