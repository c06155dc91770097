"""Finding the rows of a table in a text file, among titles, headers and remarks."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ....errors import InputError
from ..raw_scan import MAX_FRAMES
from .moments import CLOCK, DATE, mark, with_decimal_points
from .text import plain, read_text, to_number

ANGLE_NAME = re.compile(
    r"angle|angul|theta|θ|winkel|omega|(?<![a-z])(rot|phi\b|deg(?!(rees?)?[ _.]*[CFK](?![a-z]))|rad(ians?)?\b)"
    r"|°(?! ?[CF])",
    re.I,
)
DURATION_NAME = re.compile(
    r"expos|count|dwell|readout|dead|li[vf]e|integr|delay|wait|acquire(?!d)|belicht|remain|duration", re.I
)
_TIME_UNIT = r"([mµμun]?s|secs?|seconds?|min(ute)?s?|h|hours?)"
TIME_NAME = re.compile(
    rf"^(?!.*({DURATION_NAME.pattern}|°|[(\[][CFK][)\]]))("
    r"[^/]*(time|zeit|temps\b|second(?!ary)|elapsed|stamp|clock|epoch)[^/]*$"
    r"|(?-i:t)(?![a-z])[^/]*$|(m?s|secs?|min(ute)?s?|hours?)$"
    # A capital T without a unit of time may be a temperature, and a slash may make a rate.
    rf"|(t|[^/]*(time|zeit|stamp))[ _/(\[]+{_TIME_UNIT}[)\]]?$)",
    re.I,
)
_UNIT = re.compile(r"(?<=[\d.])\s*(°(?![CF])|(?:deg(?:rees?)?|rad(?:ians?)?|m?s|secs?|min)\b(?![:=]))", re.I)
_MISSING = re.compile(r"|-+|\?|[+-]?(nan|inf(inity)?)|#?n/?a|none|null|#[A-Z/0]+[!?]", re.I)
_MOMENTS = re.compile(f"[{DATE}{CLOCK}][{DATE}{CLOCK} ,]*(?:[A-Z]{{3,4}})?")
_LABELLED = re.compile(
    rf"(?<!\w)([^\W\d](?:[\w()\[\]°]| (?=\S)){{0,40}}) *[:=]\s*"
    rf"([+-]?\d+(?:\.\d*|,\d+(?![\d.]))?(?:e[+-]?\d+)?(?![\w.])|{DATE} *{CLOCK}|{CLOCK})",
    re.I,
)


@dataclass(frozen=True)
class Row:
    number: int
    text: str
    bare: str
    """Without units, and with marks for the ``moments``."""
    moments: list[str]
    cells: tuple[str, ...] = ()

    @property
    def shape(self) -> str:
        """For each cell up to the last value: n for a number, m for a date or clock time, and - for others."""
        kinds = (
            "n" if to_number(c) is not None else "m" if _MOMENTS.fullmatch(c) else "-" for c in self.cells
        )
        return "".join(kinds).rstrip("-")

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def moment(self, place: int, kind: str) -> str | None:
        if kind not in self.cell(place):
            return None
        before = "".join(self.cells[:place]) + self.cells[place].partition(kind)[0]
        return self.moments[before.count(DATE) + before.count(CLOCK)]


@dataclass(frozen=True)
class Rows:
    rows: list[Row]
    shape: str
    """That of most."""
    names: list[str]
    """For each place; empty strings without a header."""
    title: str
    """The text above the rows, and any unit written after their numbers."""


def counts_rows(column: Doubles) -> bool:
    return bool(column[0] % 1 == 0 and (np.diff(column) == 1).all())


def read_rows(path: Path) -> Rows:
    text = plain(read_text(path))
    if text.count("\n") > 2 * MAX_FRAMES + 100:
        raise InputError(f"{path} has more than {MAX_FRAMES} rows, the limit. Is it the right file?")
    numbered = enumerate(with_decimal_points(text.splitlines()), 1)
    lines = [
        (n, line) for n, line in numbered if line.strip(" \t;,|\"'[]-=+`") and not line.startswith("sep=")
    ]
    is_remark = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//)").match
    remarks = [(n, line.lstrip("#%/ ")) for n, line in lines if is_remark(line)]
    lines = [(n, line) for n, line in lines if not is_remark(line)]
    # Nikon's _ctdata.txt has a small table of its own above the header of the angles.
    start = next((k for k, (_, line) in enumerate(lines[:5]) if "angle(deg)" in line.lower()), 0)
    remarks += lines[:start]
    rows = [_row(*line) for line in lines[start:]]
    units = {unit for row in rows[-2:] for unit in _UNIT.findall(row.text)}
    if labelled := _labelled(path, rows):
        return replace(labelled, title=" ".join(units))

    separator = _separator([row.bare for row in rows])
    rows = [replace(row, cells=_split(row.bare, separator)) for row in rows]
    if separator == "\t":
        rows = _without_padding(rows)
    body, shape = _body(path, rows, spaced=separator == " ")
    above = [line for n, line in sorted(remarks + lines[start:]) if n < body[0].number]
    return Rows(body, shape, _names(above, separator, body, shape), " ".join([*above, *units]))


def _row(number: int, line: str) -> Row:
    marked, moments = mark(re.sub(r"\s[#%] .*", "", line) if re.match(r"\s*[-+.\d]", line) else line)
    if marked.lstrip().startswith("{"):  # one JSON object a line
        marked = re.sub(r"[{}\"']", "", marked)
    marked = re.sub(rf"[\[(]([{DATE}{CLOCK} ]+)[\])]:?", r"\1", marked)
    return Row(
        number, line.strip(), re.sub(r"(?<=\d):(?=\s)|^\s*\[|\],?\s*$", " ", _UNIT.sub("", marked)), moments
    )


def unlike(path: Path, row: Row, other: Row) -> InputError:
    return InputError(
        f"{path}, line {row.number}: {row.text[:60]!r} is not like the other rows, such as "
        f"{other.text[:60]!r}. Correct or remove that line."
    )


def _labelled(path: Path, rows: list[Row]) -> Rows | None:
    """A log that names its values inside each row, as in ``angle: 0.3``."""

    def parsed(row: Row) -> tuple[Row, tuple[str, ...]]:
        pieces, cells = _LABELLED.split(row.bare), []
        for rest, name, value in zip(pieces[::3], [*pieces[1::3], ""], [*pieces[2::3], ""], strict=True):
            words = re.split(r"[\s,;|]+", rest)
            cells += [("", word) for word in words if to_number(word) is not None or _MOMENTS.fullmatch(word)]
            cells += [(name.strip(), value)] * bool(name)
        return replace(row, cells=tuple(value for _, value in cells)), tuple(name for name, _ in cells)

    few = Counter(parsed(row)[1] for row in rows[:: len(rows) // 100 + 1]).most_common(1)
    if not few or 2 * few[0][1] <= min(len(rows), 50) or len(rows) < 2:
        return None
    names = few[0][0]
    if not any(ANGLE_NAME.search(name) or TIME_NAME.search(name) for name in names):
        return None
    body: list[Row] = []
    for row, own in map(parsed, rows):
        if own == names:
            body.append(row)
        elif set(own) & set(names) - {""} and body and not re.search("dark|flat|open", row.text, re.I):
            raise unlike(path, row, body[0])
    return Rows(body, body[0].shape, list(names), "")


def _without_padding(rows: list[Row]) -> list[Row]:
    """Tabs may only line the columns up, and then their number varies."""
    if len({len(row.cells) for row in rows[len(rows) // 8 :] if row.shape}) == 1:
        return rows
    packed = [replace(row, cells=tuple(filter(None, row.cells))) for row in rows]
    spread, close = ({row.shape for row in some[len(some) // 8 :]} - {""} for some in (rows, packed))
    return packed if len(close) == 1 < len(spread) else rows


def _body(path: Path, rows: list[Row], spaced: bool) -> tuple[list[Row], str]:
    shapes = [row.shape for row in rows]
    usual = Counter(shape for shape in reversed(shapes) if shape).most_common(1)
    if not usual:
        raise InputError(f"{path} holds no numbers. It should have one row for each projection.")
    shape = usual[0][0]
    places = [place for place, kind in enumerate(shape) if kind != "-"]

    def fits(k: int, lenient: bool) -> bool:
        """Some values may be missing, and a remark may follow. Without separators, no cell can be empty."""
        row, own = rows[k], shapes[k].ljust(len(shape) + 1, "-")
        if spaced and (len(row.cells) < len(shape) or own[len(shape)] != "-"):
            return False
        lacking = [place for place in places if own[place] != shape[place]]
        missing = all(_MISSING.fullmatch(row.cell(place)) for place in lacking)
        mostly = 2 * len(lacking) < len(places) + (k > 0 and own[0] == "n")
        return len(lacking) < len(places) and (lenient or missing or mostly)

    first = shapes.index(shape)
    while first and fits(first - 1, False) and ("-" not in shape or len(places) > 1 or shapes[first - 1]):
        first -= 1
    for k, row in enumerate(rows[:first]):
        if _is_broken_row(row.bare, len(row.cells) == len(rows[first].cells), k):
            raise unlike(path, row, rows[first])
    last = len(rows)
    while not fits(last - 1, False) and _is_footer(rows[last - 1]):
        last -= 1
    headers = {row.text for row in rows[:first]}  # a log that was continued has them again
    kept = [k for k in range(first, last) if shapes[k] == shape or rows[k].text not in headers]
    for k in kept:
        if shapes[k] != shape and not fits(k, True):
            raise unlike(path, rows[k], rows[first])
    return [rows[k] for k in kept], shape


def _is_footer(row: Row) -> bool:
    word = next(filter(None, row.cells), "")
    return bool(re.match(r"[^\W\d_]{3}", word)) and not _MISSING.fullmatch(word) and "." not in word[:-1]


def _is_broken_row(line: str, as_wide: bool, place: int) -> bool:
    """Whether a line above the numbers is a faulty row, and not a title, a date or a header."""
    if re.search(r"(?<!\w)(nan|inf(inity)?|n/?a)(?!\w)|#[A-Z/0]+[!?]", line, re.I):
        return True
    wordless = not re.search(rf"[^\W\d_]{{2}}|\d[-/:.]\d+[-/:.]\d|{DATE}|{CLOCK}", line)
    return wordless and bool(re.search(r"\d", line)) and (as_wide or place > 0)


def _names(above: list[str], separator: str, body: list[Row], shape: str) -> list[str]:
    """From the nearest lines above with a name for each cell. A row of units may stand under the names."""
    usual = next(row for row in body if row.shape == shape)
    width = max(len(row.cells) for row in body)
    filled = [place for place in range(width) if any(row.cell(place) for row in body)]
    undated = [place for place in filled if usual.cell(place) != DATE]
    names = [""] * width
    for line in reversed(above):
        line = re.sub(r" +(?=[(\[])", "", line) if not re.match(r"\s*[(\[]", line) else line
        cells = _split(line, separator)
        words = [cell for cell in cells if cell]
        if separator == " " and len(words) > len(filled) > 1:
            words = re.split(r"\s{2,}|\t", line.strip())
        if (
            separator != " "
            and len(shape) <= len(cells)
            and all(cells[p] for p in filled[1:] if p < len(shape))
        ):
            named = dict(enumerate(cells))
        else:
            layouts = (filled, undated, [p for p in filled if p < len(shape)], filled[1:])
            fitting = next((places for places in layouts if len(places) == len(words) > 0), [])
            named = dict(zip(fitting, words, strict=False))
        names = [f"{named.get(place, '')} {name}".strip() for place, name in enumerate(names)]
        if named and not all(re.fullmatch(r"[(\[].*[)\]]|deg\w*|rad\w*|m?s|°|[-#]", word) for word in words):
            break
    return names


def _split(line: str, separator: str) -> tuple[str, ...]:
    cells = line.split() if separator == " " else line.split(separator)
    if '"' in line:
        line = line.strip() if separator == " " else line
        cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True))
    return tuple(cell.strip(" \t\"'") for cell in cells)


def _separator(lines: list[str]) -> str:
    """What parts the columns. A comma may also be the decimal sign."""
    body = lines[len(lines) // 2 :]
    for separator in ";|\t":
        if 2 * sum(separator in line for line in body) > len(body):
            return separator if separator != "\t" or not re.search(r"\d +[-+\d]", body[0]) else " "
    if 2 * sum("," in line for line in body) < len(body) and not any(
        re.search(r"\d,\d", line) for line in body
    ):
        return " "
    parting = rf"\d\.\d|,\s|,$|^,|,\S*,|[a-df-z{DATE}{CLOCK}],|,[-a-z{DATE}{CLOCK}]"
    if any("," in line and ('"' in line or re.search(parting, line.strip(), re.I)) for line in body):
        return ","
    pairs = [match for line in lines if (match := re.fullmatch(r"\s*(-?\d+),(\d+)\s*", line))]
    if len(pairs) < max(len(body), 1):
        return " "
    if re.fullmatch(r'\s*"?[^\W\d][^,]*,"?[^\W\d][^,]*', lines[len(lines) - len(pairs) - 1]):
        return ","  # under a header of two names
    # "3,6" is 3.6, unless the first numbers count the rows and the second are no decimals.
    counted = counts_rows(np.array([float(match[1]) for match in pairs]))
    padded = any(re.match(r"0\d", match[2]) for match in pairs)
    return "," if counted and not padded and len({match[2] for match in pairs}) > 2 else " "
