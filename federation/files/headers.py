"""Finds the separator and the header among a delimited file's first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from federation.counts import format_count
from federation.errors import InputError
from federation.files.records import NO_SEPARATOR

# Where two fit equally well, the commas are decimal commas, so they come last.
SEPARATORS = "\t;|,"
NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?\s*", re.IGNORECASE)
#: A number or a sexagesimal angle. A year may be a name.
_VALUE = re.compile(r"(?!\d{4}$)[+-]?\.?\d[\d:.,]*(e[+-]?\d+)?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(].*[\])]|-+|deg|mag|mas|arcsec|km/s|mas/yr|m?Jy")
#: A file of one column whose name has more words than this is prose.
_MOST_WORDS = 3


class NoHeaderError(InputError):
    """No line names the columns."""


def plain_name(name: str) -> str:
    """A column's name without what people vary: `Client IP`, `client_ip` and `clientIP` agree."""
    return re.sub(r"[\W_]+", "", name.lower())


@dataclass(frozen=True, slots=True)
class Header:
    separator: str
    cells: list[str]
    line: int
    #: The rows start below this line. In a file with no header, it is the line before `line`.
    last_line: int


def given_header(sample: list[str], separators: str, names: Sequence[str]) -> Header:
    """For a file with no header: the rows start at the first line with a field for each name."""
    for separator in (separators if len(separators) == 1 else f"{separators} ") + NO_SEPARATOR:
        rows = _uncommented(_candidates(sample, separator))
        if rows and _usual_width(rows) == len(names):
            return _above(next(row for row in rows if len(row.cells) == len(names)), names)
    raise NoHeaderError(f"does not have {len(names)} fields in a row; give --names one for each")


def _above(row: Header, names: Sequence[str] = ()) -> Header:
    names = names or [f"column_{place}" for place in range(1, len(row.cells) + 1)]
    return replace(row, cells=list(names), last_line=row.line - 1)


def _uncommented(rows: list[Header]) -> list[Header]:
    return [row for row in rows if not row.cells[0].startswith("#")]


def _usual_width(rows: list[Header]) -> int:
    """In a tie, later rows count for more than a title."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _candidates(sample: list[str], separator: str) -> list[Header]:
    spaced = separator == " "
    lines = [line.strip().expandtabs() + "\n" for line in sample] if spaced else sample
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced)
    found, line = [], 1
    with suppress(csv.Error):
        for cells in reader:
            if any(map(str.strip, cells)):
                cells = [_bare(cell) for cell in cells]
                found.append(Header(separator, cells, line, reader.line_num))
            line = reader.line_num + 1
    return found


def _bare(cell: str) -> str:
    """A quoted name after `, ` loses its quotes and keeps the space, which marks the layout."""
    return re.sub(r'^( +)"(.*)"$', r"\1\2", cell) if cell.startswith(" ") else cell


def named_header(sample: list[str], separators: str, known: Collection[str]) -> Header | None:
    ranked: list[tuple[int, int, int, int, Header]] = []
    for separator in separators:
        for head in _candidates(sample[: 60 + _comments(sample)], separator):
            if hits := sum(len(cell) < 40 and plain_name(cell) in known for cell in head.cells):
                ranked.append((-hits, head.line, -len(head.cells), len(ranked), head))
    if not ranked:
        return None
    head = min(ranked)[-1]
    if len(head.cells) == 1:
        return Header(NO_SEPARATOR, head.cells, head.line, head.last_line)
    return head


def shaped_header(sample: list[str], separators: str) -> Header:
    """Raises `NoHeaderError`, whose message goes on from the file's name."""
    tables = {separator: _candidates(sample, separator) for separator in separators}
    shapes = {separator: _shape(rows) for separator, rows in tables.items()}
    best = max(separators, key=lambda separator: shapes[separator])
    share, width = shapes[best]
    split, guess = share >= 0.5 and best != " ", len(separators) > 1 or best == " "
    if split and (head := _header_among(tables[best], width) or _all_numbers(tables[best])):
        return head
    # Between spaces, commas may be decimal commas.
    commas = best == "," and not any(cell[:1] == " " for cell in tables[best][-1].cells[1:])
    if guess and (commas or not split) and (head := _spaced(sample)):
        return head
    rows = _candidates(sample, NO_SEPARATOR)
    head = None if split else _header_among(rows, 1) or _all_numbers(rows)
    if head is None:
        raise NoHeaderError("has no line of column names; add one at the top, or pass --names")
    words = head.cells[0].split()
    if guess and (len(words) > _MOST_WORDS or sum(map(bool, map(NUMBER.fullmatch, words))) > 1):
        raise NoHeaderError(
            f"holds no table: nothing splits line {head.line} and those below it into equal"
            " numbers of fields; for one column or an unusual separator, pass --separator"
        )
    return head


