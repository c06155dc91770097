"""Refining the paths of a box's matter against all frames at once.

Pulled back along the paths, the frames should agree with their mean. That mean has far less noise than a frame, so
it shows texture that no pair of frames does. Its slopes serve every frame, so the problem separates into the
paths' principal functions of time, and each is one fit on the mesh.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.linalg import block_diag

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...constants import TUNED
from ...storage.tiling import Region, corner_of
from .filters import blurred, largest_nearby, median, weighted_median
from .registration import Read, mesh_of, places_of, points_of, unchanged
from .small_arrays import identity, per_box, trace_of, uploaded
from .spline_sampling import sample_with_slopes


@dataclass(frozen=True)
class AlignmentParameters:
    """How a kind of frame is aligned. Values are in units of a denoised frame's error."""

    blur: float
    """In voxels. FBP's noise is finer than texture."""
    strongest: float
    """The most weight of a point, or the outline of a sample would drown its faint texture."""
    stiffness: float
    rounds: tuple[int, int]
    """In a plane, and in a volume, whose mesh takes more to settle."""
    by_noise: tuple[float, float] = (0, 0)
    """More stiffness, times the noise in a node's slope: in a plane, and in a volume."""
    changed: tuple[float, float] | None = None
    """The ``error`` and the ``reach`` of ``unchanged``, if change is to be left out."""


# All constants were set on the benchmark's shear, sandstone and sliding block of ground.
NOISY = AlignmentParameters(0.7, 5.0, 1e-3, (4, 10), (250.0, 110.0))
DENOISED = AlignmentParameters(0.0, 1.0, 0.5, (10, 10), changed=(0.5, 0.1))
_FUNCTIONS = 6
_LAGS = np.array([2, 5, 8])  # frames, that stand for the past and for the future
_POOLED = (5, 1)  # frames and nodes


def _by_box(values: Floats) -> Floats:
    """From ``(frame, axis, box, z, y, x)`` to ``(box, frame, the rest)``."""
    return here().library.moveaxis(values, 2, 0).reshape(values.shape[2], len(values), -1)


def _over_time(matrices: Floats, values: Floats) -> Floats:
    """Each box's matrix, along the first axis of ``values``."""
    _, axes, boxes, *nodes = values.shape
    return here().library.moveaxis((matrices @ _by_box(values)).reshape(boxes, -1, axes, *nodes), 0, 2)


def _principal_functions(paths: Floats, jumps: Sequence[int]) -> Floats:
    """``(box, function, frame)``, each with zero mean: the steps at the ``jumps``, and the main motions within them."""
    xp, count = here().library, len(paths)
    lengths = np.diff([0, *(at for at in jumps if 0 < at < count), count])
    cosines = block_diag(*(scipy.fft.dct(np.eye(n), axis=0, norm="ortho") for n in lengths))
    is_level = np.isin(np.arange(count), np.cumsum(lengths) - lengths)
    levels, cosines = cosines[is_level], cosines[~is_level]
    steps = np.linalg.svd(levels - levels.mean(axis=1, keepdims=True), full_matrices=False)[2][:-1]
    within = here().upload(cosines.T @ cosines) @ _by_box(paths)
    flat = xp.asarray(blurred(within, 1, [1], mirrored=False), dtype=xp.float64)
    functions = []
    for products in (flat @ flat.mT).tolist():
        gram = cosines @ products @ cosines.T
        gram += np.diag(np.linspace(1e-6, 0, len(gram))) * (gram.trace() or 1)  # ties go to the smoother
        functions.append(np.vstack([steps, np.linalg.eigh(gram)[1][:, ::-1][:, :_FUNCTIONS].T @ cosines]))
    return here().upload(np.array(functions))


