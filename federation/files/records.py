"""Splits delimited lines into records, so that a damaged one costs none of its neighbours."""

from __future__ import annotations

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from federation.counts import format_count

#: The separator of a file with one column, where a comma is just a character.
NO_SEPARATOR = "\x1f"

_LONGEST_FIELD = 1 << 24
#: How many lines a record with a stray quote may span and still be mended.
_MENDED_LINES = 200

csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_FIELD))

#: The line on which a record starts, and its cells.
Row = tuple[int, list[str]]


@dataclass(frozen=True, slots=True)
class Damage:
    line: int
    reason: str
    text: str


class _Feed:
    """Lines for the csv module, which can be taken back."""

    def __init__(self, lines: Iterable[str]) -> None:
        self.source = iter(lines)
        self.returned: deque[str] = deque()
        self.taken: list[str] = []

    def __iter__(self) -> Iterator[str]:
        while line := (self.returned.popleft() if self.returned else next(self.source, "")):
            self.taken.append(line)
            yield line

    def keep(self, count: int) -> None:
        self.returned.extendleft(reversed(self.taken[count:]))
        del self.taken[count:]


@dataclass(frozen=True, slots=True)
class RecordSplitter:
    separator: str
    width: int
    #: Whether spaces around cells are layout, not data.
    padded: bool = False

    def split(self, lines: Iterable[str], number: int = 1) -> Iterator[Row | Damage]:
        """Records of at most `width` cells. Empty ones are left out."""
        feed = _Feed(lines)
        width, taken = self.width, feed.taken
        reader = self._reader(feed)
        while True:
            taken.clear()
            found: list[str] | str
            try:
                found = next(reader)
            except StopIteration:
                return
            except csv.Error:
                found = self._recover(feed, "a quote is not closed, or is out of place")
                reader = self._reader(feed)
            else:
                if len(found) != width:
                    found = self._fit(feed, found)
            if isinstance(found, str):
                yield Damage(number, found, "".join(taken).strip())
            elif (found and found[0].strip()) or any(map(str.strip, found)):
                yield number, [cell.strip() for cell in found] if self.padded else found
            number += len(taken)

    def _reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(
            lines, delimiter=self.separator, strict=True, skipinitialspace=self.padded
        )

    def _fit(self, feed: _Feed, cells: list[str]) -> list[str] | str:
        if any(map(str.strip, cells[self.width :])):
            fields = format_count(len(cells), "field")
            return self._recover(feed, f"it has {fields}, not {self.width}")
        if len(cells) < self.width and any(map(self._whole, feed.taken[1:])):
            return self._recover(feed, "a quote is not closed")
        return cells[: self.width]

    def _whole(self, line: str) -> bool:
        """Whether this line is a record by itself."""
        try:
            cells = next(self._reader([line]))
        except csv.Error:
            return self._mend(line) is not None
        return len(cells) == self.width and (self.width > 1 or line.startswith('"'))

    def _recover(self, feed: _Feed, reason: str) -> list[str] | str:
        """Mend the record if only its inner quotes were not doubled; else give up its lines."""
        feed.keep(1)
        text = feed.taken[0]
        if '"' not in text:
            return reason
        if (cells := self._mend(text)) is not None:
            return cells
        if text.count('"') % 2:
            for line in islice(feed, _MENDED_LINES):
                if line.count('"') % 2 == 0 and self._whole(line):
                    feed.keep(len(feed.taken) - 1)
                    return reason
                if self._opens(line):
                    break
                text += line
                if text.count('"') % 2 == 0:
                    return self._mend(text) or reason
        feed.keep(1)
        return reason

    def _opens(self, line: str) -> bool:
        """Whether the line's first quote opens a field, as that of a new record would."""
        before, quote, after = line.partition('"')
        closes = after[:1] in ("", "\r", "\n", self.separator)
        return bool(quote) and not closes and (not before or before.endswith(self.separator))

    def _mend(self, text: str) -> list[str] | None:
        separator = re.escape(self.separator)
        clean = rf'(?: *+"(?:[^"]|"")*+" *+|[^"{separator}\r\n]*+)'
        text = text.rstrip("\r\n")
        fields: list[str] = []
        position = 0
        field = re.compile(rf"({clean})(?:{separator}|\Z)")
        while len(fields) < self.width and (found := field.match(text, position)):
            fields.append(found[1])
            position = found.end()
            if found.end(1) == len(text):
                return list(map(_unquoted, fields)) if len(fields) == self.width else None
        after = self.width - len(fields) - 1
        if after < 0 or text.count('"') % 2:
            return None
        rest = re.compile(rf'(?s)"(.*)"((?:{separator}{clean}){{{after}}})').fullmatch(
            text, position
        )
        if rest is None or (f'{self.separator}"' in rest[1] and f'"{self.separator}' in rest[1]):
            return None
        tail = re.findall(rf"{separator}({clean})", rest[2])
        return [*map(_unquoted, fields), rest[1], *map(_unquoted, tail)]


def _unquoted(field: str) -> str:
    bare = field.strip(" ")
    return bare[1:-1].replace('""', '"') if bare.startswith('"') else field
