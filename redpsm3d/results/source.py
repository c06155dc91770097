"""Finding the scan that a result was made from."""

import os
import warnings
from typing import Any

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..errors import InputError, InputWarning
from ..geometry.geometry import Geometry
from ..scans.fingerprints import views_agree
from ..scans.readers import load_scan
from ..scans.scan import Scan


def matching_scan(scan: Any, source: dict[str, Any] | None, ours: Geometry, view_times: Doubles) -> Scan:
    """``scan``, or by default the recorded ``source``. A path is loaded with the recorded options."""
    source = source or {}
    if scan is None and not source:
        raise InputError("The result was made in Python and does not record where its scan is.")
    if not isinstance(scan, Scan | str | os.PathLike | list | tuple | None):
        raise InputError(f"scan must be a redpsm3d.Scan or its path, not {type(scan).__name__}.")
    name: Any = "The scan" if isinstance(scan, Scan) else source["path"] if scan is None else scan
    found = scan if isinstance(scan, Scan) else load_scan(name, **source.get("options", {}))
    theirs = found.geometry
    same = (
        (ours.mode, ours.projection_shape, ours.volume_shape)
        == (theirs.mode, theirs.projection_shape, theirs.volume_shape)
        and np.allclose(ours.vectors, theirs.vectors, rtol=1e-6, atol=0.05 * min(ours.voxel_size))
        and np.array_equal(found.times, view_times)
    )
    if not same:
        raise InputError(
            f"{name} is not the scan that this result was made from: its geometry or its times differ. "
            f"It has {theirs}, and the result {ours}."
        )
    return found


def check_values(scan: Scan, energy: Doubles, unit: float, is_recorded: bool) -> None:
    """Against the job's survey. A scan that is given may be prepared otherwise on purpose, so it only warns."""
    if not views_agree(scan, energy, unit):
        sentence = "The scan's values are not those that this result was made from."
        if is_recorded:
            raise InputError(f"{sentence} Its files have changed.")
        warnings.warn(f"{sentence} Check that it is the same scan, loaded alike.", InputWarning, stacklevel=5)
