"""A column's unit, UCD and description, as the comment that its database keeps for it.

    Right ascension [unit=deg] [ucd=pos.eq.ra;meta.main]

SQLite has no comments on columns, but keeps those inside a CREATE TABLE. There each is a JSON
string in an SQL comment, after the name of the table or the column that it describes.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import replace

from federation.catalogue import Column, Table

_TAGS = re.compile(r"(?:\[unit=(.*?)\] ?)?(?:\[ucd=([^\]]*)\])?")
_TOKEN = re.compile(r"""/\* ("(?:[^"\\]|\\.)*") \*/|"((?:[^"]|"")*)"|'[^']*'""")


def write_comment(description: str, unit: str, ucd: str, longest: int | None = None) -> str:
    """To fit in `longest` characters, the description is cut."""
    tags = " ".join(f"[{tag}={text}]" for tag, text in (("unit", unit), ("ucd", ucd)) if text)
    room = None if longest is None else max(0, longest - len(tags) - 1)
    return f"{description[:room]} {tags}".strip()


def with_comment(column: Column, comment: str) -> Column:
    start = next((at for tag in ("[unit=", "[ucd=") if (at := comment.rfind(tag)) >= 0), None)
    tags = None if start is None else _TAGS.fullmatch(comment, start)
    if tags is None:
        return replace(column, description=comment)
    unit, ucd = tags.groups("")
    return replace(column, unit=unit, ucd=ucd, description=comment[:start].rstrip())


def sqlite_comment(comment: str) -> str:
    text = json.dumps(comment, ensure_ascii=False).replace("*/", r"*\/")
    return f" /* {text} */" if comment else ""


def with_sqlite_comments(table: Table, create: str) -> Table:
    names: list[str] = []
    description, comments = "", {}
    for token in _TOKEN.finditer(create if '/* "' in create else ""):
        if token[2] is not None:
            names.append(token[2].replace('""', '"'))
        elif token[1] and names:
            with suppress(ValueError):
                if len(names) == 1:
                    description = json.loads(token[1])
                else:
                    comments[names[-1]] = json.loads(token[1])
    columns = tuple(with_comment(each, comments.get(each.name, "")) for each in table.columns)
    return replace(table, columns=columns, description=description)
