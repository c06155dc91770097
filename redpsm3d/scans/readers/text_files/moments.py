"""Dates and clock times in their common spellings, as seconds."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime

import numpy as np

from redpsm3d_kernels.protocol import Doubles

from ....errors import InputError
from ..raw_scan import Times

DATE, CLOCK = "\1", "\2"
"""What ``mark`` leaves in the place of each, so that a line can be split without cutting them."""

_DAY = 86_400.0
_GERMAN = {"mär": "mar", "mrz": "mar", "mai": "may", "okt": "oct", "dez": "dec"}
_MONTH = rf"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|{'|'.join(_GERMAN)})[a-z]{{0,6}}\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? +)?"
_DATE = (
    r"\d{4}[-/.:]\d\d?[-/.:]\d\d?|\d\d?(?P<by>[-/.])\d\d?(?P=by)(?:\d{4}|\d\d)"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|\d\d?(?:\.|st|nd|rd|th)?[-/ ]?{_MONTH}[-/ ,]{{0,2}}(?:\d{{4}}|\d\d(?!:))"
    rf"|{_MONTH}[- ]{{1,2}}\d\d?(?:st|nd|rd|th)?(?:[-, ]{{1,2}}\d{{4}}|(?= \d\d?:))"
)
_CLOCK = (
    r"(?P<a>\d{1,3})h?:(?P<b>\d\d)m?(?::(?P<c>\d\d))?(?:[.:](?P<part>\d+))?s?(?: ?(?P<half>[ap])\.?m\b\.?)?"
    r"(?: ?(?:Z|UTC|GMT)\b)?"
    r"(?P<zone>[+-]\d\d(?::?\d\d)?(?![\d.])| (?:\+[01]|-0)\d(?:00|30|45)(?![\d.])| [+-]\d\d:\d\d)?"
)
_MOMENT = re.compile(
    rf"(?<![\w./:]){_WEEKDAY}(?P<date>{_DATE})(?:[T_](?=\d\d:)|(?![\w./:]))|(?<![\d.:])(?P<clock>{_CLOCK})(?![\d:])",
    re.I,
)
_FIELDS = re.compile(_CLOCK, re.I)
_RESPELLINGS: tuple[tuple[re.Pattern[str], str | Callable[[re.Match[str]], str]], ...] = (
    (
        re.compile(rf"\b({_MONTH} +\d\d?) (\d\d:\d\d:\d\d[.\d]*)(?: [A-Z]{{3,4}})? (\d{{4}})\b", re.I),
        r"\1 \3 \2",
    ),
    (
        re.compile(
            r"(?<![\w.])((?:19|20)\d\d)[-_]?([01]\d)[-_]?([0-3]\d)[T_-]"
            r"([0-2]\d)[-_.:]?([0-5]\d)[-_.:]?([0-5]\d)(?!\d)"
        ),
        r"\1-\2-\3T\4:\5:\6",
    ),
    (
        re.compile(r"(?<![\w.])(20[0-6]\d)([01]\d)([0-3]\d)([0-2]\d)([0-5]\d)([0-5]\d)(?!\w)"),
        r"\1-\2-\3T\4:\5:\6",
    ),
    (re.compile(r"\b(\d\d?)h ?(\d\d)m(?:in)? ?(\d\d[.\d]*)s\b"), r"\1:\2:\3"),
    (
        re.compile(
            rf"(?<![\w./:])(?P<date>{_DATE})(?P<gap>[ T_:-])"
            r"(?P<h>[0-2]?\d)(?P<to>[-.:])(?P<m>[0-5]\d)(?P=to)(?P<s>[0-5]\d)(?!\d)",
            re.I,
        ),
        lambda found: found.expand(rf"\g<date>{' ' if found['gap'] == ' ' else 'T'}\g<h>:\g<m>:\g<s>"),
    ),
    (
        re.compile(r"(?<![\d:.])(\d\d?):(\d\d?):(\d\d?)(?![\d:])"),
        lambda found: f"{found[1]}:{found[2]:0>2}:{found[3]:0>2}",
    ),
    (
        re.compile(r"(?<![\w.])(\d\d?) days?,? (\d\d?)(?=:\d\d:\d\d)"),
        lambda found: str(24 * int(found[1]) + int(found[2])),
    ),
)
_COMMA = re.compile(r"(?<=\d:\d\d),(?=\d+(?![\d.,]|[-/:]\w))")


def with_decimal_points(lines: list[str]) -> list[str]:
    """Seconds with a decimal comma, unless commas part the columns."""
    found = [line for line in lines if _COMMA.search(line)]
    if not found:
        return lines
    digits = {len(re.findall(r"\d:\d\d,(\d+)", line)[0]) for line in found}
    header = lines[max(lines.index(found[0]) - 1, 0)]
    parted = ":" not in header and header.count(",") == found[0].count(",")
    elsewise = all(re.search(r'[;\t|"]', line) for line in found)
    if elsewise or (len(digits) == 1 and min(digits) >= 3 and not parted):
        return [_COMMA.sub(".", line) for line in lines]
    return lines


def mark(line: str) -> tuple[str, list[str]]:
    """The line with ``DATE`` and ``CLOCK`` in the place of each, and what stood there."""
    found: list[str] = []

    def take(match: re.Match[str]) -> str:
        found.append(match["date"] or match["clock"])
        return DATE if match["date"] else CLOCK

    line = line.replace(DATE, "").replace(CLOCK, "")
    if re.search(r"\d[:hT_]|\d[-/.]\w+[-/.]\d|\d{14}|\d{8}-|[a-z] \d", line):
        for pattern, spelling in _RESPELLINGS:
            line = pattern.sub(spelling, line)
        line = _MOMENT.sub(take, line)
    return line, found


def _of_day(text: str, dated: bool) -> tuple[float, float, float]:
    """The seconds, after how many they start again, and the step of the last digit."""
    fields = _FIELDS.fullmatch(text)
    assert fields
    first, second, part = int(fields["a"]), int(fields["b"]), float(f"0.{fields['part'] or 0}")
    tick = 10.0 ** -len(fields["part"] or "")
    if fields["c"] is None and fields["part"] and not dated:  # as a spreadsheet shortens it
        return 60 * first + second + part, 3600, tick
    if fields["half"]:
        first = first % 12 + 12 * (fields["half"].lower() == "p")
    zone = (fields["zone"] or "+").strip().replace(":", "").ljust(5, "0")
    ahead = int(zone[0] + "60") * (60 * int(zone[1:3]) + int(zone[3:]))
    return (
        3600 * first + 60 * second + int(fields["c"] or 0) + part - ahead,
        _DAY,
        tick if fields["c"] else 60,
    )


def _midnights(dates: Sequence[str], day_first: bool) -> Doubles | None:
    """None if some date cannot be read in that order."""
    from dateutil.parser import parse

    known = {}
    for text in set(dates):
        by_number = re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.]\d+", text)
        english = re.sub(_MONTH, lambda word: _GERMAN.get(word[0][:3], word[0][:3]), text.lower())
        try:
            day = parse(
                english.replace(":", "-"),
                default=datetime(2000, 1, 1),
                dayfirst=day_first and bool(by_number),
            )
        except (ValueError, OverflowError):
            return None
        if by_number and day.day != int(by_number[2 - day_first]):
            return None
        known[text] = (day.toordinal() - datetime(1970, 1, 1).toordinal()) * _DAY
    return np.array([known[text] for text in dates])


def _days(dates: Sequence[str], seconds: Doubles, source: str) -> Doubles:
    """Whether the day or the month comes first shows in a date past the 12th, or in a scan that passes midnight."""

    def unbroken(days: Doubles | None) -> bool:
        return days is not None and bool((np.abs(np.diff(days + seconds)) < 2 * _DAY).all())

    orders = [_midnights(dates, first) for first in ("." in dates[0], "." not in dates[0])]
    if not any(map(unbroken, orders)) and all(re.fullmatch(r"\d\d([-/.]\d\d){2}", text) for text in dates):
        year_first = _midnights([f"20{text}" for text in dates], False)
        orders = [year_first] if unbroken(year_first) else orders
    possible = [days for days in orders if days is not None]
    if not possible:
        wrong = next(
            (text for text in dates if all(_midnights([text], k) is None for k in (False, True))), ""
        )
        raise InputError(
            f"{source}: {wrong or 'one of the dates'} is no date like the others. Write 2024-03-01."
        )
    if len(possible) == 2 and np.ptp(possible[0] - possible[1]):
        possible = [days for days in possible if unbroken(days)]
        if len(possible) != 1:
            raise InputError(
                f"{source}: in {dates[0]} and {dates[-1]} either the day or the month could come first. "
                "Write the dates as 2024-03-01."
            )
    return possible[0]


def _spread(seconds: Doubles, tick: float) -> Doubles:
    """Views that a coarse clock gives one stamp were taken one after another, within that tick."""
    starts = np.flatnonzero(np.diff(seconds, prepend=-np.inf))
    if len(starts) in (1, len(seconds)) or (np.diff(seconds) < 0).any():
        return seconds
    counts = np.diff(starts, append=len(seconds))
    places = np.arange(len(seconds)) - starts.repeat(counts)
    whole = counts.copy()  # the first and the last tick are only partly used
    whole[0], whole[-1] = counts[:2].max(), counts[-2:].max()
    places[: counts[0]] += whole[0] - counts[0]
    return seconds + tick * places / whole.repeat(counts)


def times_of(dates: Sequence[str] | None, clocks: Sequence[str], source: str) -> Times:
    """Seconds since the first, from what ``mark`` found. Clock times without dates go on across midnight."""
    seconds, periods, ticks = np.array([_of_day(text, dates is not None) for text in clocks]).T
    days: Doubles = np.zeros(1)
    if dates is None:
        seconds += np.append(0, np.cumsum(np.diff(seconds) < -periods[1:] / 2)) * periods
    else:
        days = _days(dates, seconds, source)
    seconds = _spread(seconds + (days - days[0]), ticks.min())
    return Times(np.round(seconds - seconds[0], 9), source, float(days[0] + seconds[0]))


def read_stamps(texts: Sequence[str], source: str) -> Times | None:
    """None unless every text is a clock time, with or without a date."""
    marked = [mark(text) for text in with_decimal_points(list(texts))]
    kinds = {re.sub(f"[^{DATE}{CLOCK}]", "", line) for line, _ in marked}
    if len(kinds) != 1 or (kind := kinds.pop()) not in (CLOCK, DATE + CLOCK, CLOCK + DATE):
        return None
    dates = [found[kind.index(DATE)] for _, found in marked] if DATE in kind else None
    return times_of(dates, [found[kind.index(CLOCK)] for _, found in marked], source)
