"""OME-Zarr 0.5: a Zarr v3 group with a pyramid of images."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec

from ...storage.tiling import Grid, Region, shape_of
from ..budget import Budget
from ..excerpt import Excerpt
from .coding import Coding

VOXEL_BYTES = 56  # a chunk of a coarser level is made from eight of the level above, and a copy of half
_COARSEST = 64
_EFFORT = 5  # of Blosc's 9


def pyramid(shape: tuple[int, ...]) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The shape of each level, and how many voxels of the finest level one of its own spans."""
    levels: list[tuple[tuple[int, ...], tuple[int, ...]]] = [(shape, (1, 1, 1))]
    while max(levels[-1][0]) > (_COARSEST if levels[1:] else 1):
        sizes, spans = levels[-1]
        levels.append(
            (
                tuple(-(-size // 2) for size in sizes),
                tuple(span * min(size, 2) for size, span in zip(sizes, spans, strict=True)),
            )
        )
    return levels


def _halved(values: NDArray[np.float32]) -> NDArray[np.float32]:
    """The mean of pairs along the last three axes. A last voxel without a partner stays as it is."""
    for axis in (-3, -2, -1):
        values = np.moveaxis(values, axis, 0)
        result, odd = values[::2].copy(order="K"), values[1::2]
        result[: len(odd)] += odd
        result[: len(odd)] /= 2
        values = np.moveaxis(result, 0, axis)
    return values


def _write_chunk(excerpt: Excerpt, coding: Coding, array: Any, finer: Any, tiles: Grid, index: int) -> None:
    frame, piece = index // len(tiles), tiles[index % len(tiles)]
    if finer is None:
        values = coding.encode(excerpt.read(frame, piece))
    else:
        doubled: Region = tuple(slice(2 * part.start, 2 * part.stop) for part in piece)
        values = finer[frame, ..., *doubled]
        if excerpt.can_be_averaged:
            values = _halved(values.astype(np.float32, copy=False))
            values = np.rint(values).astype(coding.dtype) if coding.is_whole else values
        else:
            values = values[..., ::2, ::2, ::2]
    array[frame, ..., *piece] = values.reshape(*array.shape[1:-3], *shape_of(piece))


def _metadata(excerpt: Excerpt, name: str, axes: list[str]) -> dict[str, Any]:
    step, voxel = excerpt.time_step, np.array(excerpt.result.geometry.voxel_size)
    time_unit = {"unit": excerpt.time_unit} if excerpt.time_unit and step else {}
    kinds = {"t": {"type": "time", **time_unit}, "c": {"type": "channel"}}
    channel = len(axes) - 4
    datasets = []
    for level, (_, spans) in enumerate(pyramid(excerpt.shape)):
        offset = (np.array(spans) - 1) / 2 * voxel if excerpt.can_be_averaged else 0
        scale = [step or 1.0, *[1.0] * channel, *(voxel * spans).tolist()]
        start = [float(excerpt.times[0]) if step else 0.0, *[0.0] * channel]
        transformations = [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": [*start, *np.add(excerpt.origin, offset).tolist()]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transformations})
    multiscale = {
        "name": name,
        "axes": [{"name": axis, **kinds.get(axis, {"type": "space", "unit": "millimeter"})} for axis in axes],
        "datasets": datasets,
        "type": "mean" if excerpt.can_be_averaged else "nearest",
    }
    return {"version": "0.5", "multiscales": [multiscale]}


def write_ome_zarr(
    excerpt: Excerpt, path: Path, name: str, budget: Budget, coding: Coding, compress: bool
) -> None:
    """``(t, z, y, x)``; a displacement or a strain is ``(t, c, z, y, x)``. OME's metadata is written last."""
    channels = (excerpt.channels,) * (excerpt.channels > 1)
    axes = ["t", *"c" * len(channels), "z", "y", "x"]
    group, finer = zarr.open_group(path, mode="w-", zarr_format=3), None
    for level, (shape, _) in enumerate(pyramid(excerpt.shape)):
        tiles = budget.tiles(shape)
        array = group.create_array(
            str(level),
            shape=(len(excerpt.times), *channels, *shape),
            chunks=(1, *[1] * len(channels), *tiles.box),
            dtype=coding.name,
            fill_value=0 if coding.is_whole else np.nan,  # a lost chunk shows
            compressors=BloscCodec(cname="zstd", clevel=_EFFORT, shuffle="shuffle") if compress else "auto",
            dimension_names=axes,
        )
        task = partial(_write_chunk, excerpt, coding, array, finer, tiles)
        budget.run(task, len(excerpt.times) * len(tiles), f"Level {level}")
        finer = array
    group.attrs.update(
        {"redpsm3d": excerpt.describe() | coding.describe(), "ome": _metadata(excerpt, name, axes)}
    )
