"""A file for each frame, or stacks of them: with a scanner's header, or as a plain folder."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ....errors import InputError
from ..angles import is_range, listed_angles
from ..options import Options
from ..paths import natural
from ..raw_scan import Notes, RawScan
from ..source import Source
from .folders import Wanted, named_series, read_folder
from .layouts import SUFFIXES, image_kind
from .scanners import read_with_header
from .series import Series, group_series, images_in
from .vendors import vendor_of


def _wanted(options: Options) -> Wanted:
    counts: tuple[int, ...] = ()
    if options.angles is not None and not is_range(options.angles):
        counts = (len(listed_angles(options.angles, Notes(silent=True)).values[options.angle_rows]),)
    return Wanted(
        frozenset(name for name in ("angles", "flats", "darks") if getattr(options, name) is None), counts
    )


def _recording_of(path: Path) -> list[Path]:
    """The stacks of which this is the first, without a number."""
    alike = [other for other in images_in(path.parent) if other.name.startswith(path.name.partition(".")[0])]
    with suppress(InputError):
        return next(
            (
                one.paths
                for one in group_series(alike)
                if one.paths[0] == path and not one.numbers and not one.parts
            ),
            [],
        )
    return []


def _read_images(path: Path, options: Options, notes: Notes, listed: Sequence[Path] = ()) -> RawScan:
    path, wanted = path.absolute(), _wanted(options)
    chosen = None if vendor_of(path) else named_series(path, listed)
    if chosen and chosen.paths == [path] and len(rest := _recording_of(path)) > 1:
        notes.warn(
            f"{path} seems to go on in {rest[1].name}, which is left out. To read all, give their folder."
        )
    return read_with_header(path, chosen, wanted, notes) or read_folder(path, chosen, wanted, notes)


def read_listed_frames(names: Sequence[str], options: Options, notes: Notes) -> RawScan | None:
    """None unless they are images of one folder, as a shell leaves them in the place of a pattern."""
    paths = [Path(name).absolute() for name in names]
    if len({path.parent for path in paths}) > 1 or any(
        p.suffix.lower() not in SUFFIXES or not p.is_file() for p in paths
    ):
        return None
    if len(group_series(paths)) > 1 or (
        Series(paths[:1], []).count > 1 and names != sorted(names, key=natural)
    ):
        return None
    return _read_images(paths[0], options, notes, paths)


def read(source: Source) -> RawScan | None:
    path = source.path
    is_ours = not path.is_file() or image_kind(path) or vendor_of(path)
    return _read_images(path, source.options, source.notes) if is_ours else None
