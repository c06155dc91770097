"""Whether the path of a reference holds a scan, a result or a volume."""

import zipfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...geometry.geometry import Geometry
from ...results.compare.references import open_stored
from ...results.result import Result
from ...scans.preparation.frames import Frames
from ...scans.readers import load_scan, steps
from ...scans.readers.gathering import frames_without_angles
from ...scans.readers.option_checks import check_options
from ...scans.scan import Scan
from ...storage.arrays import stored_header
from ...storage.stores import open_store
from ...storage.tiling import Region
from .volumes import Volume, volume_of

_ARRAY_FILES = (".npy", ".npz", ".tif", ".tiff", ".zarr")
_ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")
_GRID = ("bin", "rows")
_SET_UP = (
    "pixel_size",
    "source_to_axis",
    "source_to_detector",
    "center",
    "axis",
    "lean",
    "pad",
    *steps.OPTIONS,
)
"""The loading options that describe the set-up or the preparation, and not one scan's own files and views."""


def _shared(loading: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    options = check_options(loading)  # with those of a geometry file
    return {name: (vars(options) | options.of_steps)[name] for name in names}


def _saved_scan(name: str, ours: Geometry, loading: dict[str, Any]) -> Scan:
    """It is prepared already, and may have been cut to our grid."""
    scan = load_scan(name)
    on_grid = scan.geometry.detector_shape == ours.detector_shape
    return scan if on_grid else load_scan(name, **_shared(loading, _GRID))


def _is_array(name: str) -> bool:
    path = Path(name).expanduser()
    if path.suffix.lower() == ".npz" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            arrays = archive.namelist()
        if len(arrays) > 1 and "projections.npy" not in arrays:
            raise InputError(f"{name} holds {len(arrays)} arrays. Save the volume alone, with numpy.save.")
        return len(arrays) == 1
    is_zarr = "://" in name or any((path / header).is_file() for header in _ZARR_HEADERS)
    return is_zarr or (path.suffix.lower() in _ARRAY_FILES and path.exists())


def _of_slices(name: str, slices: Frames, shape: tuple[int, ...]) -> Volume:
    if slices.shape != shape:
        raise InputError(
            f"{name} holds images of shape {slices.shape} and no angles. A volume must have the shape {shape}. "
            "Projections need angles of their own, such as a file angles.txt among the images: the scan's "
            "--angles do not apply to them."
        )

    def values(region: Region) -> list[NDArray[Any]]:
        indices, rows = np.arange(shape[0])[region[0]], range(shape[1])[region[1]]
        return [plane[:, region[2]].copy() for plane in slices.read(indices, rows)]

    return Volume(shape, values)


def _scan_or_slices(name: str, ours: Geometry, loading: dict[str, Any]) -> Scan | Volume:
    try:
        return load_scan(name, **_shared(loading, _GRID + _SET_UP))
    except InputError:
        slices = None
        with suppress(InputError):
            slices = frames_without_angles(name)
        if slices is None:
            raise
    return _of_slices(name, slices, ours.volume_shape)


def open_path(name: str, ours: Geometry, loading: dict[str, Any], files: ExitStack) -> Scan | Result | Volume:
    """``loading`` is how the scan with the geometry ``ours`` was loaded."""
    try:
        if not name:
            raise InputError("Its path is empty.")
        is_store = "://" in name or Path(name).expanduser().is_dir()
        kind = stored_header(open_store(name)).get("format") if is_store else None
        if kind == "result":
            return Result(open_store(name))
        if kind == "scan":
            return _saved_scan(name, ours, loading)
        if not _is_array(name):
            return _scan_or_slices(name, ours, loading)
        stored = open_stored(name, files)
    except InputError as error:
        raise InputError(f"The reference cannot be opened. {error}") from None
    return volume_of(stored.array, ours.volume_shape, stored.coding.decode)
