"""Records with named fields: CSV, SkyServer's SqlLog export, and JSON Lines."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterator, Sequence
from functools import cache, partial
from typing import Any

from federation.files.delimited import DelimitedFile, plain_name
from federation.files.numbers import MISSING, read_count, read_number
from federation.files.records import Damage
from federation.files.text import TextFile
from traces.logs.parameters import first_placeholder
from traces.logs.record import Record, Skip
from traces.logs.times import Clock

#: The names under which each field is found, best first.
NAMES = {
    "statement": ("statement", "sql", "query", "querytext", "sqltext", "sqlstatement"),
    "rows": ("rows", "rowcount", "nrows", "numrows"),
    "calls": ("calls",),
    "bytes": ("bytes", "bytecount", "nbytes"),
    "client": ("client", "clientip", "clientid", "clientipid", "user", "username"),
    "time": ("time", "thetime", "timestamp", "datetime", "logtime", "starttime"),
    "date": ("date",),
    "dialect": ("dialect",),
    "error": ("error",),
    "errormessage": ("errormessage",),
    "estimate": ("estimate",),
    "subqueries": ("subqueries",),
}
#: Text that a spreadsheet would take for a formula, with any apostrophes that guard it.
FORMULA = re.compile(r"'*[=+\-@\t\r]")

_MOST = 2**63
_SQLLOG = {"thetime", "clientip", "statement"}
_SUCCESS = MISSING | {"0", "0.0", "0,0", "0.00", "false", "no", "ok"}
_STATEMENT = re.compile(r"[\s(]*(select|with)\s", re.IGNORECASE)


class _RecordParser:
    """Makes records of rows, given the names of their fields."""

    def __init__(self, names: Sequence[str], clock: Clock) -> None:
        plain = [plain_name(name) for name in names]
        self.positions = {
            field: plain.index(name)
            for field, aliases in NAMES.items()
            for name in reversed(aliases)
            if name in plain
        }
        self.clock = clock
        self.dialect = "tsql" if _SQLLOG.issubset(plain) else None

    def record(self, line: int, cells: Sequence[str]) -> Record | Skip:
        found = {field: cells[position] for field, position in self.positions.items()}
        statement = found.get("statement", "").strip()
        if not statement:
            return Skip(line, "it has no statement")
        if (error := found.get("error")) and error.strip().lower() not in _SUCCESS:
            cause = " ".join((found.get("errormessage") or f"error {error}").split())
            return Skip(line, f"it failed at the site: {cause[:200]}", statement)
        if "calls" in found and (placeholder := first_placeholder(statement)):
            reason = f"pg_stat_statements keeps {placeholder} in place of a value"
            return Skip(line, f"{reason}; use the server's log, which has the values", statement)
        time = f"{found['date']} {found.get('time', '')}" if "date" in found else found.get("time")
        if len(found.get("time", "")) > len("12:00:00.000 PM"):
            time = found["time"]
        try:
            # pg_stat_statements sums the rows of all calls.
            rows, calls = _count(found, "rows"), _count(found, "calls")
            return Record(
                line,
                statement,
                round(rows / calls) if rows and calls else rows,
                _count(found, "bytes"),
                sys.intern(found.get("client", "").strip()) or None,
                self.clock.read(time) if time else None,
                _extra(found),
                sys.intern(found.get("dialect", "").strip().lower()) or self.dialect,
            )
        except (ValueError, RecursionError) as problem:
            return Skip(line, f"damaged: {problem}", statement)


def _count(found: dict[str, str], field: str) -> int | None:
    if field not in found:
        return None
    try:
        count = read_count(found[field])
    except ValueError as error:
        raise ValueError(f"in {field}, {error}") from None
    if count is not None and count >= _MOST:
        raise ValueError(f"{field} is too large a number")
    # Servers write a negative count where they have none.
    return None if count is None or count < 0 else count


def _extra(found: dict[str, str]) -> dict[str, Any]:
    extra: dict[str, Any] = {}
    if "estimate" in found and (estimate := read_number(found["estimate"])) is not None:
        if abs(estimate) >= _MOST:
            raise ValueError("estimate is too large a number")
        extra["estimate"] = int(estimate) if estimate == int(estimate) else float(estimate)
    if found.get("subqueries"):
        extra["subqueries"] = json.loads(found["subqueries"])
        if not isinstance(extra["subqueries"], list):
            raise ValueError("subqueries is no list")
    return extra


def read_table(table: DelimitedFile, clock: Clock) -> Iterator[Record | Skip]:
    parser = _RecordParser(table.header, clock)
    if "calls" in parser.positions:
        table.text.remark("each statement is counted once, with the mean rows of its calls")
    width, position = len(table.header), parser.positions["statement"]
    guarded = [
        parser.positions[field] for field in ("statement", "client") if field in parser.positions
    ]
    for row in table.rows():
        if isinstance(row, Damage):
            yield Skip(row.line, f"damaged: {row.reason}", row.text)
            continue
        line, cells = row
        if len(cells) < width:
            # Spreadsheets drop empty cells from the end of a row.
            if len(cells) <= position or not _STATEMENT.match(cells[position]):
                reason = f"damaged: it has {len(cells)} of {width} fields"
                yield Skip(line, reason, table.separator.join(cells))
                continue
            cells += [""] * (width - len(cells))
        for index in guarded:
            if cells[index][:1] == "'" and FORMULA.match(cells[index]):
                cells[index] = cells[index][1:]
        yield parser.record(line, cells)


def read_json(text: TextFile, clock: Clock) -> Iterator[Record | Skip]:
    """An object a line. The brackets and commas of an array laid out that way do no harm."""
    parser = cache(partial(_RecordParser, clock=clock))
    for line, item in json_items(text):
        if isinstance(item, Skip):
            yield item
        elif not isinstance(item, dict):
            yield Skip(line, "damaged: it is no JSON object", json.dumps(item))
        else:
            yield parser(tuple(item)).record(line, [_cell(value) for value in item.values()])


def _cell(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        # With an exponent, 1.234 cannot be taken for thousands.
        return f"{value:.17e}"
    return "" if value is None else json.dumps(value)


def json_items(text: TextFile) -> Iterator[tuple[int, object]]:
    lines = enumerate(text.lines(), 1)
    for number, line in lines:
        bare = line.strip().rstrip(",")
        if bare in ("", "[", "]") or bare.startswith(("#", "//")):
            continue
        if bare == "{":
            # Pretty-printed: the object ends at the brace that is indented like its first.
            closing = line[: line.index("{")] + "}"
            for _, more in lines:
                bare += more
                if more.startswith(closing):
                    break
            bare = bare.rstrip().rstrip(",")
        try:
            item = json.loads(bare, strict=False)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "nested too deeply")
            item = Skip(number, f"damaged: it is not JSON ({cause})", bare)
        for one in item if isinstance(item, list) and item else [item]:
            yield number, one
