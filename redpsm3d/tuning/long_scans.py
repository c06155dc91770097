"""Local for a long scan, from a few slices and a window of time at full resolution.

Binning would hide the small, sudden changes that such a scan is taken for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ..constants import TUNED
from ..geometry.geometry import Geometry, regrid_detector, regrid_volume
from ..geometry.rays import Rays, usual_centre
from ..model.pacing import Pacing
from ..options import Options
from ..runtime.scheduling import Runner
from ..solver.data_term import DataTerm
from ..solver.local.method import Local
from ..solver.method import BlockedScan
from .reduction import BYTES_A_PIXEL, ReducedScan
from .search import Bench, Log, Search, climb
from .selection import FEWEST_VIEWS, tunes
from .trials import Trials, held_out_directions

STRENGTHS = (0.5, 1.0, 2.0, 4.0)
_NOISE_ROUNDS = 2
"""A detector's blur, or phase retrieval, hides noise from the survey, but not from the misfit to held-out views."""
_SWEEPS, _MOST_SHARE = (12, 8), 1 / 3
"""In the window: the larger number, if that fits in memory and is at most this share of the scan."""
_SLICES, _ROWS_A_SLICE = 3, 16
_BYTES_A_VOXEL = 96  # at each knot


def is_long(pacing: Pacing) -> bool:
    """Whether a scan that can have a local basis has so many views that a global one need not be tried."""
    return pacing.views > TUNED.local.many_views or (
        pacing.views >= TUNED.local.dense[0] * pacing.sweeps
        and pacing.sampling >= TUNED.local.dense[1] * pacing.sweeps
    )


