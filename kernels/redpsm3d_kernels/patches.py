"""Denoising slices by overlapping 8×8 patches: cutting them out, the network, and blending them back.

A few slices at a time are copied into contiguous planes, with their halo. A patch is then the offset of its first
pixel, and 16 of them are read or added at once, one to a lane.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import memory, winograd
from .patch_shape import PATCH, PATCH_HALO
from .protocol import Floats
from .simd import (
    LANES,
    Pointer,
    Vec,
    add_quads,
    address,
    advance,
    any_above,
    compiled,
    inlined,
    kernel,
    load,
    load_quads,
    maximum,
    minimum,
    splat,
    square_root,
    store,
)
from .winograd import BATCH, Network

_PIXELS = PATCH * PATCH
_SLAB_PIXELS = 1 << 18


class Rule(NamedTuple):
    """What counts as a patch's noise. All but ``sigma`` are in units of ``sigma``."""

    sigma: np.float32
    flat: np.float32
    """Where a plain answer leaves an rms under this, that is the noise, and the network is spared."""
    textured: np.float32
    """With more, the network alone decides."""
    guides: np.float32
    """The weight of the guides' mean squares in that rms."""
    faint: np.float32
    """If 0, the plain answer is the patch's mean. Otherwise it is its mean row, and half of that at this variance."""
    limit: np.float32
    direct: bool
    """Whether the network returns the clean patch, not the noise."""


Places = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]
"""Element ``(slice, row, column)`` of a flat array lies at the sum of one offset from each."""


@inlined
def _column_mean(pixels: Pointer, column: int) -> Vec:
    total = splat(0)
    for row in range(PATCH):
        total += load(pixels, (row * PATCH + column) * BATCH)
    return total * (1 / PATCH)


@compiled
def _variance_of_mean_row(pixels: Pointer) -> Vec:
    total = splat(0)
    for column in range(PATCH):
        mean = _column_mean(pixels, column)
        total += mean * mean
    return total * (1 / PATCH)


@compiled
def _take_out_mean_row(pixels: Pointer, faint: np.float32) -> None:
    variance = _variance_of_mean_row(pixels)
    gain = variance / (variance + faint)
    for column in range(PATCH):
        kept = gain * _column_mean(pixels, column)
        for at in range(column * BATCH, _PIXELS * BATCH, PATCH * BATCH):
            store(pixels, at, load(pixels, at) - kept)


