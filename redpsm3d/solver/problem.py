"""What an iteration is given, and what it hands to the next."""

from dataclasses import dataclass
from typing import Any

from redpsm3d_kernels.protocol import Doubles, Floats

from ..projector.operator import Operator
from ..runtime.devices import own_device
from ..storage.arrays import ChunkedArray
from ..storage.tiling import Region
from .model import GlobalModel, LocalModel
from .paths import Lattice, Paths
from .schedule import LocalSchedule, Schedule
from .sums import Sum


@dataclass(frozen=True)
class Prior:
    denoiser: Any
    """What ``load_denoiser`` takes."""
    form: str
    """``pnp``, or RED's ``single`` or ``exact`` step."""
    nonnegative: bool
    device: str
    dual_memory: float
    """The share of the dual that the next iteration gets. A network takes a large dual for structure."""
    upright_planes: bool = True
    runs: bool = False
    """Whether resting matter is denoised by runs of frames."""
    follows: bool = False
    """Whether moving matter is denoised along its paths."""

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
    first_slice: int = 0
    """Of a problem that is a slab."""

    def read(self, region: Region) -> Floats:
        slices = slice(region[0].start + self.first_slice, region[0].stop + self.first_slice)
        return self.volume.read((slices, *region[1:]))


@dataclass(frozen=True)
class Problem:
    operator: Operator
    """A."""
    data: ChunkedArray
    """g."""
    model: GlobalModel | LocalModel
    prior: Prior | None
    schedule: Schedule | LocalSchedule
    factor_penalty: float
    """ξ."""
    model_error: float
    """See ``System.model_error``."""
    passes: int
    """Conjugate-gradient steps in the data step."""
    seed: int
    extendable: bool = True
    """Whether the last iteration leaves all that one more would need."""
    reference: Reference | None = None

    @property
    def global_model(self) -> GlobalModel:
        """For the steps that only a global basis has."""
        assert isinstance(self.model, GlobalModel)
        return self.model

    @property
    def lattice(self) -> Lattice:
        """For the paths that the prior follows."""
        assert self.prior is not None
        (knots, *shape), (window, *_) = self.operator.layout(self.model.channels)
        return Lattice(tuple(shape), knots, window, self.prior.upright_planes)

    @property
    def answer_is_denoised(self) -> bool:
        """Plug-and-play's answer is the Λ that best fits f. That from the data step still has some of the noise."""
        return self.prior is not None and self.prior.form == "pnp"


@dataclass(frozen=True)
class State:
    iteration: int
    temporal: Doubles
    """Z, ``(d, K)``, or a local model's ``IDENTITY``."""
    frames: Sum
    """f."""
    dual: Sum = Sum()  # noqa: RUF009
    """γ."""
    spatial: ChunkedArray | None = None
    """The answer's Λ."""
    warm_start: ChunkedArray | None = None
    """The last solution of conjugate gradients."""
    unrest: ChunkedArray | None = None
    """Where matter was found not to rest. See ``denoise_window``."""
    paths: Paths | None = None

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
    """``‖A Λ − g‖²`` of each view."""
    gram: Doubles | None
    """ΛᵀΛ, of a global basis."""
