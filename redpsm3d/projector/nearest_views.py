"""The views of a scan by their distance from a time, without those that have no valid ray."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..scans.blocks import read_weights
from ..scans.scan import Scan


class NearestViews:
    """Only the weights of the views that are asked for are read."""

    def __init__(self, scan: Scan, time: float) -> None:
        self._order = np.argsort(np.abs(scan.times - time), kind="stable")
        weights, rows = scan.weights, scan.geometry.detector_shape[0]

        def counts(view: int) -> bool:
            bands = (slice(rows // 2, rows // 2 + 1), slice(0, rows))  # one row mostly settles it
            return any(read_weights(weights, 1, (slice(view, view + 1), band)).any() for band in bands)

        self._counts = None if weights is None else cache(counts)

    def among(self, count: int) -> NDArray[np.int64]:
        """Those of the ``count`` nearest that have a valid ray."""
        views = self._order[:count]
        return (
            views if self._counts is None else views[np.array(list(map(self._counts, views.tolist())), bool)]
        )

    def first(self, count: int) -> NDArray[np.int64]:
        reach = count
        while len(views := self.among(reach)) < count and reach < len(self._order):
            reach += count - len(views)
        if not len(views):
            raise InputError("All weights are 0, so there is nothing to reconstruct from.")
        return views
