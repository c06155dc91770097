"""TIFF and PNG files as a stack of frames."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image

from ...errors import InputError
from ..preparation.frames import Indices, as_slice
from .arrays import read_rows
from .raw_scan import MAX_FRAMES, check_stack, unreadable

SUFFIXES = (".tif", ".tiff", ".png")
_PNG_TYPES = {"L": "u1", "I;16": "u2", "I": "i4"}


@dataclass(frozen=True, eq=False)
class Layout:
    """What one file's header says."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offsets: list[int]
    """For each page, where its plain pixels start; minus where its header starts if they need decoding."""


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with fewer."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            self.errors.append(record.getMessage())

    def __init__(self) -> None:
        super().__init__()
        self.errors: list[str] = []


@contextmanager
def _decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:  # the codecs raise many types for a damaged file
        raise unreadable(path, error) from None


def _is_png(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"\x89PNG"


def read_layout(path: Path) -> Layout:
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with _decoding(path):
            layout = _png_layout(path) if _is_png(path) else _tiff_layout(path)
    finally:
        logger.removeHandler(complaints)
    if complaints.errors:
        raise unreadable(path, complaints.errors[0])
    return layout


def _not_grey(path: Path) -> InputError:
    return InputError(f"{path} is a colour image. Export the projections as grey values.")


def _png_layout(path: Path) -> Layout:
    with Image.open(path) as image:
        if image.mode not in _PNG_TYPES:
            raise _not_grey(path)
        layout = Layout(image.size[::-1], np.dtype(_PNG_TYPES[image.mode]), [0])
        check_stack(path, (1, *layout.shape), layout.dtype)
        image.verify()
    return layout


def _tiff_layout(path: Path) -> Layout:
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        if len(first.shape) != 2 or first.dtype is None:
            raise _not_grey(path)
        dtype = first.dtype.newbyteorder(tiff.byteorder)
        check_stack(path, (1, *first.shape), dtype)
        offsets, ends = [], []
        for page in tiff.pages:
            assert isinstance(page, tifffile.TiffPage)
            if page.is_reduced:
                continue
            if page.shape != first.shape or page.dtype != first.dtype:
                raise InputError(
                    f"{path}: page {page.index} is {page.shape} {page.dtype}, but the first is {first.shape} "
                    f"{first.dtype}. All frames must be alike; remove the pages that are not projections."
                )
            offsets.append(page.dataoffsets[0] if page.is_final else -page.offset)
            ends.append(max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
            check_stack(path, (len(offsets), *first.shape), dtype)
        if len(offsets) == 1 and offsets[0] > 0:
            # Above 4 GB, ImageJ writes one header and then all the pixels.
            pages = min(int((tiff.imagej_metadata or {}).get("images", 1)), MAX_FRAMES + 1)
            check_stack(path, (pages, *first.shape), dtype)
            size = math.prod(first.shape) * dtype.itemsize
            offsets = [offsets[0] + page * size for page in range(pages)]
            ends.append(offsets[-1] + size)
        if max(ends) > tiff.filehandle.size:
            raise EOFError(f"its pixels need {max(ends)} bytes, but it has {tiff.filehandle.size}")
    return Layout(first.shape, dtype, offsets)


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
            with _decoding(path), path.open("rb") as file:
                for _, page, offset in pages:
                    if offset > 0:
                        yield read_rows(file, offset, rows, self.shape[2], self.types[number])
                    else:
                        yield _decode(path, page, -offset)[as_slice(rows)]


def _decode(path: Path, page: int, header: int) -> NDArray[Any]:
    if header:
        with tifffile.TiffFile(path) as tiff:
            tiff.filehandle.seek(header)  # going by number would walk all the pages before it
            found = tifffile.TiffPage(tiff, index=page)
            if (
                found.compression in tifffile.TIFF.DECOMPRESSORS
                and found.predictor in tifffile.TIFF.UNPREDICTORS
            ):
                return found.asarray(maxworkers=1)
    with Image.open(path) as image:  # Pillow also has LZW, which tifffile lacks without imagecodecs
        image.seek(page)
        return np.asarray(image)


def open_images(paths: Sequence[Path]) -> ImageFrames:
    """Every page of these files of one folder, in the order given. Only their headers are read."""
    pages: list[tuple[int, int, int]] = []
    types: list[np.dtype[Any]] = []
    first = read_layout(paths[0])
    check_stack(paths[0].parent, (len(paths), *first.shape), first.dtype)
    for number, path in enumerate(paths):
        layout = read_layout(path) if number else first
        if layout.shape != first.shape:
            raise InputError(
                f"{path} has {layout.shape[0]} x {layout.shape[1]} pixels, but {paths[0].name} has "
                f"{first.shape[0]} x {first.shape[1]}. All frames must have one size; move the odd file away."
            )
        types.append(first.dtype if layout.dtype == first.dtype else layout.dtype)
        pages += [(number, page, offset) for page, offset in enumerate(layout.offsets)]
    shape = (len(pages), first.shape[0], first.shape[1])
    check_stack(paths[0], shape, first.dtype)
    names = tuple(path.name for path in paths)
    return ImageFrames(
        paths[0].parent.absolute(), names, tuple(types), np.array(pages, dtype=np.int64), shape
    )
