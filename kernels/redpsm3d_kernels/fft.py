"""Sixteen fast Fourier transforms at once, one to a lane.

They work in place on lines of ``(element, real or imaginary, lane)``, and leave the frequencies out of order. So the
Fourier route can weigh, transform and reorder a strip of a slice while it is in the cache, which a library cannot.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .protocol import Floats
from .simd import LANES, Pointer, Vec, address, advance, compiled, inlined, load, store

ELEMENT = 2 * LANES
"""Floats from one element of a line to the next."""
_SINE = np.float32(np.sqrt(0.75))

Complex = tuple[Vec, Vec]


class Plan(NamedTuple):
    radices: NDArray[np.int64]
    roots: Floats
    """``exp(−2πi k / length)``, as ``(k, real or imaginary)``."""
    places: NDArray[np.int64]
    """The float at which each frequency is left."""


def fast_length(least: float) -> int:
    """The shortest line that can be transformed: a multiple of 16, with no prime factor but 2 and 3."""
    lengths = (LANES * 3**threes << twos for threes in range(6) for twos in range(40))
    return min(length for length in lengths if length >= least)


@lru_cache(maxsize=64)
def plan(length: int) -> Plan:
    radices, rest = [], length
    for radix in (3, 4, 2):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1:
        raise ValueError(f"A line of {length} cannot be transformed.")
    roots = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)
    places = np.arange(length).reshape(radices).T.ravel() * ELEMENT
    return Plan(np.array(radices, np.int64), roots.view(np.float32), places.astype(np.int64))


@inlined
def times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def _put(real: Pointer, imaginary: Pointer, at: int, value: Complex, root: Pointer) -> None:
    turned = times(value, (root[0], root[1]))
    store(real, at, turned[0])
    store(imaginary, at, turned[1])


@inlined
def _two(re: Pointer, im: Pointer, gap: int) -> None:
    """Always the last pass, which turns nothing."""
    for part in (re, im):
        a, b = load(part, 0), load(part, gap)
        store(part, 0, a + b)
        store(part, gap, a - b)


@inlined
def _three(re: Pointer, im: Pointer, gap: int, roots: Pointer, turn: int) -> None:
    br, bi, cr, ci = load(re, gap), load(im, gap), load(re, 2 * gap), load(im, 2 * gap)
    sum_r, sum_i, odd_r, odd_i = br + cr, bi + ci, (bi - ci) * _SINE, (cr - br) * _SINE
    ar, ai = load(re, 0), load(im, 0)
    store(re, 0, ar + sum_r)
    store(im, 0, ai + sum_i)
    ar, ai = ar - 0.5 * sum_r, ai - 0.5 * sum_i
    _put(re, im, gap, (ar + odd_r, ai + odd_i), advance(roots, turn))
    _put(re, im, 2 * gap, (ar - odd_r, ai - odd_i), advance(roots, 2 * turn))


@inlined
def _halves(part: Pointer, gap: int) -> tuple[Vec, Vec, Vec]:
    """Store the sum of four. Return their alternating sum, and the two differences across."""
    a, b, c, d = load(part, 0), load(part, gap), load(part, 2 * gap), load(part, 3 * gap)
    even, odd = a + c, b + d
    store(part, 0, even + odd)
    return even - odd, a - c, b - d


@inlined
def _four(re: Pointer, im: Pointer, gap: int, roots: Pointer, turn: int) -> None:
    r, i = _halves(re, gap), _halves(im, gap)
    _put(re, im, 2 * gap, (r[0], i[0]), advance(roots, 2 * turn))
    _put(re, im, gap, (r[1] + i[2], i[1] - r[2]), advance(roots, turn))
    _put(re, im, 3 * gap, (r[1] - i[2], i[1] + r[2]), advance(roots, 3 * turn))


@compiled
def transform(line: Pointer, radices: Pointer, roots: Pointer, length: int, inverse: bool) -> None:
    """Decimation in frequency. The inverse is not divided by the length, so it is the adjoint."""
    real, imaginary = (advance(line, LANES), line) if inverse else (line, advance(line, LANES))
    span = length
    while span > 1:
        radix, step = radices[0], 2 * (length // span)
        count = span // radix
        for first in range(0, length, span):
            for k in range(count):
                re, im = advance(real, (first + k) * ELEMENT), advance(imaginary, (first + k) * ELEMENT)
                if radix == 4:
                    _four(re, im, count * ELEMENT, roots, k * step)
                elif radix == 3:
                    _three(re, im, count * ELEMENT, roots, k * step)
                else:
                    _two(re, im, ELEMENT)
        span, radices = count, advance(radices, 1)


@inlined
def run(line: Pointer, steps: Plan, inverse: bool) -> None:
    transform(line, address(steps.radices), address(steps.roots), len(steps.places), np.bool_(inverse))
