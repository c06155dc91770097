"""Following the matter of a box through a sequence of frames, by volume correlation.

Each frame is pulled back to the first and matched with a template, coarse to fine, by Gauss-Newton steps. It starts
from where the last frame's speed leads, so that only the change of speed has to be small, not the travel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ...storage.tiling import Region, corner_of, shape_of
from .field import separable
from .mesh import Mesh
from .spline_sampling import sample_with_slopes

_SPACING = {2: 4, 3: 5}  # voxels between nodes, by the number of axes
_STRIDE = {2: 1, 3: 1.6}  # and between the points that are compared
_SCHEDULE = (8, 4, 2, 2, 1, 1, 1, 1)  # the mesh of each step, in spacings
_STIFFNESS = 0.3  # against the pull of typical texture
_KINK = 0.05  # voxels a frame
_DAMPING = 0.02
_REST = 1e-3
_MISMATCH = 4.0
_LEAST_MISMATCH = 0.02
_RENEWAL = 0.1
_RESET = 1.0
_OFFSET = 1.0
_TOTAL = 0.0
_WIDEST = 32  # voxels by which the box may spread on each side; what goes further is lost

Read = Callable[[int, Region], Floats]
"""From the number of a frame and a region to its values."""


@dataclass(frozen=True, eq=False)
class _Level:
    """A mesh, and the points that it compares. All but the first member are for ``separable``."""

    mesh: Mesh
    blur: list[Floats] | None
    """From the finest points to this level's."""
    gather: list[Floats]
    to_finest: list[Floats]
    from_finest: list[Floats]


class Follower:
    """For the matter that is in ``box`` in the first frame. A box of one slice is followed within its plane.

    ``texture`` is the typical size of the frames' slopes, and ``shape`` the volume's.
    """

    def __init__(self, read: Read, shape: tuple[int, ...], box: Region, texture: float) -> None:
        self._read, self._shape, self._box, self._texture = read, shape, box, texture or 1.0
        self._axes = axes = 2 if shape_of(box)[0] == 1 else 3
        self.mesh, points = self.mesh_of(box), Mesh.over(box, _STRIDE[axes])
        self._points = np.array(np.meshgrid(*points.places, indexing="ij"), np.float32)
        self._spread, self._levels = self.mesh.onto(points), {}
        for scale in set(_SCHEDULE):
            mesh = Mesh.over(box, scale * _SPACING[axes])
            own = Mesh.over(box, scale * _STRIDE[axes])
            blur = own.means_of(points) if scale > 1 else None
            self._levels[scale] = _Level(
                mesh, blur, mesh.means_of(own), mesh.onto(self.mesh), self.mesh.onto(mesh)
            )

    @staticmethod
    def mesh_of(box: Region) -> Mesh:
        return Mesh.over(box, _SPACING[2 if shape_of(box)[0] == 1 else 3])

    def _window(self, moved: Floats) -> Region:
        """The part of a frame that the box has moved into."""
        window = list(self._box)
        for axis, field in enumerate(moved, 3 - self._axes):
            middle, part, size = np.median(field), self._box[axis], self._shape[axis]
            low, high = np.clip([field.min() - 8, field.max() + 8], middle - _WIDEST, middle + _WIDEST)
            start = int(np.clip(part.start + low, 0, size - 1))
            window[axis] = slice(start, int(np.clip(part.stop + high, start + 1, size)))
        return tuple(window)

    def _pulled_back(self, frame: Floats, window: Region, moved: Floats) -> tuple[Floats, Floats, Floats]:
        """At each point: the value, its slopes, and 1 if the point is within the window, else 0."""
        positions = self._points - np.array(corner_of(window), np.float32)[:, None, None, None]
        positions[-self._axes :] += separable(moved, self._spread)
        found, seen = (
            np.empty((4, *positions.shape[1:]), np.float32),
            np.ones(positions.shape[1:], np.float32),
        )
        sample_with_slopes(frame, positions.reshape(3, -1), found.reshape(4, -1))
        for position, size in zip(positions[-self._axes :], frame.shape[-self._axes :], strict=True):
            seen *= np.minimum(position, size - 1 - position).clip(0, 1)
        return found[0], found[-self._axes :], seen

    def _match(self, level: _Level, misfit: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """At each node: the curvature and the slope of the squared misfit, and how far to trust them."""
        parts = np.concatenate([slopes, misfit[None]])
        if level.blur is not None:
            parts = separable(parts, level.blur)
        means, count = separable(parts, level.gather), self._axes
        moments = np.empty((count + 1, *means.shape), np.float32)
        for a, b in zip(*np.triu_indices(count + 1), strict=True):  # about their means, as density may change
            moments[a, b] = moments[b, a] = (
                separable(parts[a] * parts[b], level.gather) - _OFFSET * means[a] * means[b]
            )
        curvature, slope = moments[:-1, :-1], moments[:-1, -1]
        energy = np.trace(curvature)
        curvature += np.multiply.outer(np.eye(count, dtype=np.float32), _DAMPING * energy + 1e-4)

        # What no shift would explain is a change in the matter itself, as when a pore fills.
        shift = np.linalg.solve(
            np.moveaxis(curvature, (0, 1), (-2, -1)), np.moveaxis(slope, 0, -1)[..., None]
        )
        unexplained = moments[-1, -1] - (np.moveaxis(shift[..., 0], -1, 0) * slope).sum(axis=0)
        usual = np.quantile(unexplained, 0.5, weights=energy.clip(0) + 1e-9, method="inverted_cdf")
        trust = 1 / (1 + (unexplained / max(_MISMATCH * usual, _LEAST_MISMATCH)) ** 2)
        return curvature * trust, slope * trust, trust

    def follow(self, count: int) -> Iterator[Floats]:
        """The displacement in voxels at the nodes of ``mesh``, ``(2 or 3, z, y, x)``, in each of ``count`` frames."""
        moved, speed = np.zeros((2, self._axes, *self.mesh.shape), np.float32)
        rest = _REST * np.eye(self._axes, dtype=np.float32)[:, :, None, None, None]
        for index in range(count):
            window = self._window(moved + speed)
            frame = self._read(index, window) / np.float32(self._texture)
            if not index:
                template, _, known = self._pulled_back(frame, window, moved)
                yield moved
                continue
            for scale in _SCHEDULE:
                level, (values, slopes, seen) = (
                    self._levels[scale],
                    self._pulled_back(frame, window, moved + speed),
                )
                seen *= known
                curvature, slope, trust = self._match(level, (values - template) * seen, slopes * seen)
                own = separable(speed, level.from_finest)
                bent = own + _TOTAL * moved if scale == 1 else np.zeros_like(own)
                step = level.mesh.fit(
                    curvature + rest, slope + _REST * own, bent, _STIFFNESS / scale**2, _KINK * scale
                )
                speed = speed + separable(step.clip(-scale, scale), level.to_finest)
            moved = moved + speed
            renewal = np.maximum(
                max(_RENEWAL, 1 / (index + 1)), _RESET * (1 - separable(trust, self._spread))
            )
            template += renewal * (self._pulled_back(frame, window, moved)[0] - template)
            yield moved
