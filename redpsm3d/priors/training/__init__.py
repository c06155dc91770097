"""Train a denoiser on static volumes, and assess one."""

from .assessment import Assessment
from .workflow import assess_denoiser, train

__all__ = ["Assessment", "assess_denoiser", "train"]
