"""What an iteration is given, what it hands to the next, and the steps that each method fills in."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from redpsm3d_kernels.protocol import Doubles, Floats

from ..model.temporal import IDENTITY
from ..priors import Step
from ..projector.operator import Operator
from ..runtime.devices import own_device
from ..storage.arrays import ChunkedArray
from ..storage.stores import Store
from ..storage.tiling import Grid, Region, shifted
from .data_term import DataTerm
from .generation import Generation
from .sums import Sum
from .workspace import Workspace


class Model(Protocol):
    """The temporal side of a method. The frames f and the dual γ are stored as m volumes, their channels.

    A complex scan is a real one with two parts: each view, channel and node comes as a pair.
    """

    @property
    def parts(self) -> int: ...

    @property
    def channels(self) -> int: ...

    @property
    def coupling(self) -> Doubles | None:
        """``(m, m)``: ``xᵀ coupling x`` is the sum of squares of channels x over time. None is the identity."""

    def embedding(self, temporal: Doubles) -> Doubles:
        """``(m, K)``, or ``IDENTITY``: from Λ to the channels of ΛΨᵀ."""

    def to_spatial(self, temporal: Doubles) -> Doubles:
        """``(K, m)``, or ``IDENTITY``: from channels to the Λ that fits them best."""

    def nodes(self, channels: Floats) -> Iterator[Floats]:
        """The frames that the denoiser sees."""

    def add_at_node(self, channels: Floats, node: int, change: Floats) -> None: ...


@dataclass(frozen=True)
class Parameters:
    """Of one iteration."""

    sigma: float
    """The level of noise that the denoiser is told."""
    penalty: float
    """β, ADMM's penalty weight."""
    prior_weight: float
    """λ."""
    light: bool
    """Whether half of the usual work will do."""
    relaxation: tuple[float, float] = (0.0, 0.0)
    """Over-relaxation: the share of its last step by which f goes further, outside the motion mask and inside."""
    lasting: float = 0.0
    """See ``Step``."""
    rough: bool = False
    """Whether even the answer may be light."""


class Schedule(Protocol):
    """It depends on the iteration alone, not on how many are asked for, so any run can be extended."""

    @property
    def level(self) -> float:
        """The scale of the object's values."""

    def at(self, iteration: int) -> Parameters: ...


@dataclass(frozen=True)
class Prior:
    denoiser: Any
    """What ``load_denoiser`` takes."""
    form: str
    """``pnp``, or RED's ``single`` or ``exact`` step."""
    nonnegative: bool
    device: str
    dual_memory: float
    """The share of the dual that the next iteration gets."""
    upright_planes: bool = True
    """See ``Step``."""

    @property
    def own_device(self) -> str:
        """Of the calling thread."""
        return own_device(self.device)


@dataclass(frozen=True)
class Reference:
    """The sample at rest, on the scan's grid and in its grey values."""

    volume: ChunkedArray
    noise: float
    """A measure of its error, to set against σ."""
    corner: tuple[int, ...] = (0, 0, 0)
    """Of a problem that is a part of the volume."""

    def read(self, region: Region) -> Floats:
        return self.volume.read(shifted(region, self.corner))


@dataclass(frozen=True)
class State:
    iteration: int
    temporal: Doubles
    """Z, ``(d, K)``, or ``IDENTITY``."""
    frames: Sum = Sum()  # noqa: RUF009
    """f."""
    dual: Sum = Sum()  # noqa: RUF009
    """γ."""
    arrays: Mapping[str, ChunkedArray] = field(default_factory=dict)
    """All that the iteration stored, by name. ``spatial`` is the answer's Λ."""

    @property
    def target(self) -> Sum:
        """f − γ, to which the penalty draws ΛΨᵀ."""
        return self.frames - self.dual


@dataclass(frozen=True)
class Fit:
    """The factors as they were fitted to the data."""

    spatial: Sum
    """Λ."""
    temporal: Doubles
    """Z."""
    misfit: Doubles
    """``‖A Λ − g‖²_W`` of each view."""
    regulariser: float = 0.0
    """What the method adds to the objective beside the prior."""


Cells = tuple[Region, Doubles]
"""A place in the motion mask, and its values there."""


@dataclass(frozen=True)
class Denoised:
    frames: Floats
    moving: Floats
    """The motion mask at each voxel, from 0 to 1."""
    cells: Cells | None = None
    """The same for the cells that the tile touches, if it was looked for."""


class ChunkDenoiser(Protocol):
    """A handle that is cheap to send to a worker."""

    def __call__(self, step: Step, noisy: Sum, previous: Sum, chunks: Grid, index: int) -> Denoised:
        """One chunk of the next f, from ``noisy`` = ΛΨᵀ + γ and the ``previous`` f."""


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """One method on one scan. ``admm.py`` calls its steps."""

    operator: Operator
    """A."""
    data: DataTerm
    model: Model
    prior: Prior | None
    schedule: Schedule
    seed: int
    extendable: bool = True
    """Whether the last iteration leaves all that one more would need."""
    reference: Reference | None = None
    always_stored: ClassVar[tuple[str, ...]] = ("spatial",)

    def stored_state(self, store: Store, generation: str, iteration: int) -> State:
        """f is stored only where it differs from the answer."""
        names = {name for name in store.names(generation) if "." not in name} | {*self.always_stored}
        if self.prior is not None:
            names |= {"dual"} if self.answer_is_denoised else {"dual", "frames"}
        arrays = {name: ChunkedArray.open(store, f"{generation}/{name}") for name in names}
        temporal = np.array(arrays["temporal"]) if "temporal" in arrays else IDENTITY
        answer = Sum.of(arrays["spatial"]).times(self.model.embedding(temporal))
        frames = Sum.of(arrays["frames"]) if "frames" in arrays else answer
        return State(iteration, temporal, frames, Sum.of(arrays["dual"]) if self.prior else Sum(), arrays)

    @property
    def answer_is_denoised(self) -> bool:
        """Plug-and-play's answer is the Λ that best fits f. That from the data step still has some of the noise."""
        return self.prior is not None and self.prior.form == "pnp"

    def prepared(self, state: State, out: Generation) -> State:
        """With what the method adds before an iteration."""
        return state

    @abstractmethod
    def data_step(self, state: State, out: Generation) -> Fit:
        """The factors that fit the projections and stay near f − γ. Unless ``answer_is_denoised``, Λ is stored."""

    @abstractmethod
    def denoiser(self, state: State) -> ChunkDenoiser: ...

    def keep_cells(self, state: State, cells: list[Cells], out: Generation) -> None:  # noqa: B027
        """Store what the denoiser found of the motion mask."""

    def final_misfit(self, state: State, misfit: Doubles, space: Workspace) -> Doubles:
        """What to report of each view, given the last data step's ``misfit``."""
        return misfit

    @abstractmethod
    def for_trial(self, speedup: float, resident: bool) -> "Problem":
        """For a short run in memory, which goes through the schedule this much faster. It may be a GPU's."""

    @abstractmethod
    def passes(self, iterations: int, traces: bool) -> tuple[Operator, float, float]:
        """For a forecast: the operator that the steps apply, how often, and the row filterings for each pass."""
