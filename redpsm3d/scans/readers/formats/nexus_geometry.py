"""The scale, distances, flips and translations that a NeXus entry states."""

import re
from typing import Any

import h5py
import numpy as np

from ..raw_scan import Motor, Notes
from ..units import kiloelectronvolts, millimetres, unit_in
from . import hdf5
from .clocks import Datasets, Mask, of_projections
from .hdf5_alignment import stated_alignment

_STRAIGHT = 0.5  # pixels by which the outermost rays may diverge across the sample in a parallel beam
_DOWN, _ACROSS = ((1, 0), (-1, 0)), ((0, 1), (0, -1))


def _ending(datasets: Datasets, *endings: str) -> list[str]:
    return [name for ending in endings for name in datasets if re.search(f"(^|/){ending}$", name)]


def _pixel_size(file: h5py.File, datasets: Datasets, axis: str, notes: Notes) -> tuple[float | None, bool]:
    """And whether it is the size at the sample, rather than at the detector."""
    at_sample = _ending(datasets, f"sample/{axis}_pixel_size")
    if size := hdf5.read_quantity(file, at_sample, notes):
        return size, True
    if size := hdf5.read_quantity(file, _ending(datasets, f"{axis}_magnified_pixel_size"), notes):
        return size, False
    others = [
        name
        for name in _ending(datasets, f"{axis}_pixel_size", f"pixel_size(_{axis})?")
        if name not in at_sample
    ]
    size, zoom = (
        hdf5.read_quantity(file, others, notes),
        hdf5.read_factor(file, _ending(datasets, "magnification")),
    )
    return size and size / (zoom or 1), False


def _beam(file: h5py.File, datasets: Datasets, columns: int, notes: Notes) -> dict[str, Any]:
    width, at_sample = _pixel_size(file, datasets, "x", notes)
    height, height_at_sample = _pixel_size(file, datasets, "y", Notes(silent=True))
    height = height if height and height_at_sample == at_sample else width
    sources = _ending(datasets, "source/distance")
    to_axis = hdf5.read_quantity(file, sources, notes)
    detectors = [name for name in _ending(datasets, "distance") if re.search("detector|camera|imaging", name)]
    behind = hdf5.read_quantity(file, detectors, notes if to_axis else Notes(silent=True))
    stated = hdf5.read_quantity(file, _ending(datasets, "propagation_distance"), Notes(silent=True))
    zoom = 1 + behind / to_axis if behind and to_axis else 1.0
    facts: dict[str, Any] = {"propagation_distance": stated or (behind and behind / zoom)}
    if not (width and height):
        notes.unused(file.filename, [f"{sources[0]}, but no pixel size"] if to_axis else [])
        return facts
    voxel = np.array([height, width]) / (1 if at_sample else zoom)
    if to_axis and (columns / 2) ** 2 * voxel[1] / to_axis > _STRAIGHT:
        distances = {"source_to_axis": to_axis, "source_to_detector": to_axis * zoom}
        if not behind:
            notes.warn(
                f"{file.filename} gives no distance of the detector, so it is taken to stand at the sample."
            )
        return facts | distances | {"pixel_size": tuple((voxel * zoom).tolist())}
    if to_axis:
        notes.append(f"The source is {to_axis / 1e3:g} m away, so far that the rays are parallel.")
    return facts | {"pixel_size": tuple(voxel.tolist())}


def _is_upright_z(entry: h5py.Group) -> bool:
    """Whether z points up, as in the older files of the ESRF. In NeXus's own axes y does, and z is the beam."""
    system = hdf5.text_of(entry.attrs.get("NeXus_Coordinate_System", ""))
    return (
        system.upper() == "ESRF" if system else hdf5.text_of(entry.attrs.get("version", "")).startswith("1.")
    )


