"""Which patches the network is spared, because a plain answer is nearly the same as its own.

In space that answer is the patch's mean. Through time it is the mean of its frames, faded where that is as faint as
noise. Most patches through time are so steady, the more so along the paths of moving matter.
"""

from typing import NamedTuple

from ..constants import TUNED


class Sparing(NamedTuple):
    """In noise levels. The kernel's ``Rule`` describes the fields."""

    flat: float
    textured: float
    guides: float = 0.0
    faint: float = 0.0


def sparing(guided: bool = False, through_time: bool = False) -> Sparing:
    tuned = TUNED.sparing
    if guided or through_time:
        return Sparing(*tuned.steady, tuned.guides, tuned.faint * through_time)
    return Sparing(*tuned.flat)
