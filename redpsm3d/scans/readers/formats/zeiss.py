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
from ..options import Options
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

    def each(self, name: str, views: Indices) -> NDArray[np.float64] | None:
        values = self.numbers(name)
        return values[views] if len(values) > views[-1] and np.isfinite(values[views]).all() else None

    def _runs(self, name: str, size: int) -> NDArray[np.int64]:
        entry = self.ole.root
        for step in name.lower().split("/"):
            entry = entry.kids_dict[step]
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
        for name in names:
            if (stored := self.ole.get_size(name)) != size:
                raise EOFError(
                    f"{name} has {stored} bytes, but a frame of {rows} x {columns} pixels has {size}"
                )
        if size > self.path.stat().st_size:
            raise EOFError(f"one frame has {size} bytes")
        if size < self.ole.minisectorcutoff:  # such streams are packed together
            return ArrayFrames(
                np.stack([np.frombuffer(self.content(n), dtype, rows * columns) for n in names]).reshape(
                    shape
                )
            )
        return _OleFrames(self.path, tuple(self._runs(name, size) for name in names), shape, dtype)

    def images(self) -> tuple[Frames, Indices]:
        """With the number of each, from 0."""
        found = {
            int(name[1][5:]): "/".join(name)
            for name in self.ole.listdir()
            if re.fullmatch(r"(?i)ImageData\d+/Image[1-9]\d{0,6}", "/".join(name))
        }
        frames = self.frames(
            [found[number] for number in sorted(found)], self.first("ImageInfo/DataType", "<i4")
        )
        return frames, np.array(sorted(found)) - 1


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
        return Exposures(file.images()[0], duration=file.first("ImageInfo/ExpTimes"))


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


def _times(file: _Container, views: Indices) -> Times | None:
    listed = _STAMP.findall(file.content("ImageInfo/Date"))
    stamps = [[part.decode() for part in listed[view]] for view in views if view < len(listed)]
    texts = [f"{('20' + year)[-4:]}-{month}-{day} {clock}" for month, day, year, clock in stamps]
    times = read_stamps(texts, f"the dates in {file.path}") if len(texts) == len(views) else None
    return times if times and times.rises else None


def _distances(file: _Container, options: Options) -> tuple[float, float] | None:
    """From the source to the axis and to the detector, in a cone beam."""
    to_axis, behind = (abs(file.first(f"ImageInfo/{end}toRADistance") or 0) for end in "SD")
    kind = file.first("ImageInfo/XrayGeometry", "<i4")
    if kind != _CONE and (kind is not None or (to_axis, behind) in ((0, 0), (1, 1))):
        return None
    if 0 < to_axis < np.inf and behind < np.inf:
        return to_axis, to_axis + behind
    if options.source_to_axis and options.source_to_detector:
        return options.source_to_axis, options.source_to_detector
    raise InputError(
        f"{file.path} is a cone-beam scan, but states distances of {to_axis:g} and {behind:g} mm from the axis to the "
        "source and to the detector. Give --source-to-axis and --source-to-detector."
    )


def read_zeiss(path: Path, options: Options, notes: Notes) -> RawScan:
    with _opened(path) as file:
        if file.first("ImageInfo/AcquisitionMode", "<i4") and path.suffix.lower() != ".txrm":
            raise InputError(f"{path} is a Zeiss volume or single image, not a scan. Give the .txrm file.")
        (frames, views), planned = file.images(), file.first("ImageInfo/NoOfImages", "<i4") or 0
        if lost := views[-1] + 1 - len(views):
            first = np.argmax(views != np.arange(len(views))) + 1
            notes.warn(
                f"{path} has lost {lost} of its images, first number {first}. The others keep their angles."
            )
        if views[-1] + 1 < planned:
            notes.warn(
                f"{path} holds only {len(views)} of its {planned:.0f} projections. Was the scan aborted?"
            )
        degrees, cone = file.each("ImageInfo/Angles", views), _distances(file, options)
        pixel = (file.first("ImageInfo/PixelSize") or 0) / 1e3 * (cone[1] / cone[0] if cone else 1)
        heights = file.each("ImageInfo/YPosition", views)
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
            pixel_size=(pixel, pixel) if 0 < pixel < np.inf else None,
            source_to_axis=cone[0] if cone else None,
            source_to_detector=cone[1] if cone else None,
            stage_height=None if heights is None else float(heights.mean()) / 1e3,
            counter=views if lost else None,
            motors=motors,
            sense_known=False,
            exposures=file.each("ImageInfo/ExpTimes", views),
            energy=(file.first("ImageInfo/Energy") or 0) / 1e3 or None,
        )


def read(source: Source) -> RawScan | None:
    is_ours = source.head.startswith(OLE_MARK) and not foreign_format(source.path)
    return read_zeiss(source.path, source.options, source.notes) if is_ours else None
