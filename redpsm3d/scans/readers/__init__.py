"""Reading what scanners write. ``load_scan`` is the only public name."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ..scan import Scan

_Path = str | os.PathLike[str]
_Selection = str | slice | range | int | tuple[int, int]


def load_scan(
    path: _Path | Sequence[_Path],
    *,
    angles: "_Path | ArrayLike | None" = None,
    angle_rows: _Selection | None = None,
    angle_unit: str | None = None,
    times: "_Path | ArrayLike | None" = None,
    flats: _Path | None = None,
    darks: _Path | None = None,
    values: str | None = None,
    pixel_size: float | tuple[float, float] | None = None,
    source_to_axis: float | None = None,
    source_to_detector: float | None = None,
    center: float | str | None = None,
    tilt: float | str | None = None,
    paganin: float | None = None,
    energy: float | None = None,
    propagation_distance: float | None = None,
    rings: str | None = None,
    drift: str | None = None,
    zingers: str | None = None,
    pad: float | str | None = None,
    bin: int | None = None,
    rows: _Selection | None = None,
    views: _Selection | None = None,
    geometry: _Path | None = None,
    axis: str | None = None,
    lean: float | None = None,
    beam_hardening: "str | ArrayLike | None" = None,
    bad_rays: str | None = None,
    **unknown: Any,
) -> "Scan":
    """Open a scan in any supported format. Its projections are read and prepared when they are sliced.

    ``path`` is a file, a folder, a pattern of images, or the URL of a saved scan. A series of tomograms is one
    scan: give a list, or a pattern such as ``"run_*.h5"``, ``"run.nx::entry*"`` or ``"scan_*/proj_*.tif"``.
    Options supply or override what the files say; None leaves it to the files and the data.

    Args:
        angles: a file, degrees as ``"0:180"`` or ``"0:360:inclusive"``, or an array in radians. Those of one
            rotation repeat.
        angle_rows: the rows of the angle list that belong to the projections, such as ``"10:101"``.
        angle_unit: ``"degrees"`` or ``"radians"``, where a file states none or the wrong one.
        times: a file or an array with one time for each projection.
        flats, darks: a file of images or HDF5, a folder or a pattern.
        values: ``"counts"``, ``"line-integrals"`` or ``"auto"``.
        pixel_size: of the detector in mm, before binning; one number or (height, width).
        source_to_axis, source_to_detector: in mm, for a cone beam.
        center: the axis's column, counted from 0 before binning, or ``"auto"``. By default a stored geometry
            is kept, and otherwise the axis is found in the data.
        tilt: the axis's lean in degrees, positive if its column grows with the row, or ``"auto"``.
        axis: ``"vertical"``, ``"horizontal"`` or ``"auto"``: how it lies in the stored frames.
        lean: the axis's lean towards the source in degrees, as in laminography.
        beam_hardening: ``"auto"``, ``"off"``, or a polynomial's coefficients from the constant up.
        bad_rays: ``"auto"`` gives weight 0 to rays without information, such as frames without beam; or ``"off"``.
        paganin: δ/β of the sample, for single-distance phase retrieval. It needs the next two.
        energy, propagation_distance: in keV, and in mm from the sample to the detector, if the files lack them.
        rings, drift, zingers: ``"auto"``, ``"on"`` or ``"off"``. Auto leaves line integrals as they are.
        pad: the fraction of its width that the volume gains on each side, or ``"auto"``.
        bin: average this many pixels along each edge; voxels grow alike.
        rows, views: a part of the scan, such as ``"100:108"`` or ``slice(0, None, 2)``, before binning.
        geometry: a text file of these options, one ``name = value`` a line.

    Example:
        >>> np.save("scan.npy", np.zeros((90, 4, 16), np.float32))  # (view, row, column)
        >>> options = {"values": "line-integrals", "pixel_size": 0.2, "center": 7.5}
        >>> rp.load_scan("scan.npy", angles="0:180", bin=2, **options).geometry
        Geometry(parallel, 90 views of (2, 8), volume (2, 8, 8), voxels of (0.4, 0.4, 0.4) mm)
    """
    options = {name: value for name, value in locals().items() if name not in ("path", "unknown")}
    from .loading import read_scan

    return read_scan(path, **options, **unknown).scan