def _orientation(file: h5py.File, datasets: Datasets, upright_z: bool, notes: Notes) -> dict[str, Any]:
    flipped = [
        any(hdf5.is_set(datasets[name]) for name in _ending(datasets, f"{axis}_flipped")) for axis in "yx"
    ]
    tilt, unused = None, list[str]()
    for name in _ending(datasets, "detector/transformations/[^/]+"):
        data = datasets[name]
        kind, vector = (
            hdf5.text_of(data.attrs.get("transformation_type", "")),
            np.ravel(data.attrs.get("vector", 0)),
        )
        if (
            data.dtype.kind not in "uif"
            or not data.size
            or kind not in ("rotation", "translation")
            or len(vector) != 3
        ):
            continue
        values = np.ravel(data[()]).astype(float)
        if kind == "translation" or np.ptp(values):
            unused += [name] * bool(np.ptp(values))
            continue
        degrees = (np.rad2deg(values[0]) if unit_in(hdf5.units_of(data)) == "radians" else values[0]) % 360
        about = (int(np.argmax(np.abs(vector))) - upright_z) % 3  # the horizontal, the vertical or the beam
        if np.isclose(degrees, 180):
            flipped = [flipped[0] ^ (about != 1), flipped[1] ^ (about != 0)]
        elif about == 2 and 0 < min(degrees, 360 - degrees) < 45:
            tilt = (min(degrees, 360 - degrees), f"{name} in {file.filename}")
        elif degrees:
            unused.append(name)
    notes.unused(file.filename, unused)
    return {"flipped": tuple(flipped), "tilt": tilt}


def _motors(
    file: h5py.File, datasets: Datasets, keep: Mask, upright_z: bool, notes: Notes
) -> tuple[Motor, ...]:
    """Writers differ in which axis is which, so each may be either."""
    motors = []
    for name in _ending(datasets, "[xyz]_translation"):
        data = datasets[name]
        if data.dtype.kind not in "uif" or (stored := of_projections(data, keep)) is None:
            continue
        values, scale = stored.astype(float), millimetres(hdf5.units_of(data))
        if scale and np.isfinite(values).all():
            vertical = name[-len("x_translation")] == "yz"[upright_z]
            ways = _DOWN + _ACROSS if vertical else _ACROSS + _DOWN
            motors.append(Motor(f"{name} in {file.filename}", values * scale, ways, moves_sample=True))
        elif np.ptp(np.nan_to_num(values)):
            notes.unused(file.filename, [f"{name}, in no known unit"])
    return tuple(motors)


def stated_geometry(
    file: h5py.File, stack: str, datasets: Datasets, keep: Mask, notes: Notes
) -> dict[str, Any]:
    """Fields of the ``RawScan``. ``keep`` marks the projections in ``stack``."""
    columns, upright_z = file[stack].shape[-1], _is_upright_z(file[stack.split("/")[0]])
    stated = [datasets[name] for name in _ending(datasets, "x_rotation_axis_pixel_position")]
    centers = [float(np.ravel(data[()])[0]) for data in stated if data.size == 1 and data.dtype.kind in "uif"]
    energies = _ending(datasets, "incident_energy", "monochromator/energy")
    # nxtomomill counts from the middle of the detector. A value that would then lie beyond it counts from its edge.
    readings = [
        c + start for c in centers[:1] for start in ((columns - 1) / 2, 0) if 0 <= c + start < columns
    ]
    center, motors = next(iter(readings), None), _motors(file, datasets, keep, upright_z, notes)
    beam, orientation = _beam(file, datasets, columns, notes), _orientation(file, datasets, upright_z, notes)
    return {
        **beam,
        **stated_alignment(file, datasets, file[stack].shape[-2:], notes, center=center, **orientation),
        "flipped": orientation["flipped"],
        "other_center": readings[-1] if readings else None,
        "motors": motors,
        "stage_height": next((float(motor.values.mean()) for motor in motors if motor.ways[0][0]), None),
        "energy": hdf5.read_quantity(file, energies, Notes(silent=True), kiloelectronvolts),
    }
