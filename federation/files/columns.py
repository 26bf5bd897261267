"""Makes a table's columns ones that every database can hold: scalars of a few types."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from federation.files.cells import convert_declared
from federation.files.inference import strict_converter
from federation.files.table import (
    Derivation,
    FileTable,
    described,
    one_line,
    told,
    unique_names,
)
from federation.files.text import TextFile

#: An array of more elements is a spectrum or an image, not a value for each band.
MOST_ELEMENTS = 16

_Get = Callable[[pa.RecordBatch], pa.Array]
_Column = tuple[pa.Field, _Get]

_HELD = (
    *(pa.bool_(), pa.int16(), pa.int32(), pa.int64(), pa.uint64()),
    *(pa.float32(), pa.float64(), pa.string(), pa.date32()),
)
_WIDER = {
    pa.int8(): pa.int16(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.float16(): pa.float32(),
    pa.date64(): pa.date32(),
}
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def text_vector(field: pa.Field, element: pa.DataType, count: int) -> pa.Field:
    """Marks a column whose text holds `count` numbers, to be split like any other short array."""
    if count > MOST_ELEMENTS:
        return field
    return described(field, element=str(element), elements=str(count))


def as_scalars(file: TextFile, table: FileTable) -> FileTable:
    """A short array becomes a column for each element, and a longer one text."""
    splitter = _Splitter(file, table)
    columns = [
        column
        for index, field in enumerate(table.schema)
        for column in splitter.scalars(field, partial(_at, index))
    ]
    columns = _masked(columns)
    names = unique_names(file, [one_line(field.name) for field, _ in columns])
    return table.derive(
        [
            (field.with_name(name).with_nullable(True), partial(_computed, get))
            for name, (field, get) in zip(names, columns, strict=True)
        ]
    )


def retyped(file: TextFile, table: FileTable, types: Mapping[str, pa.DataType]) -> FileTable:
    """By way of each value's digits, so that a single-precision 9.188 stays 9.188."""

    def changed(old: pa.Field) -> Derivation:
        field = old.with_type(types[old.name])

        def convert(places: Sequence[int], batch: pa.RecordBatch) -> pa.Array:
            cells = batch[field.name].cast(pa.string())
            if old.type == pa.float32() and field.type == pa.float64():
                return cells.cast(field.type)
            return convert_declared(file, table.place, field, "point", places, cells)

        return field, convert

    return table.derive(
        [
            (field, same) if types.get(field.name, field.type) == field.type else changed(field)
            for field, same in table.kept()
        ]
    )


class _Splitter:
    def __init__(self, file: TextFile, table: FileTable) -> None:
        self._file, self._table = file, table

    def scalars(self, field: pa.Field, get: _Get) -> Iterator[_Column]:
        type, name = field.type, field.name

        def part(name: str, type: pa.DataType, step: Callable[..., pa.Array]) -> Iterator[_Column]:
            texts = {key: told(field, key) for key in ("unit", "ucd", "description")}
            return self.scalars(described(pa.field(name, type), **texts), lambda b: step(get(b)))

        if count := int(told(field, "elements") or 0):
            element = pa.type_for_alias(told(field, "element"))
            yield from part(name, pa.list_(element, count), partial(_vectors, element, count))
        elif type in _HELD or pa.types.is_decimal128(type):
            yield field, get
        elif isinstance(type, pa.BaseExtensionType):
            yield from part(name, type.storage_type, lambda array: array.storage)
        elif pa.types.is_dictionary(type):
            yield from part(name, type.value_type, lambda array: array.dictionary_decode())
        elif pa.types.is_struct(type):
            for at, member in enumerate(type):
                step = partial(pc.struct_field, indices=[at])
                yield from part(f"{name}_{member.name}", member.type, step)
        elif pa.types.is_fixed_size_list(type) and 0 < _size(type) <= MOST_ELEMENTS:
            count = type.list_size
            if count > 1:
                self._file.remark(f"the array {name} is split into {name}_1 to {name}_{count}")
            for at in range(count):
                own = f"{name}_{at + 1}" if count > 1 else name
                yield from part(own, type.value_type, partial(_element, at))
        elif pa.types.is_nested(type):
            self._file.remark(f"{name} holds long or uneven arrays, which are kept as text")
            yield from part(name, pa.string(), _listed)
        elif type in _BYTES or pa.types.is_fixed_size_binary(type):
            textual = _is_text(get(self._table.first()))
            if not textual:
                self._file.remark(f"{name} holds bytes, which are kept as hexadecimal text")
            yield from part(name, pa.string(), _decoded if textual else _hexadecimal)
        elif pa.types.is_timestamp(type):
            moment = pa.timestamp("us", "UTC" if type.tz else None)
            yield field.with_type(moment), lambda batch: self._microseconds(get(batch), moment)
        else:
            wider = _WIDER.get(type, pa.string())
            if pa.types.is_duration(type):
                field = described(field, unit=type.unit)
                wider = pa.int64()
            yield field.with_type(wider), lambda batch: get(batch).cast(wider)

    def _microseconds(self, times: pa.Array, type: pa.DataType) -> pa.Array:
        try:
            return times.cast(type)
        except pa.ArrowInvalid:
            if times.type.unit != "ns":
                raise
            self._file.remark("times are cut to whole microseconds")
            return times.cast(type, safe=False)


