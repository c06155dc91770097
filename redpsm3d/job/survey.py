"""The first stage: reading the whole scan once. It gives the digest, and what the data term needs of each view."""

import hashlib
import math
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d

from redpsm3d_kernels.protocol import Doubles, Floats

from ..errors import InputError
from ..options import Options
from ..runtime.scheduling import Runner
from ..scans.blocks import parts_of, read_block, read_weights
from ..scans.fingerprints import row_prints
from ..scans.scan import Scan
from ..solver.data_term import DataTerm
from ..storage.arrays import ChunkedArray, read_table, write_table
from ..storage.stores import MemoryStore, Store
from ..storage.tiling import Grid, Region, overlap, whole

_PIXELS_AT_ONCE = 1 << 16
_DIFFERENCES = 6
_SQUARED_TAPS = np.array([1, 6, 15, 20, 15, 6, 1]) ** 2  # of those differences; white noise gains their sum
_GLANCED_PIXELS = 1 << 24
_FACTS = ("unit", "peak", "weighted", "noise", "signed")


@dataclass(frozen=True, eq=False)
class InPlace(ChunkedArray):
    """Reads as a copy in blocks would, from where the scan lies."""

    read_rows: Callable[[Region], Floats] = field(kw_only=True, repr=False)

    def read(self, region: Region | None = None) -> Floats:
        region = region or whole(self.shape)
        return self.read_rows(region)[..., region[2]]

    def pieces(self, region: Region) -> Iterator[tuple[Region, Floats]]:
        for cell in self.grid.cells_in(region):
            held = (*overlap(self.grid.region(cell), region)[:2], slice(0, self.shape[2]))
            yield held, self.read(held)


def in_place(scan: Scan, blocks: Grid) -> DataTerm:
    """The scan's arrays, before anything is known of them."""

    def array(shape: tuple[int, ...], read: Callable[[Region], Floats]) -> InPlace:
        return InPlace(MemoryStore(), "scan", shape, tuple(map(min, blocks.box, shape)), read_rows=read)

    weights, views = scan.weights, np.ones(blocks.shape[0])
    data = DataTerm(array(blocks.shape, partial(read_block, scan.projections, weights)), 0.0, views, views)
    if weights is None:
        return data
    shape = tuple(full if size > 1 else 1 for size, full in zip(weights.shape, blocks.shape, strict=True))
    return replace(data, weights=array(shape, partial(read_weights, weights, parts_of(scan.projections))))


@dataclass(frozen=True)
class Survey:
    """None of this depends on how the scan was cut into blocks."""

    energy: Doubles
    coverage: Doubles
    unit: float
    """See ``DataTerm`` for these three."""
    peak: float
    """The largest value."""
    weighted: bool
    """False if all rays have the same weight."""
    noise: float
    """Of a ray of the unit weight, as far as it is white."""
    signed: bool
    """Whether there are negative values that noise does not explain."""
    prints: Doubles | None = None
    """The ``row_prints`` of all views. They are not stored, as every run reads the scan."""

    def settled(self, options: Options, parts: int) -> Options:
        """With ``nonnegative`` on or off."""
        if options.nonnegative != "auto":
            return options
        return replace(options, nonnegative="off" if self.signed or parts == 2 else "on")

    def applied_to(self, data: DataTerm) -> DataTerm:
        weights = data.weights if self.weighted else None
        return DataTerm(data.projections, self.noise, self.energy, self.coverage, weights, self.unit)

    def save(self, store: Store, table: str) -> dict[str, Any]:
        """Return its entry in the header."""
        write_table(store, table, np.array([self.energy, self.coverage]))
        facts = {name: getattr(self, name) for name in _FACTS}
        return facts | {
            "table": table,
            "views_left_out": int(np.sum(self.coverage == 0)),
            "rays_left_out": float(1 - self.coverage.mean()),
        }

    @classmethod
    def load(cls, store: Store, facts: dict[str, Any]) -> "Survey":
        energy, coverage = read_table(store, facts["table"])
        return cls(energy, coverage, *(facts[name] for name in _FACTS))


