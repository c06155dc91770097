"""The shift and the grey scale of a reference, from a few blocks of it and of an FBP of the scan's first views."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from redpsm3d_kernels.protocol import Doubles, Floats

from ...projector.fbp import windowed_fbp
from ...scans.scan import Scan
from ...storage.tiling import Region
from .volumes import Volume

_BLOCK_VOXELS, _DEPTH, _BLOCKS = 1 << 18, 32, 3
_FEWEST_SLICES = 8  # for a shift along z
_REACH = 12  # voxels
_FINE, _COARSE = 1.2, 2.4
"""In voxels. Structure between these is compared, as FBP has noise below and cupping above."""
_GREY_BLUR = 2.0  # voxels: beyond the difference in sharpness
_STEPS, _SETTLED = 12, 0.002
_OUTLIER = 2.5  # standard deviations
_CELL, _RIM = 5, 9  # voxels
_ABOVE_NOISE, _STRUCTURED = 12, (0.01, 0.15)
"""A cell has structure with this multiple of a quiet one's energy, within these shares of a loud one's."""
_FEWEST_CELLS = 12
_SAME_SAMPLE = 0.4  # another sample has about 0 and the same one about 1
_LEFT_OF_FBP = 0.22  # of its noise: the error of a reconstruction with a prior
_LEAST_Z_SHIFT = 0.05  # less would only take the slices off the rows


@dataclass(frozen=True)
class Match:
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)
    """Where matter lies in the reference, less where it lies in the scan, in voxels along z, y and x."""
    scale: float = 1.0
    offset: float = 0.0
    """The scan's values are ``scale · reference + offset``."""
    agreement: float = 0.0
    """The share of the reference's structure that the scan shows, in a typical place."""
    noise: float = 0.0
    """Of a volume, or what the reconstruction of a scan will keep of it. In the scan's values."""

    @property
    def is_usable(self) -> bool:
        return self.agreement >= _SAME_SAMPLE and self.scale > 0


@dataclass(frozen=True)
class _Pair:
    early: Floats
    reference: Floats
    seen: NDArray[np.bool_]
    """Within the field of view."""


