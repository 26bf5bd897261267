"""Gives types to a table of text cells: one pass finds them, and each later one converts."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import pyarrow as pa

from federation.catalogue import matching
from federation.counts import format_count
from federation.errors import InputError
from federation.files import table as tables
from federation.files.inference import Evidence, converter, strict_converter, unpadded
from federation.files.records import Row
from federation.files.table import FileTable, ReadOptions, Rows, told, unique_names
from federation.files.text import TextFile

#: What `--type` takes. `hms` and `dms` are text that gains a column in degrees.
TYPES = {
    "text": pa.string(),
    "integer": pa.int64(),
    "float": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "hms": pa.string(),
    "dms": pa.string(),
}
#: The type of a column whose file does not declare one.
UNDECLARED = pa.null()

_ID = re.compile(r"(?i:(^|[\W_]|obj|source|spec|target|src)id)$|[a-z]I[dD]$")


@dataclass(frozen=True, slots=True)
class CellTable:
    """The columns that a text file declares, and its rows, with an empty cell for each NULL."""

    fields: Sequence[pa.Field]
    rows: Callable[[], Iterator[Row]]
    description: str = ""


def wrong_width(file: TextFile, line: int, found: int, width: int) -> InputError:
    problem = f"it has {format_count(found, 'field')}, not {width}"
    return InputError(f"{file.path}, line {line}: {problem}; mend or remove it")


def chosen_types(names: Sequence[str], options: ReadOptions) -> dict[str, pa.DataType]:
    chosen = {name: pa.string() for name in names if name.lower() in options.texts}
    for written, type in options.types.items():
        for name in [written] if matching(written, names, str) else written.split(","):
            chosen.update(dict.fromkeys(matching(name.strip(), names, str), TYPES[type]))
    return chosen


def convert_declared(
    file: TextFile, place: str, field: pa.Field, mark: str, places: Sequence[int], cells: pa.Array
) -> pa.Array:
    """The cells in the field's type, or an error that names the first that does not fit."""
    convert = strict_converter(field.type, mark)
    try:
        return convert(cells)
    except pa.ArrowInvalid:
        low, high = 0, len(cells)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            convert(cells[low:middle])
            low = middle
        except pa.ArrowInvalid:
            high = middle
    raise InputError(
        f"{file.path}, {place} {places[low]}: {field.name} holds {cells[low].as_py()[:40]!r},"
        f" which is no {field.type}; mend it, or pass --type {field.name}=text"
    )


def typed(file: TextFile, table: CellTable, options: ReadOptions) -> FileTable:
    names = unique_names(file, [field.name for field in table.fields])
    chosen = chosen_types(names, options)
    fields = [
        field.with_name(name).with_type(chosen.get(name, field.type))
        for name, field in zip(names, table.fields, strict=True)
    ]
    columns = _evidence(table, fields)
    mark = options.decimal or _decimal_mark(file, columns)
    empty = {name for name, evidence in columns.items() if not evidence.filled}
    kept: dict[int, pa.Field] = {}
    for index, field in enumerate(fields):
        type, evidence = field.type, columns.get(field.name)
        if field.name in empty and not table.fields[index].name:
            continue
        if evidence and type == UNDECLARED:
            type = _inferred(file, field.name, evidence, mark, options.dates)
        elif evidence and type == pa.int64():
            found = evidence.type(mark)
            type = found if found == pa.uint64() or pa.types.is_decimal(found) else type
        kept[index] = field.with_type(type)
    schema = pa.schema(kept.values(), {"description": tables.one_line(table.description)})

    def read() -> Iterator[Rows]:
        for lines, cells in _batches(table):
            arrays = [
                converter(field.type, mark)(cells[index])
                if fields[index].type == UNDECLARED
                else convert_declared(file, "line", field, mark, lines, cells[index])
                for index, field in kept.items()
            ]
            yield lines, pa.record_batch(arrays, schema=schema)

    long = {name for name, evidence in columns.items() if evidence.long}
    return FileTable(schema, read, "line", empty, long)


def _batches(table: CellTable) -> Iterator[tuple[Sequence[int], list[pa.Array]]]:
    rows = table.rows()
    while batch := list(islice(rows, max(1, tables.CELLS_A_BATCH // len(table.fields)))):
        lines, cells = zip(*batch, strict=True)
        yield lines, [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]


def _evidence(table: CellTable, fields: Sequence[pa.Field]) -> dict[str, Evidence]:
    columns = {field.name: Evidence() for field in fields if field.type != pa.string()}
    for _, batch in _batches(table):
        for field, cells in zip(fields, batch, strict=True):
            if field.name in columns:
                # 007 is a name, unless the file says that it is a number or gives it a unit.
                numeric = field.type != UNDECLARED or told(field, "unit")
                columns[field.name].add(unpadded(cells) if numeric else cells)
    return columns


def _decimal_mark(file: TextFile, columns: Mapping[str, Evidence]) -> str:
    """One decimal mark serves the file. Columns that only one mark can explain decide it."""
    marks = [evidence.forms & {"point", "comma"} for evidence in columns.values()]
    points, commas = marks.count({"point"}), marks.count({"comma"})
    if points or commas:
        return "comma" if commas > points else "point"
    for name, evidence in columns.items():
        # Only where commas are in sight could 1.234 be a thousand.
        if "point" in evidence.forms and "comma" in evidence.marked:
            raise InputError(
                f"{file.path}: {evidence.marked['comma']} in {name} may have a decimal comma or a"
                " thousands mark; pass --decimal comma or --decimal point"
            )
    return "point"


def _inferred(file: TextFile, name: str, evidence: Evidence, mark: str, dates: bool) -> pa.DataType:
    type = evidence.type(mark)
    if pa.types.is_temporal(type) and not dates:
        return pa.string()
    if evidence.odd:
        file.remark(f"{name} is text, not numbers, because it holds {evidence.odd[:40]!r}")
    elif mark in evidence.forms and mark in evidence.fractions:
        if evidence.rounded and _ID.search(name):
            raise InputError(
                f"{file.path}: {name} holds {evidence.rounded}, an id whose last digits a"
                " spreadsheet has rounded away; get the file again from its source, or pass"
                f" --type {name}=float to take it as it is"
            )
        if evidence.long:
            file.remark(f"{name} stays text, as a double would change {evidence.long}")
        if evidence.rounded and re.search(r"E\+0?1[5-9]", evidence.rounded):
            file.remark(f"{name} holds {evidence.rounded}; did a spreadsheet round an id?")
    elif type == pa.string() and evidence.filled and evidence.forms & {"point", "comma"}:
        file.remark(f"{name} stays text, as the decimal mark is a {mark}")
    return type