class Alignment:
    """Of the matter in ``boxes`` of one shape, in a volume of this ``shape``.

    ``read`` gives values in units of their error. Paths are displacements in voxels,
    ``(frame, 2 or 3, box, z, y, x)`` on the ``mesh_of`` each box.
    """

    def __init__(
        self,
        read: Read,
        shape: tuple[int, ...],
        boxes: Sequence[Region],
        parameters: AlignmentParameters,
        spacing: int | None = None,
    ) -> None:
        self._read, self._shape, self._parameters = read, shape, parameters
        self._mesh, points, self._points = mesh_of(boxes[0], spacing), points_of(boxes[0]), places_of(boxes)
        self._spread, self._gather = uploaded(self._mesh.onto(points)), uploaded(self._mesh.means_of(points))
        self._axes = range(-2 if points.shape[0] == 1 else -3, 0)

    def _placed(self, moved: Floats) -> tuple[Region, Floats]:
        """The window that the points have moved into, and their positions in it."""
        xp, positions, window = here().library, here().copy(self._points), []
        positions[self._axes.start :] += separable(moved, self._spread)
        ends = (extreme(positions.reshape(3, -1), 1).tolist() for extreme in (xp.amin, xp.amax))
        for axis, (low, high, size) in enumerate(zip(*ends, self._shape, strict=True), -3):
            spare = 3 * (axis in self._axes)
            start = min(max(math.floor(low) - spare, 0), size - 1)
            window.append(slice(start, min(max(math.ceil(high) + spare + 1, start + 1), size)))
        return tuple(window), positions - per_box([corner_of(tuple(window))])

    def _sampled(self, frame: Floats, positions: Floats) -> Floats:
        """The value and its three slopes."""
        smooth = blurred(frame, self._parameters.blur, self._axes, radius=2)
        return sample_with_slopes(smooth, positions, len(self._axes) == 3)

    def _pulled_back(self, paths: Floats) -> tuple[Floats, Floats]:
        """Each frame's misfit to the mean, which is 0 where its point has left the volume; and the mean's slopes."""
        xp, shape = here().library, self._points.shape[1:]
        values, sums = here().empty(len(paths), *shape), here().zeros(4, *shape)
        seen = xp.ones_like(values, dtype=xp.bool)
        for index, moved in enumerate(paths):
            window, positions = self._placed(moved)
            frame, inside = self._read(index, window), seen[index]
            for axis in self._axes:
                inside &= (positions[axis] > -0.5) & (positions[axis] < frame.shape[axis] - 0.5)
            found = self._sampled(frame, positions)
            values[index] = found[0]
            sums += found * inside
        sums /= seen.sum(axis=0).clip(1)
        values -= sums[0]
        values *= seen
        return values, sums[self._axes.start :]

    def _equations(self, paths: Floats) -> tuple[Floats, Floats]:
        """At each node: the curvature of the squared misfit, and its slope in each frame."""
        misfits, slopes = self._pulled_back(paths)
        strength = largest_nearby((slopes**2).sum(axis=0), self._axes)
        weighted = slopes / (1 + strength / self._parameters.strongest)
        if self._parameters.changed:
            weighted *= unchanged((misfits**2).mean(axis=0), slopes, *self._parameters.changed)
        curvature = separable(weighted[:, None] * slopes, self._gather) + 1e-4 * identity(len(slopes))
        slope = here().stack([separable(weighted * misfit, self._gather) for misfit in misfits])
        # A misfit far beyond the usual, and beyond that of a small shift, is a change in the matter itself.
        squares = here().stack([separable(misfit**2, self._gather) for misfit in misfits])
        usual = median(squares.swapaxes(0, 1).reshape(len(strength), 1, 1, 1, -1))
        allowed = TUNED.registration.group_mismatch * usual + 0.25 * separable(strength, self._gather) + 1e-6
        return curvature, slope / (1 + (squares / allowed) ** 2)[:, None]

    def _improved(self, paths: Floats, jumps: Sequence[int]) -> Floats:
        xp, parameters, (curvature, slope) = here().library, self._parameters, self._equations(paths)
        noise = (xp.diff(slope, 2, 0) ** 2).mean(axis=(0, 1)) / 6
        stiffness = [
            parameters.stiffness + parameters.by_noise[len(self._axes) - 2] * usual**0.5
            for usual in weighted_median(noise, trace_of(curvature)).ravel().tolist()
        ]
        mean, functions = paths.mean(axis=0), _principal_functions(paths, jumps)
        fields, slopes = (_over_time(functions, values) for values in (paths, slope))
        rest = paths - mean - _over_time(functions.swapaxes(1, 2), fields)
        rest *= (rest**2).sum(axis=1, keepdims=True) ** 0.5 > TUNED.registration.sudden
        for index, own in enumerate(slopes):
            fields[index] += self._mesh.fit(
                curvature, own, fields[index], stiffness, TUNED.registration.group_kink
            )
        return mean + _over_time(functions.swapaxes(1, 2), fields) + rest

    def refined(self, paths: Floats, jumps: Sequence[int] = ()) -> Floats:
        """Better paths, from ones that are right to a voxel or two. It takes at least three frames.

        ``jumps`` has the first frame of each load step after the first.
        """
        for _ in range(self._parameters.rounds[len(self._axes) - 2]):
            paths = self._improved(paths, jumps)
        return paths

    def judged(self, paths: Floats) -> tuple[Floats, Floats]:
        """The squared misfit of a frame to its past and future: at rest over along the paths, and that over noise.

        Both are ``(frame, box, z, y, x)``.
        """
        values, last = self._pulled_back(paths)[0], len(paths) - 1
        squares = here().zeros(2, len(paths), *paths.shape[2:])
        for index, moved in enumerate(paths):
            window, positions = self._placed(moved)
            frame = self._read(index, window)
            for others in (
                (last - np.abs(last - np.abs(index + side * _LAGS) % (2 * last))).tolist() for side in (-1, 1)
            ):
                resting = frame - sum(self._read(other, window) for other in others) / len(_LAGS)
                misfits = [self._sampled(resting, positions)[0], values[index] - values[others].mean(axis=0)]
                squares[:, index] += separable(here().stack(misfits) ** 2, self._gather)
        (frames, nodes), space = _POOLED, range(-3, 0)
        at_rest, along = blurred(blurred(squares, frames, [1]), nodes, space) + 1e-3
        jitter = here().zeros(*values.shape[1:])
        for before, now, after in zip(values, values[1:], values[2:], strict=False):
            jitter += (before - 2 * now + after) ** 2
        noise = blurred(separable(jitter, self._gather), nodes, space) / (6 * (last - 1))
        return at_rest / along, along / (2 * (1 + 1 / len(_LAGS)) * noise + 1e-3)
