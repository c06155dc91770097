"""Stripes of any width that are told from the sample by lying on one side of the axis.

The mean of whole turns is symmetric about the axis, however the sample is shaped and whenever it changes. So what
is not symmetric is the detector's: r(u) − r(−u). That leaves open which side a stripe is on. It is put where the rest,
the sample's own profile, comes out smoothest. A centred tube is on both sides, and is left alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, ndimage, sparse

from redpsm3d_kernels.protocol import Doubles

from .frames import Image
from .steady_stripes import median_along_rows

_ROUNDS = 6
_BANDS = 8  # of the normal equations, with the columns in the order of their distance from the axis
_STEPS = 16  # of the axis's place, within a column
_SCALES = (0.1, 1.5, 5.0)
_SIGNIFICANT = 16  # variances; more where few groups leave the variance unsure
_POOL = 1.5  # pixels over which evidence is pooled
_EDGE = 0.6  # the asymmetry that a sharp edge leaves between columns, over its squared curvature
_HIDDEN = 0.05  # the variance of stripes that show no asymmetry, over that of the rest
# Where stripes are few and sharp, each is put on one side. Where they fill the row, the sides share them. The prior's
# weights go from the first value to the second; they were set on simulated rings in four scenes.
_SLOPE, _VALUE, _SPREAD, _DOUBT, _BEND = (12.0, 4.0), (15.0, 2.0), (0.02, 0.4), (0.03, 0.25), (0.3, 0.8)
_FULL = (0.15, 0.45)  # the share of the row that the stripes' slopes take up


@dataclass(frozen=True, eq=False)
class _Row:
    """The linear maps on a row with its axis at one place."""

    mirror: Any
    between: float
    """From 0, where the mirror images fall on columns, to 1 where they fall midway."""
    seen: Any
    """The columns whose mirror image is on the detector."""
    terms: Any
    """Asymmetry, curvature, slope and value, one below the other."""
    order: Any
    bands: Any
    """From the terms' weights to the bands of the normal equations."""

    def mirrored(self, rows: Doubles) -> Doubles:
        return (self.mirror @ rows.T).T


@lru_cache(maxsize=64)
def _row(columns: int, center: float) -> _Row:
    own = np.arange(columns)
    place = 2 * center - own
    seen = (place >= 1) & (place <= columns - 2)
    taps = np.floor(place).astype(int)[:, None] + np.arange(-1, 3)
    distance = np.abs(taps - place[:, None])
    cubic = np.where(
        distance < 1,
        (distance**2 - 1) * (distance - 2) / 2,
        (1 - distance) * (distance - 2) * (distance - 3) / 6,
    )
    entries = (
        np.where(seen[:, None], cubic, [0, 1, 0, 0]),
        np.where(seen[:, None], taps.clip(0, columns - 1), own[:, None]),
    )
    mirror = sparse.csr_array((entries[0].ravel(), (own.repeat(4), entries[1].ravel())), (columns, columns))
    same = sparse.eye_array(columns, format="csr")
    after, before = same[np.minimum(own + 1, columns - 1)], same[np.maximum(own - 1, 0)]
    inner = sparse.diags_array(((own > 0) & (own < columns - 1)).astype(float))
    terms = sparse.vstack([same - mirror, inner @ (after + before - 2 * same), after - same, same]).tocsc()
    order = np.argsort(np.abs(own - center), kind="stable")
    ordered = terms[:, order]
    shifted = (sparse.hstack([ordered[:, k:], sparse.csc_array((4 * columns, k))]) for k in range(_BANDS))
    return _Row(
        mirror,
        float(np.sin(2 * np.pi * center) ** 2),
        seen,
        terms.tocsr(),
        order,
        sparse.vstack([(ordered * other).T for other in shifted]).tocsr(),
    )


def _smooth(values: Doubles, width: float, order: int = 0) -> Doubles:
    return ndimage.gaussian_filter1d(values, width, order=order, mode="nearest")


def _steps(values: Doubles) -> Doubles:
    """To the next column."""
    return np.diff(values, append=values[..., -1:])


def _standing_out(groups: Doubles) -> Doubles:
    """The squares of the mean over the groups, where it stands out from their scatter: sharp parts, then wider ones."""
    found = np.zeros(groups.shape[1:])
    for width in _SCALES:
        smooth = _smooth(groups, width)
        mean, scatter = smooth.mean(axis=0), smooth.var(axis=0, ddof=1) / len(groups)
        scatter = np.maximum(_smooth(scatter, 4 + 8 * width), scatter.mean(axis=1, keepdims=True) / 2)
        standing = np.where(mean**2 > _SIGNIFICANT * (1 + 4 / (len(groups) - 1) ** 2) * scatter, mean, 0)
        found += _smooth(standing**2, width)
        groups = groups - standing
    return found


def _axis_error(mean: Doubles, row: _Row) -> Doubles:
    """For each row, from the asymmetry that goes with the profile's slope. Least absolute deviations ignore stripes."""
    other = row.mirrored(mean)
    odd, slope = _smooth(mean - other, 1.0, 1), _smooth(mean + other, 1.0, 2) * row.seen
    error, weights = np.zeros((len(mean), 1)), np.ones_like(odd)
    for _ in range(8):
        error = -(weights * odd * slope).sum(axis=1, keepdims=True) / (
            (weights * slope**2).sum(axis=1, keepdims=True) + 1e-300
        )
        misfit = np.abs(odd + error * slope)
        weights = 1 / (misfit + 0.1 * np.median(misfit, axis=1, keepdims=True) + 1e-12)
    return error[:, 0].clip(-2, 2)