def _blocks(shape: tuple[int, ...]) -> list[Region]:
    """Around the axis at several heights, or side by side if the volume is flat."""
    depth = min(shape[0], _DEPTH)
    box = (depth, *(min(size, math.isqrt(_BLOCK_VOXELS // depth)) for size in shape[1:]))
    axis = int(np.argmax([shape[0] // depth * 4 * (shape[0] >= 2 * depth), *np.divide(shape, box)[1:]]))
    count, blocks = min(shape[axis] // box[axis], _BLOCKS), []
    for index in range(count):
        corner = [(size - edge) // 2 for size, edge in zip(shape, box, strict=True)]
        spacing = max(box[axis], shape[axis] // (count + 1))
        corner[axis] += (2 * index + 1 - count) * spacing // 2
        blocks.append(tuple(slice(at, at + edge) for at, edge in zip(corner, box, strict=True)))
    return blocks


def _pair(scan: Scan, reference: Scan | Volume, block: Region) -> _Pair:
    if isinstance(reference, Volume):
        values = reference.read(block)
    else:
        values = windowed_fbp(reference, reference.times[0], block, len(reference.times))
    _, height, width = scan.geometry.volume_shape
    y, x = np.ogrid[block[1:]]
    seen = np.hypot((y + 0.5) / height - 0.5, (x + 0.5) / width - 0.5) < 0.5
    return _Pair(windowed_fbp(scan, scan.times.min(), block), values, np.broadcast_to(seen, values.shape))


def _blurred(volume: Floats, width: float) -> Floats:
    return ndimage.gaussian_filter(
        volume, (width * (len(volume) >= _FEWEST_SLICES), width, width), mode="nearest"
    )


def _structure(pair: _Pair) -> _Pair:
    """What FBP draws beyond the field of view is left out, as it does not move with the sample."""

    def mean(volume: Floats, width: float) -> Floats:
        seen = pair.seen.astype(np.float32)
        return np.divide(_blurred(volume * seen, width), _blurred(seen, width).clip(1e-3), dtype=np.float32)

    early, reference = (mean(v, _FINE) - mean(v, _COARSE) for v in (pair.early, pair.reference))
    return _Pair(early, reference, pair.seen)


def _moved(pair: _Pair, shift: Doubles) -> _Pair:
    """With the reference on the scan, and without the faces at which it has nothing."""
    seen, margins = np.zeros_like(pair.seen), np.ceil(np.abs(shift)).astype(int) + 2
    margins[0] *= len(seen) >= _FEWEST_SLICES
    inner = tuple(
        slice(min(m, (n - 1) // 2), n - min(m, (n - 1) // 2))
        for m, n in zip(margins, seen.shape, strict=True)
    )
    seen[inner] = pair.seen[inner]
    reference = pair.reference
    for axis in np.flatnonzero(shift):
        reference = shifted(reference, float(shift[axis]), int(axis))
    return _Pair(pair.early, reference, seen)


def shift_reach(shift: float) -> int:
    """The halo that ``shifted`` needs."""
    return math.ceil(abs(shift)) + 8 if shift else 0


def shifted(volume: Floats, shift: float, axis: int) -> Floats:
    """The values at ``index + shift``, by a Lanczos kernel of eight lobes, which blurs less than a spline."""
    distances = np.arange(-shift_reach(shift), shift_reach(shift) + 1) - shift
    taps = np.sinc(distances) * np.sinc(distances / 8) * (np.abs(distances) < 8)
    return ndimage.correlate1d(volume, taps / taps.sum(), axis, mode="nearest")


def _whole_shift(pairs: list[_Pair]) -> Doubles:
    """The peak of the cross-correlation."""
    shape = pairs[0].early.shape
    reach = np.minimum(np.array(shape) // 4, _REACH) * (shape[0] >= _FEWEST_SLICES, 1, 1)
    padded = [fft.next_fast_len(int(size), True) for size in shape + reach]
    spectrum = sum(
        fft.rfftn(p.reference * p.seen, padded) * fft.rfftn(p.early * p.seen, padded).conj() for p in pairs
    )
    near = fft.irfftn(spectrum, padded)[np.ix_(*(np.arange(-most, most + 1) for most in reach))]
    return np.array(np.unravel_index(near.argmax(), near.shape) - reach, float)


def _robust_fit(columns: Floats, values: Floats) -> Doubles:
    """Least squares in which what has changed counts little. ``columns`` is ``(unknown, value)``."""
    weights = np.ones_like(values)
    for _ in range(6):
        weighted = columns * weights
        fit = np.linalg.lstsq((weighted @ columns.T).astype(float), weighted @ values, rcond=None)[0]
        misfit = values - fit.astype(np.float32) @ columns
        spread = _OUTLIER * math.sqrt(float(np.average(misfit**2, weights=weights))) or 1.0
        weights = 1 / (1 + (misfit / spread) ** 2) ** 2
    return fit


def _refined(pairs: list[_Pair], start: Doubles) -> Doubles:
    """Gauss-Newton on ``early = gain · reference(x + shift)``, within a voxel and a half of the ``start``."""
    shift, shape = start.copy(), pairs[0].early.shape
    axes = [axis for axis in range(3) if shape[axis] >= _FEWEST_SLICES]
    for _ in range(_STEPS * bool(axes)):
        moved = [_structure(_moved(pair, shift)) for pair in pairs]
        columns = [
            np.concatenate(
                [
                    (p.reference if axis is None else np.gradient(p.reference, axis=axis))[p.seen]
                    for p in moved
                ]
            )
            for axis in (None, *axes)
        ]
        gain, *slopes = _robust_fit(np.array(columns), np.concatenate([p.early[p.seen] for p in moved]))
        if gain <= 0:
            break
        step = np.clip(np.array(slopes) / gain, -0.5, 0.5)
        shift[axes] = np.clip(shift[axes] + step, start[axes] - 1.5, start[axes] + 1.5)
        if np.abs(step).max() < _SETTLED:
            break
    shift[0] *= abs(shift[0]) >= _LEAST_Z_SHIFT
    return shift


def _by_cell(values: NDArray[np.generic]) -> Doubles:
    sums = values.astype(float)
    for axis in range(3):
        sums = np.add.reduceat(sums, np.arange(0, sums.shape[axis], _CELL), axis)
    return sums.ravel()


def _interior(pair: _Pair) -> NDArray[np.bool_]:
    """Within the sample's outline, which another sample in the same holder shares."""
    level = _blurred(pair.reference, _GREY_BLUR)
    matter = level > np.percentile(level[pair.seen], (1, 99)) @ (0.7, 0.3)
    filled = np.array([ndimage.binary_fill_holes(plane) for plane in matter])
    return (
        ndimage.minimum_filter(filled, (_RIM if len(filled) >= _FEWEST_SLICES else 1, _RIM, _RIM)) & pair.seen
    )


def _typical_gain(pairs: list[_Pair]) -> float:
    """The median over the cells in which the reference has structure: those of the interior, if there are enough."""
    sums = []
    for pair in pairs:
        fine = _structure(pair)
        terms = (fine.early * fine.reference, fine.reference**2, _interior(pair), np.ones_like(pair.early))
        sums.append([_by_cell(term * pair.seen) for term in terms])
    shared, energy, inside, voxels = np.hstack(sums)
    quiet, loud = np.percentile(energy[voxels >= voxels.max() / 2], (10, 98))
    busy = energy > np.clip(_ABOVE_NOISE * quiet, *np.multiply(_STRUCTURED, loud))
    if np.count_nonzero(inner := busy & (inside > voxels / 2)) >= _FEWEST_CELLS:
        busy = inner
    return float(np.median(shared[busy] / energy[busy])) if busy.any() else 0.0


def _noise(pairs: list[_Pair]) -> float:
    """From mixed second differences in the brighter half, whose median edges barely move."""
    found = []
    for pair in pairs:
        rough = ndimage.correlate(pair.reference, np.outer([1, -2, 1], [1, -2, 1])[None] / 6, mode="nearest")
        level = _blurred(pair.reference, _GREY_BLUR)
        found.append(np.abs(rough[pair.seen & (level >= level[pair.seen].mean())]))
    return 1.4826 * float(np.median(np.concatenate(found)))


def _rounded(value: float) -> float:
    """So that the number of threads cannot change it."""
    return float(f"{value:.4g}")


def match(scan: Scan, reference: Scan | Volume) -> Match:
    pairs = [_pair(scan, reference, block) for block in _blocks(scan.geometry.volume_shape)]
    values = [
        np.concatenate([v[p.seen] for p, v in zip(pairs, volumes, strict=True)])
        for volumes in ([p.early for p in pairs], [p.reference for p in pairs])
    ]
    (level, unit), (own_level, own_unit) = (
        (float(v.mean(dtype=float)), float(v.std(dtype=float))) for v in values
    )
    if not (unit and own_unit):
        return Match()
    pairs = [_Pair((p.early - level) / unit, (p.reference - own_level) / own_unit, p.seen) for p in pairs]
    shift = _refined(pairs, _whole_shift([_structure(pair) for pair in pairs]))
    moved = [_moved(pair, shift) for pair in pairs]
    early = np.concatenate([_blurred(p.early, _GREY_BLUR)[p.seen] for p in moved])
    grey = np.concatenate([_blurred(p.reference, _GREY_BLUR)[p.seen] for p in moved])
    if not (early.std() and grey.std()):
        return Match()
    gain, rest = _robust_fit(np.array([grey, np.ones_like(grey)]), early)
    agreement = _typical_gain(moved) * grey.std() / early.std()
    scale = gain * unit / own_unit
    return Match(
        tuple((shift.round(2) + 0.0).tolist()),
        _rounded(scale),
        _rounded(level + rest * unit - scale * own_level),
        round(float(agreement), 2),
        _rounded(_noise(pairs) * abs(gain) * unit * (1 if isinstance(reference, Volume) else _LEFT_OF_FBP)),
    )
