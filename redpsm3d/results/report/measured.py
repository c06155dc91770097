"""The parts of the report that show what is measured on the movie, as plain values for its template."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ...model.motion.strain import equivalent_strain, volume_change
from ...scans.scan import Scan
from ...storage.tiling import shape_of
from ..measures.matching import rigid_part
from . import charts
from .closeup import Closeup
from .preview import Preview, evenly_spaced

_PROJECTED = 1 << 33  # voxels of the slab times views, up to which the projections are used
_LEAST_SLAB = 32  # slices that the rays through one slice are taken to cross
_LEAST_TRAVEL = 0.2  # voxels; registration finds about half as much in a sample that stands still
_LEAST_MATCH = 0.6  # below which the strain is greyed out
_LEAST_STRAIN = 0.01  # of a colour bar, so that rounding errors are not drawn as a pattern


def _crossing(preview: Preview) -> tuple[int, ...]:
    return tuple(map(preview.voxel, range(3)))


def change_time(preview: Preview, scan: Scan | None, limits: tuple[float, float]) -> dict[str, Any] | None:
    result = preview.result
    if len(result._movie.resolved_times) < 2:
        return None
    view, (depth, *plane) = Closeup.for_timing(result, _crossing(preview)), result.geometry.volume_shape
    slab = min(max(shape_of(view.box)[0], _LEAST_SLAB), depth) * math.prod(plane)
    scan = result._projections_from(scan) if scan and slab * len(result.geometry) <= _PROJECTED else None
    times, span = result.change_time(view.box, scan=scan or False), (result.times[0], result.times[-1])
    changed, voxel = np.sort(times[~np.isnan(times)]), math.prod(result.geometry.voxel_size)
    found = {"part": view.part, "volume": len(changed) * voxel, "share": len(changed) / times.size}
    if not len(changed):
        return found
    images = {normal: view.cut(times, normal) for normal in view.normals}
    greys = {normal: view.section(span[1], normal) for normal in view.normals}
    clock = np.linspace(*span, 500)
    return found | {
        "refined": scan is not None,
        "flat": len(images) == 1,
        "map": charts.change_map(view, images, span, greys, limits),
        "curve": charts.changed_volume(
            clock, np.searchsorted(changed, clock, "right") * voxel, len(images) == 1
        ),
    }


def belief(preview: Preview, scan: Scan | None, limits: tuple[float, float]) -> dict[str, Any]:
    """In the slice across z, half way through the scan."""
    result = preview.result
    view, time = Closeup.of_slice(result, _crossing(preview)), float(result.times[len(result.times) // 2])
    (depth, *plane), frames = result.geometry.volume_shape, len(result._movie.resolved_times)
    is_affordable = min(_LEAST_SLAB, depth) * math.prod(plane) * len(result.geometry) / frames <= _PROJECTED
    scan = result._projections_from(scan) if scan and is_affordable else None
    errors, residual = result._from_views(time, view.box, scan, None)[:, 0]
    scale = max(2 * float(np.quantile(errors, 0.7)), 1e-30)  # the corners are far beyond
    found = {
        "time": time,
        "part": view.part if shape_of(view.box)[1:] != tuple(plane) else None,
        "residual": None,
    }
    if scan is not None:
        residual = ndimage.gaussian_filter(residual, 1.0)
        largest = max(4 * float(residual.std()), 1e-30)
        found["residual"] = charts.coloured(view, {0: residual}, (-largest, largest), "residual (1/mm)")
    return found | {"uncertainty": charts.coloured(view, {0: errors}, (0, scale), "uncertainty (1/mm)")}


def _rigid(view: Preview | Closeup, fields: dict[int, NDArray[Any]]) -> tuple[NDArray[Any], float]:
    """The shift and the rotation that fit these slices of a displacement."""
    places, moved = [], []
    for normal, field in fields.items():
        sizes, inside = np.insert(field.shape[1:], normal, 1), ~np.isnan(field[0])
        lines = [
            np.linspace(low, high, 2 * n + 1)[1::2] for (low, high), n in zip(view.bounds, sizes, strict=True)
        ]
        geometry = view.result.geometry
        lines[normal] = (
            np.array([view.voxel(normal) - (geometry.volume_shape[normal] - 1) / 2])
            * geometry.voxel_size[normal]
        )
        places.append(np.array(np.meshgrid(*lines, indexing="ij")).squeeze(normal + 1)[:, inside])
        moved.append(field[:, inside])
    return rigid_part(np.hstack(places).T, np.hstack(moved).T.astype(float))


def motion(preview: Preview, limits: tuple[float, float]) -> dict[str, Any] | None:
    """At the time when the sample is furthest from its start, as a cyclic motion ends where it began."""
    result = preview.result
    if len(result.times) < 2 or not (result._is_registered or result.settings["motion"] == "on"):
        return None
    view = Closeup.for_tracking(result, _crossing(preview)) if result._is_registered else preview
    masks = {}
    for normal in view.normals:  # the field means nothing in air
        solid = view.section(result.times[0], normal) > limits[0] + 0.15 * (limits[1] - limits[0])
        masks[normal] = ndimage.binary_fill_holes(solid) if solid.any() else ~solid

    def fields(time: float) -> dict[int, NDArray[Any]]:
        return {n: np.where(mask, view.displacement(time, n), np.nan) for n, mask in masks.items()}

    def sizes(time: float) -> NDArray[Any]:
        return np.concatenate([np.linalg.norm(field, axis=0)[masks[n]] for n, field in fields(time).items()])

    time = float(max(evenly_spaced(preview.times(), 7)[::-1], key=lambda time: sizes(time).mean()))
    found = {
        "registered": result._is_registered,
        "part": view.part if isinstance(view, Closeup) else None,
        "largest": sizes(time).max(),
    }
    if result._is_registered and found["largest"] < _LEAST_TRAVEL * min(result.geometry.voxel_size):
        return found | {"chart": None}
    strains = {n: np.where(mask, view.strain(time, n), np.nan) for n, mask in masks.items()}
    matches = (
        {n: np.where(mask, view.match(time, n), np.nan) for n, mask in masks.items()}
        if isinstance(view, Closeup)
        else {}
    )
    doubtful, moved = {normal: match < _LEAST_MATCH for normal, match in matches.items()}, fields(time)

    def strain_chart(measure: Any, label: str, signed: bool) -> str:
        images = {normal: 100 * measure(strain) for normal, strain in strains.items()}
        inside = np.concatenate([np.abs(image[masks[normal]]) for normal, image in images.items()])
        largest = max(float(np.percentile(inside, 99.5)), 100 * _LEAST_STRAIN)
        return charts.coloured(view, images, (-largest * signed, largest), label, doubtful)

    return found | {
        "flat": len(masks) == 1,
        "time": time,
        "rigid": _rigid(view, moved),
        "match": matches and charts.coloured(view, matches, (0, 1), "match with the first frame"),
        "chart": charts.displacement(view, time, moved),
        "distortion": strain_chart(equivalent_strain, "equivalent strain (%)", signed=False),
        "dilation": strain_chart(volume_change, "change of volume (%)", signed=True),
    }