@compiled
def _cut(planes: Floats, offsets: Pointer, rule: Rule, out: Pointer) -> Vec:
    """Write 16 patches, less their means, and then their guides, as ``(plane, pixel, patch)``.

    Return the network's say in each, from 0 to 1.
    """
    total = splat(0)
    for pixel in range(0, _PIXELS, 4):
        quad = load_quads(advance(address(planes), pixel // PATCH * planes.shape[2] + pixel % PATCH), offsets)
        total += (quad[0] + quad[1]) + (quad[2] + quad[3])
        for tap in range(4):
            store(out, (pixel + tap) * BATCH, quad[tap])
    mean, scale, power = total * (1 / _PIXELS), 1 / splat(rule.sigma), splat(0)
    for pixel in range(_PIXELS):
        value = (load(out, pixel * BATCH) - mean) * scale
        power += value * value
        store(out, pixel * BATCH, value)
    if rule.faint > 0:
        power = maximum(power - _variance_of_mean_row(out) * _PIXELS, 0)
    for guide in range(1, len(planes)):
        for pixel in range(0, _PIXELS, 4):
            row = guide * planes.shape[1] + pixel // PATCH
            quad = load_quads(advance(address(planes), row * planes.shape[2] + pixel % PATCH), offsets)
            for tap in range(4):
                value = quad[tap] * scale
                power += value * value * rule.guides
                store(out, (guide * _PIXELS + pixel + tap) * BATCH, value)
    deviation = square_root(power * (1 / _PIXELS))
    return minimum(maximum((deviation - rule.flat) / (rule.textured - rule.flat), 0), 1)


@compiled
def _blend(planes: Floats, offsets: Pointer, window: Pointer, shares: Vec, pixels: Pointer) -> None:
    """Add 16 windowed patches to ``planes``."""
    for pixel in range(0, _PIXELS, 4):
        at, w = advance(pixels, pixel * BATCH), advance(window, pixel)
        add_quads(
            advance(address(planes), pixel // PATCH * planes.shape[1] + pixel % PATCH),
            offsets,
            load(at, 0) * shares * w[0],
            load(at, BATCH) * shares * w[1],
            load(at, 2 * BATCH) * shares * w[2],
            load(at, 3 * BATCH) * shares * w[3],
        )


@inlined
def _pad(offsets: Pointer, count: int) -> None:
    """Lanes with no work get the patch of zeros that the planes start with."""
    for index in range(count, count + BATCH):
        offsets[index] = 0


@compiled
def _add_noise(
    planes: Floats,
    noise: Floats,
    offsets: Pointer,
    count: int,
    window: Pointer,
    rule: Rule,
    network: Network,
    batch: Floats,
    room: Floats,
) -> None:
    """For the patches of one grid: first the part that is taken for noise outright, then the network's."""
    pixels, answers = address(batch), advance(address(batch), len(planes) * _PIXELS * BATCH)
    gates, textured = advance(answers, _PIXELS * BATCH), 0
    _pad(offsets, count)
    for first in range(0, count, LANES):
        gate = _cut(planes, advance(offsets, first), rule, pixels)
        if any_above(1, gate):
            if rule.faint > 0:
                _take_out_mean_row(pixels, rule.faint)
            _blend(noise, advance(offsets, first), window, 1 - gate, pixels)
        store(gates, 0, gate)
        for lane in range(LANES):
            offsets[textured] = offsets[first + lane]
            textured += gates[lane] > 0
    _pad(offsets, textured)
    for first in range(0, textured, BATCH):
        for patch in range(0, BATCH, LANES):
            store(gates, patch, _cut(planes, advance(offsets, first + patch), rule, advance(pixels, patch)))
        winograd.run(network, pixels, room, answers)
        for at in range(0, _PIXELS * BATCH, LANES):
            answer = load(pixels, at) - load(answers, at) if rule.direct else load(answers, at)
            store(answers, at, minimum(maximum(answer, -rule.limit), rule.limit))
        for patch in range(0, BATCH, LANES):
            _blend(
                noise, advance(offsets, first + patch), window, load(gates, patch), advance(answers, patch)
            )


@kernel
def _denoise(
    source: Floats,
    padded: Places,
    out: Floats,
    core: Places,
    starts: NDArray[np.int64],
    windows: Floats,
    rule: Rule,
    network: Network,
    scratch: tuple[Floats, Floats, Floats, Floats],
    offsets: NDArray[np.int32],
) -> None:
    planes, noise, batch, room = scratch
    height, width = len(padded[1]), len(padded[2])
    slab = (len(noise) - PATCH) // height
    for first in range(0, len(core[0]), slab):
        held = min(slab, len(core[0]) - first)
        for row in range(height):
            for plane in range(held):
                line = advance(address(source), padded[0][first + plane] + padded[1][row])
                at = (PATCH + plane * height + row) * width
                copy, zeros = advance(address(planes), at), advance(address(noise), at)
                for column in range(width):
                    copy[column], zeros[column] = line[address(padded[2])[column]], 0
                for _ in range(1, len(planes)):
                    line, copy = advance(line, source.shape[1]), advance(copy, noise.size)
                    for column in range(width):
                        copy[column] = line[address(padded[2])[column]]
        for grid in range(len(starts)):
            count = 0
            for plane in range(held):
                for row in range(starts[grid, 0], height - PATCH_HALO, PATCH):
                    for column in range(starts[grid, 1], width - PATCH_HALO, PATCH):
                        offsets[count] = (PATCH + plane * height + row) * width + column
                        count += 1
            window = advance(address(windows), grid * _PIXELS)
            _add_noise(planes, noise, address(offsets), count, window, rule, network, batch, room)
        for row in range(len(core[1])):
            for plane in range(held):
                line = advance(address(out), core[0][first + plane] + core[1][row])
                at = (PATCH + plane * height + row + PATCH_HALO) * width + PATCH_HALO
                noisy, found = advance(address(planes), at), advance(address(noise), at)
                for column in range(len(core[2])):
                    line[address(core[2])[column]] = noisy[column] - rule.sigma * found[column]


def denoise(
    source: Floats,
    padded: Places,
    out: Floats,
    core: Places,
    starts: NDArray[np.int64],
    windows: Floats,
    rule: Rule,
    network: Network,
) -> None:
    """Denoise slices of ``source[0]`` into ``out``. Nothing checks that the places lie within those flat arrays.

    The other rows of ``source`` are the network's guides, laid out alike.
    ``padded`` has ``PATCH_HALO`` more rows and columns on each side than ``core``. For each grid of patches, ``starts``
    is the padded row and column of its first, and ``windows`` the weights of a patch's pixels.
    """
    count, height, width = map(len, padded)
    slab = min(count, max(_SLAB_PIXELS // (height * width), 1))
    noise = np.zeros((PATCH + slab * height, width), np.float32)
    planes = np.zeros((len(source), *noise.shape), np.float32)
    batch = memory.zeros((len(source) + 1) * _PIXELS + 1, BATCH)
    scratch = (planes, noise, batch, winograd.room_for(network))
    offsets = np.empty(noise.size // _PIXELS + BATCH, np.int32)
    _denoise(memory.read_only(source), padded, out, core, starts, windows, rule, network, scratch, offsets)


@kernel
def _noise_in_stack(
    planes: Floats,
    noise: Floats,
    offsets: NDArray[np.int32],
    ones: Floats,
    rule: Rule,
    network: Network,
    batch: Floats,
    room: Floats,
) -> None:
    _add_noise(
        planes, noise, address(offsets), len(noise) // PATCH - 1, address(ones), rule, network, batch, room
    )


def denoise_stack(stack: Floats, levels: Floats, rule: Rule, network: Network) -> Floats:
    """Denoise separate patches ``(patch, pixel)``, each at ``rule.sigma`` times its own level."""
    planes, noise = memory.zeros(2, len(stack) + 1, _PIXELS)
    np.divide(stack, levels[:, None], out=planes[1:])
    offsets = np.arange(1, len(stack) + 1 + BATCH, dtype=np.int32) * _PIXELS
    scratch = (memory.zeros(2 * _PIXELS + 1, BATCH), winograd.room_for(network))
    ones = np.ones(_PIXELS, np.float32)
    _noise_in_stack(
        planes.reshape(1, -1, PATCH), noise.reshape(-1, PATCH), offsets, ones, rule, network, *scratch
    )
    noise[1:] *= -rule.sigma * levels[:, None]
    return np.add(noise[1:], stack, out=noise[1:])
