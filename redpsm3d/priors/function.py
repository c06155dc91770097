"""A user's function as a denoiser."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from .protocol import Block, Step

DEFAULT_HALO = 8


class FunctionDenoiser:
    """Call ``function(volume, sigma)``, or ``function(volume)``, on each frame of a tile with its halo."""

    couples_time = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        self.working_bytes = 0
        self._halo = self._declared_halo()
        self._sigma_as = self._sigma_passing()

    def halo(self, step: Step) -> tuple[int, int, int]:
        return self._halo

    def __call__(self, block: Block, step: Step) -> NDArray[np.float32]:
        denoised = np.empty(block.frames[(slice(None), *block.core)].shape, np.float32)
        arguments = (step.sigma,) if self._sigma_as == "position" else ()
        keywords = {"sigma": step.sigma} if self._sigma_as == "keyword" else {}
        for frame, out in zip(block.frames, denoised, strict=True):
            answer = np.asarray(self.function(frame.copy(), *arguments, **keywords))  # it may work in place
            if answer.shape != frame.shape or answer.dtype.kind not in "fiu":
                raise InputError(
                    f"The denoiser {self.name} was given shape {frame.shape} and returned shape "
                    f"{answer.shape} of {answer.dtype}. It must return real numbers in the same shape."
                )
            out[...] = answer[block.core]
            if not np.isfinite(out).all() and np.isfinite(frame).all():
                raise InputError(
                    f"The denoiser {self.name} returned NaN or infinite values. Check that it copes with "
                    "a volume of zeros and with negative values."
                )
        return denoised

    def _declared_halo(self) -> tuple[int, int, int]:
        declared = getattr(self.function, "halo", DEFAULT_HALO)
        widths = np.asarray(declared if isinstance(declared, tuple | list | np.ndarray) else [declared] * 3)
        if widths.shape != (3,) or widths.dtype.kind not in "iu" or widths.min() < 0:
            raise InputError(
                f"The denoiser {self.name} has halo = {declared!r}. Give the voxels it reads on each side: "
                "a whole number from 0 up, or three of them for (z, y, x)."
            )
        return int(widths[0]), int(widths[1]), int(widths[2])

    def _sigma_passing(self) -> str:
        """An optional second argument gets the noise level only if it is named ``sigma``."""
        try:
            signature = inspect.signature(getattr(self.function, "forward", self.function))
        except (TypeError, ValueError):  # compiled code may not tell
            return "none"
        ways: list[tuple[str, tuple[int, ...], dict[str, int]]] = [
            ("none", (0,), {}),
            ("position", (0, 0), {}),
        ]
        if "sigma" in signature.parameters:
            ways = [("keyword", (0,), {"sigma": 0}), ways[1]]
        for way, arguments, keywords in ways:
            try:
                signature.bind(*arguments, **keywords)
            except TypeError:
                continue
            return way
        raise InputError(
            f"The denoiser {self.name} takes {signature}. It must take (volume, sigma) or just (volume); "
            "functools.partial can fix the other arguments."
        )
