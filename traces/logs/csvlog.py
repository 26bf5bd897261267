"""PostgreSQL's csvlog: no header, and statements inside the server's messages."""

from __future__ import annotations

import csv
import re
import sys
from collections.abc import Iterator

from federation.counts import format_count
from federation.files.records import Damage, RecordSplitter
from federation.files.text import BrokenFileError, TextFile
from traces.logs.record import Record, Skip
from traces.logs.times import Clock

_TIME, _FROM, _SESSION, _SEVERITY, _MESSAGE, _DETAIL, _QUERY = 0, 4, 5, 11, 13, 14, 19
#: Versions have added columns at the end only; this allows for a few more.
_FEWEST, _MOST = 22, 32

_MESSAGE_FORM = re.compile(
    r"(?:duration: [\d.]+ ms\s+)?(?:statement|execute (?!fetch from )[^:]*): (.*)", re.DOTALL
)
_PARAMETER = re.compile(r"\$(\d+) = ('(?:[^']|'')*'|NULL)")
_PLACEHOLDER = re.compile(
    r"""'(?:[^']|'')*'|"[^"]*"|--[^\n]*|/\*.*?\*/|(\$[A-Za-z_]*\$).*?\1|(?<![\w$])\$(\d+)""",
    re.DOTALL,
)
_NUMBER = re.compile(r"'(-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d+)?)'", re.IGNORECASE)
_MAY_BE_TEXT = re.compile(r"((?<![<>])=|<>|like|\|\||\bin\s*\([^()]*)\s*$", re.IGNORECASE)


def csvlog_separator(line: str) -> str | None:
    """The separator, with any space that follows it, if this line starts a csvlog record."""
    for separator in ",;\t":
        cells = next(csv.reader([line.rstrip("\r\n")], delimiter=separator), [])
        if len(cells) > _MESSAGE and re.fullmatch(
            r"[0-9a-f]{8,}\.[0-9a-f]+", cells[_SESSION].strip()
        ):
            return separator + " " * cells[_SESSION].startswith(" ")
    return None


def read_csvlog(text: TextFile, clock: Clock, separator: str) -> Iterator[Record | Skip]:
    # A statement is logged before it runs, so it is held until its session's next one.
    running: dict[str, tuple[Record, str]] = {}
    others = 0
    rows = RecordSplitter(separator[0], _MOST, padded=len(separator) > 1).split(text.lines())
    try:
        for row in rows:
            if isinstance(row, Damage):
                yield Skip(row.line, f"damaged: {row.reason}", row.text)
                continue
            line, cells = row
            if len(cells) < _FEWEST:
                reason = (
                    f"damaged: it has {format_count(len(cells), 'field')}, not {_FEWEST} or more"
                )
                yield Skip(line, reason, separator.join(cells))
            elif cells[_SEVERITY] in ("ERROR", "FATAL") and cells[_QUERY]:
                failed = cells[_QUERY].strip()
                if cells[_SESSION] in running and running[cells[_SESSION]][1] == failed:
                    line = running.pop(cells[_SESSION])[0].line
                yield Skip(line, f"it failed at the site: {cells[_MESSAGE][:200]}", failed)
            elif found := _MESSAGE_FORM.match(cells[_MESSAGE]):
                if cells[_SESSION] in running:
                    yield running.pop(cells[_SESSION])[0]
                record = _record(line, found[1].strip(), cells, clock)
                if isinstance(record, Skip):
                    yield record
                else:
                    running[cells[_SESSION]] = record, found[1].strip()
            else:
                others += 1
    except BrokenFileError:
        yield from (record for record, _ in running.values())
        raise
    yield from (record for record, _ in running.values())
    if others:
        text.notes["others"] = f"{text.path.name}: {others} server messages hold no statement"


def _record(line: int, statement: str, cells: list[str], clock: Clock) -> Record | Skip:
    if not statement:
        return Skip(line, "it has no statement")
    try:
        time = clock.read(cells[_TIME])
        if cells[_DETAIL].lower().startswith("parameters:"):
            statement = _bound(statement, dict(_PARAMETER.findall(cells[_DETAIL])))
    except ValueError as error:
        return Skip(line, f"damaged: {error}", statement)
    client = sys.intern(re.sub(r":\d+$", "", cells[_FROM])) or None
    return Record(line, statement, client=client, time=time, dialect="postgresql")


def _bound(statement: str, parameters: dict[str, str]) -> str:
    """The log quotes every value. A number loses its quotes unless text could stand there."""

    def value(found: re.Match[str]) -> str:
        if found[2] is None:
            return found[0]
        if found[2] not in parameters:
            raise ValueError(f"the log has no value for {found[0]}")
        literal = parameters[found[2]]
        number = _NUMBER.fullmatch(literal)
        if not number or _MAY_BE_TEXT.search(statement, 0, found.start()):
            return literal
        return f"({number[1]})" if number[1].startswith("-") else number[1]

    return _PLACEHOLDER.sub(value, statement)
