"""Zeiss Xradia's .txrm and .xrm files, which are OLE containers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....errors import InputError
from ...preparation.frames import ArrayFrames, Exposures, Frames, Indices
from ..foreign import foreign_format
from ..raw_scan import Angles, Motor, Notes, RawScan, Times, check_stack, unreadable
from ..source import Source
from ..text_files.moments import read_stamps

OLE_MARK = b"\xd0\xcf\x11\xe0"
_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # of XrayGeometry
_STAMP = re.compile(rb"(\d\d)/(\d\d)/(\d{4}|\d\d) (\d\d:\d\d:\d\d(?:\.\d+)?)")


@dataclass(frozen=True, eq=False)
class _OleFrames:
    """olefile reads a file's whole table of sectors to open it, so the frames' places are kept instead."""

    path: Path
    runs: tuple[NDArray[np.int64], ...]
    """For each frame, the offsets and lengths of its runs of sectors."""
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    def read(self, indices: Indices, rows: range) -> Iterator[NDArray[Any]]:
        low, high = (row * self.shape[2] * self.dtype.itemsize for row in (rows[0], rows[-1] + 1))
        try:
            with self.path.open("rb") as file:
                for index in indices.tolist():
                    pieces, done = [], 0
                    for offset, length in self.runs[index].tolist():
                        if done < high and low < done + length:
                            file.seek(offset + max(low - done, 0))
                            pieces.append(file.read(min(high, done + length) - max(low, done)))
                        done += length
                    frame = np.frombuffer(b"".join(pieces), self.dtype)
                    yield frame.reshape(rows[-1] + 1 - rows[0], self.shape[2])[:: rows.step]
        except (OSError, ValueError) as error:
            raise unreadable(self.path, error) from None


class _Container:
    def __init__(self, path: Path, ole: Any) -> None:
        self.path, self.ole = path, ole

    def content(self, name: str) -> bytes:
        return self.ole.openstream(name).read() if self.ole.exists(name) else b""

    def numbers(self, name: str, dtype: str = "<f4") -> NDArray[np.float64]:
        content = self.content(name)
        return np.frombuffer(content, dtype, len(content) // 4).astype(np.float64)

    def first(self, name: str, dtype: str = "<f4") -> float | None:
        return next(iter(self.numbers(name, dtype).tolist()), None)

    def each(self, name: str, count: int) -> NDArray[np.float64] | None:
        values = self.numbers(name)[:count]
        return values if len(values) == count and np.isfinite(values).all() else None

    def _runs(self, name: str, size: int) -> NDArray[np.int64]:
        entry = self.ole.root
        for step in name.lower().split("/"):
            entry = entry.kids_dict[step]
        if entry.size < size:
            raise EOFError(f"{name} has {entry.size} bytes of {size}")
        chain, sector = [entry.isectStart], self.ole.sectorsize
        while len(chain) * sector < size:
            chain.append(self.ole.fat[chain[-1]])
        starts = np.flatnonzero(np.diff(chain, prepend=-2) != 1)
        return np.c_[np.take(chain, starts) + 1, np.diff(starts, append=len(chain))] * sector

    def frames(self, names: list[str], kind: float | None) -> Frames:
        rows, columns = (
            int(self.first(f"ImageInfo/Image{edge}", "<i4") or 0) for edge in ("Height", "Width")
        )
        if kind not in _TYPES:
            raise InputError(
                f"{self.path} has Zeiss data type {kind}, which is not read. Export TIFF from it."
            )
        shape, dtype = (len(names), rows, columns), np.dtype(_TYPES[int(kind)])
        check_stack(self.path, shape, dtype)
        size = rows * columns * dtype.itemsize
        if size < self.ole.minisectorcutoff:  # such streams are packed together
            return ArrayFrames(
                np.stack([np.frombuffer(self.content(n), dtype, rows * columns) for n in names]).reshape(
                    shape
                )
            )
        return _OleFrames(self.path, tuple(self._runs(name, size) for name in names), shape, dtype)

    def images(self) -> Frames:
        found = {
            int(name[1][5:]): "/".join(name)
            for name in self.ole.listdir()
            if re.fullmatch(r"(?i)ImageData\d+/Image\d+", "/".join(name))
        }
        return self.frames(
            [found[number] for number in sorted(found)], self.first("ImageInfo/DataType", "<i4")
        )


@contextmanager
def _opened(path: Path) -> Iterator[_Container]:
    import olefile

    try:
        with olefile.OleFileIO(str(path)) as ole:
            if not ole.exists("ImageInfo/ImageWidth"):
                raise InputError(
                    f"{path} is an OLE file, such as an old Office document, but not a Zeiss scan."
                )
            yield _Container(path, ole)
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, IndexError, KeyError, EOFError) as error:
        raise unreadable(path, error) from None


def zeiss_frames(path: Path) -> Exposures:
    with _opened(path) as file:
        return Exposures(file.images(), duration=file.first("ImageInfo/ExpTimes"))


def _flats(file: _Container) -> list[Exposures]:
    streams = ["/".join(name) for name in file.ole.listdir()]
    for group in ("MultiReferenceData", "ReferenceData"):
        if names := [name for name in streams if re.fullmatch(rf"(?i){group}/Image\d*", name)]:
            frames = file.frames(names, file.first(f"{group}/DataType", "<i4"))
            return [
                Exposures(
                    frames,
                    duration=file.first(f"{group}/ImageInfo/ExpTimes") or file.first(f"{group}/ExpTime"),
                )
            ]
    return []


def _times(file: _Container, views: int) -> Times | None:
    stamps = [
        [part.decode() for part in stamp] for stamp in _STAMP.findall(file.content("ImageInfo/Date"))[:views]
    ]
    texts = [f"{('20' + year)[-4:]}-{month}-{day} {clock}" for month, day, year, clock in stamps]
    times = read_stamps(texts, f"the dates in {file.path}") if len(texts) == views else None
    return times if times and times.rises else None


def read_zeiss(path: Path, notes: Notes) -> RawScan:
    with _opened(path) as file:
        if file.first("ImageInfo/AcquisitionMode", "<i4") and path.suffix.lower() != ".txrm":
            raise InputError(f"{path} is a Zeiss volume or single image, not a scan. Give the .txrm file.")
        frames = file.images()
        views = frames.shape[0]
        if views < (planned := file.first("ImageInfo/NoOfImages", "<i4") or 0):
            notes.warn(f"{path} holds only {views} of its {planned:.0f} projections. Was the scan aborted?")
        degrees = file.each("ImageInfo/Angles", views)
        voxel = (file.first("ImageInfo/PixelSize") or 0) / 1e3
        to_axis, behind = (abs(file.first(f"ImageInfo/{end}toRADistance") or 0) for end in "SD")
        kind = file.first("ImageInfo/XrayGeometry", "<i4")
        cone = to_axis > 0 and (kind == _CONE or (kind is None and (to_axis, behind) != (1, 1)))
        pixel = voxel * ((to_axis + behind) / to_axis if cone else 1)
        # The shifts are those that put each frame in its place, so the sample lies the other way.
        motors = tuple(
            Motor(f"Alignment/{axis}-Shifts in {path}", shifts, (way, (-way[0], -way[1])), documented=True)
            for axis, way in (("X", (0, -1)), ("Y", (-1, 0)))
            if (shifts := file.each(f"Alignment/{axis}-Shifts", views)) is not None
        )
        corrected = file.first("ImageInfo/OriginalDataRefCorrected", "<i4")
        return RawScan(
            str(path),
            "Zeiss TXRM",
            frames,
            None if degrees is None else Angles(degrees, str(path), "degrees"),
            _times(file, views),
            [] if corrected else _flats(file),
            values="counts",
            pixel_size=(pixel, pixel) if pixel > 0 else None,
            source_to_axis=to_axis if cone else None,
            source_to_detector=to_axis + behind if cone else None,
            motors=motors,
            sense_known=False,
            exposures=file.each("ImageInfo/ExpTimes", views),
            energy=(file.first("ImageInfo/Energy") or 0) / 1e3 or None,
        )


def read(source: Source) -> RawScan | None:
    is_ours = source.head.startswith(OLE_MARK) and not foreign_format(source.path)
    return read_zeiss(source.path, source.notes) if is_ours else None