def _masked(columns: list[_Column]) -> list[_Column]:
    """astropy saves the NULLs of `mag` as a further column, `mag.mask`."""
    masks = {field.name: get for field, get in columns if field.type == pa.bool_()}
    used: set[str] = set()

    def applied(field: pa.Field, get: _Get) -> _Column:
        stem, _, number = field.name.rpartition("_")
        name = next((n for n in (f"{field.name}.mask", f"{stem}.mask_{number}") if n in masks), "")
        if not name:
            return field, get
        used.add(name)
        return field, lambda batch: pc.if_else(masks[name](batch), None, get(batch))

    found = [applied(*column) for column in columns]
    return [column for column in found if column[0].name not in used]


def _at(index: int, batch: pa.RecordBatch) -> pa.Array:
    return batch.column(index)


def _computed(get: _Get, _: Sequence[int], batch: pa.RecordBatch) -> pa.Array:
    return get(batch)


def _element(index: int, lists: pa.Array) -> pa.Array:
    return pc.list_element(lists, index)


def _size(type: pa.DataType) -> int:
    return type.list_size * _size(type.value_type) if pa.types.is_fixed_size_list(type) else 1


def _vectors(element: pa.DataType, count: int, texts: pa.Array) -> pa.Array:
    bare = pc.ascii_trim_whitespace(pc.replace_substring_regex(texts, r"[\[\],]", " "))
    words = pc.ascii_split_whitespace(bare.fill_null(" ".join(["null"] * count)))
    values = words.cast(pa.list_(pa.string(), count)).flatten()
    values = pc.if_else(pc.equal(values, "NaN"), None, values)
    return pa.FixedSizeListArray.from_arrays(strict_converter(element, "point")(values), count)


def _listed(values: pa.Array) -> pa.Array:
    """Numbers have spaces between them, as in a VOTable. Anything else is JSON."""
    element = getattr(values.type, "value_type", pa.null())
    if pa.types.is_integer(element) or pa.types.is_floating(element):
        texts = values.cast(pa.list_(pa.string()))
        return pc.binary_join(texts, " ") if not texts.flatten().null_count else _gapped(texts)
    items = values.to_pylist()
    return pa.array([None if x is None else json.dumps(x, default=str) for x in items], pa.string())


def _gapped(lists: pa.Array) -> pa.Array:
    rows = (row and " ".join(word or "NaN" for word in row) for row in lists.to_pylist())
    return pa.array((row or None for row in rows), pa.string())


def _is_text(values: pa.Array) -> bool:
    try:
        return not pc.any(pc.match_substring_regex(_decoded(values), r"[\x00-\x08]")).as_py()
    except pa.ArrowInvalid:
        return False


def _decoded(values: pa.Array) -> pa.Array:
    return values.cast(pa.binary()).cast(pa.string())


def _hexadecimal(values: pa.Array) -> pa.Array:
    return pa.array([None if x is None else x.hex() for x in values.to_pylist()], pa.string())
