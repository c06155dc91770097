"""Training the denoisers from static volumes, and assessing one.

Of the other layers, it may import ``job`` and those below it.
"""

from .assessment import Assessment
from .workflow import assess_denoiser, train

__all__ = ["Assessment", "assess_denoiser", "train"]
