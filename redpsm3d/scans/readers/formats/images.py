"""Image files as a stack of frames."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from redpsm3d_kernels.protocol import Doubles

from ....errors import InputError
from ...preparation.frames import Exposures, Indices, as_slice
from ..raw_scan import Times, check_stack
from ..text_files.moments import read_stamps
from .arrays import read_rows
from .layouts import decoding, fits_images, image_kind, read_layout


@dataclass(frozen=True, eq=False)
class ImageFrames:
    folder: Path
    names: tuple[str, ...]
    types: tuple[np.dtype[Any], ...]
    """Of each file."""
    pages: NDArray[np.int64]
    """For each frame: its file, its page and its ``Layout`` offset."""
    shape: tuple[int, int, int]

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(*set(self.types))

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        for number, pages in groupby(self.pages[indices].tolist(), key=lambda page: page[0]):
            path = self.folder / self.names[number]
            with decoding(path), path.open("rb") as file:
                for _, page, offset in pages:
                    if offset > 0:
                        yield read_rows(file, offset, rows, self.shape[2], self.types[number])
                    else:
                        yield _decode(path, page, -offset, rows)


def _decode(path: Path, page: int, header: int, rows: range) -> NDArray[Any]:
    kind = image_kind(path)
    if kind == "fits":
        with fits_images(path) as units:
            unit, *place = np.unravel_index(page, (len(units), *units[0].shape[:-2]))
            return units[unit].section[(*map(int, place), slice(rows[0], rows[-1] + 1))][:: rows.step]
    if kind == "edf":
        from fabio.edfimage import EdfImage

        with EdfImage().read(str(path), page) as file:
            return file.data[as_slice(rows)]
    if header:
        with tifffile.TiffFile(path) as tiff:
            tiff.filehandle.seek(header)  # going by number would walk all the pages before it
            found = tifffile.TiffPage(tiff, index=page)
            if (
                found.compression in tifffile.TIFF.DECOMPRESSORS
                and found.predictor in tifffile.TIFF.UNPREDICTORS
            ):
                return found.asarray(maxworkers=1)[as_slice(rows)]
    with Image.open(path) as image:  # Pillow also has LZW, which tifffile lacks without imagecodecs
        image.seek(page)
        return np.asarray(image)[as_slice(rows)]


@dataclass(frozen=True, eq=False)
class Images:
    """The frames, and what their files record about them."""

    frames: ImageFrames
    records: list[dict[str, Any]]

    def numbers(self, key: str) -> Doubles | None:
        """None unless every frame has a file of its own, with that entry."""
        try:
            values = np.array([float(record[key]) for record in self.records])
        except (KeyError, ValueError, TypeError):
            return None
        return values if len(values) == self.frames.shape[0] and np.isfinite(values).all() else None

    def times(self) -> Times | None:
        source = f"the headers of the frames in {self.frames.folder}"
        if (stamps := self.numbers("stamp")) is not None:
            times: Times | None = Times(stamps - stamps[0], source, stamps[0])
        else:
            texts = [f"{record.get('date', '')} {record.get('clock', '')}" for record in self.records]
            times = read_stamps(texts, source) if len(texts) == self.frames.shape[0] else None
        return times if times and times.rises else None

    def exposures(self, position: float = 0) -> Exposures:
        durations = self.numbers("exposure")
        return Exposures(self.frames, position, None if durations is None else float(durations.mean()))


def open_images(paths: Sequence[Path]) -> Images:
    """Every page of these files of one folder, in the order given. Only their headers are read."""
    pages: list[tuple[int, int, int]] = []
    types: list[np.dtype[Any]] = []
    first, records = read_layout(paths[0]), []
    check_stack(paths[0].parent, (len(paths), *first.shape), first.dtype)
    for number, path in enumerate(paths):
        layout = read_layout(path) if number else first
        if layout.shape != first.shape:
            raise InputError(
                f"{path} has {layout.shape[0]} x {layout.shape[1]} pixels, but {paths[0].name} has "
                f"{first.shape[0]} x {first.shape[1]}. All frames must have one size; move the odd file away."
            )
        types.append(first.dtype if layout.dtype == first.dtype else layout.dtype)
        records.append(layout.record)
        pages += [(number, page, offset) for page, offset in enumerate(layout.offsets)]
    shape = (len(pages), first.shape[0], first.shape[1])
    check_stack(paths[0], shape, first.dtype)
    names = tuple(path.name for path in paths)
    table = np.array(pages, dtype=np.int64)
    return Images(ImageFrames(paths[0].parent.absolute(), names, tuple(types), table, shape), records)
