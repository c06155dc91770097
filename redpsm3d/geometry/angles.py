"""Orders in which to take views, and a check for degrees passed as radians."""

import warnings

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Doubles

from ..errors import InputError, InputWarning

_GOLDEN_FRACTION = (np.sqrt(5) - 1) / 2


def _indices(views: int) -> NDArray[np.int64]:
    if not isinstance(views, int | np.integer) or views < 1:
        raise InputError(f"The number of views must be a positive whole number, not {views!r}.")
    return np.arange(views, dtype=np.int64)


def sequential_angles(views: int, span: float = np.pi) -> Doubles:
    """``(views,)`` angles in even steps over ``span`` radians, the end left out.

    ``span=8 * np.pi`` is four turns.

    Example:
        >>> np.rad2deg(rp.sequential_angles(4)).tolist()
        [0.0, 45.0, 90.0, 135.0]
    """
    return _indices(views) * (span / views)


def golden_angles(views: int, span: float = np.pi) -> Doubles:
    """``(views,)`` angles in steps of the golden section of ``span`` radians.

    Any run of views covers the span almost evenly.

    Example:
        >>> np.rad2deg(rp.golden_angles(4)).round(1).tolist()
        [0.0, 111.2, 42.5, 153.7]
    """
    return _indices(views) * _GOLDEN_FRACTION % 1.0 * span


def bit_reversed_angles(views: int, span: float = np.pi, period: int | None = None) -> Doubles:
    """``(views,)`` angles in even steps over ``span`` radians, in bit-reversed order.

    With ``period``, that many distinct angles repeat.

    Example:
        >>> np.rad2deg(rp.bit_reversed_angles(6, period=4)).tolist()
        [0.0, 90.0, 45.0, 135.0, 0.0, 90.0]
    """
    steps = _indices(views if period is None else period)
    bits = (len(steps) - 1).bit_length()
    mirrored = np.zeros_like(steps)
    for bit in range(bits):
        mirrored |= (steps >> bit & 1) << (bits - 1 - bit)
    ranks = np.argsort(np.argsort(mirrored))  # keeps the steps even when their count is no power of two
    return ranks[_indices(views) % len(steps)] * (span / len(steps))


def warn_if_degrees(angles: Doubles) -> None:
    """Warn about angles that make more sense as degrees. Many turns in radians pass."""
    distinct = np.unique(angles)
    span = float(distinct[-1] - distinct[0])
    if span < 40:
        return
    step = float(np.median(np.diff(distinct)))
    per_turn = 2 * np.pi / step
    natural_steps = np.pi * np.array([1, 2, 1, 2]) * _GOLDEN_FRACTION ** np.array([1, 1, 2, 2])
    if abs(per_turn - round(per_turn)) < 1e-5 * per_turn or np.isclose(step, natural_steps, 1e-4).any():
        return
    ends_on_half_turn = abs((span + 90) % 180 - 90) <= max(3 * step, 0.01 * span) and span < 3600
    round_step = abs(step * 100 - round(step * 100)) < 1e-4
    if ends_on_half_turn or round_step:
        warnings.warn(
            f"The angles run from {distinct[0]:g} to {distinct[-1]:g}, which is {span / (2 * np.pi):.0f} "
            "turns in radians. If they are degrees, pass np.deg2rad(angles).",
            InputWarning,
            stacklevel=4,
        )
