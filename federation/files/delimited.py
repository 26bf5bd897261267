"""The table in a delimited text file: its header, its units and its rows."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from federation.errors import InputError
from federation.files.headers import (
    NUMBER,
    SEPARATORS,
    NoHeaderError,
    given_header,
    named_header,
    plain_name,
    shaped_header,
)
from federation.files.numbers import MISSING
from federation.files.records import Damage, RecordSplitter, Row
from federation.files.text import BrokenFileError, TextFile

__all__ = ["DECORATION", "DelimitedFile", "NoHeaderError", "first_lines", "plain_name"]

_SAMPLE_LINES = 200
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_NEXT_TABLE = re.compile(r"#Table\d+")
#: What psql, sqlcmd and Markdown put around a result.
DECORATION = re.compile(r"\s*(\(\d+ rows?( affected)?\)|-{2,}(\+-+)+|```\w*)\s*")
_BRACKETED = re.compile(r"\[[^\]]{0,20}\]|\([^)]{0,20}\)|-+")
_RULE = re.compile(r":?-+:?|=+")
#: The second line of an RDB table says which columns are numbers and which are strings.
_RDB_TYPE = re.compile(r"\d*[NS]")


class DelimitedFile:
    """A table of text cells.

    The header is the first line that holds one of the `known` names (as `plain_name` has them).
    With none given, it is the first line as wide as the rows below it. `names` are for a file with
    no header, and `span` has the first and last lines of a table that is only part of its file.
    """

    def __init__(
        self,
        text: TextFile,
        known: Collection[str] = (),
        separator: str | None = None,
        names: Sequence[str] = (),
        span: tuple[int, int] | None = None,
    ) -> None:
        self.text = text
        self._above = span[0] - 1 if span else 0
        self._end = span[1] if span else None
        sample = first_lines(text, self._above, self._end)
        declared = _DECLARED.fullmatch(sample[0])
        if declared:
            sample[0] = "\n"
        separators = separator or (declared[1] if declared else SEPARATORS)
        try:
            if known:
                head = named_header(sample, separators, known)
            elif names:
                head = given_header(sample, separators, names)
            else:
                head = shaped_header(sample, separators)
        except NoHeaderError as error:
            raise NoHeaderError(f"{text.path} {error.message}") from None
        if head is None:
            raise NoHeaderError(f"{text.path} has no line of column names; add one at the top")
        if head.last_line < head.line and not names:
            text.note("header", head.line, "no line names the columns; pass --names to name them")
        comments = [line for line in sample[: head.line + 1] if line.startswith("#")]
        if head.separator == " " and sample[head.line - 1] in comments and comments[1:]:
            text.note("header", head.line, "of the comments, this one is taken to name the columns")
        for number, line in enumerate(sample[: head.line - 1], 1):
            if line.strip(' \t\r\n,;|"') and not line.startswith("#"):
                text.note("title", number, f"taken for a title; the header is line {head.line}")
        self.separator = head.separator
        self.header = [" ".join(cell.split()) for cell in head.cells]
        self.header[0] = self.header[0].lstrip("#").lstrip() or self.header[0]
        self._head = head
        padded = head.separator == " " or any(cell != cell.strip(" ") for cell in head.cells)
        self._splitter = RecordSplitter(head.separator, len(self.header), padded)

    def units(self) -> list[str]:
        """From the row of units below the header, if there is one."""
        row = self._extra_row()
        if row is None or all(map(_RDB_TYPE.fullmatch, row[1])):
            return []
        return [re.sub(r"^[\[(](.*)[\])]$", r"\1", cell.strip()) for cell in row[1]]

    @property
    def ruled(self) -> bool:
        """Whether a rule lies under the header, as in a table whose cells are padded to fit."""
        return any(_is_rule(cells) for _, cells in self._first_rows()[:2])

    def rows(self) -> Iterator[Row | Damage]:
        """The records below the header. One may have fewer cells than the header, never more."""
        rows = self._rows()
        if extra := self._extra_row():
            self.text.note("units", extra[0], "taken for a row of units or types")
            next(rows)
        yield from rows

    def _first_rows(self) -> list[Row]:
        first: list[Row] = []
        # A break is met again, and reported, when the rows are read.
        with suppress(BrokenFileError):
            for row in islice(self._records(), 3):
                if isinstance(row, Damage):
                    break
                first.append(row)
        return first

    def _extra_row(self) -> Row | None:
        """A first row that holds units or types, and no values."""
        first = self._first_rows()
        if not first or self._not_data(first[0][1]) or first[0][1][0].startswith("#Table"):
            return None
        cells, *below = (cells for _, cells in first)
        if below and _is_rule(below[0]):
            return None if any(map(NUMBER.fullmatch, cells)) else first[0]
        numbers = any(NUMBER.fullmatch(cell) for row in below for cell in row)
        rdb = self.separator == "\t" and numbers and all(map(_RDB_TYPE.fullmatch, cells))
        return first[0] if rdb or (below and _are_units(cells, *below)) else None

    def _records(self) -> Iterator[Row | Damage]:
        start = self._above + self._head.last_line
        lines: Iterator[str] = islice(self.text.lines(), start, self._end)
        if self.separator == " ":
            lines = ("\n" if line.lstrip()[:1] == "#" else line for line in lines)
            lines = (line.strip().expandtabs() + "\n" for line in lines)
        return self._splitter.split(lines, start + 1)

    def _rows(self) -> Iterator[Row | Damage]:
        first_name = self._head.cells[0].strip()
        # Most rows are cleared by their first character.
        marks = {"#", " ", "(", "-", "=", ":", "`", first_name[:1]}
        for row in self._records():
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
            if first.lstrip().startswith("#") and len(cells) < len(self.header):
                return "a comment"
            if first.strip() == self._head.cells[0].strip() and cells[1:] == self.header[1:]:
                return "a repeated header"
        if _is_rule(cells) and (len(cells) > 1 or (len(self.header) == 1 and len(first) > 3)):
            return "a rule"
        return "decoration" if DECORATION.fullmatch(first) and not any(cells[1:]) else None


def _is_rule(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return all(map(_RULE.fullmatch, filled)) and max(map(len, filled), default=0) > 2


def _are_units(cells: list[str], *below: list[str]) -> bool:
    """No number, and words only above numbers or in brackets."""
    words = {place: cell.strip() for place, cell in enumerate(cells) if cell.strip()}
    if len(cells) < 2 or any(map(NUMBER.fullmatch, cells)):
        return False
    if all(word.lower() in MISSING | {"nan"} for word in words.values()):
        return set(words.values()) == {"-"}
    return all(
        _BRACKETED.fullmatch(word)
        or all(place < len(row) and NUMBER.fullmatch(row[place]) for row in below)
        for place, word in words.items()
    )


def first_lines(text: TextFile, start: int = 0, end: int | None = None) -> list[str]:
    """The first lines, past any number of comments."""
    sample: list[str] = []
    counted = 0
    # A break is met again, and reported, when the rows are read.
    with suppress(BrokenFileError):
        for line in islice(text.lines(), start, end):
            sample.append(line)
            counted += bool(line.strip()) and not line.startswith(("#", "\\"))
            if counted == _SAMPLE_LINES:
                break
    if not any(map(str.strip, sample)):
        text.read()
        raise InputError(f"{text.path} is empty")
    return sample
