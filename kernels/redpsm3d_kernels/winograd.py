"""A stack of 3×3 convolutions on patches of 4×4 cells, by Winograd's method F(4×4, 3×3).

A patch is exactly one Winograd tile, whose border is the zero padding. A layer is then 36 small matrix products
in place of 100, in float32. Each lane of a vector is a patch of its own, so no patch's answer depends on another.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import memory
from .protocol import Floats
from .simd import (
    LANES,
    WIDE_REGISTERS,
    Pointer,
    Vec,
    address,
    advance,
    compiled,
    inlined,
    load,
    maximum,
    round_up,
    splat,
    store,
)

BATCH = 4 * LANES
"""Patches that go through the network together."""
POINTS = 36
_OUTPUTS = 6  # channels whose sums stay in registers
_ACROSS = BATCH if WIDE_REGISTERS else LANES  # and patches
# A filter's values at 0, 1, −1, 2, −2 and ∞, with the factors that _expand and _reduce leave out
_AT_POINTS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 96]]) / 24

Four = tuple[Vec, Vec, Vec, Vec]
Six = tuple[Vec, Vec, Vec, Vec, Vec, Vec]
Cells = tuple[Four, Four, Four, Four]


class Network(NamedTuple):
    filters: Floats
    """For each layer in turn ``(point, group of outputs, input, output in the group)``."""
    biases: Floats
    """``(layer, output)``."""
    channels: NDArray[np.int64]
    """Of the input, and after each layer."""


def pack(layers: Sequence[tuple[Floats, Floats]]) -> Network:
    """From the weight and bias of each convolution, as PyTorch holds them. Four channels make one plane."""
    channels = np.array([layers[0][0].shape[1], *(len(bias) for _, bias in layers)], np.int64)
    filters, biases = [], np.zeros((len(layers), round_up(channels.max(), _OUTPUTS)), np.float32)
    for row, (weight, bias) in zip(biases, layers, strict=True):
        padded = np.pad(weight, ((0, -len(weight) % _OUTPUTS), (0, 0), (0, 0), (0, 0)))
        at_points = (_AT_POINTS @ padded @ _AT_POINTS.T).reshape(
            len(padded) // _OUTPUTS, _OUTPUTS, weight.shape[1], POINTS
        )
        filters.append(at_points.transpose(3, 0, 2, 1).ravel())
        row[: len(bias)] = bias
    return Network(np.concatenate(filters, dtype=np.float32), biases, channels)


def room_for(network: Network) -> Floats:
    """Scratch for ``run``. The odd length of a row spreads a channel's points over the cache's sets."""
    return memory.zeros(POINTS + 1, max(network.biases.shape[1], network.channels[0]) * BATCH + 5 * LANES)


@inlined
def _expand(a: Vec, b: Vec, c: Vec, d: Vec) -> Six:
    even, odd, far_even, far_odd = d - 4 * b, c - 4 * a, d - b, c - a
    return d - 5 * b, even + odd, even - odd, far_even + 2 * far_odd, far_even - 2 * far_odd, a - 1.25 * c


@inlined
def _reduce(a: Vec, b: Vec, c: Vec, d: Vec, e: Vec, f: Vec) -> Four:
    even, odd, far_even, far_odd = b + c, b - c, d + e, d - e
    return a + even + far_even, odd + 2 * far_odd, even + 4 * far_even, odd + f + 8 * far_odd


@inlined
def _store_six(out: Pointer, stride: int, values: Six) -> None:
    for index in range(6):
        store(out, index * stride, values[index])


@inlined
def _to_points(cells: Cells, out: Pointer, stride: int) -> None:
    a, b, c, d = _expand(*cells[0]), _expand(*cells[1]), _expand(*cells[2]), _expand(*cells[3])
    _store_six(out, 6 * stride, _expand(a[0], b[0], c[0], d[0]))
    _store_six(advance(out, stride), 6 * stride, _expand(a[1], b[1], c[1], d[1]))
    _store_six(advance(out, 2 * stride), 6 * stride, _expand(a[2], b[2], c[2], d[2]))
    _store_six(advance(out, 3 * stride), 6 * stride, _expand(a[3], b[3], c[3], d[3]))
    _store_six(advance(out, 4 * stride), 6 * stride, _expand(a[4], b[4], c[4], d[4]))
    _store_six(advance(out, 5 * stride), 6 * stride, _expand(a[5], b[5], c[5], d[5]))


@inlined
def _reduce_row(points: Pointer, row: int, stride: int, bias: np.float32) -> Four:
    at = advance(points, 6 * row * stride)
    a, b, c = load(at, 0), load(at, stride), load(at, 2 * stride)
    d, e, f = load(at, 3 * stride), load(at, 4 * stride), load(at, 5 * stride)
    return _reduce(a, b + bias if row == 1 else b, c, d, e, f)  # the point (1, 1) reaches all cells alike


@inlined
def _to_cells(points: Pointer, stride: int, bias: np.float32) -> Cells:
    a, b = _reduce_row(points, 0, stride, bias), _reduce_row(points, 1, stride, bias)
    c, d = _reduce_row(points, 2, stride, bias), _reduce_row(points, 3, stride, bias)
    e, f = _reduce_row(points, 4, stride, bias), _reduce_row(points, 5, stride, bias)
    p, q = _reduce(a[0], b[0], c[0], d[0], e[0], f[0]), _reduce(a[1], b[1], c[1], d[1], e[1], f[1])
    r, s = _reduce(a[2], b[2], c[2], d[2], e[2], f[2]), _reduce(a[3], b[3], c[3], d[3], e[3], f[3])
    return (
        (p[0], q[0], r[0], s[0]),
        (p[1], q[1], r[1], s[1]),
        (p[2], q[2], r[2], s[2]),
        (p[3], q[3], r[3], s[3]),
    )


@inlined
def _rectified(row: Four) -> Four:
    return maximum(row[0], 0), maximum(row[1], 0), maximum(row[2], 0), maximum(row[3], 0)


@inlined
def _plus(sums: Six, w: Pointer, value: Vec) -> Six:
    a, b, c, d, e, f = sums
    return (
        a + w[0] * value,
        b + w[1] * value,
        c + w[2] * value,
        d + w[3] * value,
        e + w[4] * value,
        f + w[5] * value,
    )


@compiled
def _multiply(filters: Pointer, features: Pointer, inputs: int, outputs: int, out: Pointer) -> None:
    """``out[output, patch] = Σ filters[output, input] · features[input, patch]``, at one point."""
    for output in range(0, outputs, _OUTPUTS):
        for patch in range(0, BATCH, _ACROSS):
            zero: Any = splat(0)
            a = b = c = d = (zero, zero, zero, zero, zero, zero)
            w, source = advance(filters, output * inputs), advance(features, patch)
            for _ in range(inputs):
                a = _plus(a, w, load(source, 0))
                if WIDE_REGISTERS:
                    b = _plus(b, w, load(source, LANES))
                    c = _plus(c, w, load(source, 2 * LANES))
                    d = _plus(d, w, load(source, 3 * LANES))
                w, source = advance(w, _OUTPUTS), advance(source, BATCH)
            target = advance(out, output * BATCH + patch)
            _store_six(target, BATCH, a)
            if WIDE_REGISTERS:
                _store_six(advance(target, LANES), BATCH, b)
                _store_six(advance(target, 2 * LANES), BATCH, c)
                _store_six(advance(target, 3 * LANES), BATCH, d)


@inlined
def _cell_row(corner: Pointer, row: int) -> Four:
    at = advance(corner, 16 * row * BATCH)
    return load(at, 0), load(at, 2 * BATCH), load(at, 4 * BATCH), load(at, 6 * BATCH)


@inlined
def _corner(pixels: Pointer, feature: int) -> Pointer:
    """Where a vector of features starts among the pixels: each four channels are those of a 2×2 cell."""
    channel = feature // BATCH
    return advance(pixels, (channel // 4 * 64 + channel % 4 // 2 * 8 + channel % 2) * BATCH + feature % BATCH)


@compiled
def run(network: Network, pixels: Pointer, room: Floats, out: Pointer) -> None:
    """Send 8×8 patches, as ``(plane, pixel, patch)``, through the network, with a ReLU between each two layers."""
    stride, layers = room.shape[1], len(network.biases)
    # Each product overwrites the point before its own, which is spent and still in the cache
    products, features, filters = address(room), advance(address(room), stride), address(network.filters)
    for feature in range(0, network.channels[0] * BATCH, LANES):
        at = _corner(pixels, feature)
        cells = (_cell_row(at, 0), _cell_row(at, 1), _cell_row(at, 2), _cell_row(at, 3))
        _to_points(cells, advance(features, feature), stride)
    for layer in range(layers):
        inputs, outputs = network.channels[layer], network.channels[layer + 1]
        for point in range(POINTS):
            source, target = advance(features, point * stride), advance(products, point * stride)
            _multiply(filters, source, inputs, outputs, target)
            filters = advance(filters, inputs * -(-outputs // _OUTPUTS) * _OUTPUTS)
        for feature in range(0, outputs * BATCH, LANES):
            cells = _to_cells(advance(products, feature), stride, network.biases[layer, feature // BATCH])
            if layer + 1 < layers:
                a, b, c, d = cells
                cells = (_rectified(a), _rectified(b), _rectified(c), _rectified(d))
                _to_points(cells, advance(features, feature), stride)
            else:
                for cell in range(16):
                    pixel = 16 * (cell // 4) + 2 * (cell % 4)
                    store(_corner(out, feature), pixel * BATCH, cells[cell // 4][cell % 4])