def own_slices(geometry: Geometry, most: int = _SLICES) -> tuple[Geometry, list[int]] | None:
    """Rows that are 2D problems of their own, and their geometry: any in parallel beam, and a cone's middle one."""
    (rows, columns), shape = geometry.detector_shape, geometry.volume_shape
    middle = usual_centre(geometry)[0]
    one = regrid_volume(
        regrid_detector(geometry, (middle - 0.5, 0), (1, columns)), (1, *shape[1:]), geometry.voxel_size
    )
    if not 0 <= middle < rows or Rays.of(one).layout != "planar":
        return None
    count = min(max(rows // _ROWS_A_SLICE, 1), most)
    if geometry.mode == "cone" or count == 1:
        return one, [int(middle)]
    pitch = float(np.linalg.norm(geometry.vectors[0, 9:]))
    stack = regrid_detector(one, ((1 - count) / 2, 0), (count, columns))
    stack = regrid_volume(stack, (count, *shape[1:]), (pitch, *geometry.voxel_size[1:]))
    if Rays.of(stack).layout != "planar":
        return one, [int(middle)]
    return stack, [rows * (index + 1) // (count + 1) for index in range(count)]


def _lines(data: DataTerm, rows: list[int], parts: list[NDArray[np.int64]], index: int) -> Floats:
    """These ``rows`` of one part of the views: the projections, and then any weights."""
    views, columns = parts[index], data.projections.shape[2]
    lines = np.empty((1 + (data.weights is not None), len(views), len(rows), columns), np.float32)
    for at, row in enumerate(rows):
        region = (slice(int(views[0]), int(views[-1]) + 1), slice(row, row + 1), slice(0, columns))
        for held, block in data.projections.pieces(region):
            low, high = np.searchsorted(views, (held[0].start, held[0].stop))
            lines[0, low:high, at] = block[views[low:high] - held[0].start, row - held[1].start]
        if (weights := data.weights_in(region)) is not None:
            lines[1, :, at] = weights[(views - views[0]) % len(weights), 0]
    return lines


def middle_window(
    geometry: Geometry, scan: BlockedScan, pacing: Pacing, memory: int, lengths: Sequence[int], reader: Runner
) -> ReducedScan | None:
    """The first of these ``lengths`` in sweeps that fits, if any does and the geometry has slices of their own."""
    if (found := own_slices(geometry)) is None:
        return None
    (sliced, rows), place = found, pacing.local_clock(pacing.sweeps).phase(scan.times) * pacing.sweeps
    for sweeps in lengths:
        first = max(pacing.sweeps - sweeps, 0) // 2
        chosen = (first <= place) & (place < first + sweeps) & scan.data.counted
        voxels = scan.parts * min(sweeps, pacing.sweeps) * math.prod(sliced.volume_shape)
        pixels = chosen.sum() * math.prod(sliced.detector_shape)
        if _BYTES_A_VOXEL * voxels + BYTES_A_PIXEL * pixels <= memory:
            break
    else:
        return None
    views = np.flatnonzero(chosen)
    parts = np.split(views, np.flatnonzero(np.diff(views // scan.data.projections.chunks[0])) + 1)
    lines = np.concatenate(reader.map(partial(_lines, scan.data, rows, parts), len(parts)), axis=1)
    sample = ReducedScan.of(scan, sliced[views], views, lines)
    return replace(sample, sweeps=min(sweeps, pacing.sweeps))


def settings_for(sample: ReducedScan, local: Local, pacing: Pacing) -> Local:
    """The ``local`` settings of a scan with this ``pacing``, for a part of it."""
    parts, knots = sample.parts, max(round(sample.sweeps * local.rank / pacing.sweeps), 1)
    clock = Pacing.of(sample.geometry[::parts], sample.times[::parts], pacing.jumps).local_clock(knots)
    return replace(local, rank=knots, temporal_dim=knots, clock=clock)


def _judged(search: Search, local: Local) -> tuple[Floats, float]:
    """Log a trial. Return its misfit to the held-out views, and the error that the mean of its frames has."""
    trials = search.trials
    state = trials.solve(local, trials.options.denoiser)[1]
    frames, static = state.arrays["spatial"].read(), replace(local, rank=1, temporal_dim=1)
    misfit = trials.misfit(local, frames, state.temporal)
    search.entry(local, True, trials.error_of(misfit))
    mean = frames.reshape(local.rank, -1, *frames.shape[1:]).mean(axis=0)
    return misfit, trials.error_of(trials.misfit(static, mean, state.temporal))


def _differs(noise: float, assumed: float) -> bool:
    return not assumed / TUNED.trials.other_noise < noise < assumed * TUNED.trials.other_noise


def _best_strength(search: Search, local: Local) -> Local:
    def error(strength: float) -> float:
        return search.error(replace(local, strength=strength), True)

    usual = STRENGTHS.index(1)
    return replace(local, strength=climb(error, STRENGTHS, usual, usual, TUNED.trials.local_worth_it))


def try_window(
    geometry: Geometry,
    scan: BlockedScan,
    pacing: Pacing,
    options: Options,
    settings: Local,
    bench: Bench,
    reader: Runner,
) -> tuple[Local, Log, bool]:
    """Choose the noise and the strength of the local ``settings``. Also return the trials, and whether change was seen.

    It was, if the frames predict held-out views clearly better than their mean does.
    """
    affordable = _SWEEPS[0] <= _MOST_SHARE * pacing.sweeps * min(geometry.detector_shape[0], _ROWS_A_SLICE)
    sample = middle_window(geometry, scan, pacing, bench.memory, _SWEEPS[not affordable :], reader)
    if sample is None or len(sample.times) < FEWEST_VIEWS * sample.parts:
        return settings, [], False
    local, held_out = settings_for(sample, settings, pacing), held_out_directions(sample)
    if not 0 < held_out.mean() < 0.5:
        return settings, [], False
    trials = Trials(sample, held_out, options, bench.runner, bench.device, bench.gpus)
    search = Search(trials, bench.reporter)
    misfit, of_mean = _judged(search, local)
    for _ in range(_NOISE_ROUNDS):
        other = replace(local, noise=float(f"{trials.noise_in(misfit):.2g}"))
        if not other.noise or not _differs(other.noise, local.noise or scan.data.noise):
            break
        tried = _judged(search, other)
        if search.error(other, True) > search.error(local, True) * (
            1 if local.noise else TUNED.trials.local_worth_it
        ):
            break
        local, (misfit, of_mean) = other, tried
    changes = search.error(local, True) < TUNED.trials.local_worth_it * of_mean
    if tunes(options, "strength"):
        local = _best_strength(search, local)
    search.entry(local, True)["chosen"] = True
    return replace(settings, strength=local.strength, noise=local.noise), list(search.log.values()), changes
