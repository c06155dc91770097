"""Scans that ``Scan.save`` wrote."""

from ....errors import InputError
from ....storage.arrays import stored_header
from ....storage.stores import open_store
from ...preparation.frames import ArrayFrames
from ...saved import is_saved_scan
from ...scan import Scan, open_scan
from ..raw_scan import RawScan, Times, check_stack


def read_saved(name: str) -> RawScan:
    if not is_saved_scan(name):
        if stored_header(open_store(name)).get("format") == "result":
            raise InputError(
                f"{name} is a result, not a scan. Give the scan that it was made from; to look at the "
                "result, use 'redpsm3d report' or 'redpsm3d export'."
            )
        raise InputError(
            f"{name} is not a scan that redpsm3d saved completely. Other Zarr arrays can be wrapped in "
            "Python with redpsm3d.Scan; scanner files must be on a local or mounted disk."
        )
    return as_raw_scan(name, "redpsm3d", open_scan(name))


def as_raw_scan(name: str, kind: str, scan: Scan) -> RawScan:
    frames, times = ArrayFrames(scan.projections, scan.weights), Times(scan.times, "")
    check_stack(name, frames.shape, frames.dtype)
    weights = None if scan.weights is None else ArrayFrames(scan.weights)
    return RawScan(
        name, kind, frames, times=times, values="line-integrals", geometry=scan.geometry, weights=weights
    )
