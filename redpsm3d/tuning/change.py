"""Whether anything, anywhere in a scan, changes more quickly than a few global functions can follow.

An error that is averaged over views cannot tell: one pore that fills is lost in it. So this looks for the largest
departure of any voxel, in FBP frames of what a static fit leaves unexplained, and compares it with their noise.
"""

import math
from functools import partial

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..model.temporal import TemporalBasis
from ..solver.filtered_step import FilteredStep
from ..solver.model import LocalModel
from ..solver.settings import BlockedScan, Settings
from ..solver.start import static_fit
from ..solver.sums import Sum
from ..solver.workspace import Workspace
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid, shape_of

_SIZES = (1, 2, 3, 4, 6)
_KNOTS_A_FUNCTION = 6  # with fewer, a global basis has little more to average than the prior through time
_BLURS = (1.5, 5.0)  # in pixels, to match small and large features
_MEMORY = 4  # knots, of the running mean that shows a faint but lasting change
_NOISE_FROM_STEPS = 1.02  # over the mean step between knots, whose noise is correlated by a quarter
_NOISE_OF_MEAN = 0.45  # of the running mean, over that of a frame
_MARGIN = 1.5  # over the largest that noise reaches: it is not the same everywhere


def _departures(
    frames: ChunkedArray, tiles: Grid, functions: Doubles, sizes: list[int], index: int
) -> Doubles:
    """The sum of a tile's steps between knots, then its largest departure from each size of basis."""
    (knots, _), tile = functions.shape, tiles[index]
    parts, region = len(frames) // knots, (slice(0, len(frames)), *tile)
    fitted = Sum.of(frames).times(np.kron(functions.T / knots, np.eye(parts)))
    coefficients = fitted.read((slice(0, parts * sizes[-1]), *tile)).reshape(
        sizes[-1], parts, *shape_of(tile)
    )
    means, found = np.zeros((len(sizes), parts, *shape_of(tile)), np.float32), np.zeros(1 + len(sizes))
    before = None
    for held, chunk in frames.pieces(region):
        for knot, frame in enumerate(chunk.reshape(-1, parts, *chunk.shape[1:]), held[0].start // parts):
            found[0] += 0 if before is None else np.abs(frame - before).sum(dtype=float)
            before = frame
            for at, (size, mean) in enumerate(zip(sizes, means, strict=True), 1):
                left = frame - np.tensordot(functions[knot, :size].astype(np.float32), coefficients[:size], 1)
                mean += (left - mean) / _MEMORY
                found[at] = max(found[at], np.abs(left).max(), np.abs(mean).max() / _NOISE_OF_MEAN)
    return found


def functions_needed(scan: BlockedScan, local: Settings, space: Workspace) -> int | None:
    """The fewest cosines of time that leave no change beyond the noise, or None if a few will not do."""
    assert local.clock is not None
    knots, parts, tiles = local.rank, scan.parts, scan.operator.tiles
    sizes = [size for size in _SIZES if size * _KNOTS_A_FUNCTION <= max(knots, _KNOTS_A_FUNCTION)]
    functions = TemporalBasis("dct", sizes[-1])((np.arange(knots) + 0.5) / knots)
    model = LocalModel.of(local.clock.phase(scan.times[::parts]), knots, scan.sweeps, parts)
    operator, samples = scan.operator.with_weights(model.at_views, model.band), parts * math.prod(tiles.shape)
    static = static_fit(scan.operator, scan.data, parts, space)[0]
    resting = Sum.of(static).times(np.tile(np.eye(parts), (knots, 1)))
    for blur in _BLURS:
        with space.scope() as scratch:
            step = FilteredStep(operator, model.density, 0.0, blur).towards(scan.data, resting, scratch)[0]
            task = partial(_departures, step.terms[0][1], tiles, functions[:, : sizes[-1]], sizes)
            found = np.array(space.runner.map(task, len(tiles)))
        noise = _NOISE_FROM_STEPS * found[:, 0].sum() / (samples * (knots - 1))
        limit = _MARGIN * noise * math.sqrt(2 * math.log(samples * knots))
        if not (
            sizes := [
                size for size, most in zip(sizes, found[:, 1:].max(axis=0), strict=True) if most <= limit
            ]
        ):
            break
    static.delete()
    return sizes[0] if sizes else None