def _all_numbers(rows: list[Header]) -> Header | None:
    """Made-up names, for a table that starts with a row of numbers."""
    rows = _uncommented(rows)
    if not rows or not all(map(NUMBER.fullmatch, rows[0].cells)):
        return None
    first = rows[0]
    # 1,5 may be one number.
    unclear = first.separator == "," and len(first.cells) == 2 and "." not in "".join(first.cells)
    return None if unclear else _above(first)


def _spaced(sample: list[str]) -> Header | None:
    """The header of a table with spaces between its cells, if the lines are one."""
    every = _candidates(sample, " ")
    rows = _uncommented(every)
    if not rows or sum(len(row.cells) > 1 for row in rows) < 0.75 * len(rows):
        return None
    width = _usual_width(rows)
    even = [row for row in rows if len(row.cells) == width]
    if not any(map(NUMBER.fullmatch, rows[-1].cells)) and (width < 3 or even != rows):
        return None
    first, *below = even
    # A title may happen to have a word for each column.
    if below and below[0].line > first.last_line + 1 and not _has_values(first, below[0]):
        first = below[0]
    if not _has_values(first):
        return first if len(even) > 1 or len(rows) == 1 else None
    if first is not rows[0]:
        names = rows[0].cells
        if len(names) == 1 and not all(map(NUMBER.fullmatch, first.cells)):
            return None
        raise NoHeaderError(
            f"has {format_count(len(names), 'field')} in line {rows[0].line} and {width} in line"
            f" {first.line}; put quotes around what has a space in it, or pass --names"
        )
    comments = (
        replace(row, cells=" ".join(row.cells).lstrip("#").split())
        for row in reversed(every[: every.index(first)])
    )
    for row in comments:
        units = all(map(_UNIT.fullmatch, row.cells))
        if len(row.cells) == width and not units and not _has_values(row):
            return row
    return _above(first)


def _has_values(*rows: Header) -> bool:
    return any(
        NUMBER.fullmatch(row.cells[0]) or any(map(_VALUE.fullmatch, row.cells)) for row in rows
    )


def _comments(sample: list[str]) -> int:
    return sum(line.startswith("#") for line in sample)


def _shape(rows: list[Header]) -> tuple[float, int]:
    """The share of rows that are split into cells below a header, and the usual width."""
    data = [row for row in rows if not row.cells[0].startswith("#")] or rows
    wide = [row for row in data if len(row.cells) > 1]
    if not wide:
        return 0.0, 1
    width = Counter(len(row.cells) for row in wide).most_common(1)[0][0]
    if _header_among(rows, width) is None and len(wide) < len(data):
        # One column of numbers with decimal commas.
        return 0.0, 1
    return len(wide) / len(data), width


def _header_among(rows: list[Header], width: int) -> Header | None:
    """The line of names above the data, which may be a comment if no other line is."""
    filled = max((_filled(row) for row in rows[len(rows) // 2 :]), default=0)
    commented = None
    for row in rows:
        # Rows may all end in a separator that the header lacks.
        if len(row.cells) < min(width, filled) or _filled(row) < min(filled, max(2, filled / 2)):
            continue
        numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row.cells)
        if row.cells[0].startswith("#") and len(row.cells[0].strip()) > 1:
            commented = row if len(row.cells) == width and not numbers else commented
        elif commented is not None and (numbers or _names_only(commented)):
            return commented
        else:
            return None if _is_data(row, numbers) else row
    return commented


def _names_only(comment: Header) -> bool:
    """Prose has a space after its commas."""
    return (
        len(comment.cells) > 1
        and comment.separator != " "
        and all(map(str.isidentifier, comment.cells[1:]))
    )


def _is_data(row: Header, numbers: int) -> bool:
    """Names may be years or wavelengths, but not all of them, and not with decimals."""
    fractions = any(NUMBER.fullmatch(cell) and not cell.strip().isdigit() for cell in row.cells)
    return fractions or numbers == _filled(row) or bool(NUMBER.fullmatch(row.cells[0]))


def _filled(row: Header) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)
