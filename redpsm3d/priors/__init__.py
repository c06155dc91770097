"""Denoisers: the prior of the reconstruction.

Of the other layers, it may import ``projector`` and those below it.
"""

from .loading import (
    DenoiserSpec,
    denoiser_identity,
    is_network,
    load_denoiser,
    load_movie_denoiser,
    load_segment_denoiser,
    uses_torch,
)
from .protocol import Block, Denoiser, Step

__all__ = [
    "Block",
    "Denoiser",
    "DenoiserSpec",
    "Step",
    "denoiser_identity",
    "is_network",
    "load_denoiser",
    "load_movie_denoiser",
    "load_segment_denoiser",
    "uses_torch",
]
