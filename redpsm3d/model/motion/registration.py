"""Following the matter of a box through a sequence of frames, by volume correlation.

Each frame is pulled back to the first and matched with a template, coarse to fine, by Gauss-Newton steps. It starts
from where the last frame's speed leads, so that only the change of speed has to be small, not the travel.

Boxes of one shape are followed side by side, so that a GPU has enough to do. Arrays have an axis for them before z,
and on a GPU are tensors.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.separable import separable

from ...constants import TUNED
from ...storage.tiling import Region, corner_of, hull, shape_of
from .filters import largest_nearby, median, weighted_median
from .mesh import Mesh
from .small_arrays import identity, per_box, trace_of, uploaded
from .spline_sampling import sample_with_slopes

_SPACING = {2: 4, 3: 5}  # voxels between nodes, by the number of axes
_STRIDE = {2: 1, 3: 1.6}  # and between the points that are compared
_SCHEDULE = (8, 4, 2, 1)  # the mesh of each step, in spacings
_WIDEST = 32  # voxels by which the box may spread on each side; what goes further is lost
_FINAL_ROUNDS = 3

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


@dataclass(frozen=True, eq=False)
class _Frame:
    """The part of one that holds the windows of all boxes. Places count from its corner."""

    values: Floats
    points: Floats
    first: Floats
    last: Floats
    """The ends of each window, along the axes that are followed."""


def unchanged(squares: Floats, slopes: Floats, error: float, reach: float) -> Floats:
    """A weight for each point. It is near 0 beside a misfit beyond ``error``, and beyond a shift of ``reach`` voxels.

    The matter itself has changed there. When a pore fills, its edge loses contrast, which a shift would fit as the pore
    closing. No median can outvote that, as a network of pores fills all at once.
    """
    steepness, space = (slopes**2).sum(axis=0), (-3, -2, -1)
    kept = 1 / (1 + largest_nearby(squares / (error**2 + reach**2 * steepness), range(-len(slopes), 0)) ** 2)
    # Where the frames are worse than ``error``, the best part of the texture still counts in full.
    texture = steepness.clip(max=1) + 1e-6
    share = (kept * texture).sum(axis=space, keepdims=True) / texture.sum(axis=space, keepdims=True)
    return (kept / (share / TUNED.registration.least_kept).clip(1e-12, 1)).clip(max=1)


def _match(
    level: _Level, values: Floats, template: Floats, slopes: Floats, seen: Floats, kept: Floats | float
) -> tuple[Floats, ...]:
    """At each node: the curvature and the slope of the squared misfit, weighted; and how far they are trusted."""
    xp, count, middle = here().library, len(slopes), template.mean(axis=(-3, -2, -1), keepdims=True)
    parts = xp.concatenate([slopes, xp.stack([values - template, values - middle, template - middle])]) * seen
    if level.blur is not None:
        parts = separable(parts, level.blur)
    weighted = parts[: count + 1] * kept
    moments = here().empty(count + 1, count + 1, len(values), *level.mesh.shape)
    for a, b in combinations_with_replacement(range(count + 1), 2):
        moments[a, b] = moments[b, a] = separable(weighted[a] * parts[b], level.gather)
    curvature, slope, misfit = moments[:-1, :-1], moments[:-1, -1], moments[-1, -1]
    energy = trace_of(curvature)
    curvature += identity(count) * (TUNED.registration.damping * energy + 1e-4)

    # What no shift would explain is a change in the matter itself, as when a pore fills.
    shift = xp.linalg.solve(xp.moveaxis(curvature, (0, 1), (-2, -1)), xp.moveaxis(slope, 0, -1)[..., None])
    unexplained = misfit - (xp.moveaxis(shift[..., 0], -1, 0) * slope).sum(axis=0)
    usual = weighted_median(unexplained, energy + 1e-9)
    trust = 1 / (
        1 + (unexplained / (TUNED.registration.mismatch * usual).clip(TUNED.registration.least_mismatch)) ** 2
    )
    # So is structure that only one side has. A new crack would otherwise be stretched out of sight.
    whole = misfit if isinstance(kept, float) else separable(parts[count] ** 2, level.gather)
    variance = separable(parts[-2:] ** 2, level.gather) - separable(parts[-2:], level.gather) ** 2
    trust *= (1 - whole / (variance.sum(axis=0).clip(0) + 1e-3)).clip(0, 1) ** 2
    weight = trust / (1 + energy / TUNED.registration.strongest)
    return curvature * weight, slope * weight, trust


def mesh_of(box: Region, spacing: int | None = None) -> Mesh:
    """The nodes at which a ``Follower`` gives the displacement."""
    return Mesh.over(box, spacing or _SPACING[2 if shape_of(box)[0] == 1 else 3])


def points_of(box: Region) -> Mesh:
    """Where frames are compared."""
    return Mesh.over(box, _STRIDE[2 if shape_of(box)[0] == 1 else 3])


def places_of(boxes: Sequence[Region]) -> Floats:
    """``(3, box, z, y, x)``: the ``points_of`` each."""
    places = here().empty(3, len(boxes), *points_of(boxes[0]).shape)
    for axis, lines in enumerate(zip(*(np.ix_(*points_of(box).places) for box in boxes), strict=True)):
        places[axis] = here().upload(np.stack(lines))
    return places


class Follower:
    """For the matter that is in ``boxes`` in the first frame. A box of one slice is followed within its plane.

    ``shape`` is the volume's, and ``error`` the size of the frames' errors. If they are ``denoised``, a larger
    misfit is a change of the matter, and is left out. ``spacing`` is that of the nodes, if not the usual one.
    """

    def __init__(
        self,
        read: Read,
        shape: tuple[int, ...],
        boxes: Sequence[Region],
        error: float,
        denoised: bool = False,
        spacing: int | None = None,
    ) -> None:
        self._denoised = denoised
        self._steps = [(scale, 0.0) for scale in _SCHEDULE if scale > 1 or not denoised]
        self._steps += [(1, reach) for reach in TUNED.registration.reaches if denoised]
        self._read, self._shape, self._boxes, self._error = read, shape, boxes, float(error) or 1.0
        box = boxes[0]
        self._axes = axes = 2 if shape_of(box)[0] == 1 else 3
        self._mesh, points, self._points = mesh_of(box, spacing), points_of(box), places_of(boxes)
        self._spread, self._rest = uploaded(self._mesh.onto(points)), TUNED.registration.rest * identity(axes)
        self._levels: dict[int, _Level] = {}
        for scale in set(_SCHEDULE):
            apart = max(scale * _SPACING[axes], spacing or 0) if scale > 1 else spacing
            mesh, own = mesh_of(box, apart), Mesh.over(box, scale * _STRIDE[axes])
            blur = uploaded(own.means_of(points)) if scale > 1 else None
            matrices = (mesh.means_of(own), mesh.onto(self._mesh), self._mesh.onto(mesh))
            self._levels[scale] = _Level(mesh, blur, *map(uploaded, matrices))

    def _windows(self, moved: Floats) -> list[Region]:
        """The part of a frame that each box has moved into, and that it may reach in one step more."""
        xp, flat, spare = here().library, moved.reshape(*moved.shape[:2], -1), max(_SCHEDULE)
        ends, middle = xp.stack([xp.amin(flat, -1) - spare, xp.amax(flat, -1) + spare]), median(flat)
        reaches = here().download(ends.clip(middle - _WIDEST, middle + _WIDEST)).T
        windows = []
        for box, reach in zip(self._boxes, reaches, strict=True):
            window = list(box)
            for axis, (low, high) in enumerate(reach, 3 - self._axes):
                start = int(np.clip(box[axis].start + low, 0, self._shape[axis] - 1))
                window[axis] = slice(start, int(np.clip(box[axis].stop + high, start + 1, self._shape[axis])))
            windows.append(tuple(window))
        return windows

    def _frame(self, index: int, moved: Floats) -> _Frame:
        windows = self._windows(moved)
        held, followed = hull(windows), slice(3 - self._axes, 3)
        firsts = np.subtract(list(map(corner_of, windows)), corner_of(held))[:, followed]
        return _Frame(
            self._read(index, held) / self._error,
            self._points - per_box([corner_of(held)]),
            per_box(firsts),
            per_box(firsts + np.array(list(map(shape_of, windows)))[:, followed] - 1),
        )

    def _pulled_back(self, frame: _Frame, moved: Floats) -> tuple[Floats, Floats, Floats]:
        """At each point: the value, its slopes, and 1 if the point is within its box's window, else 0."""
        positions = here().copy(frame.points)
        followed = positions[-self._axes :]
        followed += separable(moved, self._spread)
        seen = here().library.minimum(followed - frame.first, frame.last - followed).clip(0, 1).prod(axis=0)
        followed[:] = followed.clip(frame.first, frame.last)
        found = sample_with_slopes(frame.values, positions, self._axes == 3)
        return found[0], found[-self._axes :], seen

    def _fit(self, scale: int, curvature: Floats, slope: Floats, base: Floats, stiffness: float) -> Floats:
        mesh, bending = (
            self._levels[scale].mesh,
            ([stiffness] * len(self._boxes), TUNED.registration.kink * scale),
        )
        if not self._denoised:
            return mesh.fit(curvature, slope, base, *bending)
        even = mesh.affine_fit(
            curvature, slope
        )  # first, as leaving change out weakens the data beside the bending
        return even + mesh.fit(curvature, slope + (curvature * even).sum(axis=1), base, *bending)

    def _step(self, scale: int, curvature: Floats, slope: Floats, moved: Floats, speed: Floats) -> Floats:
        """A coarse mesh cannot see the field's own bending, so it keeps only its correction smooth."""
        level = self._levels[scale]
        own = separable(speed, level.from_finest)
        bent = own + TUNED.registration.memory * moved if scale == 1 else here().zeros(*own.shape)
        step = self._fit(
            scale,
            curvature + self._rest,
            slope + TUNED.registration.rest * own,
            bent,
            TUNED.registration.bending / scale**2,
        )
        return separable(step.clip(-scale, scale), level.to_finest)

    def _harmless(self, scale: int, before: Floats, after: Floats) -> Floats:
        """At each node, 0 if a coarse step spoils the match of the details around it, and otherwise 1.

        Blurred, a feature that appears beside another looks like a shift of both.
        """
        level, xp = self._levels[scale], here().library
        assert level.blur is not None
        old, new = separable(separable(xp.log1p(xp.stack([before, after]) ** 2), level.blur), level.gather)
        return separable(
            xp.asarray(new <= TUNED.registration.spoilt * old, dtype=xp.float32), level.to_finest
        )

    def _smoothing(self, curvature: Floats, moved: Floats, smoothing: Floats) -> Floats:
        """What to add to the answer, from a guess. A field this stiff has a clean strain, but would lose track."""
        curvature = curvature + self._rest
        for _ in range(_FINAL_ROUNDS):
            pull = (curvature * smoothing).sum(axis=1)
            smoothing = smoothing + self._fit(
                1, curvature, pull, moved + smoothing, TUNED.registration.final_bending
            )
        return smoothing

    def follow(self, count: int, jumps: Container[int] = ()) -> Iterator[Floats]:
        """The displacement in voxels at the nodes, ``(2 or 3, box, z, y, x)``, in each of ``count`` frames.

        Those that come after ``jumps`` hand no speed on.
        """
        moved, speed, smoothing = here().zeros(3, self._axes, len(self._boxes), *self._mesh.shape)
        for index in range(count):
            frame = self._frame(index, moved + speed)
            if not index:
                template, _, known = self._pulled_back(frame, moved)
                yield moved
                continue
            for scale, reach in self._steps:
                values, slopes, seen = self._pulled_back(frame, moved + speed)
                kept: Floats | float = 1.0
                if reach:
                    kept = unchanged((values - template) ** 2, slopes, TUNED.registration.changed, reach)
                curvature, slope, trust = _match(
                    self._levels[scale], values, template, slopes, seen * known, kept
                )
                step = self._step(scale, curvature, slope, moved, speed)
                if scale > 1:
                    tried = self._pulled_back(frame, moved + speed + step)[0]
                    step *= self._harmless(scale, (values - template) * seen, (tried - template) * seen)
                speed = speed + step
            moved, speed = moved + speed, TUNED.registration.momentum * (index not in jumps) * speed
            renewal = (1 - kept * separable(trust, self._spread)).clip(
                max(TUNED.registration.renewal, 1 / (index + 1))
            )
            template += renewal * (self._pulled_back(frame, moved)[0] - template)
            if self._denoised:  # otherwise an ``Alignment`` follows
                smoothing = self._smoothing(curvature, moved, smoothing)
            yield moved + smoothing
