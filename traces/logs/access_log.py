"""The TAP and SkyServer requests in a web server's log, in the common or the combined format."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Sequence
from urllib.parse import parse_qsl

from federation.counts import format_count
from federation.files.text import TextFile
from traces.logs.record import Record, Skip
from traces.logs.times import Clock

#: The virtual host may come first.
_REQUEST = re.compile(
    r'\s*(?:\S+\s+)?(?P<client>\S+)\s+\S+\s+\S+\s+\[(?P<time>[^\]]{20,40})\]\s+"(?P<request>'
    r'(?:[^"\\]|\\.)*+)"\s+(?P<status>\d{3})\s+(?P<bytes>\d{1,18}|-)(?P<rest>.*)'
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_TIME = re.compile(rf"(\d\d)/({_MONTHS.replace(' ', '|')})/(\d{{4}}):(\S+) (\S+)", re.IGNORECASE)
#: A form that the server was told to log, as with nginx's `$request_body`.
_BODY = re.compile(r'"((?:[\w.]+=[^"&]*&)*(?:query|cmd)=[^"]*)"', re.IGNORECASE)
_ENDPOINT = re.compile(r"/(sync|async)/?$", re.IGNORECASE)
_METADATA = re.compile(r'\bfrom\s+"?tap_schema"?\s*\.', re.IGNORECASE)
_SELECT = re.compile(r"\s*select(?:\s+(?:distinct|all)\b)?(?:\s+top\s+(\d{1,18}))?", re.IGNORECASE)


def is_access_log(start: Sequence[str]) -> bool:
    return 2 * sum(bool(_REQUEST.match(line)) for line in start) >= len(start)


def read_access_log(file: TextFile, clock: Clock) -> Iterator[Record | Skip]:
    others = sized = 0
    for number, line in enumerate(file.lines(), 1):
        found = _REQUEST.match(line)
        if found is None:
            if line.strip() and not line.startswith("#"):
                yield Skip(number, "damaged: it is no line of an access log", line.strip())
        elif item := _item(number, found, clock):
            sized += isinstance(item, Record) and item.bytes is not None
            yield item
        else:
            others += 1
    if others:
        requests = format_count(others, "request")
        file.remark(f"left out {requests} for other things than rows, such as tables and jobs")
    if sized:
        file.remark("yields are the bytes of the web server's replies, in the format of each")


def _item(line: int, found: re.Match[str], clock: Clock) -> Record | Skip | None:
    method, _, target = re.sub(r" HTTP/[\d.]+$", "", found["request"]).partition(" ")
    path, _, form = target.partition("?")
    if body := _BODY.search(found["rest"]):
        form += f"&{body[1]}"
    fields = {name.lower(): value for name, value in parse_qsl(_unescaped(form))}
    is_tap, status = bool(_ENDPOINT.search(path)), int(found["status"])
    statement = fields.get("query" if is_tap else "cmd", "").strip()
    if not statement and is_tap and method == "POST":
        return Skip(line, "its statement was in the body of a POST, which the log lacks", path)
    if method not in ("GET", "POST") or _METADATA.search(statement):
        return None
    if not statement or not (is_tap or re.search("sql", path, re.IGNORECASE)):
        return None
    if status >= 400:
        return Skip(line, f"it failed at the site: HTTP {status}", statement)
    try:
        time = clock.read(_iso(found["time"]))
    except ValueError as error:
        return Skip(line, f"damaged: {error}", statement)
    # The reply to a new job is a redirection, whose size says nothing of the result's.
    answered = status == 200 and found["bytes"] != "-" and "async" not in path[-6:].lower()
    return Record(
        line,
        _capped(statement, fields.get("maxrec", "")),
        bytes=int(found["bytes"]) if answered else None,
        client=sys.intern(found["client"]),
        time=time,
        dialect="adql" if is_tap else "tsql",
    )


def _unescaped(form: str) -> str:
    """Servers write a quote or an unusual byte as `\\"` or `\\xNN`."""
    return re.sub(r'\\x(?=[0-9A-Fa-f]{2})|\\(["\\])', lambda found: found[1] or "%", form)


def _iso(time: str) -> str:
    found = _TIME.fullmatch(time)
    if found is None:
        return time
    day, month, year, hour, zone = found.groups()
    return f"{year}-{_MONTHS.split().index(month.lower()) + 1:02}-{day}T{hour}{zone}"


def _capped(statement: str, maxrec: str) -> str:
    """With the request's MAXREC as a TOP, so that a replay asks for no more than its user did."""
    found = _SELECT.match(statement)
    if not found or not re.fullmatch(r"[0-9]{1,18}", maxrec):
        return statement
    if found[1] is None:
        return f"{found[0]} TOP {maxrec}{statement[found.end() :]}"
    return (
        f"{statement[: found.start(1)]}{min(int(found[1]), int(maxrec))}{statement[found.end() :]}"
    )
