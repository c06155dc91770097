"""From what ``reference=`` was given to a scan, or to a volume that is read a region at a time."""

import hashlib
import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Floats

from ...errors import InputError
from ...geometry.geometry import Geometry
from ...options import Options
from ...results.compare.references import open_stored
from ...results.result import Result
from ...scans.blocks import parts_of, read_block
from ...scans.readers import load_scan
from ...scans.scan import Scan
from ...storage.arrays import stored_header
from ...storage.stores import open_store
from ...storage.tiling import Region, shape_of, split, whole

_VOLUME_FILES = (".npy", ".npz", ".tif", ".tiff", ".zarr")
_SHARED_LOADING = (
    *("pixel_size", "source_to_axis", "source_to_detector", "center", "tilt"),
    *("paganin", "energy", "propagation_distance", "rings", "drift", "zingers", "pad", "bin", "rows"),
)
"""The options that describe the set-up or the preparation, and not one scan's own files and views."""
_VALUES_AT_ONCE = 1 << 21
_SAME_SIZE = 1e-3


@dataclass(frozen=True)
class Volume:
    shape: tuple[int, ...]
    values: Callable[[Region], Any]

    def read(self, region: Region) -> Floats:
        with np.errstate(over="ignore"):
            values = np.array(self.values(region), np.float32).reshape(shape_of(region))
        if not np.isfinite(values).all():
            index = region[0].start + int(np.argwhere(~np.isfinite(values))[0, 0])
            raise InputError(
                f"The reference holds NaN or infinite values, first in slice {index}. Replace them, with 0 for air."
            )
        return values


def _check_grid(theirs: Geometry, ours: Geometry) -> None:
    if theirs.volume_shape != ours.volume_shape or not np.allclose(
        theirs.voxel_size, ours.voxel_size, rtol=_SAME_SIZE, atol=0
    ):
        raise InputError(
            f"The reference has a volume of shape {theirs.volume_shape} with voxels of {theirs.voxel_size} mm, but "
            f"the scan has {ours.volume_shape} with {ours.voxel_size} mm. Give both the same rows, binning and padding."
        )


def _of_array(
    array: Any, shape: tuple[int, ...], decode: Callable[[Any], Any] = lambda values: values
) -> Volume:
    """Leading axes of length 1 do not count: one slice may be 2D, and an exported frame 4D."""
    if np.dtype(array.dtype).kind not in "buif":
        raise InputError(f"The reference must hold real numbers, not {array.dtype}.")
    found = tuple(array.shape)
    if len(found) < 2 or (1, *found)[-3:] != shape or math.prod(found) != math.prod(shape):
        raise InputError(
            f"The reference has shape {found}, but the scan's volume is {shape} as (z, y, x). Give a volume on "
            "that grid. If these are projections, open them with load_scan, and give that Scan or save it."
        )
    return Volume(shape, lambda region: decode(array[(*whole(found[:-3]), *region)[-len(found) :]]))


def _of_result(result: Result, ours: Geometry) -> Volume:
    """Its last frame, which is the nearest to what comes after."""
    if not result.finished:
        raise InputError(f"The reference is {result!r}. Finish its job first.")
    _check_grid(result.geometry, ours)
    if np.iscomplexobj(result.frame(result.times[-1], np.s_[:1, :1, :1])):
        raise InputError("The reference must hold real numbers, but it is a complex result.")
    return Volume(ours.volume_shape, lambda region: result.frame(result.times[-1], region))


def _of_path(name: str, ours: Geometry, loading: dict[str, Any], files: ExitStack) -> Scan | Result | Volume:
    path = Path(name).expanduser()
    kind = stored_header(open_store(name)).get("format") if "://" in name or path.is_dir() else None
    if kind == "result":
        return Result(open_store(name))
    try:
        if kind == "scan" or path.suffix.lower() not in _VOLUME_FILES or "*" in name:
            return load_scan(name, **{key: loading[key] for key in _SHARED_LOADING if key in loading})
        if "://" not in name and not path.exists():
            raise InputError(f"{name} does not exist. Give a scan, a result or a volume.")
        stored = open_stored(name, files)
    except InputError as error:
        raise InputError(f"The reference cannot be opened. {error}") from None
    return _of_array(stored.array, ours.volume_shape, stored.coding.decode)


def _opened(given: Any, ours: Geometry, loading: dict[str, Any], files: ExitStack) -> Scan | Volume:
    if isinstance(given, str | os.PathLike):
        given = _of_path(os.fspath(given), ours, loading, files)
    if isinstance(given, Volume):
        return given
    if isinstance(given, Result):
        return _of_result(given, ours)
    if isinstance(given, Scan):
        _check_grid(given.geometry, ours)
        if parts_of(given.projections) == 2:
            raise InputError("The reference must hold real numbers, but it is a complex scan.")
        return given
    if not (hasattr(given, "shape") and hasattr(given, "dtype")):
        raise InputError(
            f"reference must be a redpsm3d.Scan, a path or an array (z, y, x), not {type(given).__name__}."
        )
    return _of_array(given, ours.volume_shape)


@contextmanager
def with_open_reference(
    scan: Scan, options: Options, loading: dict[str, Any] | None = None
) -> Iterator[Options]:
    """The options, with any reference as a ``Scan`` or a ``Volume``. ``loading`` is how the scan was loaded."""
    if options.reference is None:
        yield options
        return
    if parts_of(scan.projections) == 2:
        raise InputError("A complex scan cannot have a reference. Leave that option out.")
    if options.denoiser == "none":
        raise InputError(
            "A reference guides the denoiser, but denoiser is 'none'. Leave out one or the other."
        )
    with ExitStack() as files:
        yield replace(options, reference=_opened(options.reference, scan.geometry, loading or {}, files))


def identity(reference: Scan | Volume) -> str:
    """Its kind and a checksum. This reads all of it, and so finds values that are not finite."""
    digest = hashlib.sha256()
    shape = reference.shape if isinstance(reference, Volume) else reference.geometry.projection_shape
    rows = max(_VALUES_AT_ONCE // shape[2], 1)
    for region in split(whole(shape), (max(rows // shape[1], 1), rows, shape[2])):
        if isinstance(reference, Volume):
            digest.update(reference.read(region).tobytes())
            continue
        try:
            digest.update(read_block(reference.projections, region).tobytes())
        except InputError as error:
            raise InputError(f"The reference cannot be read. {error}") from None
    if isinstance(reference, Scan):
        digest.update(reference.geometry.vectors.astype("<f4").tobytes())
    return f"{'scan' if isinstance(reference, Scan) else 'volume'} sha256:{digest.hexdigest()[:16]}"
