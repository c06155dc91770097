"""A result or a scan as napari's layers. Each works out only the slice that is shown, at full resolution."""

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ...errors import InputError, InputWarning
from ...geometry.geometry import Geometry, cropped_volume
from ...model.motion.strain import equivalent_strain
from ...projector.fbp import windowed_fbp
from ...scans.readers import load_scan
from ...scans.scan import Scan, on_geometry
from ...storage.arrays import stored_header
from ...storage.stores import open_store
from ..excerpt import shown
from ..grey_levels import grey_limits
from ..lazy import LazyFrames, Render
from ..result import Result, open_result

Layer = tuple[Any, dict[str, Any], str]

_SAMPLE_EDGE = 512
_LARGEST_STRAIN = 0.1  # of the colour bar, at first
_EVEN = 0.5  # of a step: how far a time may lie from an even grid, for the slider to show times


@dataclass(frozen=True, eq=False)
class _Stack:
    """``(z, y, x)`` from a function of a NumPy index."""

    read: Any
    shape: tuple[int, ...]
    dtype = np.dtype(np.float32)
    ndim = 3

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return np.asarray(shown(self.read(index)), np.float32)


def _placed(geometry: Geometry, times: Doubles, first_voxel: Doubles) -> dict[str, Any]:
    """In mm. The first axis is the time if that is even, and otherwise counts frames."""
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    is_even = len(times) > 1 and np.abs(times - even).max() <= _EVEN * step
    return {
        "scale": (float(step) if is_even else 1.0, *geometry.voxel_size),
        "translate": (float(times[0]) * is_even, *(first_voxel * geometry.voxel_size).tolist()),
        "axis_labels": ("time" if is_even else "frame", "z", "y", "x"),
        "units": (None, "mm", "mm", "mm"),
    }


def _limits(render: Render, times: Doubles, shape: tuple[int, ...]) -> tuple[float, float]:
    middle = [slice(max(size - _SAMPLE_EDGE, 0) // 2, (size + _SAMPLE_EDGE) // 2) for size in shape[1:]]
    return grey_limits([shown(render(times[len(times) // 2], (shape[0] // 2, *middle)))])


def _movie(name: str, render: Render, times: Doubles, shape: tuple[int, ...], **looks: Any) -> Layer:
    frames = LazyFrames(
        lambda *where: shown(render(*where)), times, (len(times), *shape), np.dtype(np.float32)
    )
    return frames, {"name": name, "multiscale": False, "rgb": False} | looks, "image"


def scan_layers(scan: Scan) -> list[Layer]:
    """FBP at each time, and the projections."""
    times, shape, fbp = np.unique(scan.times), scan.geometry.volume_shape, partial(windowed_fbp, scan)
    place, views = _placed(scan.geometry, times, (1 - np.array(shape)) / 2), scan.geometry.projection_shape
    order, rows = np.argsort(scan.times, kind="stable"), (1, *views[1:])
    firsts = dict(zip(scan.times[order[::-1]].tolist(), order[::-1].tolist(), strict=True))

    def view(time: float, region: Any) -> NDArray[Any]:
        return np.nan_to_num(scan.projections[firsts[time] : firsts[time] + 1, :])[region]

    scale = (
        place["scale"][0],
        shape[0] * place["scale"][1],
        *place["scale"][1::2],
    )  # one slice, as thick as all
    corner = (place["translate"][0], 0, *((1 - np.array(views[1:])) / 2 * scale[2:]).tolist())
    seen = {
        "scale": scale,
        "translate": corner,
        "visible": False,
        "contrast_limits": _limits(view, times, rows),
    }
    return [
        _movie("FBP", fbp, times, shape, contrast_limits=_limits(fbp, times, shape), **place),
        _movie("projections", view, times, rows, **place | seen),
    ]


def result_layers(result: Result, scan: Any = None) -> list[Layer]:
    """The frames, and hidden at first: FBP, the uncertainty, the strain and the times of change."""
    ready, times, shape = result._so_far(), result.times, result.geometry.volume_shape
    corner = [part.start for part in result._box] + (1 - np.array(result._scanned.volume_shape)) / 2
    place, limits = (
        _placed(result.geometry, times, corner),
        _limits(ready.frame, times, ready.geometry.volume_shape),
    )
    layers, hidden = (
        [_movie("redpsm3d", result.frame, times, shape, contrast_limits=limits, **place)],
        place | {"visible": False},
    )
    try:
        found = result._scan_from(scan)
    except (InputError, OSError) as error:
        if scan is not None:
            raise
        warnings.warn(
            f"There is no FBP layer. {error} Give the scan with --scan.", InputWarning, stacklevel=2
        )
        found = None
    if found is not None:
        corrected = result._calibration.applied(found)
        fbp = partial(windowed_fbp, on_geometry(corrected, cropped_volume(corrected.geometry, result._box)))
        layers.append(_movie("FBP", fbp, times, shape, contrast_limits=limits, **hidden))
    views, colours = result._projections_from(found or False), hidden | {"colormap": "magma"}

    def uncertainty(time: float, region: Any) -> NDArray[Any]:
        return result._from_views(time, region, views, None)[0]

    def strain(time: float, region: Any) -> NDArray[Any]:
        return equivalent_strain(result.strain(time, region))

    layers.append(
        _movie(
            "uncertainty",
            uncertainty,
            times,
            shape,
            contrast_limits=(0, (limits[1] - limits[0]) / 4),
            **colours,
        )
    )
    if result._is_registered or result._movie.motion:
        layers.append(
            _movie("equivalent strain", strain, times, shape, contrast_limits=(0, _LARGEST_STRAIN), **colours)
        )
    if len(result._movie.resolved_times) > 1:
        looks = {name: value[1:] for name, value in place.items()} | {
            "visible": False,
            "multiscale": False,
            "rgb": False,
        }
        looks |= {"name": "time of change", "colormap": "turbo", "contrast_limits": (times[0], times[-1])}
        layers.append((_Stack(partial(result.change_time, scan=views or False), shape), looks, "image"))
    return layers


def layers_of(path: str, scan: Any = None) -> list[Layer]:
    if stored_header(open_store(path)).get("format") == "result":
        return result_layers(open_result(path), scan)
    return scan_layers(load_scan(path))
