"""Whether anything changes, anywhere in a scan.

An error that is averaged over views cannot tell: one pore that fills is lost in it. So this looks for the largest
swing of any voxel, in FBP frames of what a static fit leaves unexplained, and compares it with their noise.
"""

import math
from functools import partial

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..constants import TUNED
from ..model.pacing import Pacing
from ..solver.local.filtered_step import FilteredStep
from ..solver.local.method import Local
from ..solver.method import BlockedScan
from ..solver.sums import Sum
from ..solver.workspace import Scratch, Workspace
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Grid, shape_of

_STATIC_STEPS = 4
_BLURS = (1.5, 5.0)  # in pixels, to match small and large features
_MEMORY = 4  # knots, of the running mean that shows a faint but lasting change
_NOISE_FROM_STEPS = 1.02  # over the mean step between knots, whose noise is correlated by a quarter
_NOISE_OF_MEAN = 0.45  # of the running mean, over that of a frame
_OUTER = 1.22  # the noise of one sweep's frame, over that of a knot's


def _swings(frames: ChunkedArray, tiles: Grid, parts: int, index: int) -> Doubles:
    """The sum of a tile's steps between knots, and its largest swing.

    The first and the last knot are left out, as they weigh the directions unevenly.
    """
    tile, steps, before, mean = tiles[index], 0.0, None, 0.0
    lowest, highest = (np.full((2, parts, *shape_of(tile)), bound, np.float32) for bound in (np.inf, -np.inf))
    volumes = (volume for _, chunk in frames.pieces((slice(0, len(frames)), *tile)) for volume in chunk)
    for knot, frame in enumerate(map(np.stack, zip(*[volumes] * parts, strict=True))):
        if 0 < knot < len(frames) // parts - 1:
            steps += 0 if before is None else np.abs(frame - before).sum(dtype=float)
            before, mean = frame, mean + (frame - mean) / min(knot, _MEMORY)
            for at, values in enumerate([frame, mean / _NOISE_OF_MEAN][: 1 + (knot > _MEMORY)]):
                np.minimum(lowest[at], values, out=lowest[at])
                np.maximum(highest[at], values, out=highest[at])
    return np.array([steps, (highest - lowest).max()])


def _static_fit(scan: BlockedScan, scratch: Scratch) -> Sum:
    views, counted = len(scan.times) // scan.parts, scan.data.counted.sum() / scan.parts
    operator = scan.operator.with_weights(np.tile(np.eye(scan.parts), (views, 1)))
    step, volume = FilteredStep(operator, np.full(len(scan.times), counted)), Sum()
    for _ in range(_STATIC_STEPS):
        volume += step.towards(scan.data, volume, scratch)[0]
    return volume


def _outer_swing(frames: ChunkedArray, tiles: Grid, index: int) -> float:
    pairs = frames.read((slice(0, len(frames)), *tiles[index])).reshape(2, 2, -1)
    return float(np.abs(pairs[:, 0] - pairs[:, 1]).max())


def _outer_step(scan: BlockedScan, pacing: Pacing, blur: float) -> FilteredStep:
    """For frames of the first two sweeps and the last two, each of which weighs all directions alike."""
    instant = np.searchsorted(pacing.instants, scan.times[:: scan.parts]).clip(max=len(pacing.instants) - 1)
    shares = []
    for side in (1, -1):
        progress = pacing.progress[::side]
        before = [(1 + (end - np.cumsum(progress)) / progress).clip(0, 1)[::side][instant] for end in (1, 2)]
        shares += [before[0], before[1] - before[0]]
    weights = np.transpose(shares) * scan.data.counted[:: scan.parts, None]
    views = weights.sum(axis=0)[weights.argmax(axis=1)]
    operator = scan.operator.with_weights(np.kron(weights, np.eye(scan.parts)))
    return FilteredStep(operator, views.repeat(scan.parts), 0.0, blur)


def is_at_rest(scan: BlockedScan, pacing: Pacing, local: Local, space: Workspace) -> bool:
    """Whether no change stands out from the noise. In doubt, as with artefacts that come and go, it is not."""
    knots, parts, run = local.rank, scan.parts, space.runner.map
    model = local.model(scan)
    operator = scan.operator.with_weights(model.at_views, model.band)
    tiles, voxels = (
        Grid(operator.tiles.shape, operator.chunks.box[1:]),
        parts * math.prod(operator.tiles.shape),
    )
    with space.scope() as kept:
        resting = _static_fit(scan, kept)

        def unexplained(step: FilteredStep, frames: int, scratch: Scratch) -> ChunkedArray:
            start = resting.times(np.tile(np.eye(parts), (frames, 1)))
            return step.towards(scan.data, start, scratch)[0].terms[0][1]

        def is_quiet(blur: float) -> bool:
            with space.scope() as scratch:
                frames = unexplained(FilteredStep(operator, model.density, 0.0, blur), knots, scratch)
                found = np.array(run(partial(_swings, frames, tiles, parts), len(tiles)))
            noise = _NOISE_FROM_STEPS * found[:, 0].sum() / (voxels * (knots - 3))
            limit = TUNED.trials.rest_margin * noise * 2 * math.sqrt(math.log(voxels * knots**2 / 2))
            if not found[:, 1].max() <= limit:
                return False
            with space.scope() as scratch:
                frames = unexplained(_outer_step(scan, pacing, blur), 4, scratch)
                return max(run(partial(_outer_swing, frames, tiles), len(tiles))) <= _OUTER * limit

        return all(map(is_quiet, _BLURS))
