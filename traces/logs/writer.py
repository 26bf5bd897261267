"""Writes traces that `read_log` reads back."""

from __future__ import annotations

import csv
import gzip
import io
import json
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

from federation.errors import InputError
from traces.logs.fields import FORMULA
from traces.logs.record import Record
from traces.logs.script import read_script

_FIELDS = ("time", "client", "rows", "bytes", "dialect", "estimate", "subqueries", "statement")


def write_trace(path: Path | str, records: Iterable[Record]) -> None:
    """Write .csv, .tsv, .jsonl or .sql (which keeps only statements), with .gz if wanted."""
    path = Path(path)
    write = trace_writer(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(partial.open("wb"))
            if path.suffix.lower() == ".gz":
                stream = stack.enter_context(gzip.GzipFile("", "wb", fileobj=stream, mtime=0))
            write(stack.enter_context(io.TextIOWrapper(stream, "utf-8", newline="")), [*records])
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if partial.exists():
            partial.unlink()


def trace_writer(path: Path) -> Callable[[TextIO, Sequence[Record]], None]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _WRITERS:
        raise InputError(f"cannot tell a format from {path.name}; end it in {', '.join(_WRITERS)}")
    return _WRITERS[suffix]


def write_csv(out: TextIO, records: Sequence[Record], separator: str = ",") -> None:
    used = {name for record in records for name in _fields(record)} | {"statement"}
    names = [name for name in _FIELDS if name in used]
    writer = csv.writer(out, delimiter=separator)
    writer.writerow(names)
    for record in records:
        fields = _fields(record)
        writer.writerow(_cell(name, fields.get(name, "")) for name in names)


def _fields(record: Record) -> dict[str, Any]:
    fields = {name: getattr(record, name, record.extra.get(name)) for name in _FIELDS}
    fields["time"] = record.time and record.time.isoformat()
    return {name: value for name, value in fields.items() if value is not None}


def _cell(name: str, value: object) -> object:
    if name == "subqueries" and value != "":
        return json.dumps(value)
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def _write_json(out: TextIO, records: Sequence[Record]) -> None:
    out.writelines(json.dumps(_fields(record)) + "\n" for record in records)


def _write_sql(out: TextIO, records: Sequence[Record]) -> None:
    for record in records:
        # A comment on the last line would hide the semicolon.
        text = record.statement + ("\n;\n" if "--" in record.statement else ";\n")
        if [type(item) for item in read_script(io.StringIO(text, newline=""))] != [Record]:
            problem = f"the statement of line {record.line} would not read back as one from .sql"
            raise InputError(f"{problem}; write .csv or .jsonl")
        out.write(text)


_WRITERS: dict[str, Callable[[TextIO, Sequence[Record]], None]] = {
    ".csv": write_csv,
    ".tsv": lambda out, records: write_csv(out, records, "\t"),
    ".jsonl": _write_json,
    ".sql": _write_sql,
}
