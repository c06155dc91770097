"""The NeXus files of the Core Imaging Library (CIL), which store a whole geometry."""

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ....checks import lengths
from ....errors import InputError
from ....geometry.geometry import Geometry
from ..raw_scan import Notes, RawScan, Times
from ..source import Source
from . import hdf5

DATA = "entry1/tomo_entry/data/data"
_CONFIG = "entry1/tomo_entry/config"
_AXES = {"channel": "t", "angle": "v", "vertical": "y", "horizontal": "x"}


def read_cil(path: Path, file: h5py.File, notes: Notes) -> RawScan:
    data = file[DATA]
    if hdf5.text_of(data.attrs["data_type"]) != "AcquisitionData":
        raise InputError(f"{path} holds a reconstructed image, not projections. Give the file of the scan.")
    labels = [hdf5.text_of(data.attrs.get(f"dim{axis}", "")) for axis in range(data.ndim)]
    if (
        not {"angle", "horizontal"} <= set(labels) <= set(_AXES)
        or hdf5.dataset(file, f"{_CONFIG}/angles") is None
    ):
        raise InputError(
            f"{path} has the axes {labels} and needs 'angle', 'horizontal' and {_CONFIG}/angles. If an old "
            "version of CIL wrote it, read and save it with a current one."
        )
    frames = hdf5.open_frames(path, file, DATA, "".join(_AXES[label] for label in labels))
    hdf5.require_written(path, file, DATA)
    stored = hdf5.read_angles(path, file, f"{_CONFIG}/angles")
    views = data.shape[labels.index("angle")]
    if len(stored.values) != views:
        raise InputError(f"{path} has {len(stored.values)} angles but {views} views. Save it again from CIL.")
    angles = stored.values + float(file[f"{_CONFIG}/angles"].attrs.get("initial_angle", 0))
    repeats = frames.shape[0] // views
    angles = np.tile(angles if stored.unit == "radians" else np.deg2rad(angles), repeats)
    times = None
    if repeats > 1:
        times = Times(np.repeat(np.arange(float(repeats)), views), "")
        notes.append(f"The {repeats} channels are taken as times, each with {views} simultaneous views.")
    geometry = _geometry(path, file, angles, frames.shape[1:])
    return RawScan(str(path), "CIL NeXus", frames, times=times, geometry=geometry)


def _geometry(path: Path, file: h5py.File, angles: Doubles, shape: tuple[int, int]) -> Geometry:
    def vector(*names: str, otherwise: tuple[int, int, int] | None = None) -> NDArray[np.float64]:
        for name in names:
            if (data := hdf5.dataset(file, f"{_CONFIG}/{name}")) is not None and data.size in (2, 3):
                return np.append(hdf5.read_numbers(path, data), 0)[:3]
        if otherwise is None:
            raise InputError(f"{path} has no vector {_CONFIG}/{names[0]}. Save it again from CIL.")
        return np.array(otherwise, dtype=np.float64)

    attributes = file[DATA].attrs
    (width,) = lengths(attributes.get("pixel_size_h"), 1, f"{path}: pixel_size_h")
    (height,) = lengths(
        attributes.get("pixel_size_v", width) if shape[0] > 1 else width, 1, f"{path}: pixel_size_v"
    )
    corner = hdf5.text_of(attributes.get("panel_origin", "bottom-left"))
    cone = hdf5.dataset(file, f"{_CONFIG}/source/position") is not None
    pivot = vector("rotation_axis/position")
    source = vector("source/position") - pivot if cone else vector("ray/direction")
    centre = vector("detector/position") - pivot
    across = vector("detector/direction_x", "detector/direction_row") * (
        -width if "right" in corner else width
    )
    up = vector("detector/direction_y", "detector/direction_col", otherwise=(0, 0, 1))
    up *= -height if "top" in corner else height

    # Our frame has z along the axis and the source towards +x at angle 0.
    z = vector("rotation_axis/direction", otherwise=(0, 0, 1))
    y = np.cross(z, source if cone else -source)
    if not y.any():
        raise InputError(f"{path}: the beam runs along the rotation axis. Check the geometry in CIL.")
    basis = np.stack([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
    at_rest = np.stack([source, centre, across, up]) @ basis.T
    if shape[0] == 1 and at_rest[2, 1] < 0:
        at_rest[:, 1] *= -1  # a single slice may be seen from below, so that columns run along +y
    else:
        angles = -angles  # CIL turns the sample; we turn the source and the detector

    plane = (at_rest[:, 0] + 1j * at_rest[:, 1]) * np.exp(1j * angles)[:, None]
    vectors = np.stack([plane.real, plane.imag, np.broadcast_to(at_rest[:, 2], plane.shape)], axis=2)
    shrink = at_rest[0, 0] / (at_rest[0, 0] - at_rest[1, 0]) if cone else 1.0
    voxel = (height * shrink, width * shrink, width * shrink)
    return Geometry(
        "cone" if cone else "parallel", vectors, np.asarray(angles), shape, (*shape, shape[1]), voxel
    )


def read(source: Source) -> RawScan | None:
    data = hdf5.dataset(source.hdf5, DATA) if source.hdf5 else None
    return (
        read_cil(source.path, source.hdf5, source.notes)
        if data is not None and "data_type" in data.attrs
        else None
    )
