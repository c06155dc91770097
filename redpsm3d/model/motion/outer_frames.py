"""The displacement at the start and the end of a scan, where frames are least to be trusted.

The outer frames have half the views, and a prior that looks through time draws them towards the inner ones. Every
displacement is counted from the start, so an error there would be in all of them.
"""

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Floats

OUTER, USED = 2, 12
"""The frames at each end that are corrected, and that are read to do so."""

NEAREST = 4  # frames, whose speed goes on beyond the last
_HIDDEN = 0.7  # voxels: a prior cannot hide much more, so a larger departure from the line is real
_SMOOTH = 6  # nodes


def _line(fields: Floats, first: int, stop: int, place: float) -> Floats:
    frames = np.arange(first, stop)
    shares = np.array([1, place]) @ np.linalg.pinv(np.column_stack([np.ones(len(frames)), frames]))
    return np.tensordot(shares.astype(np.float32), fields[first:stop], 1)


def steadied(fields: Floats, place: float) -> Floats:
    """The field at ``place``, counted in frames from one end; it is negative beyond that end.

    ``fields`` is ``(frames, axes, z, y, x)``, from that end inwards. The answer is drawn to the line through the inner
    frames. Across the path, only the noise is: a smooth departure there is the path's curve, as in a rotation.
    """
    own = (
        fields[max(int(place), 0)]
        if place >= 0 or len(fields) < 2
        else _line(fields, 0, min(NEAREST, len(fields)), place)
    )
    if len(fields) < USED:
        return own
    departure, path = _line(fields, OUTER, USED, place) - own, fields[NEAREST] - fields[0]
    path /= np.linalg.norm(path, axis=0) + 1e-6
    across = departure - path * (path * departure).sum(axis=0)
    departure -= ndimage.gaussian_filter(across, _SMOOTH, mode="nearest", axes=(1, 2, 3))
    return own + departure / (1 + (np.linalg.norm(departure, axis=0) / _HIDDEN) ** 4)
