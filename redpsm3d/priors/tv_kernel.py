"""Beck and Teboulle's fast gradient projection on the dual of total-variation denoising."""

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]


@numba.njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")
def _add_divergence(noisy: Floats, dual: Floats, time_weight: float, out: Floats) -> None:
    frames, depth, height, width = noisy.shape
    for t in range(frames):
        for z in range(depth):
            for y in range(height):
                row, source = out[t, z, y], noisy[t, z, y]
                along_x, along_y, along_z = dual[0, t, z, y], dual[1, t, z, y], dual[2, t, z, y]
                for x in range(width):
                    row[x] = source[x] + along_x[x] + along_y[x] + along_z[x]
                _add(row[1:], along_x, -1.0)
                if y:
                    _add(row, dual[1, t, z, y - 1], -1.0)
                if z:
                    _add(row, dual[2, t, z - 1, y], -1.0)
                if frames > 1:
                    _add(row, dual[3, t, z, y], time_weight)
                if t:
                    _add(row, dual[3, t - 1, z, y], -time_weight)


@numba.njit(inline="always")
def _add(row: Floats, other: Floats, factor: float) -> None:
    for x in range(len(row)):
        row[x] += np.float32(factor) * other[x]


@numba.njit(inline="always")
def _ascend(ahead: Floats, here: Floats, there: Floats, rate: float, power: Floats) -> None:
    for x in range(len(there)):
        ahead[x] += np.float32(rate) * (there[x] - here[x])
        power[x] += ahead[x] * ahead[x]


@numba.njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")
def denoise_tv(noisy: Floats, iterations: int, rate: float, time_weight: float) -> Floats:
    """Approach the minimiser of ``|u - noisy|² / 2 + TV(u)`` for ``(frame, z, y, x)``.

    A voxel of the answer depends on those within ``iterations`` of it. Differences across the array's faces are 0.
    """
    frames, depth, height, width = noisy.shape
    axes = 4 if frames > 1 else 3
    dual = np.zeros((axes, frames, depth, height, width), np.float32)  # along x, y, z and time
    ahead = np.zeros_like(dual)
    image = noisy.copy()
    power = np.empty(width, np.float32)
    speed = 1.0
    for iteration in range(iterations):
        faster = (1 + np.sqrt(1 + 4 * speed**2)) / 2
        momentum = np.float32((speed - 1) / faster if iteration < iterations - 1 else 0)
        speed = faster
        for t in range(frames):
            for z in range(depth):
                for y in range(height):
                    row = image[t, z, y]
                    power[:] = 0
                    _ascend(ahead[0, t, z, y], row, row[1:], rate, power)
                    if y + 1 < height:
                        _ascend(ahead[1, t, z, y], row, image[t, z, y + 1], rate, power)
                    if z + 1 < depth:
                        _ascend(ahead[2, t, z, y], row, image[t, z + 1, y], rate, power)
                    if t + 1 < frames:
                        _ascend(ahead[3, t, z, y], row, image[t + 1, z, y], rate * time_weight, power)
                    for x in range(width):
                        power[x] = np.float32(1) / np.sqrt(max(power[x], np.float32(1)))
                    for axis in range(axes):
                        moving, kept = ahead[axis, t, z, y], dual[axis, t, z, y]
                        for x in range(width):
                            projected = moving[x] * power[x]
                            moving[x] = projected + momentum * (projected - kept[x])
                            kept[x] = projected
        _add_divergence(noisy, ahead, time_weight, image)
    return image
