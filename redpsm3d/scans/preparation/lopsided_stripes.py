"""Stripes of any width that are told from the sample by lying on one side of the axis.

The mean of whole turns is symmetric about the axis, however the sample is shaped and whenever it changes. So what
is not symmetric is the detector's: r(u) − r(−u). That leaves open which side a stripe is on. It is put where the rest,
the sample's own profile, comes out smoothest. A centred tube is on both sides, and is left alone.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import linalg, ndimage, sparse

from redpsm3d_kernels.protocol import Doubles

from .frames import Image

_ROUNDS = 6
_BANDS = 8  # of the normal equations, with the columns in the order of their distance from the axis
_STEPS = 16  # of the axis's place, within a column
_SCALES = (0.7, 2.0, 6.0)
_SIGNIFICANT = 9  # variances
_POOL = 1.5  # pixels over which evidence is pooled


@dataclass(frozen=True, eq=False)
class _Row:
    """The linear maps on a row with its axis at one place."""

    mirror: Any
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
        mirror, seen, terms.tocsr(), order, sparse.vstack([(ordered * other).T for other in shifted]).tocsr()
    )


def _smooth(values: Doubles, width: float, order: int = 0) -> Doubles:
    return ndimage.gaussian_filter1d(values, width, order=order, mode="nearest")


def _standing_out(odd: Doubles, order: int) -> Doubles:
    """The squares of the mean over the groups, or of its slope, where they stand out from the groups' scatter."""
    found = np.zeros(odd.shape[1:])
    for width in _SCALES:
        groups = _smooth(odd, width, order)
        scatter = groups.var(axis=0, ddof=1) / len(odd)
        scatter = np.maximum(_smooth(scatter, 8 * width), scatter.mean(axis=1, keepdims=True) / 2)
        squares = _smooth(groups.mean(axis=0) ** 2, width)
        found = np.maximum(found, np.where(squares > _SIGNIFICANT * scatter, squares, 0))
    return found


def _axis_error(mean: Doubles, row: _Row) -> Doubles:
    """For each row, from the asymmetry that goes with the profile's slope. Least absolute deviations ignore stripes."""
    other = row.mirrored(mean)
    odd, slope = _smooth(mean - other, 1.0), _smooth(mean + other, 1.0, 1) * row.seen
    error, weights = np.zeros((len(mean), 1)), np.ones_like(odd)
    for _ in range(8):
        error = -(weights * odd * slope).sum(axis=1, keepdims=True) / (
            (weights * slope**2).sum(axis=1, keepdims=True) + 1e-300
        )
        misfit = np.abs(odd + error * slope)
        weights = 1 / (misfit + 0.1 * np.median(misfit, axis=1, keepdims=True) + 1e-12)
    return error[:, 0].clip(-2, 2)


def _solved(row: _Row, mean: Doubles, variances: list[Doubles]) -> Doubles:
    weights = 1 / np.concatenate(variances, axis=1).T
    targets = row.terms @ mean.T
    targets[len(targets) // 2 :] = 0
    right = (row.terms.T @ (weights * targets))[row.order]
    bands = (row.bands @ weights).reshape(_BANDS, *mean.shape[::-1]).transpose(0, 2, 1).reshape(_BANDS, -1)
    stripes = np.empty_like(mean)
    stripes[:, row.order] = linalg.solveh_banded(
        bands, right.T.ravel(), lower=True, check_finite=False
    ).reshape(mean.shape)
    return stripes


def _stripes(means: Doubles, row: _Row) -> Doubles:
    mean, columns = means.mean(axis=0), means.shape[2]
    other = row.mirrored(mean)
    odd = means - np.array([row.mirrored(group) for group in means])
    least = (1e-5 * np.abs(mean).max(axis=1, keepdims=True)) ** 2 + 1e-30
    noise = _smooth(odd.var(axis=0, ddof=1), 8) / len(means) + least

    def curvature(profile: Doubles) -> Doubles:
        return (row.terms[columns : 2 * columns] @ profile.T).T ** 2

    # Where both sides bend sharply the sample has an edge, which the mirror image does not match exactly.
    edges = 0.1 * np.minimum(*(ndimage.maximum_filter1d(curvature(side), 3) for side in (mean, other)))
    edges = np.maximum(edges - 10 * np.median(edges, axis=1, keepdims=True), 0)
    slopes, values = (np.maximum(_standing_out(odd, order) - edges, 0) for order in (1, 0))
    values = ndimage.maximum_filter1d(values, 5)
    stripes = np.zeros_like(mean)
    sides = [np.full(mean.shape, 0.5)] * 2
    bends = np.minimum(_smooth(curvature(mean), _POOL), _smooth(curvature(other), _POOL))
    for _ in range(_ROUNDS):
        usual = np.quantile(bends, 0.4, axis=1, keepdims=True) + least
        variances = [4 * slopes * sides[0] + 1e-3 * noise, 4 * values * sides[1] + 1e-2 * noise]
        stripes = _solved(row, mean, [noise + edges, 2 * (bends + usual), *variances])
        bends = _smooth(curvature(mean - stripes), _POOL)
        energies = (
            _smooth(part**2, _POOL) + 1e-3 * least for part in (np.gradient(stripes, axis=1), stripes)
        )
        sides = [own / (own + np.abs(row.mirrored(own))) for own in energies]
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
