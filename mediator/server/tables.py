"""The catalogue, as `/tables` and the Python API show it."""

from __future__ import annotations

from typing import Any

from federation.catalogue import Catalogue, Column


def describe_tables(catalogue: Catalogue) -> dict[str, Any]:
    tables = [
        {
            "table": str(id),
            "site": table.site,
            "schema": table.schema,
            "name": table.name,
            "view": table.view,
            "key": list(table.key),
            "sky": table.sky and list(table.sky),
            "description": table.description,
            "columns": [_column(column) for column in table.columns],
        }
        for id, table in sorted(catalogue.tables.items())
    ]
    return {"sites": catalogue.kinds, "tables": tables}


def _column(column: Column) -> dict[str, Any]:
    return {
        "name": column.name,
        "type": column.type.kind.value,
        "declared": column.type.declared,
        "nullable": column.nullable,
        "unit": column.unit,
        "ucd": column.ucd,
        "description": column.description,
    }
