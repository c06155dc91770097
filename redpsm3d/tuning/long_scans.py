"""Settings for a long scan, from a few slices and a window of time at full resolution.

Binning would hide the small, sudden changes that such a scan is taken for.
"""

import math
from dataclasses import replace

import numpy as np

from ..geometry.geometry import Geometry, regrid_detector, regrid_volume
from ..geometry.rays import Rays, projection_matrices
from ..model.pacing import Pacing
from ..model.temporal import TemporalBasis
from ..options import Options
from ..solver.settings import BlockedScan, Settings
from .reduction import BYTES_A_PIXEL, ReducedScan, low_discrepancy
from .search import Bench, Log, Search, climb
from .selection import tunes
from .trials import HELD_OUT, Trials

MANY_VIEWS = 1000
"""A scan with more is long."""
STRENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
"""Blur in the detector, or phase retrieval, hides most of the noise from its estimate."""
_WORTH_IT = 0.997  # the error is nearly all noise of the held-out views
_SWEEPS = (12, 6)  # in the window: the most that fit
_SLICES, _ROWS_A_SLICE = 3, 16
_BYTES_A_VOXEL = 96  # at each knot
_SMOOTH = 2  # functions of time in the window


def _slices(geometry: Geometry) -> tuple[Geometry, list[int]] | None:
    """Rows that are 2D problems of their own, and their geometry: any in parallel beam, and a cone's middle one."""
    (rows, columns), shape = geometry.detector_shape, geometry.volume_shape
    few = geometry[:: max(len(geometry) // 64, 1)]
    middle = float(np.median(projection_matrices(few)[:, 0] @ np.append((np.array(shape) - 1) / 2, 1)))
    one = regrid_volume(
        regrid_detector(geometry, (middle - 0.5, 0), (1, columns)), (1, *shape[1:]), geometry.voxel_size
    )
    if not 0 <= middle < rows or Rays.of(one).layout != "planar":
        return None
    count = min(max(rows // _ROWS_A_SLICE, 1), _SLICES)
    if geometry.mode == "cone" or count == 1:
        return one, [int(middle)]
    pitch = float(np.linalg.norm(geometry.vectors[0, 9:]))
    stack = regrid_detector(one, ((1 - count) / 2, 0), (count, columns))
    stack = regrid_volume(stack, (count, *shape[1:]), (pitch, *geometry.voxel_size[1:]))
    if Rays.of(stack).layout != "planar":
        return one, [int(middle)]
    return stack, [rows * (index + 1) // (count + 1) for index in range(count)]


def _window(geometry: Geometry, scan: BlockedScan, pacing: Pacing, memory: int) -> ReducedScan | None:
    """From the middle of the scan. None if the geometry has no slices of their own, or they do not fit."""
    if (found := _slices(geometry)) is None:
        return None
    (sliced, rows), place = found, pacing.local_clock(pacing.sweeps).phase(scan.times) * pacing.sweeps
    for sweeps in _SWEEPS:
        first = max(pacing.sweeps - sweeps, 0) // 2
        chosen = (first <= place) & (place < first + sweeps)
        voxels, pixels = (
            scan.parts * math.prod(sliced.volume_shape),
            chosen.sum() * math.prod(sliced.detector_shape),
        )
        if _BYTES_A_VOXEL * voxels * min(sweeps, pacing.sweeps) + BYTES_A_PIXEL * pixels <= memory:
            break
    else:
        return None
    views = np.flatnonzero(chosen)
    projections = np.empty((len(views), *sliced.detector_shape), np.float32)
    for index, row in enumerate(rows):
        region = (slice(int(views[0]), int(views[-1]) + 1), slice(row, row + 1), slice(0, scan.data.shape[2]))
        for held, block in scan.data.pieces(region):
            low, high = np.searchsorted(views, (held[0].start, held[0].stop))
            lines = block[views[low:high] - held[0].start, row - held[1].start]
            projections[low:high, index] = lines
    times = scan.times[views]
    return ReducedScan(
        sliced[views], projections, times, scan.clock, min(sweeps, pacing.sweeps), scan.parts, scan.noise
    )


def try_window(
    geometry: Geometry, scan: BlockedScan, pacing: Pacing, options: Options, settings: Settings, bench: Bench
) -> tuple[Settings, Log, bool]:
    """Choose the strength of the local ``settings``. Also return the trials, and whether quick change was seen.

    It was, if the local frames predict held-out views better than their own trend through the window does.
    """
    sample = _window(geometry, scan, pacing, bench.memory)
    if sample is None or len(sample.times) < 2 / HELD_OUT * sample.parts:
        return settings, [], False
    parts, knots = sample.parts, max(round(sample.sweeps * settings.rank / pacing.sweeps), 1)
    clock = Pacing.of(sample.geometry[::parts], sample.times[::parts]).local_clock(knots)
    local = replace(settings, rank=knots, temporal_dim=knots, clock=clock)
    trials = Trials(
        sample, low_discrepancy(len(sample.times) // parts) < HELD_OUT, options, bench.runner, bench.device
    )
    search, quick = Search(trials, bench.reporter), True
    if options.basis == "auto":
        state = trials.solve(local, options.denoiser)[1]
        assert state.spatial is not None
        frames, smooth = state.spatial.read(), replace(local, rank=_SMOOTH, temporal_dim=_SMOOTH, basis="dct")
        to_trend = np.linalg.pinv(TemporalBasis("dct", _SMOOTH)((np.arange(knots) + 0.5) / knots))
        trend = np.tensordot(np.kron(to_trend, np.eye(parts)).astype(np.float32), frames, 1)
        sharp, blurred = (
            search.entry(tried, True, trials.error_of(tried, volumes, state.temporal))["held_out_error"]
            for tried, volumes in ((local, frames), (smooth, trend))
        )
        quick = sharp < blurred
        del state, frames
    if tunes(options, "strength"):
        usual = STRENGTHS.index(1)
        strength = climb(
            lambda s: search.error(replace(local, strength=s), True), STRENGTHS, usual, usual, _WORTH_IT
        )
        settings = replace(settings, strength=strength)
    search.entry(replace(local, strength=settings.strength), True)["chosen"] = True
    return settings, list(search.log.values()), quick
