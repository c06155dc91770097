"""From what ``reference=`` was given to a scan, or to a volume that is read a region at a time."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.geometry import Geometry, regrid_volume
from ...options import Options
from ...results.result import Result
from ...scans.blocks import parts_of, read_block, read_weights
from ...scans.scan import Scan, on_geometry
from ...storage.tiling import split, whole
from .files import open_path
from .volumes import Volume, volume_of

_VALUES_AT_ONCE = 1 << 21
_SAME_SIZE, _SAME_FIELD = 1e-3, 0.05


def _check_grid(theirs: Geometry, ours: Geometry) -> None:
    if theirs.volume_shape != ours.volume_shape or not np.allclose(
        theirs.voxel_size, ours.voxel_size, rtol=_SAME_SIZE, atol=0
    ):
        raise InputError(
            f"The reference has a volume of shape {theirs.volume_shape} with voxels of {theirs.voxel_size} mm, but "
            f"the scan has {ours.volume_shape} with {ours.voxel_size} mm. "
            "Give both the same pixel size, rows and binning."
        )


def _of_scan(scan: Scan, ours: Geometry) -> Scan:
    """On our grid, which may be binned or padded otherwise if the same field is seen."""
    if parts_of(scan.projections) == 2:
        raise InputError("The reference must hold real numbers, but it is a complex scan.")

    def field(geometry: Geometry) -> tuple[float, float]:
        height, _, width = geometry.voxel_size
        return geometry.volume_shape[0] * height, geometry.detector_shape[1] * width

    slack = _SAME_FIELD * np.array(field(ours)) + np.array(ours.voxel_size[::2]) / 2
    if (np.abs(np.subtract(field(scan.geometry), field(ours))) > slack).any():
        _check_grid(scan.geometry, ours)
    return on_geometry(scan, regrid_volume(scan.geometry, ours.volume_shape, ours.voxel_size))


def _of_result(result: Result, ours: Geometry) -> Volume:
    """Its last frame, which is the nearest to what comes after."""
    if not result.finished:
        raise InputError(f"The reference is {result!r}. Finish its job first.")
    _check_grid(result.geometry, ours)
    if np.iscomplexobj(result.frame(result.times[-1], np.s_[:1, :1, :1])):
        raise InputError("The reference must hold real numbers, but it is a complex result.")
    return Volume(ours.volume_shape, lambda region: result.frame(result.times[-1], region))


def _opened(given: Any, ours: Geometry, loading: dict[str, Any], files: ExitStack) -> Scan | Volume:
    if isinstance(given, str | os.PathLike):
        given = open_path(os.fspath(given), ours, loading, files)
    if isinstance(given, Volume):
        return given
    if isinstance(given, Result):
        return _of_result(given, ours)
    if isinstance(given, Scan):
        return _of_scan(given, ours)
    if not (hasattr(given, "shape") and hasattr(given, "dtype")):
        raise InputError(
            f"reference must be a redpsm3d.Scan, a path or an array (z, y, x), not {type(given).__name__}."
        )
    return volume_of(given, ours.volume_shape)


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
            digest.update(read_block(reference.projections, reference.weights, region).tobytes())
            if reference.weights is not None:
                digest.update(read_weights(reference.weights, 1, region).tobytes())
        except InputError as error:
            raise InputError(f"The reference cannot be read. {error}") from None
    if isinstance(reference, Scan):
        digest.update(reference.geometry.vectors.astype("<f4").tobytes())
    return f"{'scan' if isinstance(reference, Scan) else 'volume'} sha256:{digest.hexdigest()[:16]}"
