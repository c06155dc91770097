"""The memory that a job's tasks take, for a choice of tiles."""

import math

import numpy as np

from redpsm3d_kernels.patch_shape import PATCH

from ..projector.slabs import Slabs
from ..runtime.budget import MiB
from ..solver.guiding import guiding_bytes
from ..storage.tiling import Grid
from .demand import Demand

_BLOCK_PIXELS = 1 << 20
_BLOCK_COPIES = 10
_WINDOW_COPIES = 4
_SCRATCH_ARRAYS = 9  # the data and the vectors of the conjugate gradients
_LOCAL_ARRAYS = 2  # the data and the filtered misfit
_HALO, _HALO_THROUGH_TIME = 8, 10
_LAYER_COPIES = 10  # of a layer, while it is denoised through time
_CARRIED_COPIES = 72  # frames, while a few are carried along their paths


def _layer_share(tiles: Grid, network: bool) -> float:
    """The largest share of a tile that is denoised through time at once."""
    return 1 / (tiles.box[0] if tiles.shape[0] < PATCH else min(tiles.box)) if network else 1.0


class Costs:
    """With the blocks of views that suit ``room`` bytes a task. ``grain`` is that of ``Resources``."""

    def __init__(
        self, demand: Demand, tiles: Grid, slopes: np.ndarray, room: float, cores: int, grain: int
    ) -> None:
        self.tiles, self.slabs = tiles, None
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
        halo = _HALO_THROUGH_TIME if demand.window else _HALO
        wide = 4 * math.prod(
            min(edge + 2 * halo, size) for edge, size in zip(tiles.box, tiles.shape, strict=True)
        )
        rank, channels = demand.window or demand.rank, demand.window or demand.channels
        largest = max(rank, channels * demand.has_prior)
        windows = _WINDOW_COPIES * padded * self.batch
        projecting = tile * (rank + demand.field_volumes) + max(
            windows, tile * (rank + largest + demand.field_volumes / 3)
        )
        comparing = tile * (channels + 2 * rank)
        denoising: float = demand.has_prior * (
            wide * (channels + largest)
            + tile * (2 * channels + largest)
            + 4 * max(wide * demand.nodes_at_once, min(wide * 2 * channels, 4 * MiB))
            + demand.denoiser_bytes
        )
        if demand.window and demand.has_prior:
            block = wide * min(rank + 2 * demand.time_halo, demand.rank)
            layer = max(block * _layer_share(tiles, demand.torch[1]), min(block, 4 * MiB))
            denoising = max(
                block + 2 * tile * rank + _LAYER_COPIES * layer + demand.denoiser_bytes, 7 * tile * rank
            )
        tracing = 0
        if lattice := demand.lattice:
            held = 4 * lattice.most_held(tiles.box) * (lattice.held_frames() + _CARRIED_COPIES)
            denoising = max(
                denoising, held + block + 3 * tile * rank + _LAYER_COPIES * layer + demand.denoiser_bytes
            )
            tracing = lattice.tracing_bytes
        if demand.guided:
            denoising = max(denoising, guiding_bytes(tiles, channels))
        summing = 4 * _BLOCK_COPIES * math.prod(self.blocks.box) + window * self.batch
        shares = window * views * len(tiles)
        if demand.fourier:
            self.slabs = Slabs.of(tiles.shape, shape, demand.rank, bool(demand.window), cores, room, grain)
            projecting, summing, shares = self.slabs.task_bytes, 0, 6 * math.prod(shape)
            if not demand.piece:  # which only reads the scan by these blocks
                self.blocks, self.batch = self.slabs.blocks, self.slabs.batch
        self.least = int(max(projecting * demand.fourier, tracing)) + 4 * MiB
        """What smaller tiles cannot lower."""
        self.task = int(max(projecting, comparing, denoising, summing, tracing)) + 4 * MiB
        arrays = _LOCAL_ARRAYS if demand.window else _SCRATCH_ARRAYS + rank * demand.learns_temporal
        self.scratch = int(shares) + 4 * arrays * math.prod(shape)
