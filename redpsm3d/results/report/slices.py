"""The report's slices through time: the result, FBP beside it, and their difference."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ...projector.fbp import windowed_fbp
from ...scans.scan import Scan
from ...storage.tiling import shape_of
from ..excerpt import shown
from ..grey_levels import grey_limits, to_grey
from . import charts
from .closeup import Closeup
from .pages import png
from .preview import Preview, evenly_spaced, held_if_small

CLOSE = 3
"""Stands beside the normals for a part of the slice across z, with every voxel."""
_CLOSE_EDGE = 192
_SMALL = 1 << 18  # voxels
_LINES = 192  # in the x–t slice


@dataclass(frozen=True, eq=False)
class Slices:
    """One method's slices: for each normal, an array ``(time, row, column)``."""

    name: str
    times: Doubles
    stacks: dict[int, NDArray[np.float32]]


def _closeup(preview: Preview) -> Closeup | None:
    """Where the preview leaves out voxels of that slice."""
    if preview.shape[1:] == preview.result.geometry.volume_shape[1:]:
        return None
    return Closeup.of_slice(preview.result, tuple(map(preview.voxel, range(3))), _CLOSE_EDGE)


def result_slices(preview: Preview) -> Slices:
    times = preview.times()
    stacks = {
        normal: np.array([preview.section(time, normal) for time in times]) for normal in preview.normals
    }
    if close := _closeup(preview):
        stacks[CLOSE] = np.array([close.section(time, 0) for time in times])
    return Slices("redpsm3d", times, stacks)


def fbp_slices(preview: Preview, scan: Scan, times: Doubles) -> Slices:
    normals, count = preview.fbp_plan(len(times))
    scan, times = held_if_small(scan), evenly_spaced(times, count)
    if (
        len(normals) > 1 and math.prod(scan.geometry.volume_shape) <= _SMALL
    ):  # one FBP is quicker than three slices
        volumes = np.array([shown(windowed_fbp(scan, time)[np.ix_(*preview.picks)]) for time in times])
        stacks = {normal: volumes.take(preview.at[normal], normal + 1) for normal in normals}
    else:
        stacks = {normal: np.array([preview.fbp(scan, time, normal) for time in times]) for normal in normals}
    if close := _closeup(preview):
        stacks[CLOSE] = np.array([shown(windowed_fbp(scan, time, close.box)[0]) for time in times])
    is_fdk = scan.geometry.mode == "cone" and scan.geometry.detector_shape[0] > 1
    return Slices("Windowed FDK" if is_fdk else "Windowed FBP", times, stacks)


def limits_of(slices: Slices) -> tuple[float, float]:
    return grey_limits(evenly_spaced(stack, 8) for stack in slices.stacks.values())


def _difference(ours: Slices, theirs: Slices) -> Slices:
    shared = np.searchsorted(ours.times, theirs.times)
    stacks = {normal: stack - ours.stacks[normal][shared] for normal, stack in theirs.stacks.items()}
    return Slices("Difference", theirs.times, stacks)


def _plane(preview: Preview, key: int, stack: NDArray[np.float32]) -> dict[str, Any]:
    """What the panels of one row share."""
    normal, size = key % CLOSE, preview.result.geometry.voxel_size
    picks, aspect = [preview.picks[axis] for axis in range(3) if axis != normal], preview.aspect(normal)
    width, title = float(np.delete(preview.extent, normal)[1]), f"{'zyx'[normal]} = {preview.voxel(normal)}"
    if key == CLOSE and (close := _closeup(preview)):
        picks, (height, width) = (
            [np.arange(part.start, part.stop) for part in close.box[1:]],
            np.multiply(shape_of(close.box), size)[1:],
        )
        aspect, title = width / height, f"{title}, every voxel of a part"
    power = 10 ** math.floor(math.log10(width / 4))
    bar = max(step * power for step in (1, 2, 5) if step * power <= width / 4)
    return {
        "title": title,
        "axes": [name for name in "zyx" if name != "zyx"[normal]],
        "voxels": [each.tolist() for each in picks],
        "height": stack.shape[1],
        "width": stack.shape[2],
        "aspect": float(aspect),
        "bar": {"length": bar, "percent": 100 * bar / width},
    }


def viewer(preview: Preview, methods: list[Slices], limits: tuple[float, float]) -> dict[str, Any]:
    """Each stack is one tall image, with its frames from top to bottom. The difference has the same range, about 0."""
    half = (limits[1] - limits[0]) / 2
    columns = [(method, limits) for method in methods] + [
        (_difference(methods[0], other), (-half, half)) for other in methods[1:]
    ]

    def panels(key: int) -> list[dict[str, Any]]:
        held = (
            (at, method.stacks[key], ends)
            for at, (method, ends) in enumerate(columns)
            if key in method.stacks
        )
        return [
            {"column": at, "image": png(np.concatenate([to_grey(frame, ends) for frame in stack]))}
            for at, stack, ends in held
        ]

    return {
        "columns": [{"name": method.name, "times": method.times.tolist()} for method, _ in columns],
        "planes": [
            _plane(preview, key, stack) | {"panels": panels(key)} for key, stack in methods[0].stacks.items()
        ],
        "limits": limits,
        "is_partial": any(
            len(m.stacks) < len(methods[0].stacks) or len(m.times) < len(methods[0].times) for m in methods
        ),
    }


def space_time(preview: Preview, methods: list[Slices], limits: tuple[float, float]) -> dict[str, Any] | None:
    """Through the row that changes most."""
    if len(methods[0].times) == 1 or any(0 not in method.stacks for method in methods):
        return None
    row = int(methods[0].stacks[0].var(axis=0).sum(axis=1).argmax())
    times = evenly_spaced(preview.result.times, _LINES)
    panels = {methods[0].name: (times, np.array([preview.line(time, row) for time in times]))}
    panels |= {method.name: (method.times, method.stacks[0][:, row]) for method in methods[1:]}
    return {
        "chart": charts.space_time(panels, preview.extent[2], limits),
        "where": f"z = {preview.voxel(0)}, y = {preview.picks[1][row]}",
    }
