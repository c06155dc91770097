"""The memory that a job's tasks take, for a choice of tiles."""

import math

import numpy as np

from ..projector.fourier_route import SliceStacks
from ..runtime.budget import MiB
from ..solver.demand import Demand
from ..solver.guiding import guiding_bytes
from ..storage.tiling import Grid

_BLOCK_PIXELS = 1 << 20
_BLOCK_COPIES = 10
_WINDOW_COPIES = 4


class Costs:
    """With the blocks of views that suit ``room`` bytes a task. ``grain`` is that of ``Resources``."""

    def __init__(
        self, demand: Demand, slopes: np.ndarray, room: float, cores: int, grain: int, tiles: Grid
    ) -> None:
        self.tiles, self.stacks = tiles, None
        views, rows, columns = shape = demand.geometry.projection_shape
        spanned = (slopes @ (np.array(tiles.box) + 2 * np.array(demand.reach))).max(axis=0) + 4
        window = 4 * math.prod(np.minimum(spanned, (rows, columns)))
        padded = 4 * math.prod(np.minimum(spanned, (rows, columns)) + np.array([20 if rows > 1 else 0, 16]))

        pixels = max(min(grain * _BLOCK_PIXELS, int(room / (4 * _BLOCK_COPIES))), columns)
        band = -(-rows // -(-rows // max(min(pixels // (columns * min(views, 16)), rows), 1)))
        batches = -(-views // int(min(max(room / 3 / (_WINDOW_COPIES * padded), 8), 512)))
        blocks_in_batch = -(-views // (batches * max(pixels // (band * columns), 1)))
        depth = -(-views // (batches * blocks_in_batch))
        self.blocks, self.batch = Grid(shape, (depth, band, columns)), depth * blocks_in_batch

        tile = 4 * math.prod(tiles.box)
        rank, channels = demand.window or demand.rank, demand.window or demand.channels
        largest = max(rank, channels * demand.has_prior)
        windows = _WINDOW_COPIES * padded * self.batch
        projecting = tile * (rank + demand.field_volumes) + max(
            windows, tile * (rank + largest + demand.field_volumes / 3)
        )
        comparing = tile * (channels + 2 * rank)
        denoising = demand.denoising_bytes(tiles)
        if demand.guided:
            denoising = max(denoising, guiding_bytes(tiles, channels))
        summing = 4 * _BLOCK_COPIES * math.prod(self.blocks.box) + window * self.batch
        shares = window * views * len(tiles)
        if demand.fourier:
            self.stacks = SliceStacks.of(
                tiles.shape, shape, demand.rank, bool(demand.window), cores, room, grain, demand.on_gpu
            )
            projecting, summing, shares = self.stacks.task_bytes, 0, 6 * math.prod(shape)
            if not demand.slabs:  # which only reads the scan by these blocks
                self.blocks, self.batch = self.stacks.blocks, self.stacks.batch
        self.least = int(max(projecting * demand.fourier, demand.least_bytes)) + 4 * MiB
        """What smaller tiles cannot lower."""
        self.task = int(max(projecting, comparing, denoising, summing, demand.least_bytes)) + 4 * MiB
        self.scratch = int(shares + 4 * demand.scratch_arrays * math.prod(shape))
