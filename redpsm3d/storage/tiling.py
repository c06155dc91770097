"""Cutting an array into boxes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..errors import InputError

Region = tuple[slice, ...]
"""Slices with a start and a stop, and no step."""


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, size) for size in shape)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def corner_of(region: Region) -> tuple[int, ...]:
    return tuple(part.start for part in region)


def widened(region: Region, halo: Sequence[int], shape: Sequence[int]) -> Region:
    """``region`` with a halo, cut off at the faces of an array of ``shape``."""
    return tuple(
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(region, halo, shape, strict=True)
    )


def overlap(a: Region, b: Region) -> Region:
    return tuple(slice(max(p.start, q.start), min(p.stop, q.stop)) for p, q in zip(a, b, strict=True))


def hull(regions: Sequence[Region]) -> Region:
    """The smallest box that holds them all."""
    sides = zip(*regions, strict=True)
    return tuple(slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in sides)


def within(inner: Region, outer: Region) -> Region:
    """``inner`` as an index into an array that holds ``outer``."""
    return tuple(slice(p.start - q.start, p.stop - q.start) for p, q in zip(inner, outer, strict=True))


def shifted(region: Region, corner: Sequence[int]) -> Region:
    return tuple(slice(part.start + at, part.stop + at) for part, at in zip(region, corner, strict=True))


def split(region: Region, box: Sequence[int]) -> list[Region]:
    """``region`` in parts of at most the shape ``box``."""
    starts = [range(part.start, part.stop, edge) for part, edge in zip(region, box, strict=True)]
    return [
        tuple(
            slice(at, min(at + edge, part.stop)) for at, edge, part in zip(corner, box, region, strict=True)
        )
        for corner in itertools.product(*starts)
    ]


def index_box(region: Any, shape: tuple[int, ...]) -> tuple[Region, tuple[Any, ...]]:
    """The box that ``region`` spans, and the index that takes ``region`` from that box."""
    keys = [] if region is None else list(region) if isinstance(region, tuple) else [region]
    if any(key is Ellipsis for key in keys):
        at = [key is Ellipsis for key in keys].index(True)
        keys[at : at + 1] = [slice(None)] * (len(shape) + 1 - len(keys))
    box, rest = [], []
    try:
        for key, size in zip(keys + [slice(None)] * (len(shape) - len(keys)), shape, strict=True):
            chosen = range(size)[key]
            low, high = (chosen, chosen) if isinstance(chosen, int) else sorted((chosen[0], chosen[-1]))
            box.append(slice(low, high + 1))
            rest.append(0 if isinstance(chosen, int) else slice(None, None, chosen.step))
    except (IndexError, TypeError, ValueError):
        raise InputError(
            f"The region {region!r} must be up to three indices or non-empty slices within {shape} (z, y, x)."
        ) from None
    return tuple(box), tuple(rest)


def choose_box(region: Any, shape: tuple[int, ...]) -> Region:
    """``region`` is as in ``Result.frame``, or text such as ``"40,:,100:200"``."""
    if isinstance(region, str):
        try:
            parts = [[int(n) if n.strip() else None for n in key.split(":")] for key in region.split(",")]
            region = tuple(slice(*part) if part[1:] or part == [None] else part[0] for part in parts)
        except (ValueError, TypeError):
            raise InputError(
                f"region must be z,y,x in voxels, such as 40,:,100:200, not {region!r}."
            ) from None
    box, rest = index_box(region, shape)
    if any(isinstance(key, slice) and key.step != 1 for key in rest):
        raise InputError(f"The region {region!r} has a step. Leave it out, as a region is a box of voxels.")
    return box


def box_as_text(box: Region) -> str:
    """As ``choose_box`` takes it."""
    return ",".join(f"{part.start}:{part.stop}" for part in box)


@dataclass(frozen=True)
class Grid:
    """Boxes of one size that cover ``shape``, numbered in C order. Those at the far faces may be smaller."""

    shape: tuple[int, ...]
    box: tuple[int, ...]

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // edge) for size, edge in zip(self.shape, self.box, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Region]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Region:
        cell = []
        for count in reversed(self.counts):
            index, position = divmod(index, count)
            cell.append(position)
        return self.region(cell[::-1])

    def region(self, cell: Sequence[int]) -> Region:
        return tuple(
            slice(i * edge, min((i + 1) * edge, size))
            for i, edge, size in zip(cell, self.box, self.shape, strict=True)
        )

    def span(self, region: Region) -> Region:
        """The range of boxes that ``region`` touches, along each axis."""
        return tuple(
            slice(p.start // edge, -(-p.stop // edge)) for p, edge in zip(region, self.box, strict=True)
        )

    def cells_in(self, region: Region) -> Iterator[tuple[int, ...]]:
        """The boxes that ``region`` touches."""
        return itertools.product(*(range(part.start, part.stop) for part in self.span(region)))


_COLUMN = 16  # voxels along z in one vector of the kernels
_TALLEST = 128
_WORTH_SHARING = 1 << 18  # voxel-views in a tile


def split_volume(shape: Sequence[int], max_voxels: int, parts: int, views: int) -> Grid:
    """Equal tiles of at most ``max_voxels``, in a number that keeps ``parts`` workers evenly busy.

    Tiles stay tall, as the kernels' cost for each column is shared by its voxels.
    """
    counts = [-(-shape[0] // _TALLEST), 1, 1]

    def grid() -> Grid:
        box = [-(-size // count) for size, count in zip(shape, counts, strict=True)]
        if counts[0] > 1 and box[0] > _COLUMN:
            box[0] = -(-box[0] // _COLUMN) * _COLUMN
        return Grid(tuple(shape), tuple(box))

    while True:
        tiles = grid()
        voxels = math.prod(tiles.box)
        uneven = -len(tiles) % parts > 0.08 * len(tiles) and voxels * views >= 2 * _WORTH_SHARING
        if voxels == 1 or (voxels <= max_voxels and (not uneven or max(tiles.box[1:]) < 2 * _COLUMN)):
            return tiles
        lengths = [tiles.box[0] / 2.01, *tiles.box[1:]]
        counts[lengths.index(max(lengths)) if max(tiles.box[1:]) > 1 else 0] += 1
