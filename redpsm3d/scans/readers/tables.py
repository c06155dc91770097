"""Columns of numbers in a text file: angles or times, among titles, indices and file names."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .raw_scan import MAX_FRAMES
from .text import plain, read_text, to_number

ANGLE_NAME = re.compile(r"angle|angul|theta|θ|winkel|omega|(?<![a-z])(rot|phi\b|deg|rad(ians?)?\b)|°", re.I)
TIME_NAME = re.compile(r"^(?!.*(expos|count|dwell)).*(time|zeit|temps\b|second|^t\b)", re.I)
_UNIT = re.compile(r"(?<=[\d.])\s*(°|deg(?:rees?)?\b|rad(?:ians?)?\b)", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    columns: list[NDArray[np.float64]]
    names: list[str]
    """Empty strings if there is no header."""
    title: str
    """The text above the numbers, and any unit written after them."""

    def named(self, name: re.Pattern[str]) -> list[int]:
        found = [place for place, text in enumerate(self.names) if name.search(text)]
        counting = re.compile(r"index|number|(?<![a-z])(no|nr|id|idx)\b", re.I)
        return [place for place in found if not counting.search(self.names[place])]

    def choose(self, name: re.Pattern[str], what: str) -> int:
        """The column with that name, or else the only one that is neither a count nor constant."""
        places = self.named(name) or list(range(len(self.columns)))
        places = [place for place in places if np.ptp(self.columns[place])] or places[-1:]
        if len(places) > 1 and _counts(self.columns[places[0]]):
            places = places[1:]
        if len(places) > 1:
            raise InputError(
                f"{self.path} has {len(places)} columns that could be the {what}s. Put a header row above "
                f"them that calls one '{what}', or keep only that column."
            )
        return places[0]


def _counts(column: NDArray[np.float64]) -> bool:
    return bool(column[0] % 1 == 0 and (np.diff(column) == 1).all())


def read_table(path: Path) -> Table:
    text = plain(read_text(path))
    if text.count("\n") > 2 * MAX_FRAMES + 100:
        raise InputError(f"{path} has more than {MAX_FRAMES} rows, the limit. Is it the right file?")
    lines = [(n, line.strip()) for n, line in enumerate(text.splitlines(), 1) if line.strip(" \t;,\"'[]")]
    remarks = [(n, line.lstrip("#%/ ")) for n, line in lines if line.startswith(("#", "%", "//"))]
    lines = [(n, line) for n, line in lines if not line.startswith(("#", "%", "//"))]
    # Nikon's _ctdata.txt has a small table of its own above the header of the angles.
    nikon = (k for k, (_, line) in enumerate(lines[:5]) if "angle(deg)" in line.lower())
    start = next(nikon, 0)
    units = {unit for _, line in lines[-2:] for unit in _UNIT.findall(line)}
    bare = [re.sub(r"(?<=\d):(?=\s)|^\[|\],?$", " ", _UNIT.sub("", line)) for _, line in lines[start:]]
    lines = lines[start:]
    separator = _separator(bare)
    rows = [[to_number(word) for word in _split(line, separator)] for line in bare]
    shapes = [tuple(value is not None for value in row) for row in rows]
    usual = Counter(shape for shape in reversed(shapes) if any(shape)).most_common(1)
    if not usual:
        raise InputError(f"{path} holds no numbers. It should have one row for each projection.")
    shape = usual[0][0]
    first = shapes.index(shape)
    for k, (number, line) in enumerate(lines):
        if shapes[k] != shape and (k > first or _is_broken_row(line, len(shapes[k]) == len(shape), k)):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not like the other rows, such as "
                f"{lines[first][1][:60]!r}. Correct or remove that line."
            )
    values = np.array([[value for value in row if value is not None] for row in rows[first:]])
    above = [line for n, line in sorted(remarks + lines[:first]) if n < lines[first][0]]
    title = " ".join([*above, *units])
    if len(values) == 1:
        return Table(path, [values[0]], [""], title)
    headers = (_split(re.sub(r"\s+(?=[(\[])", "", line), separator) for line in reversed(above))
    header = next((words for words in headers if len(words) == len(shape)), [""] * len(shape))
    for name, word, kept in zip(header, _split(bare[first], separator), shape, strict=True):
        if not kept and (ANGLE_NAME.search(name) or TIME_NAME.search(name)) and not re.search(r"\d:\d", word):
            raise InputError(f"{path}: the column {name[:60]!r} holds {word[:60]!r}. Write plain numbers.")
    return Table(
        path, list(values.T), [name for name, kept in zip(header, shape, strict=True) if kept], title
    )


def _is_broken_row(line: str, as_wide: bool, place: int) -> bool:
    """Whether a line above the numbers is a faulty row, and not a title, a date or a header."""
    if re.search(r"(?<!\w)(nan|inf(inity)?|n/?a)(?!\w)|#[A-Z/0]+[!?]", line, re.I):
        return True
    wordless = not re.search(r"[^\W\d_]{2}|\d[-/:.]\d+[-/:.]\d", line)
    return wordless and bool(re.search(r"\d", line)) and (as_wide or place > 0)


def _split(line: str, separator: str) -> list[str]:
    cells = line.split() if separator == " " else line.split(separator)
    if '"' in line:
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return [word for cell in cells if (word := cell.strip(" \t\"'"))]


def _separator(lines: list[str]) -> str:
    """What parts the columns. A comma may also be the decimal sign."""
    body = lines[len(lines) // 2 :]
    for separator in ";|\t":
        if body and all(separator in line.strip() for line in body):
            return separator
    if not any("," in line for line in body):
        return " "
    if any(
        '"' in line or re.search(r"\d\.\d|,\s|,$|^,|,\S*,|[a-df-z],|,[-a-z]", line, re.I) for line in body
    ):
        return ","
    pairs = [match for line in lines if (match := re.fullmatch(r"\s*(-?\d+),(\d+)\s*", line))]
    if len(pairs) < len(body):
        return " "
    # "3,6" is 3.6, unless the first numbers count the rows and the second are no decimals.
    counted = _counts(np.array([float(match[1]) for match in pairs]))
    padded = any(re.match(r"0\d", match[2]) for match in pairs)
    return "," if counted and not padded and len({match[2] for match in pairs}) > 2 else " "
