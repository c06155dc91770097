"""Detector frames that stay in their files until they are asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..blocks import computed, interpolated

Indices = NDArray[np.int64]
Image = NDArray[np.float32]

_BATCH_PIXELS = 1 << 21


class Frames(Protocol):
    """A stack ``(frame, row, column)``. It holds no open file, so it pickles and threads can share it."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        """The given rows of each frame in turn. ``indices`` and ``rows`` ascend."""
        ...


@dataclass(frozen=True, eq=False)
class Subset:
    """Some frames of a stack, such as those with one image key."""

    frames: Frames
    indices: Indices

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.indices), *self.frames.shape[1:])

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.frames.dtype

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        return self.frames.read(self.indices[indices], rows)


@dataclass(frozen=True, eq=False)
class ArrayFrames:
    """Any three-dimensional array that can be sliced."""

    array: Any
    weights: Any = None
    """As in a ``Scan``. Rays of weight 0 are then read as interpolated."""

    @property
    def shape(self) -> tuple[int, int, int]:
        count, rows, columns = self.array.shape
        return count, rows, columns

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.array.dtype)

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        for run in runs(indices, len(rows) * self.shape[2]):
            if self.weights is None:
                yield from computed(self.array[run, as_slice(rows)])
            else:
                yield from interpolated(self.array, self.weights, run, slice(rows[0], rows[-1] + 1))[
                    :, :: rows.step
                ]


@dataclass(frozen=True, eq=False)
class Repeated:
    """A stack with length 1 along some axes, broadcast to a ``shape``."""

    frames: Frames
    shape: tuple[int, int, int]
    dtype = np.dtype(np.float32)

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        count, height, _ = self.frames.shape
        for frame in self.frames.read(indices % count, rows if height > 1 else range(1)):
            yield np.broadcast_to(frame, (len(rows), self.shape[2]))


@dataclass(frozen=True, eq=False)
class Exposures:
    """Flats or darks taken together, after ``position`` projections."""

    frames: Frames
    position: float = 0
    duration: float | None = None
    """Of one exposure."""


@dataclass(frozen=True, eq=False)
class Joined:
    """Stacks of one frame size, one after another."""

    parts: tuple[Frames, ...]

    @cached_property
    def _starts(self) -> Indices:
        return np.cumsum([0, *(part.shape[0] for part in self.parts)])

    @property
    def shape(self) -> tuple[int, int, int]:
        return (int(self._starts[-1]), *self.parts[0].shape[1:])

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*{part.dtype for part in self.parts})

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        for part, own in by_part(indices, self._starts):
            yield from self.parts[part].read(own - self._starts[part], rows)


@dataclass(frozen=True, eq=False)
class Filter:
    """Base of the stacks that are worked out from another one."""

    frames: Frames

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.frames.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex64 if self.frames.dtype.kind == "c" else np.float32)


class UpsideDown(Filter):
    @property
    def dtype(self) -> np.dtype[Any]:
        return self.frames.dtype

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        for frame in self.frames.read(indices, mirrored(rows, self.shape[1])):
            yield frame[::-1]


def mirrored(rows: range, height: int) -> range:
    return range(height - 1 - rows[-1], height - rows[0], rows.step)


def with_halo(rows: range, halo: int, height: int) -> range:
    """All the rows from ``halo`` before these to ``halo`` after them. With no halo, just these."""
    return range(max(0, rows[0] - halo), min(height, rows[-1] + 1 + halo)) if halo else rows


def within(inner: range, outer: range) -> slice:
    if inner == outer:
        return slice(None)
    return slice(inner[0] - outer[0], inner[-1] + 1 - outer[0], inner.step)


def by_part(indices: Indices, starts: Any) -> Iterator[tuple[int, Indices]]:
    """Ascending indices, grouped by the last of the ``starts`` that is not after them."""
    parts = np.searchsorted(starts, indices, "right") - 1
    for part in np.unique(parts).tolist():
        yield part, indices[parts == part]


def as_slice(span: range) -> slice:
    return slice(span.start, span.stop, span.step)


def runs(indices: Indices, frame_pixels: int) -> Iterator[slice]:
    """Slices of consecutive indices, each a few megabytes at most."""
    most = max(1, _BATCH_PIXELS // frame_pixels)
    for run in np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1):
        for start in range(0, len(run), most):
            yield slice(int(run[start]), int(run[start : start + most][-1]) + 1)


def sampled_indices(count: int, most: int) -> Indices:
    """At most ``most`` ascending indices over ``range(count)``.

    The steps are uneven on purpose: even ones could meet the same angle in every turn.
    """
    if count <= most:
        return np.arange(count)
    edges = np.arange(most + 1) * count // most
    jitter = np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return edges[:-1] + (jitter * np.diff(edges)).astype(np.int64)


def sampled_rows(rows: range, columns: int) -> range:
    """Evenly spaced rows, few enough that some hundred views of them fit in memory."""
    step = -(-len(rows) // int(np.clip(65_536 // columns, 1, 32)))
    return rows[(len(rows) - 1) % step // 2 :: step]
