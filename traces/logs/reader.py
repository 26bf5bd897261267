"""Tells a log's format from its contents, and puts its records in time order."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from federation.errors import InputError
from federation.files.delimited import DelimitedFile, NoHeaderError
from federation.files.text import BrokenFileError, TextFile
from traces.logs.access_log import is_access_log, read_access_log
from traces.logs.fields import NAMES, read_json, read_table
from traces.logs.postgres import read_postgres
from traces.logs.postgres_forms import read_messages
from traces.logs.record import Log, Record, Skip
from traces.logs.script import read_script, without_leading_comments
from traces.logs.times import Clock, DayFirstError

_SQL = re.compile(
    r"[\s(]*(select|with|set|declare|exec|execute|use|begin|create|insert|explain|values)[\s*(;]",
    re.IGNORECASE,
)
_JSON = re.compile(r'\s*(\[\s*)?\{\s*("|$)|\s*\[\s*$')


def read_log(path: Path | str, encoding: str | None = None) -> Log:
    """Read a log or a trace in any format that we know. A damaged record goes to `skipped`."""
    try:
        return _read(TextFile(path, encoding), Clock())
    except DayFirstError:
        return _read(TextFile(path, encoding), Clock(day_first=True))


def _read(text: TextFile, clock: Clock) -> Log:
    records: list[Record] = []
    skipped: list[Skip] = []
    line = 0
    try:
        for item in _items(text, clock):
            line = max(line, item.line)
            if isinstance(item, Record):
                records.append(item)
            else:
                skipped.append(item)
    except BrokenFileError as error:
        if not records:
            raise
        skipped.append(Skip(line + 1, f"damaged: {error.message}"))
    notes = list(text.notes.values())
    if clock.doubt:
        notes.append(f"{text.path.name}: {clock.doubt} is read month first; ISO dates are safer")
    skipped.sort(key=lambda skip: skip.line)
    return Log(_in_time_order(records), skipped, tuple(notes))


def _items(text: TextFile, clock: Clock) -> Iterator[Record | Skip]:
    start: list[str] = []
    with suppress(BrokenFileError):
        start.extend(islice(filter(str.strip, text.lines()), 50))
    if not start:
        text.read()
        text.notes["empty"] = f"{text.path.name} is empty"
        return iter(())
    suffix = Path(text.path.name.lower().removesuffix(".gz")).suffix
    if messages := read_messages(text, start):
        return read_postgres(text, messages, clock)
    if is_access_log(start):
        return read_access_log(text, clock)
    if _JSON.match(start[0]) or (suffix in (".jsonl", ".ndjson") and "{" in "".join(start)):
        return read_json(text, clock)
    if _SQL.match(without_leading_comments(1, "".join(start))[1]):
        return read_script(text.lines())
    with suppress(NoHeaderError):
        return read_table(DelimitedFile(text, NAMES["statement"]), clock)
    if suffix == ".sql":
        return read_script(text.lines())
    raise InputError(
        f"{text.path} has no column named statement, and is not JSON Lines, SQL, PostgreSQL's log"
        " or a web server's; name the column that holds the SQL statement"
    )


def _in_time_order(records: list[Record]) -> list[Record]:
    """A record with no time stays behind the one before it in the file."""
    records.sort(key=lambda record: record.line)
    latest = datetime.min.replace(tzinfo=UTC)
    times = [latest := record.time or latest for record in records]
    return [records[index] for index in sorted(range(len(records)), key=times.__getitem__)]
