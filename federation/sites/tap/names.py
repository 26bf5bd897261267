"""Names as TAP_SCHEMA writes them."""

from __future__ import annotations

import re

from federation.catalogue import Table
from federation.sql.adql_names import delimited

_PART = re.compile(r'"((?:[^"]|"")*)"|([^."]+)')
_REGULAR = re.compile(r"[A-Za-z][A-Za-z0-9_]*")


def parts_of(written: str) -> list[str]:
    """A catalogue's name such as J/A+A/1.2/table is one part, whether or not it is in quotes."""
    if '"' not in written:
        return [written.strip("'")] if "/" in written else written.split(".")
    return [quoted.replace('""', '"') or plain for quoted, plain in _PART.findall(written)]


def name_in_adql(name: str) -> str:
    return name if _REGULAR.fullmatch(name) else delimited(name)


def table_in_adql(table: Table) -> str:
    if '"' in table.written or (table.written and "/" not in table.written):
        return table.written
    return ".".join(map(name_in_adql, [*filter(None, table.schema.split(".")), table.name]))
