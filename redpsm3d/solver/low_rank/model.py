"""The temporal side of the low-rank method, as small matrices. See ``Model``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ...constants import TUNED
from ...model.temporal import Clock, TemporalBasis


def node_count(size: int, instants: int, all_nodes: bool) -> int:
    """How many frames are denoised, for a basis of ``size`` functions."""
    return (
        instants
        if all_nodes
        else min(int(TUNED.low_rank.nodes_per_function * size + 0.5) if size > 1 else 1, instants)
    )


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
            share * to_nodes.T @ to_nodes + TUNED.low_rank.quick_trust * lift.T @ rough @ lift,
            TUNED.low_rank.damping * rough,
        )
        at_views, modes, gram, *rest = (np.kron(matrix, np.eye(parts)) for matrix in matrices)
        return cls(parts, at_views, modes, gram, rest[0], rest[1], rest[2], rest[3], rest[4], instants)

    @property
    def channels(self) -> int:
        return len(self.to_channels)

    def embedding(self, temporal: Doubles) -> Doubles:
        return self.to_channels @ temporal

    def to_spatial(self, temporal: Doubles) -> Doubles:
        embedding = self.embedding(temporal)
        weighed = embedding.T @ self.coupling
        return np.linalg.pinv(weighed @ embedding) @ weighed

    def nodes(self, channels: Floats) -> Iterator[Floats]:
        return (np.tensordot(node, channels, 1) for node in self.to_nodes.astype(np.float32))

    def add_at_node(self, channels: Floats, node: int, change: Floats) -> None:
        for channel, share in zip(channels, self.from_nodes[:, node].tolist(), strict=True):
            channel += share * change

    @property
    def penalty_form(self) -> Doubles:
        """``(d, d)``: the quadratic form that β/2 multiplies."""
        return self.to_channels.T @ self.coupling @ self.to_channels + self.damping
