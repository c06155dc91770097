"""The CUDA sources, their variants, and the table that tells a projector kernel what to do."""

import math
from dataclasses import dataclass
from importlib.resources import files
from typing import Literal

import numpy as np

from ..cpu import footprint_bounds
from ..protocol import MAX_STRETCH, MIN_STRETCH, Floats, Views, Warp

THREADS = 256
RANKS = (1, 4, 8, 16)
"""Volumes that a kernel can hold in registers. More than the last take several launches."""

_PATCH, _PATCH_COPIES = 4096, 8  # floats of shared memory in points.cu


@dataclass(frozen=True)
class Program:
    """One source, with the sizes that are fixed when it is compiled."""

    source: Literal["columns", "points", "arrays", "gridding", "prior", "tracing"]
    ranks: int = 1
    motions: int = 0
    planar: bool = False

    @classmethod
    def of(cls, views: Views, warp: Warp | None) -> "Program":
        ranks = next((size for size in RANKS if size >= views.weights.shape[1]), RANKS[-1])
        if views.layout == "upright" and warp is None and views.voxel_scale == 1:
            return cls("columns", ranks)
        return cls("points", ranks, 0 if warp is None else warp.weights.shape[1], views.layout == "planar")

    @property
    def code(self) -> str:
        """All that the compiler sees. It includes no header, though CuPy insists on finding CUDA's."""
        sizes = {
            "RANKS": self.ranks,
            "MOTIONS": self.motions,
            "PLANAR": int(self.planar),
            "MIN_STRETCH": f"{MIN_STRETCH}f",
        }
        texts = [
            (files(__package__) / name).read_text("ascii") for name in ("sweep.cuh", f"{self.source}.cu")
        ]
        return "\n".join([*(f"#define {name} {value}" for name, value in sizes.items()), *texts])

    @property
    def brick(self) -> tuple[int, int, int]:
        """The voxels of one block of threads, as in the source."""
        return (16, 8, 8) if self.source == "columns" else (1, 16, 16) if self.planar else (4, 8, 8)

    def bricks(self, shape: tuple[int, ...]) -> int:
        return math.prod(-(-size // edge) for size, edge in zip(shape, self.brick, strict=True))


@dataclass(frozen=True)
class Launch:
    volumes: slice
    views: int
    table: Floats
    """The bytes of ``Sweep`` and its ``View`` structures (sweep.cuh)."""


def launches(
    program: Program, views: Views, warp: Warp | None, shape: tuple[int, ...], window: tuple[int, ...]
) -> list[Launch]:
    """One for each group of volumes, with only the views that see it. ``shape`` is the tile's (z, y, x)."""
    tallest, widest, _ = footprint_bounds(views, shape)
    room = views.voxel_scale * (1 if warp is None else MAX_STRETCH)
    sizes = (views.voxel_scale, warp.swelling if warp else 0, int(tallest * room) + 1, int(widest * room) + 1)
    patch, rank, found = _patch(program, views, shape), views.weights.shape[1], []
    for first in range(0, rank, program.ranks):
        volumes = slice(first, min(first + program.ranks, rank))
        seeing, count = np.flatnonzero(views.weights[:, volumes].any(axis=1)), volumes.stop - first
        if not len(seeing):
            continue
        sweep = np.zeros(16, np.float32)
        sweep.view(np.int32)[:10] = (*shape, *window, len(seeing), count, *patch)
        sweep[10:14] = sizes
        records = np.zeros((len(seeing), -(-(13 + program.ranks + program.motions) // 4) * 4), np.float32)
        records[:, :12] = views.matrices[seeing].reshape(-1, 12)
        records.view(np.int32)[:, 12] = seeing
        records[:, 13 : 13 + count] = views.weights[seeing, volumes]
        if warp is not None:
            records[:, 13 + program.ranks :][:, : program.motions] = warp.weights[seeing]
        found.append(Launch(volumes, len(seeing), np.concatenate([sweep, records.ravel()])))
    return found


def _patch(program: Program, views: Views, shape: tuple[int, ...]) -> tuple[int, int, int]:
    """Rows, columns and copies of a patch that holds a brick's shadow. Too small a patch costs only time."""
    centre = views.matrices @ np.append((np.array(shape) - 1) / 2, 1)
    depth = centre[:, 2, None, None]
    slopes = (views.matrices[:, :2, :3] - centre[:, :2, None] / depth * views.matrices[:, 2:, :3]) / depth
    rows, columns = (np.abs(slopes) @ (np.array(program.brick) + 1)).max(axis=0) + 4
    rows = 1 if program.planar else int(min(rows, math.isqrt(_PATCH)))
    columns = int(min(columns, (_PATCH - 1) // rows))
    return rows, columns, min(_PATCH // (rows * columns | 1), _PATCH_COPIES)
