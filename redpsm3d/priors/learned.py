"""What the two learned denoisers share: weights now, PyTorch only on the first call."""

import copy
import threading
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from .planes import plane_halo
from .protocol import Block, Step
from .weights import Weights

if TYPE_CHECKING:
    from torch import Tensor

    from .inference import Evaluator

MAX_NOISE = 6.0
"""No voxel moves by more noise levels than this, even on data unlike any that the network was trained on."""

_LOADING = threading.Lock()


class LearnedDenoiser(ABC):
    couples_time = False
    working_bytes = 32 * 2**20
    reach: int
    """The halo along both axes of a plane."""

    def __init__(self, weights: Weights, device: str, float32: bool) -> None:
        self.weights, self.device, self.float32 = weights, device, float32
        self._evaluator: Evaluator | None = None
        self._twins: dict[str, LearnedDenoiser] = {}

    def halo(self, step: Step) -> tuple[int, int, int]:
        return plane_halo(step, self.reach)

    @property
    def needs_torch(self) -> bool:
        return True

    @property
    def evaluator(self) -> "Evaluator":
        with _LOADING:
            if self._evaluator is None:
                from .inference import Evaluator

                self._evaluator = Evaluator(self.weights, self.device, self.float32)
            return self._evaluator

    @abstractmethod
    def add_noise_estimate(self, slices: "Tensor", block: Block, step: Step, out: "Tensor") -> None:
        """Add to ``out`` the noise in the core of the block's ``(slice, input, row, column)``, in noise levels."""

    def on(self, device: str) -> "LearnedDenoiser":
        """The same network on another device, which is made once."""
        with _LOADING:
            if device != self.device and device not in self._twins:
                self._twins[device] = copy.copy(self)
                self._twins[device].device = device
            return self._twins.get(device, self)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_evaluator": None, "_twins": {}}
