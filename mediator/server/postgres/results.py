"""A portal's rows on their way to the client: from a query, a cursor, or a remembered reply."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from datetime import UTC
from functools import partial

from mediator.execution.repeats import Repeats
from mediator.server import logs
from mediator.server.admission import AdmissionControl
from mediator.server.postgres import commands, messages
from mediator.server.postgres.channel import Channel
from mediator.server.postgres.cursors import Cursor, QueryRows, RowReader
from mediator.server.postgres.databases import DIALECT
from mediator.server.postgres.errors import unsupported
from mediator.server.postgres.grammar import ALL_ROWS
from mediator.server.postgres.portals import (
    DeclaredCursor,
    EncodedRows,
    Portal,
    encode_some,
)
from mediator.server.postgres.queries import Queries
from mediator.server.postgres.values.copy import CopyEncoder
from mediator.server.postgres.values.rows import RowEncoder
from mediator.server.postgres.variables import Variables
from mediator.server.slots import Slot
from mediator.server.users import User

#: The arrays and ranges of times with a zone, which come from sites as text in UTC.
_ZONED = {1185, 3910, 3911, 4534, 6153}


@dataclass(frozen=True, slots=True)
class ResultSender:
    """Starts one session's portals, encodes their rows a piece at a time, and sends them."""

    _channel: Channel
    _admission: AdmissionControl
    _repeats: Repeats
    _user: User
    _site: str | None
    _variables: Variables
    _queries: Callable[[], Queries]

    def recall(self, sql: str, portal: Portal) -> tuple[bytes, EncodedRows] | None:
        """The description and the rows of a query that can be answered by the quick way."""
        key, user = self._repeat_key(sql, portal), self._user
        repeat: tuple[bytes, EncodedRows] | None = self._repeats.recall(
            key, user.name, user.address
        )
        return repeat

    async def start_query(self, portal: Portal, sql: str) -> None:
        if repeat := self.recall(sql, portal):
            await self._admission.slots.pace(self._user)
            portal.description, portal.waiting = repeat
            logs.note(repeated=True)
            return
        repeats = self._repeats
        key, mark = self._repeat_key(sql, portal), repeats.mark(sql, DIALECT, self._site)
        reader = await self.open(portal, sql, partial(self._queries().start, sql))
        # Under a search path, the query log must have the text that names the schemas.
        if portal.waiting.last and reader.answer and self._variables.search_path is None:
            size = len(portal.description or b"") + len(portal.waiting.data)
            repeats.remember(key, mark, reader.answer, (portal.description, portal.waiting), size)

    async def open(self, portal: Portal, sql: str, start: Callable[[Slot], QueryRows]) -> RowReader:
        portal.cursor = Cursor(self._admission)
        return await portal.cursor.open(self._user, sql, start, partial(self.begin, portal))

    async def start_fetch(
        self, portal: Portal, declared: DeclaredCursor, command: commands.FetchRows
    ) -> None:
        portal.cursor, portal.borrows = declared.cursor, True
        portal.formats = portal.formats or (declared.command.binary,)
        steps = (command.direction, command.count)
        await declared.cursor.call(lambda: self.begin(portal, declared.reader, steps))

    def begin(
        self, portal: Portal, reader: RowReader, steps: tuple[str, int] = ("forward", ALL_ROWS)
    ) -> RowReader:
        """It blocks, for the first rows."""
        columns, zone = portal.promised or reader.columns, self._variables.zone
        if len(columns) != len(reader.columns):
            raise unsupported("cached plan must not change result type")
        if zone is not UTC and any(column.type.oid in _ZONED for column in columns):
            raise unsupported(
                "arrays and ranges of times are shown in UTC only; SET TIME ZONE 'UTC'"
            )
        formats = messages.each_format(portal.formats, len(columns), "columns")
        portal.more = partial(encode_some, reader.fetch(*steps), RowEncoder(columns, formats, zone))
        portal.waiting = portal.more()
        portal.description = messages.row_description(columns, formats)
        return reader

    async def send(self, portal: Portal, limit: int) -> int:
        count = 0
        while True:
            rows = min(portal.waiting.rows, limit - count)
            data, portal.waiting = portal.waiting.split(rows)
            self._channel.send(data)
            count += rows
            if count == limit or portal.waiting.last or portal.cursor is None:
                return count
            await self._channel.drain()
            portal.waiting = await portal.cursor.call(portal.more)

    async def copy(self, command: commands.CopyOut) -> int:
        def begin(reader: RowReader) -> CopyEncoder:
            encoder = CopyEncoder(command.options, reader.columns, self._variables.zone)
            portal.more = partial(encode_some, reader.fetch("forward", ALL_ROWS), encoder)
            portal.waiting = portal.more()
            return encoder

        cursor, start = Cursor(self._admission), partial(self._queries().start, command.query)
        portal = Portal(command, cursor=cursor)
        try:
            encoder = await cursor.open(self._user, command.query, start, begin)
            self._channel.send(encoder.opening())
            count = await self.send(portal, ALL_ROWS)
            self._channel.send(encoder.closing())
            return count
        finally:
            await cursor.close()

    def _repeat_key(self, sql: str, portal: Portal) -> Hashable:
        return sql, self._site, portal.formats, portal.promised, self._variables.bearing
