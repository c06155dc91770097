"""The temporal side of the local method. See ``Model``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles, Floats

from ...model.temporal import IDENTITY, hats
from ...projector.operator import Band


@dataclass(frozen=True, eq=False)
class LocalModel:
    """Hat functions. Λ, f and γ all hold the frames at the knots."""

    parts: int
    at_views: Doubles
    """U at each view, within ``band``."""
    band: Band
    density: Doubles
    """For each view: how many views in half a turn share its knots."""
    coupling = None

    @classmethod
    def of(
        cls, phases: Doubles, counted: NDArray[np.bool_], knots: int, sweeps: int, parts: int
    ) -> "LocalModel":
        """``phases`` and ``counted`` have one entry for both parts of a view."""
        firsts, weights = hats(knots, phases)
        touched = firsts[:, None] + np.arange(weights.shape[1])
        views = np.bincount(touched.ravel(), (weights * counted[:, None]).ravel(), knots) * max(
            knots / sweeps, 1
        )
        at_views = np.zeros((len(phases), (weights.shape[1] - 1) * parts + 1))
        at_views[:, ::parts] = weights
        band = Band((firsts[:, None] * parts + np.arange(parts)).ravel(), knots * parts)
        density = (views[touched] * weights).sum(axis=1)
        return cls(parts, at_views.repeat(parts, axis=0), band, density.repeat(parts))

    @property
    def channels(self) -> int:
        return self.band.volumes

    @property
    def jumps(self) -> list[int]:
        """The knots that share no view with the one before, unless none does. For real scans."""
        firsts, shared = self.band.firsts, self.at_views.all(axis=1)
        after = np.setdiff1d(np.arange(1, self.channels), firsts[shared] + 1)
        return after.tolist() if shared.any() else []

    def embedding(self, temporal: Doubles) -> Doubles:
        return IDENTITY

    def to_spatial(self, temporal: Doubles) -> Doubles:
        return IDENTITY

    def nodes(self, channels: Floats) -> Iterator[Floats]:
        return iter(channels)

    def add_at_node(self, channels: Floats, node: int, change: Floats) -> None:
        channels[node] += change
