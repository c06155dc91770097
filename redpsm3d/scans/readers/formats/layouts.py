"""What the header of one TIFF, PNG, FITS or EDF file says."""

import logging
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ....errors import InputError
from ..foreign import head_of
from ..raw_scan import MAX_FRAMES, check_stack, unreadable

SUFFIXES = (".tif", ".tiff", ".png", ".fits", ".fit", ".fts", ".edf")
_MARKS = {"tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "png": (b"\x89PNG",), "fits": (b"SIMPLE  =",)}
_PNG_TYPES = {"L": "u1", "I;16": "u2", "I": "i4"}
_PILLOW_CODECS = ("LZW", "JPEG", "ZSTD", "DEFLATE", "ADOBE_DEFLATE")
_AREA_DETECTOR = {"stamp": 65000, "number": 65001}  # TIFF tags
_CARD, _BLOCK, _MOST_AXES = 80, 2880, 999  # of FITS
_FITS_KEYS = {"exposure": ("EXPOSURE", "EXPTIME"), "date": ("DATE-OBS",), "clock": ("TIME-OBS",)}
_EDF_KEYS = {"exposure": ("count_time", "ExposureTime"), "stamp": ("time_of_day",)}


@dataclass(frozen=True, eq=False)
class Layout:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offsets: list[int]
    """For each page, where its plain pixels start. If they need decoding: 0, or minus a TIFF header's start."""
    record: dict[str, Any] = field(default_factory=dict)
    """Of the first page: any of its ``number``, ``exposure``, ``stamp`` in seconds, ``date`` and ``clock``."""


def image_kind(path: Path) -> str | None:
    head = head_of(path)
    if head.lstrip().startswith(b"{") and b"Dim_1" in head:
        return "edf"
    return next((kind for kind, marks in _MARKS.items() if head.startswith(marks)), None)


class _Complaints(logging.Handler):
    """tifffile only logs a broken chain of pages, and goes on with fewer."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR and "TiffTag" not in record.getMessage():
            self.errors.append(record.getMessage())

    def __init__(self) -> None:
        super().__init__()
        self.errors: list[str] = []


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError, MemoryError):
        raise
    except Exception as error:  # the codecs raise many types for a damaged file
        raise unreadable(path, error) from None


def read_layout(path: Path) -> Layout:
    complaints, logger = _Complaints(), logging.getLogger("tifffile")
    logger.addHandler(complaints)
    try:
        with decoding(path):
            readers = {"png": _png_layout, "fits": _fits_layout, "edf": _edf_layout}
            layout = readers.get(image_kind(path) or "", _tiff_layout)(path)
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
        codec = getattr(first.compression, "name", f"number {first.compression}")
        if first.compression not in tifffile.TIFF.DECOMPRESSORS and codec not in _PILLOW_CODECS:
            raise InputError(f"{path} is a TIFF with {codec} compression. Install imagecodecs to read it.")
        tags = {name: first.tags.valueof(code) for name, code in _AREA_DETECTOR.items()}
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
    return Layout(first.shape, dtype, offsets, {k: v for k, v in tags.items() if isinstance(v, int | float)})


@contextmanager
def fits_images(path: Path) -> Iterator[list[Any]]:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
        yield [unit for unit in units if unit.is_image and len(unit.shape) >= 2]


def _record(header: Mapping[str, Any], keys: dict[str, tuple[str, ...]]) -> dict[str, Any]:
    return {name: header[key] for name, spellings in keys.items() for key in spellings[::-1] if key in header}


def _check_fits_sizes(path: Path) -> None:
    """astropy trusts them, and would go round for ever or count through a billion axes."""
    with path.open("rb") as file:
        sizes = {b"PCOUNT": 0, b"GCOUNT": 1}
        while len(card := file.read(_CARD)) == _CARD:
            if found := re.match(rb"(BITPIX|Z?NAXIS\d*|TFIELDS|[PG]COUNT) *= *([^/]*)", card.upper()):
                sizes[found[1]] = value = int(found[2])
                most = _MOST_AXES if found[1] in (b"NAXIS", b"ZNAXIS", b"TFIELDS") else 1 << 40
                if not -64 * (found[1] == b"BITPIX") <= value <= most:
                    raise ValueError(f"{found[1].decode()} is {value}")
            elif card.rstrip() == b"END":
                axes = [sizes[b"NAXIS%d" % axis] for axis in range(1, sizes[b"NAXIS"] + 1)]
                data = (
                    abs(sizes[b"BITPIX"])
                    // 8
                    * sizes[b"GCOUNT"]
                    * (sizes[b"PCOUNT"] + math.prod(axes) * bool(axes))
                )
                if (end := file.tell() + -file.tell() % _BLOCK + data) > path.stat().st_size and data:
                    raise EOFError(f"its pixels need {end} bytes")
                file.seek(end + -end % _BLOCK)
                sizes = {b"PCOUNT": 0, b"GCOUNT": 1}


def _fits_layout(path: Path) -> Layout:
    _check_fits_sizes(path)
    with fits_images(path) as units:
        if not units or len({unit.shape for unit in units}) > 1:
            raise InputError(f"{path} holds {len(units)} FITS images, but should hold frames of one size.")
        *pages, rows, columns = units[0].shape
        count, header = math.prod(pages) * len(units), units[0].header
        check_stack(path, (count, rows, columns), np.dtype("f4"))
        dtype = units[0].section[(*[0] * len(pages), slice(1))].dtype
        return Layout((rows, columns), dtype, [0] * count, _record(header, _FITS_KEYS))


def _edf_layout(path: Path) -> Layout:
    from fabio.edfimage import EdfImage

    with EdfImage().read(str(path)) as file:
        if file.incomplete_file:
            raise EOFError("it ends before its last frame")
        frames = list(file.frames())
        if len({frame.shape for frame in frames}) > 1 or len(frames[0].shape) != 2:
            raise InputError(f"{path} should hold frames of one size, but the first is {frames[0].shape}.")
        header = frames[0].header
        dtype = frames[0].dtype.newbyteorder(">" if "High" in header.get("ByteOrder", "") else "<")
        check_stack(path, (len(frames), *frames[0].shape), dtype)
        plain = (
            header.get("Compression", "None").lower().startswith("no") and "EDF_BinaryFileName" not in header
        )
        offsets = [frame.start * plain for frame in frames]
        return Layout(frames[0].shape, dtype, offsets, _record(header, _EDF_KEYS))
