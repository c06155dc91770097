"""Reading a scan once: what is learned about it, and a copy in the solver's blocks if one is needed."""

import hashlib
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ..options import Options
from ..runtime.scheduling import Runner
from ..scans.blocks import parts_of, read_block
from ..storage.arrays import ChunkedArray
from ..storage.stores import MemoryStore
from ..storage.tiling import Grid, Region, overlap, whole

_DIFFERENCES = 6
_GLANCED_PIXELS = 1 << 24
_NOISE_FROM_MEDIAN = 1.4826 / np.sqrt(924)  # white noise's sixth differences have the variance C(12, 6)


@dataclass(frozen=True)
class Survey:
    """None of this depends on how the scan was cut into blocks."""

    digest: str
    energy: Doubles
    """The sum of squares of each view."""
    noise: float
    signed: bool
    """Whether there are negative values that noise does not explain."""

    def settled(self, options: Options) -> Options:
        """With ``nonnegative`` on or off."""
        if options.nonnegative != "auto":
            return options
        return replace(options, nonnegative="off" if self.signed else "on")


@dataclass(frozen=True, eq=False)
class ScanInPlace(ChunkedArray):
    """Reads as a copy in blocks would, from where the scan lies."""

    projections: Any = field(default=None, repr=False)

    @classmethod
    def of(cls, projections: Any, blocks: Grid) -> "ScanInPlace":
        return cls(MemoryStore(), "scan", blocks.shape, blocks.box, projections=projections)

    def read(self, region: Region | None = None) -> Floats:
        region = region or whole(self.shape)
        return read_block(self.projections, region)[..., region[2]]

    def pieces(self, region: Region) -> Iterator[tuple[Region, Floats]]:
        for cell in self.grid.cells_in(region):
            held = (*overlap(self.grid.region(cell), region)[:2], slice(0, self.shape[2]))
            yield held, self.read(held)


def row_noise(block: Floats) -> Doubles:
    """The noise of each row, from differences of high order, which the object's outline barely touches."""
    if block.shape[-1] <= 2 * _DIFFERENCES:
        return np.zeros(block.shape[:-1])
    count = block.shape[-1] - _DIFFERENCES
    middle = slice((count - 1) // 2, count // 2 + 1)  # NumPy sorts with vectors, which beats its median
    pairs = [np.sort(np.abs(np.diff(view, _DIFFERENCES)))[:, middle].copy() for view in block]
    return np.mean(pairs, axis=-1).astype(float) * _NOISE_FROM_MEDIAN


def _noise_step(rows: int) -> int:
    """Medians are slow, so a tall detector's noise is taken from some of its rows."""
    return max(rows // 64, 1)


def _copy_block(
    projections: Any, out: ChunkedArray, keep: bool, index: int
) -> tuple[NDArray[np.uint64], Doubles]:
    region = out.grid[index]
    block = read_block(projections, region)
    if keep:
        out.write(region, block)
    rows = range(region[1].start, region[1].stop)
    checksums = [
        sum((zlib.crc32(line) + 1) * (2 * row + 1) for row, line in zip(rows, view, strict=True)) % (1 << 64)
        for view in block
    ]
    negative = np.minimum(block, 0)
    step = _noise_step(out.shape[1])
    sums = [np.einsum("vrc,vrc->vr", a, a, dtype=np.float64) for a in (block, negative)]
    sums.append(row_noise(block[:, -rows.start % step :: step]) ** 2)
    return np.array(checksums, np.uint64), np.array([part.sum(axis=1) for part in sums])


def ingest(projections: Any, out: ChunkedArray, runner: Runner, keep: bool = True) -> Survey:
    """Read every block once, and with ``keep`` write it to ``out``."""
    views, rows, columns = out.shape
    checksums, sums = np.zeros(views, np.uint64), np.zeros((3, views))
    results = runner.map(partial(_copy_block, projections, out, keep), len(out.grid))
    for region, (checksum, part) in zip(out.grid, results, strict=True):
        checksums[region[0]] += checksum
        sums[:, region[0]] += part
    energy, negative, variance = sums
    noise = float(f"{np.sqrt(variance.sum() / (views * -(-rows // _noise_step(rows)))):.5g}")
    signed = negative.sum() > 0.02 * energy.sum() + noise**2 * views * rows * columns
    digest = hashlib.sha256(checksums.astype("<u8").tobytes()).hexdigest()
    return Survey(digest, energy, noise, bool(signed) or parts_of(projections) == 2)


def glance(scan: ScanInPlace, runner: Runner) -> tuple[Survey, float]:
    """The survey of a few views that stand for all, and the seconds that the whole would take."""
    start, (views, rows, columns), parts = time.perf_counter(), scan.shape, parts_of(scan.projections)
    count = min(max(_GLANCED_PIXELS // (rows * columns), 2), views) // parts
    picked = np.linspace(0, views // parts - 1, count).round().astype(int).tolist()
    few = np.concatenate(
        [scan.read((slice(parts * at, parts * (at + 1)), *whole((rows, columns)))) for at in picked]
    )
    survey = ingest(
        few, ScanInPlace.of(few, Grid(few.shape, (-(-len(few) // 8), rows, columns))), runner, keep=False
    )
    survey = replace(survey, energy=np.full(views, survey.energy.mean()), signed=survey.signed or parts == 2)
    return survey, (time.perf_counter() - start) * views / len(few)
