"""Choosing the column of angles, or of times, in a table."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ....errors import InputError
from ..raw_scan import Times
from .moments import CLOCK, DATE, times_of
from .rows import ANGLE_NAME, DURATION_NAME, TIME_NAME, Row, counts_rows, read_rows
from .text import to_number

_COUNTING = re.compile(
    r"index|number|(?<![a-z])(no|nr|id|idx)\b|speed|velocity|step|error|(deg|rad|rot|°)\w*\s*/\s*s\b", re.I
)
_PLANNED = re.compile(r"set|target|nominal|demand|command|soll", re.I)
_PIECES = {  # of a time that is kept in several columns, and the seconds that each counts
    re.compile(rf"(.*[ _.])?({name})", re.I): scale
    for name, scale in (
        ("hours?", 3600.0),
        ("min(ute)?s?", 60.0),
        ("s|sec(ond)?s?", 1.0),
        ("ms|msecs?|milli[a-z]*", 1e-3),
        ("[uμ]s(ecs?)?|micro[a-z]*", 1e-6),
        ("ns(ecs?)?|nano[a-z]*", 1e-9),
    )
}


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    rows: list[Row]
    columns: dict[int, Doubles]
    """Those of numbers, by their place. NaN stands where a row has none."""
    names: list[str]
    title: str

    def named(self, name: re.Pattern[str]) -> list[int]:
        found = [place for place in self.columns if name.search(self.names[place])]
        return [place for place in found if not _COUNTING.search(self.names[place])]

    def _lacking(self, row: Row, place: int, what: str) -> InputError:
        return InputError(
            f"{self.path}, line {row.number}: {row.text[:60]!r} has no {what} in column {place + 1}. "
            "Fill it in, or remove the line."
        )

    def whole(self, place: int, what: str) -> Doubles:
        for row in np.flatnonzero(np.isnan(self.columns[place]))[:1]:
            raise self._lacking(self.rows[row], place, what)
        return self.columns[place]

    def _varying(self, places: list[int]) -> list[int]:
        """Without constants, and without a first column that counts the rows."""
        varying = [p for p in places if np.nanmax(self.columns[p]) > np.nanmin(self.columns[p])] or places[
            -1:
        ]
        return varying[1:] if len(varying) > 1 and counts_rows(self.columns[varying[0]]) else varying

    def _one(self, places: list[int], what: str) -> int:
        if len(places) != 1:
            listed = ", ".join(repr(self.names[place][:30]) for place in places[:6] if self.names[place])
            raise InputError(
                f"{self.path} has {len(places) or 'no'} columns that could be the {what}s{listed and f' ({listed})'}. "
                f"Put a header row above them that calls just one '{what}', or keep only that column."
            )
        return places[0]

    def _require_numbers(self, name: re.Pattern[str], what: str) -> None:
        """A column with that name that holds something else is not passed over for another."""
        for place, text in enumerate(self.names):
            if name.search(text) and not _COUNTING.search(text) and place not in self.columns:
                row = next(row for row in self.rows if to_number(row.cell(place)) is None)
                raise self._lacking(row, place, f"{what} as a plain number")

    def angle_place(self) -> int:
        """The column with that name, or else the only one that is neither a count, a constant nor the time."""
        places = self.named(ANGLE_NAME)
        if not places:
            self._require_numbers(ANGLE_NAME, "angle")
        places = [p for p in places if not _PLANNED.search(self.names[p])] or places
        others = [place for place in self.columns if place not in self.named(TIME_NAME)]
        places = self._varying(places or others)
        if len(places) == 2:
            small, large = sorted(places, key=lambda place: np.ptp(self.columns[place]))
            if np.allclose(np.rad2deg(self.columns[small]), self.columns[large], atol=0.01):
                return large
        return self._one(places, "angle")

    def _clocks(self) -> list[Times]:
        def places(kind: str) -> list[int]:
            few = self.rows[:: len(self.rows) // 50 + 1]
            return [
                p for p in range(len(self.names)) if 2 * sum(kind in row.cell(p) for row in few) > len(few)
            ]

        def texts(place: int, kind: str) -> list[str]:
            found = [row.moment(place, kind) or "" for row in self.rows]
            if "" in found:
                raise self._lacking(self.rows[found.index("")], place, "date" if kind == DATE else "time")
            return found

        dated, clocks = places(DATE), []
        for place in places(CLOCK):
            if DURATION_NAME.search(self.names[place]):
                continue
            dates = texts(min(dated, key=lambda other: abs(other - place)), DATE) if dated else None
            clocks.append(times_of(dates, texts(place, CLOCK), str(self.path)))
            if clocks[-1].rises:
                return clocks[-1:]
        return sorted(clocks, key=lambda times: not np.ptp(times.values))

    def _from_pieces(self) -> Times | None:
        """Hours, minutes and seconds, or whole seconds and their fraction, in columns of their own."""
        found = [
            (match[1], scale, column)
            for name, scale in _PIECES.items()
            for place, column in self.columns.items()
            if (match := name.fullmatch(self.names[place])) and not DURATION_NAME.search(self.names[place])
        ]
        prefixes = [prefix for prefix, scale, _ in found if scale == 1 and TIME_NAME.search(prefix or "time")]
        pieces = {scale: column for prefix, scale, column in found if prefix in prefixes[:1]}
        if len(pieces) < 2:
            return None
        for larger, smaller in pairwise(pieces):
            if (pieces[larger] % 1).any() or not (pieces[smaller] * smaller < larger).all():
                return None
        seconds = np.sum([(column - column[0]) * scale for scale, column in pieces.items()], axis=0)
        seconds += 86_400 * np.append(0, np.cumsum(np.diff(seconds) < -43_200))
        times = Times(seconds, str(self.path))
        return times if times.rises else None

    def _in_column(self, place: int) -> Times:
        """Numbers such as 235900 are clock times if they run past a minute without a second over 59."""
        values, cells = self.whole(place, "time"), [row.cell(place) for row in self.rows]
        found = [re.fullmatch(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d(?:\.\d+)?)", cell) for cell in cells]
        if all(found) and len(np.unique(values // 100)) > 1 and np.median(np.diff(values)) < 30:
            return times_of(None, [":".join(one.groups()) for one in found if one], str(self.path))
        return Times(values, str(self.path))

    def _require_readable_times(self) -> None:
        """A column that is named as the time, and holds neither numbers nor clock times, is not passed over."""
        for place, name in enumerate(self.names):
            rows = [row for row in self.rows if re.search(rf"\d|{DATE}", row.cell(place))]
            if (
                TIME_NAME.search(name)
                and len({row.moment(place, DATE) or row.cell(place) for row in rows}) > 1
            ):
                for row in [row for row in rows if to_number(row.cell(place)) is None][:1]:
                    raise InputError(
                        f"{self.path}, line {row.number}: in {row.text[:60]!r}, column {place + 1} is no time that "
                        "can be read. Write plain numbers, or dates as 2024-03-01 23:59:00."
                    )

    def stated_times(self, but: int | None = None) -> Times | None:
        """From a column that is named as the time, or that holds clock times."""
        if times := self._from_pieces():
            return times
        places = [
            p
            for p in self.named(TIME_NAME)
            if p != but and np.nanmax(self.columns[p]) > np.nanmin(self.columns[p])
        ]
        rising = [p for p in places if not (np.diff(self.columns[p]) < 0).any()]
        complete = [p for p in rising if not np.isnan(self.columns[p]).any()]
        if not complete and (clocks := self._clocks()):
            return clocks[0]
        if places:
            place = max(complete or rising or places, key=lambda p: len(np.unique(self.columns[p])))
            return self._in_column(place)
        self._require_readable_times()
        return None

    def times(self) -> Times:
        """Of a file that was given as the times. Without a name, only a lone column is taken for them."""
        if stated := self.stated_times():
            return stated
        self._require_numbers(TIME_NAME, "time")
        places = self._varying(list(self.columns))
        alone = (
            len(self.columns) == 1 and not self.named(ANGLE_NAME) and not ANGLE_NAME.search(self.title[-12:])
        )
        unnamed = [
            p for p in places if alone or self.names[p] in ("", "T") or TIME_NAME.search(self.names[p])
        ]
        return Times(self.whole(self._one(unnamed, "time"), "time"), str(self.path))


def read_table(path: Path) -> Table:
    found = read_rows(path)
    places = [place for place, kind in enumerate(found.shape) if kind == "n"]
    values = np.array([[to_number(row.cell(place)) for place in places] for row in found.rows], np.float64)
    if len(values) == 1 and places:  # one row stands for one column
        return Table(path, found.rows, {0: values[0]}, [""], found.title)
    return Table(path, found.rows, dict(zip(places, values.T, strict=True)), found.names, found.title)
