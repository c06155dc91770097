"""How an export stores its values: as they are, or as whole numbers with a scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from redpsm3d_kernels.protocol import Floats

from ..budget import Budget
from ..excerpt import Excerpt

DTYPES = ("float32", "uint16", "uint8")


@dataclass(frozen=True)
class Coding:
    """``value = offset + scale · number``. The whole number 0 is kept for NaN, so a lost chunk shows too."""

    name: str = "float32"
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def spanning(cls, name: str, low: float, high: float) -> "Coding":
        scale = (high - low) / (np.iinfo(name).max - 1) or 1.0
        return cls(name, scale, low - scale)

    @classmethod
    def of_header(cls, header: dict[str, Any]) -> "Coding":
        if "dtype" not in header:
            return cls()
        return cls(header["dtype"], float(header["scale"]), float(header["offset"]))

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.name).newbyteorder("<")

    @property
    def is_whole(self) -> bool:
        return self.dtype.kind == "u"

    def describe(self) -> dict[str, Any]:
        """Its part of the header. A reader of version 1 would take the numbers for values."""
        if not self.is_whole:
            return {}
        return {"format_version": 2, "dtype": self.name, "scale": self.scale, "offset": self.offset}

    def encode(self, values: Floats) -> NDArray[Any]:
        if not self.is_whole:
            return np.ascontiguousarray(values, self.dtype)
        numbers = np.subtract(values, self.offset, dtype=np.float64)
        numbers /= self.scale
        np.clip(np.rint(numbers, out=numbers), 1, np.iinfo(self.dtype).max, out=numbers)
        numbers[np.isnan(numbers)] = 0
        return np.ascontiguousarray(numbers, self.dtype)

    def decode(self, numbers: NDArray[Any]) -> NDArray[Any]:
        if not self.is_whole:
            return numbers
        values = numbers * self.scale
        values += self.offset
        values[numbers == 0] = np.nan
        return values


FLOATS = Coding()


def value_range(excerpt: Excerpt, budget: Budget) -> tuple[float, float]:
    """The least and the greatest value. Every one is read, as a sample of them could miss a small dense grain."""
    tiles, found = budget.tiles(excerpt.shape), np.full(2, np.nan)

    def extremes(index: int) -> tuple[float, float]:
        values = excerpt.read(index // len(tiles), tiles[index % len(tiles)])
        return np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)

    def widen(ends: tuple[float, float]) -> None:
        found[:] = np.fmin(found[0], ends[0]), np.fmax(found[1], ends[1])

    budget.run(extremes, len(excerpt.times) * len(tiles), "Finding the range", widen)
    low, high = np.nan_to_num(found).tolist()
    return low, high