def _solved(row: _Row, mean: Doubles, bend: Doubles, variances: list[Doubles]) -> Doubles:
    weights = 1 / np.concatenate(variances, axis=1).T
    targets = np.concatenate([mean - row.mirrored(mean), bend, 0 * mean, 0 * mean], axis=1).T
    right = (row.terms.T @ (weights * targets))[row.order]
    bands = (row.bands @ weights).reshape(_BANDS, *mean.shape[::-1]).transpose(0, 2, 1).reshape(_BANDS, -1)
    bands[0] *= 1 + 1e-11  # without noise the weights span so much that rounding could spoil the factors
    stripes = np.empty_like(mean)
    stripes[:, row.order] = linalg.solveh_banded(
        bands, right.T.ravel(), lower=True, check_finite=False
    ).reshape(mean.shape)
    return stripes


def _shares(own: Doubles, doubt: Doubles, other_side: Callable[[Doubles], Doubles]) -> Doubles:
    """How much of the asymmetry's energy belongs to each side, going by the present stripes."""
    energy = _smooth(own**2, _POOL) + doubt + 1e-300
    return energy / (energy + np.abs(other_side(energy)))


def _stripes(means: Doubles, row: _Row) -> Doubles:
    """Least squares with variances that are estimated in turn: stripes are sparse, and so are the sample's edges."""
    mean, columns = means.mean(axis=0), means.shape[2]
    odd = means - np.array([row.mirrored(group) for group in means])
    least = (1e-5 * np.abs(mean).max(axis=1, keepdims=True)) ** 2 + 1e-30
    noise = _smooth(odd.var(axis=0, ddof=1), 8) / len(means) + least

    def curvature(profile: Doubles) -> Doubles:
        return (row.terms[columns : 2 * columns] @ profile.T).T

    bend = curvature(mean)
    # Where both sides bend sharply the sample has an edge, which the mirror image does not match exactly.
    edges = (
        _EDGE
        * (0.05 + row.between)
        * ndimage.maximum_filter1d(_smooth(bend, 0.7) * row.mirrored(_smooth(bend, 0.7)), 5)
    )
    edges = np.maximum(edges - 10 * np.median(np.abs(edges), axis=1, keepdims=True), 0)
    slopes, values = (np.maximum(_standing_out(part) - edges, 0) for part in (_steps(odd), odd))
    if not slopes.any():
        return np.zeros_like(mean)
    filled = np.sqrt(slopes).mean(axis=1, keepdims=True) ** 2 / (slopes.mean(axis=1, keepdims=True) + 1e-300)
    slope, value, spread, doubt, bending = (
        np.exp(np.interp(filled, _FULL, np.log(w))) for w in (_SLOPE, _VALUE, _SPREAD, _DOUBT, _BEND)
    )
    slopes, values = slopes + spread * _smooth(slopes, 2), ndimage.maximum_filter1d(values, 5)

    bend -= _smooth(median_along_rows(_smooth(bend + row.mirrored(bend), _POOL), 7), 3) / 2
    shared = bend * row.mirrored(bend)  # what the two sides share is the sample's
    usual = np.maximum(np.median(_smooth(shared, 3), axis=1), 0) + 3 * np.median(noise, axis=1)
    bends = np.maximum(_smooth(shared - ((bend - row.mirrored(bend)) / 2) ** 2, _POOL), 0)
    stripes = np.zeros_like(mean)
    for _ in range(_ROUNDS):
        steep = slopes * _shares(
            _steps(stripes), doubt * slopes, lambda steps: np.roll(row.mirrored(steps), -1, 1)
        )
        # Where two stripes face each other, or one covers the axis, there is no asymmetry between their edges.
        high = values * _shares(stripes, doubt * values, row.mirrored)
        high += _HIDDEN * values.mean(axis=1, keepdims=True)
        variances = [
            noise + edges,
            bending * bends + usual[:, None],
            slope * steep + 1e-3 * noise,
            value * high + 1e-2 * noise,
        ]
        stripes = _solved(row, mean, bend, variances)
        bends = _smooth((bend - curvature(stripes)) ** 2, _POOL)
    return np.where(slopes.any(axis=1, keepdims=True), stripes, 0)


def lopsided_stripes(means: Image, centers: Doubles) -> Image:
    """``means`` is ``(group of whole turns, row, column)``, and ``centers`` has the axis's column for each row."""
    groups, columns = means.astype(np.float64), means.shape[2]

    def alike(places: Doubles) -> list[tuple[Any, _Row]]:
        rounded = np.round(places * _STEPS) / _STEPS
        return [(rounded == place, _row(columns, place)) for place in np.unique(rounded).tolist()]

    centers, stripes = np.round(centers * _STEPS) / _STEPS, np.empty(means.shape[1:], np.float32)
    for rows, row in alike(centers):
        centers[rows] += _axis_error(groups[:, rows].mean(axis=0), row)
    for rows, row in alike(centers):
        stripes[rows] = _stripes(groups[:, rows], row)
    return stripes
