"""Writes a catalogue and its statistics as a schema folder."""

from __future__ import annotations

import csv
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from federation.catalogue import Catalogue, Column, SiteFunction, Table, TableId
from federation.errors import InputError
from federation.statistics import ColumnStatistics, TableStatistics
from traces.logs.fields import FORMULA
from traces.schema_folder.sheets import FORMAT, NONE
from traces.schema_folder.sql_types import spell_type

_HEADERS = {
    "sites": "site kind cost_per_byte format",
    "columns": "table column sql_type bytes site schema type_detail nullable unit ucd description"
    " distinct null_fraction quantiles",
    "rows": "table rows sky_area_deg2 basis site schema key key_enforced locator sky sky_declared"
    " description view collation",
    "functions": "function site schema sql_type type_detail columns cone_table degrees_per_unit",
    # A view is written with its own columns. The empty file replaces any from before.
    "views": "view base filter columns",
}


def write_schema(
    folder: Path | str,
    catalogue: Catalogue,
    statistics: Mapping[TableId, TableStatistics],
    cost_per_byte: Mapping[str, float],
) -> None:
    tables = [
        (table, statistics.get(id, TableStatistics(None))) for id, table in catalogue.tables.items()
    ]
    sheets: dict[str, list[Sequence[object]]] = {
        "sites": [
            (site, kind, cost_per_byte.get(site, 1.0), FORMAT)
            for site, kind in catalogue.kinds.items()
        ],
        "columns": [
            _column(table, column, known) for table, known in tables for column in table.columns
        ],
        "rows": [_size(table, known) for table, known in tables],
        "functions": [_function(function) for function in catalogue.functions],
        "views": [],
    }
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, rows in sheets.items():
            with Path(folder, f"{name}.csv").open("w", encoding="utf-8", newline="") as out:
                writer = csv.writer(out)
                writer.writerow(_HEADERS[name].split())
                writer.writerows(map(_guarded, row) for row in rows)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or folder}: {error.strerror}") from None


def _guarded(cell: object) -> object:
    formula = isinstance(cell, str) and cell != NONE and FORMULA.match(cell)
    return f"'{cell}" if formula else cell


def _column(table: Table, column: Column, statistics: TableStatistics) -> Sequence[object]:
    known = statistics.columns.get(column.name, ColumnStatistics())
    sql_type, detail = spell_type(column.type)
    return (
        *(table.name, column.name, sql_type, column.type.fixed_width or known.width),
        *(table.site, table.schema, detail, int(column.nullable)),
        *(column.unit, column.ucd, column.description, known.distinct, known.null_fraction or None),
        json.dumps(known.quantiles) if known.quantiles else None,
    )


def _size(table: Table, statistics: TableStatistics) -> Sequence[object]:
    basis = "" if statistics.rows is None else "reported by the site"
    return (
        *(table.name, statistics.rows, statistics.sky_area_deg2, basis, table.site, table.schema),
        *(_names(table.key), int(table.key_enforced), table.locator),
        *(_names(table.sky or ()), int(table.sky_declared), table.description),
        *(int(table.view), table.collation),
    )


def _names(names: Sequence[str]) -> str:
    if all(re.fullmatch(r"\w+", name) for name in names):
        return " ".join(names) or NONE
    return json.dumps(names)


def _function(function: SiteFunction) -> Sequence[object]:
    columns = [(column.name, *spell_type(column.type)) for column in function.columns]
    return (
        *(function.name, function.site, function.schema),
        *(spell_type(function.returns) if function.returns else ("", "")),
        json.dumps(columns) if columns else "",
        *((function.cone.table, function.cone.degrees_per_unit) if function.cone else ("", "")),
    )