def row_noise(block: Floats, weights: Floats | None = None) -> Doubles:
    """The noise of each row at weight 1, from differences of high order, which the object's outline barely touches.

    It is NaN where all of those differences take in a ray of weight 0.
    """
    if block.shape[-1] <= 2 * _DIFFERENCES:
        return np.zeros(block.shape[:-1])
    medians, step = np.empty(block.shape[:-1]), max(_PIXELS_AT_ONCE // max(math.prod(block.shape[1:]), 1), 1)
    for views in (slice(first, first + step) for first in range(0, len(block), step)):
        sizes = np.abs(np.diff(block[views], _DIFFERENCES))
        if weights is not None:
            with np.errstate(divide="ignore"):
                variances = 1 / np.broadcast_to(weights, block.shape)[views].astype(float)
            spread = correlate1d(variances, _SQUARED_TAPS / _SQUARED_TAPS.sum())[..., 3:-3] ** 0.5
            sizes = np.where(spread < np.inf, sizes / spread, np.nan)
        counts = np.count_nonzero(~np.isnan(sizes), axis=2)
        middles = np.dstack([(counts - 1) // 2, counts // 2])  # NumPy sorts faster than it finds a median
        medians[views] = np.take_along_axis(np.sort(sizes), middles, 2).mean(axis=2)
    return medians * 1.4826 / np.sqrt(_SQUARED_TAPS.sum())


def _checksums(block: Floats, rows: range) -> NDArray[np.uint64]:
    """Of each view. Those of its bands of rows add up."""
    sums = (
        sum((zlib.crc32(line) + 1) * (2 * row + 1) for row, line in zip(rows, view, strict=True))
        for view in block
    )
    return np.array([total % (1 << 64) for total in sums], np.uint64)


def _sums(block: Floats, weights: Floats | None, sampled: slice) -> Doubles:
    """Over each view: w g², that of negative g, the valid rays, w, and the variances and number of ``sampled`` rows."""
    rays, parts = np.full(len(block), block[0].size), (block, np.minimum(block, 0))
    if weights is None:
        sums, noise = (
            [np.einsum("vrc,vrc->v", a, a, dtype=float) for a in parts] + [rays, rays],
            row_noise(block[:, sampled]),
        )
    else:
        weights = np.broadcast_to(weights, block.shape)
        sums = [np.einsum("vrc,vrc,vrc->v", a, a, weights, dtype=float) for a in parts]
        sums += [np.count_nonzero(weights, axis=(1, 2)), weights.sum(axis=(1, 2), dtype=float)]
        noise = row_noise(block[:, sampled], weights[:, sampled])
    return np.array([*sums, np.nansum(noise**2, axis=1), np.isfinite(noise).sum(axis=1)])


def _read_block(data: DataTerm, out: ChunkedArray | None, measure: bool, index: int) -> tuple[Any, ...]:
    region = data.projections.grid[index]
    block, weights, rows = (
        data.projections.read(region),
        data.weights_in(region),
        range(region[1].start, region[1].stop),
    )
    if out is not None:
        out.write(region, block)
    checksums, extremes = np.zeros((2, len(block)), np.uint64), (1.0, 1.0, block.max())
    checksums[0] = _checksums(block, rows)
    if weights is not None:
        checksums[1] = _checksums(np.broadcast_to(weights, (len(weights), len(rows), weights.shape[2])), rows)
        extremes = (weights.min(), weights.max(), extremes[2])
    step = max(data.projections.shape[1] // 64, 1)  # medians are slow, so a tall detector gives some rows
    sums = _sums(block, weights, slice(-rows.start % step, None, step)) if measure else 0
    return checksums, extremes, sums, row_prints(block, np.arange(region[0].start, region[0].stop))


def read_all(
    data: DataTerm, out: ChunkedArray | None, runner: Runner, known: Survey | None = None
) -> tuple[str, Survey]:
    """The digest and the survey of data ``in_place``, which are copied to ``out`` on the way.

    With a ``known`` survey nothing is measured again, but the digest still shows whether the scan is the same.
    """
    blocks, (views, rows, columns) = data.projections.grid, data.projections.shape
    checksums, sums, prints = np.zeros((2, views), np.uint64), np.zeros((6, views)), np.zeros((2, rows))
    results = runner.map(partial(_read_block, data, out, known is None), len(blocks))
    for region, (checksum, _, part, printed) in zip(blocks, results, strict=True):
        checksums[:, region[0]] += checksum
        sums[:, region[0]] += part
        prints[:, region[1]] += printed
    extremes, peaks = np.split(np.array([found for _, found, *_ in results]), [2], axis=1)
    if not extremes.any():
        raise InputError("All weights are 0, so there is nothing to reconstruct from.")
    weighted = bool(np.ptp(extremes))
    digest = hashlib.sha256(checksums[: 1 + weighted].astype("<u8").tobytes()).hexdigest()
    if known is not None:
        return digest, replace(known, prints=prints)
    _, negative, rays, weight, variance, lines = sums.sum(axis=1)
    unit = float(f"{weight / rays:.7g}")
    noise, energy = float(f"{np.sqrt(variance / unit / max(lines, 1)):.5g}"), sums[0] / unit
    signed = negative / unit > 0.02 * energy.sum() + noise**2 * rays
    return digest, Survey(
        energy, sums[2] / (rows * columns), unit, float(peaks.max()), weighted, noise, bool(signed), prints
    )


def glance(data: DataTerm, parts: int, runner: Runner) -> tuple[Survey, float]:
    """The survey of a few views that stand for all, and the seconds that the whole would take."""
    start, (views, rows, columns) = time.perf_counter(), data.projections.shape
    count = min(max(_GLANCED_PIXELS // (rows * columns), 2), views) // parts
    picked = (
        np.linspace(0, views // parts - 1, count).round().astype(int)[:, None] * parts + np.arange(parts)
    ).ravel()

    def few(array: ChunkedArray) -> ChunkedArray:
        def read(region: Region) -> Floats:
            return np.concatenate(
                [array.read((slice(at, at + 1), *region[1:])) for at in picked[region[0]].tolist()]
            )

        shape = (len(picked), *array.shape[1:])
        return (
            InPlace(array.store, "few", shape, (-(-len(picked) // 8), *shape[1:]), read_rows=read)
            if len(array) > 1
            else array
        )

    sample = replace(data, projections=few(data.projections), weights=data.weights and few(data.weights))
    survey = read_all(sample, None, runner)[1]
    means: Any = {name: np.full(views, getattr(survey, name).mean()) for name in ("energy", "coverage")}
    return replace(survey, **means), (time.perf_counter() - start) * views / len(picked)
