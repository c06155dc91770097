"""Calibrated ImageJ TIFFs: one hyperstack, or a folder of slices for each time."""

import csv
import json
import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray

from ...storage.tiling import Grid, Region, shape_of
from ..budget import Budget
from ..excerpt import Excerpt
from .coding import FLOATS, Coding

VOXEL_BYTES = 24
_PAGE_BYTES = 256  # of a page's directory
_CLASSIC_LIMIT = (1 << 32) - (1 << 25)
_TIME_UNITS = {"millisecond": "ms", "second": "sec", "minute": "min", "hour": "hr"}


def lay_out(excerpt: Excerpt, path: Path, coding: Coding = FLOATS) -> int:
    """Write all but the pixels, and return where they start. Their order is ``(t, z, channel, y, x)``.

    ImageJ does not read BigTIFF. Its own large files list the first page only, and the rest follow it.
    """
    depth, height, width = excerpt.shape
    voxel, step = excerpt.result.geometry.voxel_size, excerpt.time_step
    metadata: dict[str, Any] = {"axes": "TZCYX", "unit": "mm", "spacing": voxel[0]}
    for axis, origin, size in zip("zyx", excerpt.origin, voxel, strict=True):
        metadata[f"{axis}origin"] = round(-origin / size, 1)
    if step and len(excerpt.times) > 1:
        metadata |= {"finterval": step, "tunit": _TIME_UNITS.get(excerpt.time_unit or "", "a.u.")}
    header = excerpt.describe() | coding.describe()
    if coding.is_whole:  # ImageJ's calibration by a straight line
        metadata |= {"cf": 0, "c0": coding.offset, "c1": coding.scale, "vunit": header["unit"]}
    metadata["Info"] = json.dumps({"redpsm3d": header}, indent=1)
    pixel_bytes = excerpt.size * coding.dtype.itemsize
    pages = len(excerpt.times) * depth * excerpt.channels
    placed = tifffile.imwrite(
        path,
        shape=(len(excerpt.times), depth, excerpt.channels, height, width),
        dtype=coding.dtype,
        byteorder="<",
        imagej=True,
        photometric="minisblack",
        resolution=(1 / voxel[2], 1 / voxel[1]),
        metadata=metadata,
        truncate=pixel_bytes + pages * _PAGE_BYTES + 2 * len(metadata["Info"]) > _CLASSIC_LIMIT,
        returnoffset=True,
    )
    assert placed is not None
    return placed[0]


def _write_pages(
    file: BinaryIO, offset: int, values: NDArray[Any], piece: Region, plane: tuple[int, ...]
) -> None:
    """``(channel, z, y, x)`` into the pages that start at ``offset``.

    Unlike a memory map, this leaves nothing resident, and a full disk is an ordinary error.
    """
    height, width = plane
    if shape_of(piece)[2] == width:  # whole rows follow each other in the file
        values = values.reshape(*values.shape[:2], 1, -1)
    for channel, z, y in np.ndindex(values.shape[:3]):
        row = (z * len(values) + channel) * height + piece[1].start + y
        file.seek(offset + values.itemsize * (row * width + piece[2].start))
        file.write(values[channel, z, y].data)


def write_piece(
    excerpt: Excerpt, path: Path, offset: int, tiles: Grid, index: int, coding: Coding = FLOATS
) -> None:
    frame, piece, (depth, *plane) = index // len(tiles), tiles[index % len(tiles)], excerpt.shape
    offset += (frame * depth + piece[0].start) * excerpt.channels * math.prod(plane) * coding.dtype.itemsize
    with open(path, "r+b") as file:
        _write_pages(file, offset, coding.encode(excerpt.read(frame, piece)), piece, excerpt.shape[1:])


def write_hyperstack(excerpt: Excerpt, path: Path, budget: Budget, coding: Coding) -> None:
    tiles = budget.tiles(excerpt.shape)
    task = partial(write_piece, excerpt, path, lay_out(excerpt, path, coding), tiles, coding=coding)
    budget.run(task, len(excerpt.times) * len(tiles), "Exporting")


def write_folders(excerpt: Excerpt, root: Path, budget: Budget, coding: Coding) -> None:
    """``t0000/z0000.tif`` and so on, with ``times.csv``."""
    tiles, slices, count = budget.tiles(excerpt.shape), excerpt.box[0], len(excerpt.times)
    digits = [max(len(str(most)), 4) for most in (count - 1, slices.stop - 1)]
    offsets = np.empty((count, excerpt.shape[0]), np.int64)

    def path_of(frame: int, z: int) -> Path:
        return root / f"t{frame:0{digits[0]}}" / f"z{slices.start + z:0{digits[1]}}.tif"

    def write(index: int) -> None:
        frame, piece = index // len(tiles), tiles[index % len(tiles)]
        values = coding.encode(excerpt.read(frame, piece))
        for at, z in enumerate(range(piece[0].start, piece[0].stop)):
            with open(path_of(frame, z), "r+b") as file:
                _write_pages(file, int(offsets[frame, z]), values[:, at : at + 1], piece, excerpt.shape[1:])

    for frame, z in np.ndindex(offsets.shape):
        box = (slice(slices.start + z, slices.start + z + 1), *excerpt.box[1:])
        path_of(frame, z).parent.mkdir(parents=True, exist_ok=True)
        offsets[frame, z] = lay_out(
            replace(excerpt, times=excerpt.times[[frame]], box=box), path_of(frame, z), coding
        )
    with open(root / "times.csv", "w", newline="", encoding="ascii") as table:
        folders = (path_of(frame, 0).parent.name for frame in range(count))
        csv.writer(table).writerows([("folder", "time"), *zip(folders, excerpt.times.tolist(), strict=True)])
    budget.run(write, count * len(tiles), "Exporting")
