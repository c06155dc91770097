"""The axis and the sense of a cone-beam scan of less than a turn, from the rays that it measures twice."""

import numpy as np
from scipy import ndimage

from redpsm3d_kernels.protocol import Doubles

from ...geometry.rays import angular_gaps
from .frames import sampled_indices
from .rotation import Orbit
from .survey import Survey

_VIEWS, _COLUMNS = 64, 128  # at each end of the scan, and across
_MATCH = 0.1  # the misfit of matching rays, over their variance
_CLEARLY = 0.6


def match_short_fan(survey: Survey, angles: Doubles, orbit: Orbit) -> tuple[float, bool] | None:
    """The axis's column, and whether the sample turned the other way. None if no rays match."""
    columns, gaps = survey.frames.shape[2], angular_gaps(angles, 2 * np.pi)
    along = (angles - np.sort(angles)[(np.argmax(gaps) + 1) % len(angles)]) % (2 * np.pi)
    spare = along.max() - np.pi + 2 * np.arctan(columns / 2 / abs(orbit.focal_length))
    ends = [np.flatnonzero(chosen) for chosen in (along <= spare, along >= along.max() - spare)]
    ends = [views[np.unique(along[views].round(5), return_index=True)[1]] for views in ends]
    if min(map(len, ends)) < 4 or along.max() < np.pi - 0.05:
        return None
    first, last = (views[sampled_indices(len(views), _VIEWS)] for views in ends)
    early, late = (
        ndimage.gaussian_filter1d(survey.profiles(views), max(1, columns / 200), axis=2, mode="nearest")
        for views in (first, last)
    )
    own = np.unique(np.linspace(0, columns - 1, min(columns, _COLUMNS)).astype(int))
    early = early[..., own].transpose(1, 0, 2)

    def misfit(center: float, sense: int) -> float:
        other = 2 * center - own
        fans = (np.arctan((place - orbit.center) / orbit.focal_length) for place in (own, other))
        wanted = along[first, None] + np.pi - sense * np.subtract(*fans)
        view = np.interp(wanted, along[last], np.arange(len(last)), left=-1, right=-1)
        seen = (view >= 0) & (other >= 0) & (other <= columns - 1)
        if seen.any(axis=0).sum() < len(own) / 3:
            return np.inf
        places = (view[seen], np.broadcast_to(other, seen.shape)[seen])
        theirs = np.array(
            [ndimage.map_coordinates(band, places, order=1) for band in late.transpose(1, 0, 2)]
        )
        return float(
            np.var(theirs - early[:, seen])
            / (theirs.var(axis=1).mean() + early[:, seen].var(axis=1).mean() + 1e-30)
        )

    def best(sense: int) -> tuple[float, float]:
        center, reach = (columns - 1) / 2, columns / 3
        while reach > 0.1:
            least, center = min((misfit(c, sense), c) for c in center + np.linspace(-reach, reach, 17))
            reach /= 6
        return least, float(center)

    stated, other = best(1), best(-1)
    turned = other[0] < _CLEARLY * stated[0]
    least, center = other if turned else stated
    return (center, bool(turned)) if least < _MATCH else None
