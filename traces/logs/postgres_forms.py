"""The three forms of PostgreSQL's server log, each read into the same messages."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from federation.counts import format_count
from federation.files.records import Damage, RecordSplitter
from federation.files.text import TextFile
from traces.logs.fields import json_items
from traces.logs.record import Skip

_TIME, _USER, _FROM, _SESSION, _SEVERITY, _MESSAGE, _DETAIL, _QUERY = 0, 1, 4, 5, 11, 13, 14, 19
#: Versions have added columns at the end only; this allows for a few more.
_FEWEST, _MOST = 22, 32

_SEVERITIES = "LOG|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG"
_FIELDS = "DETAIL|STATEMENT|HINT|CONTEXT|QUERY|LOCATION|BACKTRACE"
#: `log_line_prefix` may be anything. Verbose messages start with their SQLSTATE.
_LINE = re.compile(rf"(.{{0,300}}?)(?<![A-Z_])({_SEVERITIES}|{_FIELDS}):\s\s(?:[0-9A-Z]{{5}}:\s)?")
_LOGGED = re.compile(r"\b(statement|execute\s\S+):\s", re.IGNORECASE)
_WHEN = re.compile(
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?( ?[+-]\d\d(:?\d\d)?| [A-Z]{3,5}\b)?"
    r"|\b\d{10}\.\d{3}\b"
)
_SESSION_ID = re.compile(r"\b[0-9a-f]{8,}\.[0-9a-f]+\b")
_PROCESS = re.compile(r"\[(\d+)(?:-\d+)?\]|\b(\d+)\b")
_CLIENTS = (
    re.compile(r"\b(?:client|host|remote)=([^\s,(]+)"),
    re.compile(r"\b(\d{1,3}(?:\.\d{1,3}){3})\b"),
    re.compile(r"([\w.-]+)\(\d+\)"),
    re.compile(r"\buser=([^\s,]+)|([\w.-]+)@"),
)


@dataclass(slots=True)
class ServerMessage:
    line: int
    time: str
    session: str
    client: str
    severity: str
    text: str
    detail: str = ""
    #: The statement that an error is about.
    statement: str = ""


def read_messages(file: TextFile, start: Sequence[str]) -> Iterator[ServerMessage | Skip] | None:
    """None unless `start`, the file's first lines, are those of a PostgreSQL log."""
    if any(re.search(r'[{,]\s*"error_severity"\s*:|^\s*"error_severity":', line) for line in start):
        return _jsonlog(file)
    if separator := next(filter(None, map(_csvlog_separator, start)), None):
        return _csvlog(file, separator)
    entries = [line for line in start if line[0] not in "\t "] or start
    # A container's log starts with what initdb prints.
    if sum(bool(_LINE.match(line)) for line in entries) >= min(len(entries) / 2, 5):
        return _stderr(file)
    return None


def _csvlog_separator(line: str) -> str | None:
    """The separator, with any space that follows it, if this line starts a csvlog record."""
    for separator in ",;\t":
        cells = next(csv.reader([line.rstrip("\r\n")], delimiter=separator), [])
        if len(cells) > _MESSAGE and _SESSION_ID.fullmatch(cells[_SESSION].strip()):
            return separator + " " * cells[_SESSION].startswith(" ")
    return None


def _csvlog(file: TextFile, separator: str) -> Iterator[ServerMessage | Skip]:
    for row in RecordSplitter(separator[0], _MOST, len(separator) > 1).split(file.lines()):
        if isinstance(row, Damage):
            yield Skip(row.line, f"damaged: {row.reason}", row.text)
            continue
        line, cells = row
        if len(cells) < _FEWEST:
            reason = f"damaged: it has {format_count(len(cells), 'field')}, not {_FEWEST} or more"
            yield Skip(line, reason, separator.join(cells))
            continue
        client = re.sub(r":\d+$", "", cells[_FROM]) or cells[_USER]
        rest = (cells[at] for at in (_SEVERITY, _MESSAGE, _DETAIL, _QUERY))
        yield ServerMessage(line, cells[_TIME], cells[_SESSION], client, *rest)


def _jsonlog(file: TextFile) -> Iterator[ServerMessage | Skip]:
    for line, item in json_items(file):
        if isinstance(item, Skip):
            yield item
        elif not isinstance(item, dict):
            yield Skip(line, "damaged: it is no JSON object", json.dumps(item))
        else:
            item.setdefault("remote_host", item.get("user"))
            keys = ("timestamp", "session_id", "remote_host", "error_severity")
            values = (item.get(key) or "" for key in (*keys, "message", "detail", "statement"))
            yield ServerMessage(line, *map(str, values))


def _stderr(file: TextFile) -> Iterator[ServerMessage | Skip]:
    """A message's detail and statement follow it at once, since the server writes them together."""
    message: ServerMessage | None = None
    for line, prefix, label, text in _entries(file):
        if label not in _FIELDS.split("|"):
            if message:
                yield message
            message = _message(line, prefix, label, text)
        elif message and label == "DETAIL":
            message.detail = text
        elif message and label == "STATEMENT":
            message.statement = text
    if message:
        yield message


def _entries(file: TextFile) -> Iterator[tuple[int, str, str, str]]:
    """Each labelled line, with the lines that continue it. The server starts those with a tab."""
    head: tuple[int, str, str] | None = None
    parts: list[str] = []
    for number, line in enumerate(file.lines(), 1):
        line = line.rstrip("\r\n")
        found = None if line[:1] == "\t" else _LINE.match(line)
        if line[:1].isspace() and not found:
            parts.append(line.removeprefix("\t"))
        elif line:
            if head:
                yield *head, "\n".join(parts).rstrip()
            # Any other line is the output of a program that the server ran.
            head = (number, found[1], found[2]) if found else None
            parts = [line[found.end() :]] if found else []
            if not found and _LOGGED.search(line):
                file.note("unread", number, "a line seems to hold a statement, but has no `LOG:  `")
    if head:
        yield *head, "\n".join(parts).rstrip()


def _message(line: int, prefix: str, severity: str, text: str) -> ServerMessage:
    time = _WHEN.search(prefix)
    rest = _WHEN.sub(" ", prefix)
    client = next(filter(None, (pattern.search(rest) for pattern in _CLIENTS)), None)
    processes = _PROCESS.findall(rest.replace(client[0], " ") if client else rest)
    session = _SESSION_ID.search(rest)
    process = next((each for column in zip(*processes, strict=True) for each in column if each), "")
    return ServerMessage(
        line,
        time[0] if time else "",
        session[0] if session else process,
        client[client.lastindex or 0] if client else "",
        severity,
        text,
    )
