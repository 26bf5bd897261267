"""Finds the table in a delimited text file: its separator, its header and its rows."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from federation.errors import InputError
from federation.files.numbers import MISSING
from federation.files.records import NO_SEPARATOR, Damage, RecordSplitter, Row
from federation.files.text import BrokenFileError, TextFile

# Where two fit equally well, the commas are decimal commas, so they come last.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 200
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_NUMBER = re.compile(r"\s*[+-]?(\d+[.,]?\d*|\.\d+)(e[+-]?\d+)?\s*", re.IGNORECASE)
_NEXT_TABLE = re.compile(r"#Table\d+")
#: What psql and sqlcmd print around a result.
_DECORATION = re.compile(r"\s*(\(\d+ rows?( affected)?\)|-{2,}(\+-+)+)\s*")
_BRACKETED = re.compile(r"\[[^\]]{0,20}\]|\([^)]{0,20}\)|-+")
_RULE = re.compile(r"\s*(-{2,}|={2,})\s*")


class NoHeaderError(InputError):
    """No line names the columns."""


def plain_name(name: str) -> str:
    """A column's name without what people vary: `Client IP`, `client_ip` and `clientIP` agree."""
    return re.sub(r"[\W_]+", "", name.lower())


@dataclass(frozen=True, slots=True)
class _Head:
    separator: str
    cells: list[str]
    line: int
    last_line: int


class DelimitedFile:
    """A table of text cells.

    The header is the first line that holds one of the `known` names (as `plain_name` has them).
    With none given, it is the first line as wide as the rows below it.
    """

    def __init__(
        self, text: TextFile, known: Collection[str] = (), separator: str | None = None
    ) -> None:
        self.text = text
        sample = _sample(text)
        declared = _DECLARED.fullmatch(sample[0])
        if declared:
            sample[0] = "\n"
        separators = separator or (declared[1] if declared else _SEPARATORS)
        head = _named(sample, separators, known) if known else _shaped(sample, separators)
        if head is None:
            raise NoHeaderError(f"{text.path} has no line of column names; add one at the top")
        for number, line in enumerate(sample[: head.line - 1], 1):
            if line.strip(' \t\r\n,;|"') and not line.startswith("#"):
                text.note("title", number, f"taken for a title; the header is line {head.line}")
        self.separator = head.separator
        self.header = [" ".join(cell.split()) for cell in head.cells]
        self.header[0] = self.header[0].lstrip("#").lstrip() or self.header[0]
        self._head = head
        padded = head.separator == " " or any(cell != cell.strip(" ") for cell in head.cells)
        self._splitter = RecordSplitter(head.separator, len(self.header), padded)

    def rows(self) -> Iterator[Row | Damage]:
        """The records below the header. One may have fewer cells than the header, never more."""
        rows = self._rows()
        first: list[Row | Damage] = []
        try:
            first.extend(islice(rows, 3))
        except BrokenFileError:
            yield from first
            raise
        whole = [row for row in first if not isinstance(row, Damage)]
        if len(whole) == len(first) > 1 and _are_units(*(cells for _, cells in whole)):
            self.text.note("units", whole[0][0], "left out as a row of units")
            del first[0]
        yield from first
        yield from rows

    def _rows(self) -> Iterator[Row | Damage]:
        start = self._head.last_line
        lines: Iterator[str] = islice(self.text.lines(), start, None)
        if self.separator == " ":
            lines = (line.strip() + "\n" for line in lines)
        first_name = self._head.cells[0].strip()
        # Most rows are cleared by their first character.
        marks = {"#", "(", "-", "=", first_name[:1]}
        for row in self._splitter.split(lines, start + 1):
            if isinstance(row, Damage):
                if row.text.startswith("#"):
                    self.text.note("comment", row.line, "left out as a comment")
                    continue
            elif row[1][0][:1] in marks:
                if _NEXT_TABLE.fullmatch(row[1][0]):
                    if row[1][0] == "#Table1":
                        continue
                    self.text.note("table", row[0], "another table starts here and is left out")
                    return
                if what := self._not_data(row[1]):
                    self.text.note(what, row[0], f"left out as {what}")
                    continue
            yield row

    def _not_data(self, cells: list[str]) -> str | None:
        first = cells[0]
        if len(self.header) > 1:
            if first.startswith("#") and len(cells) < len(self.header):
                return "a comment"
            if first.strip() == self._head.cells[0].strip() and cells[1:] == self.header[1:]:
                return "a repeated header"
            if _RULE.fullmatch(first) and len(first) > 2 and all(map(_RULE.fullmatch, cells)):
                return "a rule"
        return "decoration" if _DECORATION.fullmatch(first) and not any(cells[1:]) else None


