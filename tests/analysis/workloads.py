"""Small schema folders and logs, for tests of what a run cost."""

import csv

from traces.logs import Log, Record
from traces.schema_folder import read_schema


def schema_of(folder, tables, links=None):
    """`tables` gives each `site.table` its rows and its columns' types."""
    sheets = {
        "columns": [("site", "table", "column", "sql_type")],
        "rows": [("site", "table", "rows")],
        "sites": [("site", "kind", "cost_per_byte")],
    }
    for name, (rows, columns) in tables.items():
        sheets["rows"].append((*name.split("."), rows))
        sheets["columns"] += [(*name.split("."), *column) for column in columns.items()]
    for site in {name.split(".")[0] for name in tables}:
        sheets["sites"].append((site, "postgresql", (links or {}).get(site, 1)))
    folder.mkdir(exist_ok=True)
    for name, rows in sheets.items():
        with (folder / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)
    return read_schema(folder)


def log_of(yields):
    """From pairs of a statement and its bytes."""
    return Log([Record(line, sql, bytes=size) for line, (sql, size) in enumerate(yields, 1)], [])
