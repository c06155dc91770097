"""Linear combinations of stored volumes that are never stored themselves."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from redpsm3d_kernels.arrays import here
from redpsm3d_kernels.protocol import Doubles, Floats

from ..storage.arrays import ChunkedArray
from ..storage.stores import MemoryStore
from ..storage.tiling import Region, overlap, shape_of, within

_Piece = tuple[Doubles, Region, Floats, bool]
"""A matrix, the region of the sum that it makes from a chunk, that chunk, and whether to add to that region."""


@dataclass(frozen=True)
class Sum:
    """``Σ weight @ array`` along the first of ``(k, z, y, x)``. With no terms it is zero.

    A weight is a matrix or a number. With numbers alone, the arrays may be chunked along k too.
    """

    terms: tuple[tuple[Doubles, ChunkedArray], ...] = ()

    @classmethod
    def of(cls, array: ChunkedArray) -> "Sum":
        return cls(((np.ones(()), array),))

    def times(self, weight: Doubles | float) -> "Sum":
        return Sum(tuple((np.asarray(np.dot(weight, own)), array) for own, array in self.terms))

    def __add__(self, other: "Sum") -> "Sum":
        """An array that is scaled on both sides is read once, and not at all if it cancels."""
        terms = list(self.terms)
        for weight, array in other.terms:
            same = [
                at for at, (own, held) in enumerate(terms) if held is array and own.ndim == weight.ndim == 0
            ]
            total = weight + terms.pop(same[0])[0] if same else weight
            terms += [(np.asarray(total), array)] * bool(total.ndim or total)
        return Sum(tuple(terms))

    def __sub__(self, other: "Sum") -> "Sum":
        return self + other.times(-1.0)

    def read(self, region: Region) -> Floats:
        """A new array. Only one chunk is open at a time."""
        return self._add_up(self._pieces(region), region)

    def strips(self, region: Region, parts: Iterable[Region]) -> Iterator[Floats]:
        """``read(part)`` for parts of ``region``, which is about one chunk, without holding the whole."""
        pieces = list(self._pieces(region, together=True))
        return (self._add_up(pieces, part) for part in parts)

    def _pieces(self, region: Region, together: bool = False) -> Iterator[_Piece]:
        """To be held ``together``, parts of chunks on disk are copied: a mapped file may take its whole size."""
        for term, (weight, array) in enumerate(self.terms):
            source = (slice(0, len(array)), *region[1:]) if weight.ndim else region
            copying = together and not isinstance(array.store, MemoryStore)
            for held, chunk in array.pieces(source):
                if copying and (used := overlap(held, source)) != held:
                    held, chunk = used, here().copy(chunk[within(used, held)])
                if weight.ndim:
                    yield (
                        weight[region[0], held[0]],
                        (region[0], *held[1:]),
                        chunk,
                        bool(term or held[0].start),
                    )
                else:
                    shared = (overlap(held, region)[0], *held[1:])
                    chunk = chunk[within(shared, held)]
                    yield weight * np.eye(len(chunk)), shared, chunk, term > 0

    def _add_up(self, pieces: Iterable[_Piece], region: Region) -> Floats:
        total = (here().empty if self.terms else here().zeros)(*shape_of(region))
        for matrix, held, chunk, adding in pieces:
            shared = overlap(held, region)
            if min(shape_of(shared)) > 0:
                here().mix(matrix, chunk[:, *within(shared, held)[1:]], total[within(shared, region)], adding)
        return total
