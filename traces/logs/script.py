"""SQL statements separated by semicolons."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from traces.logs.record import Record, Skip

_TOKEN = re.compile(r"""--|/\*|[;'"`]|(?<![\w$])\$[A-Za-z_]*\$""")
_LEADING = re.compile(r"(?:\s|--[^\r\n]*|/\*.*?\*/)*+", re.DOTALL)
_QUERY = re.compile(r"\s*(select|with)\b", re.IGNORECASE)
_CONTINUED = re.compile(r"(\b(union|all|except|intersect|as)|\()\s*$", re.IGNORECASE)
_BREAK = re.compile(r"\r\n?|\n")


def read_script(lines: Iterable[str]) -> Iterator[Record | Skip]:
    """A quote left open ends where one line ends in `;` and the next starts a query."""
    parts: list[str] = []
    start, closer, ended = 1, "", False
    for number, line in enumerate(lines, 1):
        if closer and closer != "*/" and ended and _QUERY.match(line):
            yield _unclosed(start, parts, closer)
            parts, start, closer = [], number, ""
        if not closer and line.strip().lower() == "go":
            line = ";\n"
        position = begun = 0
        while True:
            if closer:
                position = line.find(closer, position)
                if position < 0:
                    break
                position, closer = position + len(closer), ""
            token = _TOKEN.search(line, position)
            if token is None or token[0] == "--":
                break
            position = token.end()
            if token[0] == ";":
                yield from _statements(start, "".join([*parts, line[begun : token.start()]]))
                parts, start, begun = [], number, position
            else:
                closer = "*/" if token[0] == "/*" else token[0]
        parts.append(line[begun:])
        ended = line.rstrip().endswith(";") if line.strip() else ended
    if closer:
        yield _unclosed(start, parts, closer)
    else:
        yield from _statements(start, "".join(parts))


def split_statements(text: str) -> list[str]:
    """The statements of one message to a server, which has found their quotes to be closed."""
    parts: list[str] = []
    position = begun = 0
    while token := _TOKEN.search(text, position):
        position = token.end()
        if token[0] == ";":
            parts.append(text[begun : token.start()])
            begun = position
        else:
            closer = {"/*": "*/", "--": "\n"}.get(token[0], token[0])
            end = text.find(closer, position)
            position = len(text) if end < 0 else end + len(closer)
    found = (without_leading_comments(1, part)[1] for part in (*parts, text[begun:]))
    return list(filter(None, found))


def without_leading_comments(line: int, text: str) -> tuple[int, str]:
    leading = _LEADING.match(text)
    assert leading is not None
    return line + len(_BREAK.findall(leading[0])), text[leading.end() :].rstrip()


def _unclosed(start: int, parts: list[str], closer: str) -> Skip:
    line, statement = without_leading_comments(start, "".join(parts))
    return Skip(line, f"damaged: a closing {closer} is missing", statement)


def _statements(start: int, text: str) -> Iterator[Record]:
    line, statement = without_leading_comments(start, text)
    lines = [(number, one) for number, one in enumerate(_BREAK.split(statement), line) if one]
    if len(lines) > 1 and all(_stands_alone(one) for _, one in lines):
        yield from (Record(number, one.strip()) for number, one in lines)
    elif statement:
        yield Record(line, statement)


def _stands_alone(line: str) -> bool:
    """For files that hold a query a line, and no semicolons."""
    balanced = line.count("(") == line.count(")") and line.count("'") % 2 == 0
    return line[:7].lower() == "select " and balanced and not _CONTINUED.search(line)
