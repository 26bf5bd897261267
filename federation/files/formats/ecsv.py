"""astropy's ECSV, whose YAML header astropy also puts into FITS and Parquet files."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Any

import pyarrow as pa

from federation.errors import InputError
from federation.files.cells import CellTable, wrong_width
from federation.files.columns import text_vector
from federation.files.records import Row
from federation.files.table import ReadOptions, choose, described, one_line
from federation.files.text import TextFile

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_NUMBERS = {
    name: pa.type_for_alias(name) for name in ("bool", "float32", "float64", *_INTEGERS)
} | {"float16": pa.float32(), "float128": pa.float64(), "float": pa.float64(), "int": pa.int64()}
_VECTOR = re.compile(r"(\w+)\[(\d{1,6}(?:,\d{1,6}){0,8})\]")


@dataclass(frozen=True, slots=True)
class YamlHeader:
    columns: Sequence[dict[str, Any]] = ()
    description: str = ""
    delimiter: str = " "

    @staticmethod
    def parse(text: str) -> YamlHeader:
        """Raises ValueError. Only text, lists and mappings are built, never astropy's objects."""
        import yaml

        try:
            header = yaml.load(text, yaml.BaseLoader)
            columns = [column for column in header["datatype"] if column["name"] is not None]
            if not columns or not all(isinstance(column["name"], str) for column in columns):
                raise ValueError("it lists no columns")
            meta = _mapping(header.get("meta"))
            texts = (meta.get(key) for key in ("description", "DESCRIPTION", "title"))
            description = next((text for text in texts if isinstance(text, str)), "")
            delimiter = "," if header.get("delimiter") == "," else " "
        except yaml.YAMLError as error:
            problem = one_line(str(getattr(error, "problem", None) or error))
            raise ValueError(f"it is not valid YAML ({problem[:200]})") from None
        except (LookupError, TypeError, RecursionError):
            raise ValueError("it lists no columns") from None
        return YamlHeader(columns, one_line(description), delimiter)

    def describe(self, field: pa.Field) -> pa.Field:
        for column in self.columns:
            if column["name"] == field.name:
                ucd = _mapping(column.get("meta")).get("ucd")
                return described(
                    field, unit=column.get("unit"), description=column.get("description"), ucd=ucd
                )
        return field


def _mapping(node: object) -> dict[str, Any]:
    """An ordered mapping is written as a list of mappings."""
    parts = node if isinstance(node, list) else [node]
    return {key: value for part in parts if isinstance(part, dict) for key, value in part.items()}


def read_ecsv(file: TextFile, sample: Sequence[str], options: ReadOptions) -> CellTable | None:
    start = next((n for n, line in enumerate(sample[:20], 1) if "%ECSV" in line[:12]), None)
    if start is None:
        return None
    choose(file, [""], options.pick)
    lines = list(takewhile(lambda line: line.lstrip()[:1] in "#", sample[start:]))
    text = "\n".join(line.strip()[2:] for line in lines if line.strip()[:2] not in ("", "##"))
    try:
        header = YamlHeader.parse(text)
    except ValueError as error:
        raise InputError(f"{file.path} has a damaged ECSV header: {error}") from None
    fields = [header.describe(_field(column)) for column in header.columns]
    delimiter, skipped = options.separator or header.delimiter, start + len(lines)

    def rows() -> Iterator[Row]:
        found = _records(file, skipped, delimiter, len(fields))
        line, names = next(found, (skipped + 1, []))
        if [name.strip() for name in names] != [field.name.strip() for field in fields]:
            raise InputError(
                f"{file.path}, line {line}: these are not the columns that the ECSV header lists;"
                " mend one or the other"
            )
        for line, cells in found:
            if len(cells) != len(fields):
                raise wrong_width(file, line, len(cells), len(fields))
            yield line, cells

    return CellTable(fields, rows, header.description)


def _field(column: dict[str, Any]) -> pa.Field:
    datatype, subtype = (column.get(key) for key in ("datatype", "subtype"))
    type = _NUMBERS.get(datatype) if isinstance(datatype, str) else None
    field = pa.field(column["name"], type or pa.string())
    vector = _VECTOR.fullmatch(subtype) if isinstance(subtype, str) else None
    if vector and vector[1] in _NUMBERS and type is None:
        return text_vector(field, _NUMBERS[vector[1]], math.prod(map(int, vector[2].split(","))))
    return field


def _records(file: TextFile, skipped: int, delimiter: str, width: int) -> Iterator[Row]:
    """A row of nothing but `""` is a row of NULLs here, where elsewhere it is an empty line."""
    lines: Iterator[str] = islice(file.lines(), skipped, None)
    if delimiter == " ":
        lines = (line.rstrip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for cells in reader:
            if cells and not (len(cells) != width and _idle(cells)):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error:
        problem = "a quote is not closed, or is out of place"
        raise InputError(f"{file.path}, line {line}: {problem}; mend it") from None


def _idle(cells: Sequence[str]) -> bool:
    return cells[0].lstrip().startswith("#") or not any(map(str.strip, cells))
