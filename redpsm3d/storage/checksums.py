"""The CRC-32C checksums that follow a chunk's values. docs/formats.md has the layout.

To other libraries the whole is a Zarr shard that holds one chunk and its checksum. Zarr allows unused bytes in a
shard. There we keep the running checksum after each block, so that part of a chunk is checked without the rest.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from .tiling import Region

Bytes = NDArray[np.uint8]

PLAIN_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}]
_BLOCK = 1 << 16  # bytes; part of the format
_INDEX_BYTES = 20


def codecs(chunks: Sequence[int]) -> list[dict[str, Any]]:
    """For the metadata of an array with checksums."""
    checked = [*PLAIN_CODECS, {"name": "crc32c"}]
    shard = {"chunk_shape": list(chunks), "codecs": checked, "index_codecs": checked, "index_location": "end"}
    return [{"name": "sharding_indexed", "configuration": shard}]


def block_count(size: int) -> int:
    return -(-size // _BLOCK)


def stored_sizes(size: int) -> tuple[int, int]:
    """Of ``size`` bytes with their trailer: as we write it, and as other libraries do."""
    return size + 4 * block_count(size) + _INDEX_BYTES, size + 4 + _INDEX_BYTES


def _index(size: int) -> bytes:
    entry = struct.pack("<QQ", 0, size + 4)
    return entry + struct.pack("<I", google_crc32c.value(entry))


def trailer(content: Bytes) -> bytes:
    running = [0]
    for start in range(0, len(content), _BLOCK):
        running.append(google_crc32c.extend(running[-1], content[start : start + _BLOCK]))
    return np.array([running[-1], *running[1:-1]], "<u4").tobytes() + _index(len(content))


def blocks_of(region: Region, shape: tuple[int, ...], itemsize: int) -> NDArray[np.bool_]:
    """Which blocks of a chunk hold ``region``. In each plane, all from its first value to its last count."""
    strides = [itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    planes = np.zeros(1, np.int64)
    for part, stride in zip(region[:-2], strides, strict=False):
        planes = np.add.outer(planes, stride * np.arange(part.start, part.stop)).ravel()
    inner = list(zip(region[-2:], strides[-2:], strict=True))
    first = (planes + sum(part.start * stride for part, stride in inner)) // _BLOCK
    last = (planes + sum((part.stop - 1) * stride for part, stride in inner)) // _BLOCK
    length = block_count(shape[0] * strides[0]) + 1
    return np.cumsum(np.bincount(first, minlength=length) - np.bincount(last + 1, minlength=length))[:-1] > 0


def is_intact(stored: Bytes, size: int, blocks: NDArray[np.bool_] | None = None) -> bool:
    """Whether these blocks, or all, match their checksums. ``stored`` is ``size`` bytes and their trailer."""
    content, sums = stored[:size], stored[size:-_INDEX_BYTES].view("<u4")
    if stored[-_INDEX_BYTES:].tobytes() != _index(size):
        return False
    if blocks is None or len(sums) == 1:
        return bool(google_crc32c.value(content) == sums[0])
    running = np.concatenate([[0], sums[1:], sums[:1]])
    return all(
        google_crc32c.extend(int(running[start]), content[start * _BLOCK : stop * _BLOCK]) == running[stop]
        for start, stop in np.flatnonzero(np.diff(blocks, prepend=0, append=0)).reshape(-1, 2)
    )
