"""Column types as a schema folder spells them."""

from __future__ import annotations

import dataclasses
import json
import re
from functools import cache
from typing import Any

from federation.types import ColumnType, Kind

_INTEGER_BITS = {
    "bit": 8,
    "tinyint": 8,
    "smallint": 16,
    "int2": 16,
    "mediumint": 32,
    "int": 32,
    "integer": 32,
    "int4": 32,
    "bigint": 64,
    "int8": 64,
    "long": 64,
}
_FLOAT_BITS = {"real": 32, "float4": 32, "float": 64, "float8": 64, "double": 64}
_KINDS = {
    Kind.BOOLEAN: "bool boolean",
    Kind.DECIMAL: "decimal numeric",
    Kind.TEXT: "char character nchar varchar nvarchar text ntext sysname string",
    Kind.BINARY: "binary varbinary image blob bytea",
    Kind.DATE: "date",
    Kind.TIME: "time",
    Kind.TIMESTAMP: "datetime datetime2 smalldatetime timestamp timestamptz",
}


@cache
def read_type(sql_type: str, detail: str = "") -> ColumnType:
    """The type of this name, as SQL Server means it, with the fields that `detail` overrides."""
    named = _named(sql_type)
    if not detail:
        return named
    fields = json.loads(detail)
    return dataclasses.replace(named, **{**fields, "kind": Kind(fields.get("kind", named.kind))})


def spell_type(type: ColumnType) -> tuple[str, str]:
    """The `sql_type` and the `detail` from which `read_type` gives this type again."""
    sql_type = type.declared.strip() or type.kind.value
    named = dataclasses.asdict(_named(sql_type))
    detail: dict[str, Any] = {
        name: value for name, value in dataclasses.asdict(type).items() if value != named[name]
    }
    return sql_type, json.dumps(detail) if detail else ""


def _named(sql_type: str) -> ColumnType:
    words = re.findall(r"[a-z]\w*", sql_type.lower()) or [""]
    sizes = [int(size) for size in re.findall(r"(?<=[(,;])\s*(\d+)", sql_type)]
    name = words[0]
    if name in _INTEGER_BITS:
        unsigned = name in ("bit", "tinyint") or "unsigned" in words
        return ColumnType(Kind.INTEGER, sql_type, _INTEGER_BITS[name], unsigned)
    if name in _FLOAT_BITS:
        single = name == "float" and len(sizes) == 1 and sizes[0] <= 24
        return ColumnType(Kind.FLOAT, sql_type, 32 if single else _FLOAT_BITS[name])
    kind = next((kind for kind, names in _KINDS.items() if name in names.split()), Kind.OTHER)
    if kind is Kind.DECIMAL and sizes:
        return ColumnType(kind, sql_type, precision=sizes[0], scale=(*sizes, 0)[1])
    if kind in (Kind.TEXT, Kind.BINARY):
        padded = name in ("char", "nchar", "character") and "varying" not in words
        return ColumnType(kind, sql_type, length=sizes[0] if sizes else None, padded=padded)
    zoned = kind is Kind.TIMESTAMP and (name == "timestamptz" or "with" in words)
    return ColumnType(kind, sql_type, zoned=zoned)
