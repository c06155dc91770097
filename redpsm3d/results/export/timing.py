"""The times of change for an export. They are measured in slabs and kept on disk, to be read in any pieces."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from redpsm3d_kernels.protocol import Doubles

from ...storage.tiling import Region
from ..excerpt import Excerpt

_CHUNK = (16, 128, 128)


@contextmanager
def with_change_times(excerpt: Excerpt, memory: Any, folder: Path) -> Iterator[Excerpt]:
    with tempfile.TemporaryDirectory(".partial", ".redpsm3d-", folder) as scratch:
        chunks = tuple(map(min, _CHUNK, excerpt.shape))
        times = zarr.create_array(
            LocalStore(scratch), shape=excerpt.shape, chunks=chunks, dtype="f4", fill_value=np.nan
        )

        def write(piece: Region, values: Doubles) -> None:
            times[piece] = (values - excerpt.time_origin).astype(np.float32)

        excerpt.result._write_change_times(write, excerpt.box, excerpt.scan, memory)
        yield replace(excerpt, change_times=times)
