"""A text file's bytes as rows of cells: its encoding, and what separates its columns."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

from firmware_py.errors import InputError
from firmware_py.logs.names import meanings
from firmware_py.logs.sheet import HEAD_ROWS, Row, Sheet, is_reading, refuse_too_many
from firmware_py.logs.units import split_header
from firmware_py.text import marked_encoding

LABVIEW = "LabVIEW Measurement"
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "gb18030", "big5", "cp932"),
    *("cp1253", "cp1254", "cp850", "cp866", "koi8_r", "iso8859_2", "mac_roman"),
)
# A comma comes late because it also splits numbers.
_SEPARATORS = {
    "\t": "tabs",
    ";": "semicolons",
    "|": "bars",
    ",": "commas",
    "，": "wide commas",
    " ": "spaces",
}
_MOST_LINES_IN_A_CELL = 8
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: \d\d?:\d\d\S*(?: [AP]M)?| ?[(\[][^)\]]*[)\]])?')


def read_delimited(content: bytes, encoding: str | None, named: Iterable[str]) -> Sheet:
    """`named` are headers that the user gave, which help to tell the code page."""
    lines = max(content.count(b"\n"), content.count(b"\r"))
    refuse_too_many(lines)
    encoding = _checked(encoding) if encoding else _encoding(content, list(named))
    head = list(islice(_lines(content, encoding), HEAD_ROWS))
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", "".join(head)[:4096])) > 40:
        raise InputError("it is not a text file or a workbook. Save it as CSV or xlsx.")
    separator = _separator(head)
    shown = encoding.removesuffix("-sig").upper()
    return Sheet(
        rows=_rows(_lines(content, encoding), separator),
        size=lines,
        separator=separator,
        form=f"{shown} text separated by {_SEPARATORS[separator]}",
    )


def _checked(encoding: str) -> str:
    try:
        b"time".decode(encoding, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {encoding!r} is not known. Try utf-8, utf-16, cp1252 or gb18030."
        ) from None
    return encoding


def _encoding(content: bytes, named: list[str]) -> str:
    # Zero bytes that pad a file after a power cut are not UTF-16.
    if marked := marked_encoding(content.rstrip(b"\0") if len(content) < 1 << 16 else content):
        return marked
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), 1 << 20):
            decoder.decode(content[start : start + (1 << 20)])
    except UnicodeDecodeError:
        return _code_page(content, named)
    return "utf-8"


def _code_page(content: bytes, named: list[str]) -> str:
    """The one in which the header makes most sense: a few words are too few for statistics."""
    lines = [line[:2000] for line in content[: 1 << 16].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:20])
    scores = {page: _sense(sample.decode(page, "replace"), named) for page in _CODE_PAGES}
    best = [page for page, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if match := from_bytes(sample, cp_isolation=best).best():
            return match.encoding
    return best[0]


def _sense(text: str, named: list[str]) -> int:
    score = sum(name in text for name in named) - ("\ufffd" in text)
    for cell in re.split(r'[\t;|,\n"]', text)[:200]:
        name, unit = split_header(cell[:200])
        score += bool(meanings(name)) + bool(unit) + bool(re.search(r"\d\xa0\d", cell))
    return score


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    try:
        for line in io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace"):
            yield line.strip("\n\0\x1a\ufeff")
    except UnicodeError:
        raise InputError(f"it is not {encoding} text. Check --encoding.") from None


def _separator(head: list[str]) -> str:
    if head and (told := re.match(r'"?sep=([\t;|,])', head[0], re.I)):
        return told[1]
    if head and head[0].startswith(LABVIEW):
        return "," if any(line.startswith("Separator,") for line in head) else "\t"
    head = [line[:4000] for line in head[:30] + head[30:][-30:]]
    readings = {
        separator: [
            sum(map(is_reading, cells[:40])) for _, cells in _rows(head, separator) if cells[1:]
        ]
        for separator in _SEPARATORS
    }
    for least in (2, 1):
        counts = {s: sum(count >= least for count in rows) for s, rows in readings.items()}
        if most := max(counts.values()):
            first, *others = (s for s, count in counts.items() if count >= most / 2)
            # One that splits nothing above the readings may only be a part of some label.
            if max(_widths(head, first, least)[:-1], default=1) > 1:
                return first
            widths = {s: _widths(head, s, least) for s in others if s != " "}
            return next((s for s, each in widths.items() if each[-1] in each[:-1]), first)
    return max("\t;|,", key=lambda separator: len(readings[separator]))


def _widths(head: list[str], separator: str, least: int) -> list[int]:
    """How many cells each row has, down to the first with `least` readings."""
    widths = []
    for _, cells in _rows(head, separator):
        widths.append(len(cells))
        if cells[1:] and sum(map(is_reading, cells[:40])) >= least:
            break
    return widths


def _rows(text: Iterable[str], separator: str) -> Iterator[Row]:
    """A quote that never closes is a character like any other, and swallows no rows."""
    lines = enumerate(text, 1)
    ahead: deque[tuple[int, str]] = deque()
    while entry := (ahead.popleft() if ahead else next(lines, None)):
        number, line = entry
        if separator == " ":
            yield number, [cell.strip('"') for cell in _SPACED_CELL.findall(line.lstrip("# "))]
        elif '"' not in line:
            yield number, line.split(separator)
        elif cells := _quoted(line, separator):
            yield number, cells
        else:
            ahead.extend(islice(lines, _MOST_LINES_IN_A_CELL - len(ahead)))
            yield number, _continued(line, ahead, separator)


def _quoted(line: str, separator: str) -> list[str] | None:
    for text in (line, re.sub(rf'" +(?=[{separator}]|$)', '"', line)):
        try:
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            continue
    return None


def _continued(line: str, ahead: deque[tuple[int, str]], separator: str) -> list[str]:
    joined = line
    for count, (_, following) in enumerate(ahead, 1):
        joined += f" {following}"
        if '"' in following and (cells := _quoted(joined, separator)):
            for _ in range(count):
                ahead.popleft()
            return cells
    return [cell.strip('"') for cell in line.split(separator)]