def _are_units(cells: list[str], *below: list[str]) -> bool:
    """No number, and words only above numbers or in brackets."""
    words = {place: cell.strip() for place, cell in enumerate(cells) if cell.strip()}
    if len(cells) < 2 or any(map(_NUMBER.fullmatch, cells)):
        return False
    if all(word.lower() in MISSING | {"nan"} for word in words.values()):
        return set(words.values()) == {"-"}
    return all(
        _BRACKETED.fullmatch(word)
        or all(place < len(row) and _NUMBER.fullmatch(row[place]) for row in below)
        for place, word in words.items()
    )


def _sample(text: TextFile) -> list[str]:
    """The first lines, past any number of comments."""
    sample: list[str] = []
    counted = 0
    # A break is met again, and reported, when the rows are read.
    with suppress(BrokenFileError):
        for line in text.lines():
            sample.append(line)
            counted += bool(line.strip()) and not line.startswith("#")
            if counted == _SAMPLE_LINES:
                break
    if not any(map(str.strip, sample)):
        text.read()
        raise InputError(f"{text.path} is empty")
    return sample


def _candidates(sample: list[str], separator: str) -> list[_Head]:
    spaced = separator == " "
    lines = [line.strip().removeprefix("# ") + "\n" for line in sample] if spaced else sample
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced)
    found, line = [], 1
    with suppress(csv.Error):
        for cells in reader:
            if any(map(str.strip, cells)):
                cells = [_bare(cell) for cell in cells]
                found.append(_Head(separator, cells, line, reader.line_num))
            line = reader.line_num + 1
    return found


def _bare(cell: str) -> str:
    """A quoted name after `, ` loses its quotes and keeps the space, which marks the layout."""
    return re.sub(r'^( +)"(.*)"$', r"\1\2", cell) if cell.startswith(" ") else cell


def _named(sample: list[str], separators: str, known: Collection[str]) -> _Head | None:
    ranked: list[tuple[int, int, int, int, _Head]] = []
    for separator in separators:
        for head in _candidates(sample[: 60 + _comments(sample)], separator):
            if hits := sum(len(cell) < 40 and plain_name(cell) in known for cell in head.cells):
                ranked.append((-hits, head.line, -len(head.cells), len(ranked), head))
    if not ranked:
        return None
    head = min(ranked)[-1]
    if len(head.cells) == 1:
        return _Head(NO_SEPARATOR, head.cells, head.line, head.last_line)
    return head


def _shaped(sample: list[str], separators: str) -> _Head | None:
    tables = {separator: _candidates(sample, separator) for separator in separators}
    shapes = {separator: _shape(rows) for separator, rows in tables.items()}
    best = max(separators, key=lambda separator: shapes[separator])
    share, width = shapes[best]
    if share >= 0.5:
        return _header_among(tables[best], width)
    spaced = _candidates(sample, " ")
    share, width = _shape(spaced)
    if share > 0.8 and any(map(_NUMBER.fullmatch, spaced[-1].cells)):
        head = _header_among(spaced, width)
        if head is not None and head.line <= spaced[0].line + 1 + _comments(sample):
            return head
    return _header_among(_candidates(sample, NO_SEPARATOR), 1)


def _comments(sample: list[str]) -> int:
    return sum(line.startswith("#") for line in sample)


def _shape(rows: list[_Head]) -> tuple[float, int]:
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


def _header_among(rows: list[_Head], width: int) -> _Head | None:
    """The line of names above the data, which may be a comment if no other line is."""
    filled = max((_filled(row) for row in rows[len(rows) // 2 :]), default=0)
    commented = None
    for row in rows:
        # Rows may all end in a separator that the header lacks.
        if len(row.cells) < min(width, filled) or _filled(row) < min(filled, max(2, filled / 2)):
            continue
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells)
        if row.cells[0].startswith("#") and len(row.cells[0].strip()) > 1:
            commented = row if len(row.cells) == width and not numbers else commented
        elif commented is not None and (numbers or _names_only(commented)):
            return commented
        else:
            return None if _is_data(row, numbers) else row
    return commented


def _names_only(comment: _Head) -> bool:
    """Prose has a space after its commas."""
    return (
        len(comment.cells) > 1
        and comment.separator != " "
        and all(map(str.isidentifier, comment.cells[1:]))
    )


def _is_data(row: _Head, numbers: int) -> bool:
    """Names may be years or wavelengths, but not all of them, and not with decimals."""
    fractions = any(_NUMBER.fullmatch(cell) and not cell.strip().isdigit() for cell in row.cells)
    return fractions or numbers == _filled(row) or bool(_NUMBER.fullmatch(row.cells[0]))


def _filled(row: _Head) -> int:
    return sum(bool(cell.strip()) for cell in row.cells)
