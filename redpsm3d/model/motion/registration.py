"""Following the matter of a box through a sequence of frames, by volume correlation.

Each frame is pulled back to the first and matched with a template, coarse to fine, by Gauss-Newton steps. It starts
from where the last frame's speed leads, so that only the change of speed has to be small, not the travel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...storage.tiling import Region, corner_of, shape_of
from .mesh import Mesh
from .spline_sampling import sample_with_slopes

_SPACING = {2: 4, 3: 5}  # voxels between nodes, by the number of axes
_STRIDE = {2: 1, 3: 1.6}  # and between the points that are compared
_SCHEDULE = (8, 4, 2, 1, 1, 1)  # the mesh of each step, in spacings
_WIDEST = 32  # voxels by which the box may spread on each side; what goes further is lost

# Set on the benchmark's shear and sandstone. Values are in units of the frames' error.
_STIFFNESS, _FINAL_STIFFNESS, _FINAL_ROUNDS = 2.0, 15.0, 3
_KINK = 0.007  # voxels; see ``Mesh.fit``
_MEMORY = 0.3  # the share of the displacement so far whose bending counts beside that of the speed
_MOMENTUM = 0.8  # under 1, so that matter without texture comes to rest
_REST = 1e-3  # the pull towards no speed
_DAMPING = 0.02  # of a step along an edge, against one across it
_MISMATCH = 12.0  # times the usual squared misfit, at which trust is halved
_LEAST_MISMATCH = 0.02
_SPOILT = 1.05  # times the misfit before a coarse step
_STRONGEST = 15.0  # the most weight of a node, or the outline of a sample would drown its faint texture
_RENEWAL = 0.25  # the share of each frame in the template

Read = Callable[[int, Region], Floats]
"""From the number of a frame and a region to its values."""


@dataclass(frozen=True, eq=False)
class _Level:
    """A mesh, and the points that it compares. All but the first member are for ``separable``."""

    mesh: Mesh
    blur: list[Floats] | None
    """From the finest points to this level's."""
    gather: list[Floats]
    """From those to the nodes."""
    to_finest: list[Floats]
    from_finest: list[Floats]


def _match(
    level: _Level, values: Floats, template: Floats, slopes: Floats, seen: Floats
) -> tuple[Floats, ...]:
    """At each node: the curvature and the slope of the squared misfit, weighted; and how far they are trusted."""
    count, middle = len(slopes), template.mean()
    parts = np.concatenate([slopes, [values - template, values - middle, template - middle]]) * seen
    if level.blur is not None:
        parts = separable(parts, level.blur)
    moments = np.empty((count + 1, count + 1, *level.mesh.shape), np.float32)
    for a, b in zip(*np.triu_indices(count + 1), strict=True):
        moments[a, b] = moments[b, a] = separable(parts[a] * parts[b], level.gather)
    curvature, slope, misfit = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1]
    energy = np.trace(curvature)
    curvature += np.multiply.outer(np.eye(count, dtype=np.float32), _DAMPING * energy + 1e-4)

    # What no shift would explain is a change in the matter itself, as when a pore fills.
    shift = np.linalg.solve(np.moveaxis(curvature, (0, 1), (-2, -1)), np.moveaxis(slope, 0, -1)[..., None])
    unexplained = misfit - (np.moveaxis(shift[..., 0], -1, 0) * slope).sum(axis=0)
    usual = np.quantile(unexplained, 0.5, weights=energy + 1e-9, method="inverted_cdf")
    trust = 1 / (1 + (unexplained / max(_MISMATCH * usual, _LEAST_MISMATCH)) ** 2)
    # So is structure that only one side has. A new crack would otherwise be stretched out of sight.
    variance = separable(parts[-2:] ** 2, level.gather) - separable(parts[-2:], level.gather) ** 2
    trust *= (1 - misfit / (variance.sum(axis=0).clip(0) + 1e-3)).clip(0, 1) ** 2
    weight = trust / (1 + energy / _STRONGEST)
    return curvature * weight, slope * weight, trust


def mesh_of(box: Region) -> Mesh:
    """The nodes at which a ``Follower`` gives the displacement."""
    return Mesh.over(box, _SPACING[2 if shape_of(box)[0] == 1 else 3])


def points_of(box: Region) -> Mesh:
    """Where frames are compared."""
    return Mesh.over(box, _STRIDE[2 if shape_of(box)[0] == 1 else 3])


