"""Names as TAP_SCHEMA writes them."""

from __future__ import annotations

import re

from federation.catalogue import Table
from federation.sql.adql_names import delimited

_PART = re.compile(r'"((?:[^"]|"")*)"|([^."]+)')
_REGULAR = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def parts_of(written: str) -> list[str]:
    """A catalogue's name such as J/A+A/1.2/table is one part, whether or not it is in quotes."""
    if '"' not in (written := written.strip("'")):
        return [written] if "/" in written else written.split(".")
    return [quoted.replace('""', '"') or plain for quoted, plain in _PART.findall(written)]


def spellings(written: str) -> list[str]:
    """What to look a table up by. VizieR shows a name in single quotes that it does not store."""
    if not written.startswith("'"):
        return [written]
    name = ".".join(parts_of(written))
    return [written, name, delimited(name)]


def name_in_adql(name: str) -> str:
    return name if _REGULAR.fullmatch(name) else delimited(name)


def table_in_adql(table: Table) -> str:
    written = table.written.strip("'")
    if '"' in written or (written and "/" not in written):
        return written
    return ".".join(map(name_in_adql, [*filter(None, table.schema.split(".")), table.name]))
