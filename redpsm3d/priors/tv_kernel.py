"""Beck and Teboulle's fast gradient projection on the dual of total-variation denoising.

The arrays are flat and the offsets unsigned, so that the loops along a row become vector code.
"""

import numpy as np

from redpsm3d_kernels.protocol import Floats
from redpsm3d_kernels.simd import kernel


@kernel
def denoise_tv(noisy: Floats, iterations: int, rate: float, time_weight: float) -> Floats:
    """Approach the minimiser of ``|u - noisy|² / 2 + TV(u)`` for a contiguous ``(frame, z, y, x)``.

    A voxel of the answer depends on those within ``iterations`` of it. Differences across the faces are 0.
    """
    frames, depth, height, width = noisy.shape
    extents = np.array([width, height, depth, frames])
    strides = np.array([1, width, height * width, depth * height * width])
    weights = np.array([1, 1, 1, time_weight], np.float32)
    axes = 4 if frames > 1 else 3 if depth > 1 else 2
    source, image = noisy.ravel(), noisy.flatten()
    dual = np.zeros((axes, noisy.size), np.float32)
    ahead = np.zeros_like(dual)  # the dual, extrapolated
    shrink = np.empty(width, np.float32)
    place = np.zeros(4, np.int64)
    one, row = np.float32(1), np.uint64(width)
    speed = 1.0
    for iteration in range(iterations):
        faster = (1 + np.sqrt(1 + 4 * speed**2)) / 2
        momentum = np.float32((speed - 1) / faster if iteration < iterations - 1 else 0)
        speed = faster
        # One sweep does both halves: a row's gradient looks only forward, and its divergence only back.
        for number in range(frames * depth * height):
            place[1], place[2], place[3] = (
                number % height,
                number // height % depth,
                number // (height * depth),
            )
            here = np.uint64(number * width)
            shrink[:] = 0
            for axis in range(axes):
                if place[axis] + 1 < extents[axis]:
                    after, gain = here + np.uint64(strides[axis]), np.float32(rate) * weights[axis]
                    for x in range(np.uint64(width - (axis == 0))):
                        moved = ahead[axis, here + x] + gain * (image[after + x] - image[here + x])
                        ahead[axis, here + x] = moved
                        shrink[x] += moved * moved
            for x in range(row):
                shrink[x] = one / np.sqrt(max(shrink[x], one))
                image[here + x] = source[here + x]
            for axis in range(axes):
                weight = weights[axis]
                for x in range(row):
                    projected = ahead[axis, here + x] * shrink[x]
                    moved = projected + momentum * (projected - dual[axis, here + x])
                    dual[axis, here + x], ahead[axis, here + x] = projected, moved
                    image[here + x] += weight * moved
                if axis == 0 or place[axis] > 0:
                    first = here + np.uint64(axis == 0)
                    before = first - np.uint64(strides[axis])
                    for x in range(np.uint64(width - (axis == 0))):
                        image[first + x] -= weight * ahead[axis, before + x]
    return image.reshape(noisy.shape)
