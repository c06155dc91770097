"""The scores of a simulated long scan's frames at its ``scored`` views, and that of what users run today."""

import numpy as np
from scipy import ndimage
from skimage.restoration import denoise_tv_chambolle

import redpsm3d as rp


def as_scan(made):
    geometry = getattr(made, "geometry", None) or rp.Geometry.parallel(made.angles, made.views.shape[1:], 1.0)
    return rp.Scan(made.views, geometry)


def _errors(made, frames):
    truths = np.array([made.truth(view) for view in made.scored])
    frames = np.reshape(frames, truths.shape)
    if getattr(made, "any_scale", False):
        frames = frames * truths[..., made.inside].mean() / frames[..., made.inside].mean()
    return frames - truths, truths


def psnr(made, frames):
    """Inside the sample, with the solid's density as peak."""
    errors, size = _errors(made, frames)[0], made.views.shape[2]
    tube = np.hypot(*np.indices((size, size)) - (size - 1) / 2) < 0.47 * size
    inside = np.broadcast_to(getattr(made, "inside", tube), errors.shape[1:])
    return float(10 * np.log10(made.scale**2 / np.mean(errors[:, inside] ** 2)))


def tuned_fbp(made, scan=None):
    """The score of FBP or FDK with the best of four windows and six filters, both chosen with the truth."""
    scan, best = scan or as_scan(made), -np.inf
    for half_turns in (1.2 if scan.geometry.mode == "cone" else 1, 2, 4, 8):
        window = round(half_turns * made.per_half_turn)
        raw = [
            rp.windowed_fbp(scan, scan.times[view], window=window).squeeze() / made.scale
            for view in made.scored
        ]
        tried = [[ndimage.gaussian_filter(frame, width) for frame in raw] for width in (0.5, 0.8)]
        tried += [
            [denoise_tv_chambolle(frame, weight=w).clip(0) for frame in raw]
            for w in (0.025, 0.05, 0.12, 0.25)
        ]
        best = max(best, *(psnr(made, made.scale * np.array(frames)) for frames in tried))
    return best


def blemish(made, frames):
    """The 99.9th percentile of the error in dense matter that is level over 5×5 voxels, over the solid's density."""
    errors, truths = _errors(made, frames)
    level = ndimage.morphological_gradient(truths, (1, 1, 5, 5)) < 1e-3 * made.scale
    dense = truths > 0.7 * truths.max(axis=(1, 2, 3), keepdims=True)
    return np.percentile(np.abs(errors[level & dense]), 99.9) / made.scale


def rise_and_timing(made, frame):
    """Of a drainage's larger pores, in half turns: the median time from 10 to 90% full, and error in reaching 50%."""
    drainage, step, places = made.scene, made.per_half_turn // 5, np.indices(made.truth(0).shape[1:])
    (y, x), timed = (
        places - (len(places[0]) - 1) / 2,
        (drainage.pores[:, 2] >= 3) & (abs(drainage.when - 0.5) < 0.35),
    )
    labels = sum(
        n * (np.hypot(x - a, y - b) < r - 1.5) for n, (a, b, r) in enumerate(drainage.pores[timed], 1)
    )
    means = [
        ndimage.mean(frame(view)[0], labels, 1 + np.arange(timed.sum()))
        for view in range(0, len(made.views), step)
    ]
    tenth, half, most = (
        step * np.sum(np.less(means, share * 0.6 * made.scale), axis=0) for share in (0.1, 0.5, 0.9)
    )
    error = half - step / 2 - drainage.when[timed] * (len(made.views) - 1)
    return np.median(most - tenth) / made.per_half_turn, np.median(np.abs(error)) / made.per_half_turn
