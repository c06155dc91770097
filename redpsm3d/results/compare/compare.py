"""PSNR, SSIM, MAE and HFEN of a movie against a reference, a tile at a time."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError
from ...storage.tiling import Grid, Region, overlap, widened, within
from ..budget import Budget
from .pairing import Frames, pair

_WINDOW = 7  # of SSIM, as in scikit-image
_SIGMA = 1.5  # voxels
_LOG_RADIUS = 6  # SciPy cuts its Gaussians at four standard deviations
_VOXEL_BYTES = 8 * 14


def _ssim_map(a: Doubles, b: Doubles, window: list[int], peak: float) -> Doubles:
    """Wang et al. (2004), with a uniform window and sample covariances."""
    mean_a, mean_b = ndimage.uniform_filter(a, window), ndimage.uniform_filter(b, window)
    product, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    count = math.prod(window)
    unbiased = count / max(count - 1, 1)
    covariance = unbiased * (ndimage.uniform_filter(a * b, window) - product)
    variances = unbiased * (ndimage.uniform_filter(a * a + b * b, window) - squares)
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return (2 * product + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))


def _span(frames: Frames, budget: Budget) -> float:
    tiles, extremes = budget.tiles(frames.shape), [math.inf, -math.inf]

    def measure(index: int) -> tuple[float, float]:
        values = frames.read(tiles[index])
        return values.min(), values.max()

    def take(found: tuple[float, float]) -> None:
        extremes[:] = min(extremes[0], found[0]), max(extremes[1], found[1])

    budget.run(measure, len(tiles), "Finding the range", take)
    if extremes[0] == extremes[1]:
        raise InputError(f"{frames.name} is {extremes[0]:g} everywhere, so it has no range to score against.")
    return float(extremes[1] - extremes[0])


@dataclass(frozen=True)
class _Scoring:
    estimate: Frames
    reference: Frames
    tiles: Grid
    halo: list[int]
    window: list[int]
    ssim_range: float

    def sums(self, index: int) -> tuple[slice, Doubles]:
        """For each frame of a tile: the sums of error², |error|, LoG(error)² and SSIM, and SSIM's count."""
        shape, tile = self.tiles.shape, self.tiles[index]
        wide = widened(tile, self.halo, shape)
        a, b = self.estimate.read(wide), self.reference.read(wide)
        frames, *core = own = within(tile, wide)
        sums = np.zeros((5, frames.stop - frames.start))
        flat = tuple(axis for axis, size in enumerate(shape[1:]) if size == 1)
        for frame, error in enumerate(a[frames] - b[frames]):
            detail = ndimage.gaussian_laplace(np.atleast_1d(error.squeeze(flat)), _SIGMA).reshape(error.shape)
            inner = error[*core]
            sums[:3, frame] = (inner**2).sum(), np.abs(inner).sum(), (detail[*core] ** 2).sum()
        whole_windows: Region = tuple(
            slice(edge // 2, size - edge // 2) for edge, size in zip(self.window, shape, strict=True)
        )
        scored = overlap(tile, whole_windows)
        if all(part.stop > part.start for part in scored):
            similarity = _ssim_map(a, b, self.window, self.ssim_range)[own][within(scored, tile)]
            sums[3, within(scored, tile)[0]] = similarity.sum(axis=(1, 2, 3))
            sums[4, within(scored, tile)[0]] = similarity[0].size
        return tile[0], sums


def _scores(sums: Doubles, voxels: int, peak: float) -> dict[str, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "psnr": (10 * np.log10(peak**2 * voxels / sums[0])).tolist(),
            "ssim": (sums[3] / sums[4]).tolist(),
            "mae": (sums[1] / voxels).tolist(),
            "hfen": np.sqrt(sums[2]).tolist(),
        }


def compare(
    estimate: Any,
    reference: Any,
    *,
    times: Any = None,
    ssim: str = "frames",
    memory: int | str | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Score ``estimate`` against ``reference``. docs/outputs.md defines the scores.

    Each is a ``Result``, a ``(t, z, y, x)`` array-like, the path of either, or a function ``(time, region)``
    such as ``functools.partial(windowed_fbp, scan)``. Complex movies are compared by their magnitudes.

    Args:
        times: those of an array's frames, or at which to compare results. By default a result's own.
        ssim: ``"frames"`` for the mean over frames; ``"paper"`` for a window that spans time as well, and
            the estimate's range, as behind the tables of Iskender et al. (2024).
        memory: the budget, such as ``"1GiB"``.

    Returns:
        ``psnr`` in dB, ``ssim``, ``mae``, ``hfen``, the ``peak`` used, and ``by_time``: lists of ``time``
        and of the four scores.

    Example:
        >>> truth = np.linspace(0, 1, 3 * 8**3).reshape(3, 8, 8, 8)
        >>> scores = rp.compare(truth + 0.01, truth, progress=False)
        >>> round(scores["psnr"], 1), len(scores["by_time"]["ssim"])
        (40.0, 3)
    """
    if ssim not in ("frames", "paper"):
        raise InputError(f"ssim must be frames or paper, not {ssim!r}.")
    with ExitStack() as files:
        first, second = pair(estimate, reference, times, files)
        shape = first.shape
        budget = Budget.of(memory, _VOXEL_BYTES, max(first.reading_bytes, second.reading_bytes), progress)
        window = [_WINDOW if size >= _WINDOW else 1 for size in shape]
        window[0] = window[0] if ssim == "paper" else 1
        halo = [window[0] // 2, *[_LOG_RADIUS] * 3]
        # Without a window across time, a tile is of one frame and needs the least halo.
        tiles = (
            budget.tiles(shape, halo) if halo[0] else Grid(shape, (1, *budget.tiles(shape[1:], halo[1:]).box))
        )
        peak = _span(second, budget)
        scoring = _Scoring(
            first, second, tiles, halo, window, _span(first, budget) if ssim == "paper" else peak
        )
        sums = np.zeros((5, shape[0]))

        def take(answer: tuple[slice, Doubles]) -> None:
            sums[:, answer[0]] += answer[1]

        budget.run(scoring.sums, len(tiles), "Comparing", take)
    by_time = {"time": first.times.tolist(), **_scores(sums, math.prod(shape[1:]), peak)}
    return {**_scores(sums.sum(axis=1), math.prod(shape), peak), "peak": peak, "by_time": by_time}
