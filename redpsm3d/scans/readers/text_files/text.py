"""Text files as people, Windows and spreadsheets write them."""

import codecs
import re
import unicodedata
from pathlib import Path

from ....errors import InputError
from ..foreign import foreign_format, head_of

MAX_TEXT_BYTES = 64 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTAINERS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # ZIP and OLE, which spreadsheets are kept in
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans({"−": "-", "–": "-", "º": "°", "“": '"', "”": '"', "‘": "'", "’": "'"})
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    if encoding:
        return data.decode(encoding, errors="replace").translate(_INVISIBLE)
    try:
        return data.decode("utf-8").translate(_INVISIBLE)
    except UnicodeDecodeError:  # digits and keys are the same in every legacy code page
        return data.decode("cp1252", errors="replace").translate(_INVISIBLE)


def read_text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    size = path.stat().st_size
    if size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path} has {size} bytes; a text file may have {MAX_TEXT_BYTES}. Is it the right one?"
        )
    head = head_of(path)
    if refusal := foreign_format(path, by_content=not head.startswith(_CONTAINERS)):
        raise refusal
    if head.startswith(_CONTAINERS):
        raise InputError(
            f"{path} is a ZIP or OLE container, such as .npz or .docx, not text. Save it as text."
        )
    return decode(path.read_bytes())


def plain(text: str) -> str:
    """Typographic signs, spaces and digits as their ASCII forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text.translate(_PLAIN))


def to_number(word: str) -> float | None:
    """A finite number with a decimal point or comma."""
    if not _NUMBER.fullmatch(word):
        return None
    value = float(word.replace(",", "."))
    return value if abs(value) < float("inf") else None


def read_entries(path: Path, text: str, strict: bool = True) -> list[tuple[str, str, str]]:
    """Section, key and value of each ``key = value`` or ``key: value`` line. Sections are in lower case."""
    entries, section = [], ""
    for number, raw in enumerate(text.splitlines(), 1):
        line = raw.strip()
        if not line or line.startswith(("#", ";", "//", "---")):
            continue
        if heading := re.match(r"\[([^\]]*)\]", line):
            section = heading[1].strip().lower()
        elif entry := re.match(r"([^=:]+)[=:](.*)", line):
            value = entry[2].strip()
            quoted = re.match(r"""["“'‘](.*?)["”'’]\s*([#;].*)?$""", value)
            value = quoted[1] if quoted else re.split(r"\s[#;]", value)[0].strip()
            entries.append((section, plain(entry[1]).strip(" \t\"'"), value))
        elif strict and entries and section in ("", "xtekct", "geometry"):
            raise InputError(
                f"{path}, line {number}: {line[:60]!r} is not 'name = value'. Correct that line."
            )
    return entries


def entry_number(path: object, key: str, value: str) -> float:
    word = plain(value).strip()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
        raise InputError(
            f"{path}: {key} = {word} could be {word.replace(',', '.')} or {word.replace(',', '')}. "
            "Write it as one of those."
        )
    number = to_number(word)
    if number is None:
        raise InputError(f"{path}: {key} must be a plain number, not {value[:60]!r}.")
    return number
