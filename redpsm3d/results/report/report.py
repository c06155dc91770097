"""One self-contained HTML page that shows a result and how far to trust it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...geometry.geometry import cropped_volume
from ...scans.scan import Scan, on_geometry
from ...storage.stores import FolderStore
from ...storage.tiling import choose_box, corner_of, shape_of, shifted, whole
from ..excerpt import as_result
from ..result import Result
from . import measured, sections, slices
from .methods import methods_of, preparation_of
from .pages import page_destination, write_page
from .preview import Preview


def report(
    result: Result | str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    scan: Scan | str | os.PathLike[str] | None = None,
    at: Any = None,
) -> Path:
    """Write the page and return its path. Only an earlier report is ever replaced.

    Args:
        path: by default the result's own, ending in ``.html``.
        scan: for the comparison with windowed FBP/FDK, for the residual, and to time changes. By default it is
            loaded from where ``redpsm3d reconstruct`` found it; a path is loaded with the same options.
        at: the voxel ``(z, y, x)`` where the slices cross. By default the middle.

    Example:
        >>> geometry = rp.Geometry.parallel(rp.golden_angles(24), (1, 16))
        >>> scan = rp.Scan(rp.project(np.ones((1, 16, 16)), geometry), geometry)
        >>> result = rp.reconstruct(scan, "result.zarr", rank=2, motion="off", iterations=3, progress=False)
        >>> rp.report(result, scan=scan).name
        'result.html'
    """
    result = as_result(result)
    target = page_destination(_default_path(result) if path is None else path)
    ready = result._so_far()
    preview = Preview.of(ready, _crossing(at, ready.geometry.volume_shape))
    given = None if scan is None else result._scan_from(scan)

    methods, no_fbp = [slices.result_slices(preview)], None
    source: Scan | None
    try:
        source = given or result._scan_from(None)
        shown = shifted(whole(ready.geometry.volume_shape), corner_of(result._box))
        corrected = result._calibration.applied(source)
        corrected = on_geometry(corrected, cropped_volume(corrected.geometry, shown))
        methods.append(slices.fbp_slices(preview, corrected, methods[0].times))
    except (InputError, OSError) as error:
        if given is not None:
            raise
        source, no_fbp = None, str(error)
    limits = slices.limits_of(methods[0])
    write_page(
        target,
        "report.html",
        name=str(result._store).rstrip("/").replace(os.sep, "/").rpartition("/")[2],
        geometry=result.geometry,
        times=result.times,
        record=result._record,
        used=result.settings,
        sampled=preview.shape if preview.shape != ready.geometry.volume_shape else None,
        no_fbp=no_fbp,
        viewer=slices.viewer(preview, methods, limits),
        space_time=slices.space_time(preview, methods, limits),
        displacement=measured.motion(preview, limits),
        belief=measured.belief(preview, source, limits),
        verdict=result.verdict,
        change_time=measured.change_time(preview, source, limits),
        basis=sections.basis(preview),
        changes=sections.changes(preview),
        resolution=sections.time_resolution(result),
        basis_count=len(result._movie.spatial),
        fit=sections.fit(result),
        instrument=sections.instrument(result),
        settings=sections.settings(result),
        preparation=preparation_of(result),
        methods=methods_of(result),
    )
    return target


def _default_path(result: Result) -> Path:
    if not isinstance(result._store, FolderStore):
        raise InputError(f"The result is in {result._store}, not in a folder. Give a name for the page.")
    root = result._store.root.resolve()
    return root.with_name(root.name.removesuffix(".zarr") + ".html")


def _crossing(at: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    if at is None:
        return tuple(size // 2 for size in shape)
    box = choose_box(tuple(at) if isinstance(at, list | np.ndarray) else at, shape)
    if shape_of(box) != (1, 1, 1):
        raise InputError(f"at must be one voxel as z,y,x within {shape}, not {at!r}.")
    return corner_of(box)