class Follower:
    """For the matter that is in ``box`` in the first frame. A box of one slice is followed within its plane.

    ``shape`` is the volume's, and ``error`` the size of the frames' errors.
    """

    def __init__(self, read: Read, shape: tuple[int, ...], box: Region, error: float) -> None:
        self._read, self._shape, self._box, self._error = read, shape, box, error or 1.0
        self._axes = axes = 2 if shape_of(box)[0] == 1 else 3
        self._mesh, points = mesh_of(box), points_of(box)
        self._points = np.array(np.meshgrid(*points.places, indexing="ij"), np.float32)
        self._spread = self._mesh.onto(points)
        self._rest = _REST * np.eye(axes, dtype=np.float32)[:, :, None, None, None]
        self._levels: dict[int, _Level] = {}
        for scale in set(_SCHEDULE):
            mesh, own = Mesh.over(box, scale * _SPACING[axes]), Mesh.over(box, scale * _STRIDE[axes])
            blur = own.means_of(points) if scale > 1 else None
            self._levels[scale] = _Level(
                mesh, blur, mesh.means_of(own), mesh.onto(self._mesh), self._mesh.onto(mesh)
            )

    def _window(self, moved: Floats) -> Region:
        """The part of a frame that the box has moved into, and that it may reach in one step more."""
        window, spare = list(self._box), max(_SCHEDULE)
        for axis, field in enumerate(moved, 3 - self._axes):
            middle, part, size = np.median(field), self._box[axis], self._shape[axis]
            low, high = np.clip(
                [field.min() - spare, field.max() + spare], middle - _WIDEST, middle + _WIDEST
            )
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

    def _step(self, scale: int, curvature: Floats, slope: Floats, moved: Floats, speed: Floats) -> Floats:
        """A coarse mesh cannot see the field's own bending, so it keeps only its correction smooth."""
        level = self._levels[scale]
        own = separable(speed, level.from_finest)
        bent = own + _MEMORY * moved if scale == 1 else np.zeros_like(own)
        step = level.mesh.fit(
            curvature + self._rest, slope + _REST * own, bent, _STIFFNESS / scale**2, _KINK * scale
        )
        return separable(step.clip(-scale, scale), level.to_finest)

    def _harmless(self, scale: int, before: Floats, after: Floats) -> Floats:
        """At each node, 0 if a coarse step spoils the match of the details around it, and otherwise 1.

        Blurred, a feature that appears beside another looks like a shift of both.
        """
        level = self._levels[scale]
        assert level.blur is not None
        old, new = separable(separable(np.log1p(np.square([before, after])), level.blur), level.gather)
        return separable((new <= _SPOILT * old).astype(np.float32), level.to_finest)

    def _smoothing(self, curvature: Floats, moved: Floats, smoothing: Floats) -> Floats:
        """What to add to the answer, from a guess. A field this stiff has a clean strain, but would lose track."""
        curvature = curvature + self._rest
        for _ in range(_FINAL_ROUNDS):
            pull = np.einsum("ab...,b...->a...", curvature, smoothing)
            smoothing = smoothing + self._levels[1].mesh.fit(
                curvature, pull, moved + smoothing, _FINAL_STIFFNESS, _KINK
            )
        return smoothing

    def follow(self, count: int) -> Iterator[Floats]:
        """The displacement in voxels at the nodes, ``(2 or 3, z, y, x)``, in each of ``count`` frames."""
        moved, speed, smoothing = np.zeros((3, self._axes, *self._mesh.shape), np.float32)
        for index in range(count):
            window = self._window(moved + speed)
            frame = self._read(index, window) / np.float32(self._error)
            if not index:
                template, _, known = self._pulled_back(frame, window, moved)
                yield moved
                continue
            for scale in _SCHEDULE:
                values, slopes, seen = self._pulled_back(frame, window, moved + speed)
                curvature, slope, trust = _match(self._levels[scale], values, template, slopes, seen * known)
                step = self._step(scale, curvature, slope, moved, speed)
                if scale > 1:
                    tried = self._pulled_back(frame, window, moved + speed + step)[0]
                    step *= self._harmless(scale, (values - template) * seen, (tried - template) * seen)
                speed = speed + step
            moved, speed = moved + speed, _MOMENTUM * speed
            renewal = np.maximum(max(_RENEWAL, 1 / (index + 1)), 1 - separable(trust, self._spread))
            template += renewal * (self._pulled_back(frame, window, moved)[0] - template)
            smoothing = self._smoothing(curvature, moved, smoothing)
            yield moved + smoothing
