"""Continuing a job that an earlier release began from a scanner's files.

Those releases prepared the same files in other ways, which are gone: they kept rays that now have weight 0, and the
first removed rings differently. So neither the digest nor the axis can be matched exactly.
"""

import warnings

from ..errors import InputWarning
from ..scans.preparation.projections import Projections
from ..scans.saved import read_acquisition
from ..scans.scan import Scan
from ..storage.results import Record
from ..storage.stores import Store

_SAME_NOISE = 0.5  # the relative difference that the preparation may make


def was_prepared_otherwise(record: Record, scan: Scan) -> bool:
    """Whether that may be so: the job has no record of its constants, and today's loader read the scan from counts."""
    from_counts = isinstance(scan.projections, Projections) and (
        scan.weights is not None or "rings" in scan.projections.steps
    )
    return record.settings is not None and record.constants is None and from_counts


def as_begun(store: Store, record: Record, scan: Scan) -> Scan:
    """With the stored geometry, and all rays."""
    if not was_prepared_otherwise(record, scan):
        return scan
    return Scan(scan.projections, *read_acquisition(store, {"geometry": record.geometry}))


def is_taken_for_the_same(store: Store, record: Record, noise: float) -> bool:
    """Of a scan that ``was_prepared_otherwise``, and has another digest and this ``noise``."""
    assert record.settings is not None
    if record.survey is not None or (
        record.settings["basis"] != "local" and abs(noise - record.settings["noise"]) > _SAME_NOISE * noise
    ):
        return False
    warnings.warn(
        f"{store} was begun by a release that prepared scans in another way, so its data cannot be compared exactly. "
        "It is taken for the same scan, and any further iterations use the projections as they are prepared now.",
        InputWarning,
        stacklevel=6,
    )
    return True
