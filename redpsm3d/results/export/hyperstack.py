"""A calibrated ImageJ hyperstack."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...storage.tiling import Grid, shape_of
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


def write_piece(
    excerpt: Excerpt, path: Path, offset: int, tiles: Grid, index: int, coding: Coding = FLOATS
) -> None:
    """Unlike a memory map, this leaves nothing resident, and a full disk is an ordinary error."""
    frame, piece = index // len(tiles), tiles[index % len(tiles)]
    depth, height, width = excerpt.shape
    values = coding.encode(excerpt.read(frame, piece))
    if shape_of(piece)[2] == width:  # whole rows follow each other in the file
        values = values.reshape(*values.shape[:2], 1, -1)
    with open(path, "r+b") as file:
        for channel, z, y in np.ndindex(values.shape[:3]):
            page = (frame * depth + piece[0].start + z) * excerpt.channels + channel
            file.seek(
                offset + values.itemsize * ((page * height + piece[1].start + y) * width + piece[2].start)
            )
            file.write(values[channel, z, y].data)


def write_hyperstack(excerpt: Excerpt, path: Path, budget: Budget, coding: Coding) -> None:
    tiles = budget.tiles(excerpt.shape)
    task = partial(write_piece, excerpt, path, lay_out(excerpt, path, coding), tiles, coding=coding)
    budget.run(task, len(excerpt.times) * len(tiles), "Exporting")
