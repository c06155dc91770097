"""The temporal side of the problem as small matrices.

A complex scan is a real one with two parts: each view, basis function and node comes as a pair.
"""

from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ..model.temporal import IDENTITY, Clock, TemporalBasis, hats
from ..projector.operator import Band

_NODES_PER_FUNCTION = 1.5
_QUICK_TRUST = 0.06  # the k-th cosine of time is held to the denoised frames 1 + 0.06 k² times as firmly
_DAMPING = 0.0008  # and to zero with 0.0008 k² of that firmness


def node_count(size: int, instants: int, all_nodes: bool) -> int:
    """How many frames are denoised, for a basis of ``size`` functions."""
    return instants if all_nodes else min(int(_NODES_PER_FUNCTION * size + 0.5) if size > 1 else 1, instants)


@dataclass(frozen=True, eq=False)
class GlobalModel:
    """Functions that span the whole scan.

    The frames f and the dual γ are stored as m channels: coefficients of U, or with all nodes, frames.
    """

    parts: int
    at_views: Doubles
    """U at each view, ``(views, d)``."""
    modes: Doubles
    """``(d, d)``: orthonormal combinations of U, smoothest first."""
    gram: Doubles
    """UᵀU, summed over the distinct times."""
    to_channels: Doubles
    """``(m, d)``."""
    to_nodes: Doubles
    """``(nodes, m)``: the frames that the denoiser sees."""
    from_nodes: Doubles
    """``(m, nodes)``."""
    coupling: Doubles
    """``(m, m)``: ``xᵀ coupling x`` is the sum of squares of channels x over the distinct times."""
    damping: Doubles
    """``(d, d)``: a penalty on quick change, in the units of ``coupling``."""
    instants: int

    @classmethod
    def of(
        cls, clock: Clock, times: Doubles, basis: TemporalBasis, parts: int, all_nodes: bool, damped: bool
    ) -> "GlobalModel":
        instants = len(clock.instants)
        count = node_count(basis.size, instants, all_nodes)
        phases = clock.phases if count == instants else (np.arange(count) + 0.5) / count
        nodes, measured = basis(phases), basis(clock.phases)
        share = instants / len(nodes)
        to_channels = nodes if all_nodes else np.eye(basis.size)
        to_nodes = np.eye(len(nodes)) if all_nodes else nodes
        rough = basis.roughness * instants * damped
        lift = np.linalg.pinv(to_channels)
        matrices = (
            basis(clock.phase(times)),
            basis.modes,
            measured.T @ measured,
            to_channels,
            to_nodes,
            np.linalg.pinv(to_nodes),
            share * to_nodes.T @ to_nodes + _QUICK_TRUST * lift.T @ rough @ lift,
            _DAMPING * rough,
        )
        at_views, modes, gram, *rest = (np.kron(matrix, np.eye(parts)) for matrix in matrices)
        return cls(parts, at_views, modes, gram, rest[0], rest[1], rest[2], rest[3], rest[4], instants)

    @property
    def channels(self) -> int:
        """m."""
        return len(self.to_channels)

    def embedding(self, temporal: Doubles) -> Doubles:
        """``(m, K)``: from Λ to the channels of ΛΨᵀ."""
        return self.to_channels @ temporal

    def stores_frames_as_spatial(self, temporal: Doubles) -> bool:
        return np.array_equal(self.embedding(temporal), np.eye(temporal.shape[1]))

    def rank(self, temporal: Doubles) -> int:
        return int(temporal.shape[1])

    def to_spatial(self, temporal: Doubles) -> Doubles:
        """``(K, m)``: from channels to the Λ that fits them best."""
        embedding = self.embedding(temporal)
        weighed = embedding.T @ self.coupling
        return np.linalg.pinv(weighed @ embedding) @ weighed

    @property
    def stiffness(self) -> Doubles:
        """``(d, d)``: the quadratic form that β/2 multiplies."""
        return self.to_channels.T @ self.coupling @ self.to_channels + self.damping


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
    def of(cls, phases: Doubles, knots: int, sweeps: int, parts: int) -> "LocalModel":
        """``phases`` has one entry for both parts of a view."""
        firsts, weights = hats(knots, phases)
        touched = firsts[:, None] + np.arange(weights.shape[1])
        views = np.bincount(touched.ravel(), weights.ravel(), knots) * max(knots / sweeps, 1)
        at_views = np.zeros((len(phases), (weights.shape[1] - 1) * parts + 1))
        at_views[:, ::parts] = weights
        band = Band((firsts[:, None] * parts + np.arange(parts)).ravel(), knots * parts)
        density = (views[touched] * weights).sum(axis=1)
        return cls(parts, at_views.repeat(parts, axis=0), band, density.repeat(parts))

    @property
    def channels(self) -> int:
        return self.band.volumes

    def embedding(self, temporal: Doubles) -> Doubles:
        return IDENTITY

    def to_spatial(self, temporal: Doubles) -> Doubles:
        return IDENTITY

    def stores_frames_as_spatial(self, temporal: Doubles) -> bool:
        return True

    def rank(self, temporal: Doubles) -> int:
        return self.channels
