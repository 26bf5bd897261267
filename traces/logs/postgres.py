"""The queries in a PostgreSQL server's messages."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator

from federation.counts import format_count
from federation.files.text import BrokenFileError, TextFile
from traces.logs.parameters import argument_values, bound, logged_values
from traces.logs.postgres_forms import ServerMessage
from traces.logs.record import Record, Skip
from traces.logs.script import split_statements
from traces.logs.times import Clock

_FLAGS = re.DOTALL | re.IGNORECASE
_RUN = re.compile(
    r"\s*(duration:\s+[\d.,]+\s+ms\s+)?(?:statement|execute\s(?!fetch\sfrom\s)[^:]*):\s(.*)", _FLAGS
)
_QUERY = re.compile(r"[\s(]*(select|with|values|table)\b", _FLAGS)
#: Commands that send the rows of the query in them.
_WRAPPERS = (
    re.compile(r"copy\s*\((.*)\)\s*to\s+stdout\b[^;]*", _FLAGS),
    re.compile(r"declare\s.*?\bcursor\b.*?\bfor\s+(.*)", _FLAGS),
)
_COPY_TABLE = re.compile(r'copy\s+([\w."]+)\s*(?:\(([^()]*)\))?\s*to\s+stdout\b', _FLAGS)
_PREPARE = re.compile(r'prepare\s+([\w"]+)\s*(?:\(.*?\))?\s*as\s+(.*)', _FLAGS)
_EXECUTE = re.compile(r'execute\s+([\w"]+)\s*(?:\((.*)\))?', _FLAGS)
#: What drivers and monitors ask about the server itself.
_HOUSEKEEPING = re.compile(
    r'\b(from|join)[\s(]+"?(information_schema"?\s*\.|pg_\w+)'
    r"|^select\s+(pg_\w+|version\s*\(|current_(schema|setting|database|user)|set_config)",
    _FLAGS,
)


def read_postgres(
    file: TextFile, messages: Iterable[ServerMessage | Skip], clock: Clock
) -> Iterator[Record | Skip]:
    sessions = _Sessions(clock)
    try:
        for message in messages:
            yield from [message] if isinstance(message, Skip) else sessions.take(message)
    except BrokenFileError:
        yield from sessions.finish()
        raise
    yield from sessions.finish()
    if sessions.others:
        file.remark(
            f"left out {format_count(sessions.others, 'statement')} that read no table's rows:"
            " BEGIN, SET, INSERT, queries of the system catalogues and the like"
        )
    if not sessions.logged:
        mend = "set log_min_duration_statement = 0, and lc_messages = 'C'"
        file.remark(f"PostgreSQL logged no statement in English; {mend}")


class _Sessions:
    """A statement may be logged before it runs, so it is held until its session's next one."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._running: dict[str, tuple[str, list[Record | Skip]]] = {}
        self._prepared: dict[tuple[str, str], str] = {}
        self.logged = False
        self.others = 0

    def take(self, message: ServerMessage) -> Iterator[Record | Skip]:
        session = message.session
        if message.severity in ("ERROR", "FATAL") and (failed := message.statement.strip()):
            line = message.line
            if self._running.get(session, ("",))[0] == failed:
                held = self._running.pop(session)[1]
                if not held:
                    return
                line = held[0].line
            yield Skip(line, f"it failed at the site: {message.text[:200]}", failed)
        elif found := _RUN.match(message.text):
            self.logged = True
            yield from self._running.pop(session, ("", []))[1]
            records = list(self._records(message, found[2].strip()))
            if found[1]:
                yield from records
            else:
                self._running[session] = found[2].strip(), records

    def finish(self) -> Iterator[Record | Skip]:
        return (record for _, held in self._running.values() for record in held)

    def _records(self, message: ServerMessage, text: str) -> Iterator[Record | Skip]:
        client, values = sys.intern(message.client) or None, logged_values(message.detail)
        for statement in split_statements(text):
            try:
                query = self._query(message.session, statement, values)
                time = self._clock.read(message.time)
            except ValueError as error:
                yield Skip(message.line, f"damaged: {error}", statement)
                continue
            if query is None:
                self.others += 1
            else:
                yield Record(message.line, query, client=client, time=time, dialect="postgresql")

    def _query(self, session: str, statement: str, values: dict[str, str]) -> str | None:
        """The query whose rows the statement sends, with its parameters filled in."""
        if found := _PREPARE.fullmatch(statement):
            self._prepared[session, found[1].lower()] = found[2]
            return None
        if found := _EXECUTE.fullmatch(statement):
            if (session, found[1].lower()) not in self._prepared:
                raise ValueError(f"the log lacks the PREPARE of {found[1]}")
            statement = self._prepared[session, found[1].lower()]
            values = argument_values(bound(found[2] or "", values))
        elif found := _COPY_TABLE.match(statement):
            statement = f"SELECT {found[2] or '*'} FROM {found[1]}"
        elif found := next(filter(None, (each.fullmatch(statement) for each in _WRAPPERS)), None):
            statement = found[1].strip()
        if not _QUERY.match(statement) or _HOUSEKEEPING.search(statement):
            return None
        return bound(statement, values)
