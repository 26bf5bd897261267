"""An answer in the format that was asked for, cut at MAXREC."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import pyarrow as pa

from federation.catalogue import Catalogue
from federation.errors import BypassYieldError, InputError
from federation.types import Kind, type_of_field
from federation.votable import Field, QueryStatus
from federation.votable.writer import MEDIA_TYPE, VOTableWriter
from mediator.execution.answer import Answer
from mediator.formats import FORMATS
from mediator.formats.stream import ResultStream, distinct_names, failure_of
from mediator.server import logs
from mediator.server.admission import PIECE_BYTES
from mediator.server.tap import columns
from mediator.server.tap.tableset import tableset_of

_SLICE_BYTES = 256 * 1024


@dataclass(frozen=True, slots=True)
class OutputFormat:
    media_type: str
    aliases: tuple[str, ...]
    #: `binary2`, `tabledata`, or one of the service's other formats.
    encoding: str
    ivo_id: str | None = None


_VOTABLE = "ivo://ivoa.net/std/TAPRegExt#output-votable"
OUTPUTS = (
    OutputFormat(MEDIA_TYPE, ("votable",), "binary2"),
    OutputFormat(
        f"{MEDIA_TYPE};serialization=BINARY2", ("votable/b2",), "binary2", f"{_VOTABLE}-binary2"
    ),
    OutputFormat(
        f"{MEDIA_TYPE};serialization=TABLEDATA", ("votable/td",), "tabledata", f"{_VOTABLE}-td"
    ),
    OutputFormat("text/xml", (), "tabledata"),
    OutputFormat("text/csv;header=present", ("csv",), "csv"),
    OutputFormat(FORMATS["parquet"].media_type, ("parquet",), "parquet"),
)
#: Beside the declared names, those that some archives' users are used to.
_BY_NAME = {
    **{name.lower(): each for each in OUTPUTS for name in (each.media_type, *each.aliases)},
    "": OUTPUTS[0],
    "votable_plain": OUTPUTS[2],
    "text/csv": OUTPUTS[4],
}


def find_output(name: str) -> OutputFormat:
    # In a URL typed by hand, the media type's plus sign arrives as a space.
    output = _BY_NAME.get(name.lower().replace("votable xml", "votable+xml").replace(" ", ""))
    if output is None:
        known = ", ".join(alias for each in OUTPUTS for alias in each.aliases)
        raise InputError(f"unknown format {name[:80]!r}; the formats are {known}")
    return output


def headers_of(output: OutputFormat) -> dict[str, str]:
    charset = ";charset=utf-8" if output.encoding == "csv" else ""
    return {"Content-Type": output.media_type + charset}


def rows_to_ask(maxrec: int | None) -> int | None:
    """One row more than MAXREC, to detect an overflow."""
    return maxrec and maxrec + 1


class TapResult:
    """One answer, to be encoded once."""

    def __init__(self, answer: Answer, catalogue: Catalogue, maxrec: int | None = None) -> None:
        self._answer, self._catalogue, self._maxrec = answer, catalogue, maxrec
        self._overflow = maxrec == 0

    def encode(self, output: OutputFormat) -> Iterator[bytes]:
        if output.encoding not in FORMATS:
            return self.votable(binary=output.encoding == "binary2")
        summary = self._answer.stream().summary
        pairs = zip(self._answer.schema, self._fields(None), strict=True)
        schema = pa.schema(_with_description(*pair) for pair in pairs)
        reply = ResultStream(
            schema, self._batches(), lambda: {**summary(), "overflow": self._overflow}
        )
        return FORMATS[output.encoding].encode(reply)

    def votable(
        self, *, binary: bool, adjust: Callable[[list[Field]], list[Field]] = list
    ) -> Iterator[bytes]:
        """After a failure, it ends with DALI's mark of one, and raises."""
        slices = ResultStream(self._answer.schema, self._batches(), dict).slices(_SLICE_BYTES)
        first = list(islice(slices, 1))
        fields = adjust(self._fields(first[0] if first else None))
        writer = VOTableWriter(fields, binary=binary)
        yield writer.start()
        try:
            for batch in chain(first, slices):
                yield writer.rows(list(map(columns.converted, fields, batch.columns)))
        except Exception as error:
            yield writer.end(QueryStatus("ERROR", failure_of(error)["message"]))
            raise
        yield writer.end(QueryStatus("OVERFLOW") if self._overflow else None)

    def _batches(self) -> Iterator[pa.RecordBatch]:
        room = self._maxrec
        for batch in self._answer:
            if room is not None:
                self._overflow |= batch.num_rows > room
                batch = batch.slice(0, room)
                room -= batch.num_rows
            yield batch

    def _fields(self, first: pa.RecordBatch | None) -> list[Field]:
        schema, origins = self._answer.schema, self._answer.origins
        tableset, fields = tableset_of(self._catalogue), []
        for index, name in enumerate(distinct_names(schema.names)):
            type, origin = type_of_field(schema.field(index)), origins[index]
            field = columns.field_of_type(name, type)
            if xtype := (schema.field(index).metadata or {}).get(b"xtype"):
                field = columns.field_of_shape(name, xtype.decode())
            elif origin is not None:
                field = tableset.describe(field, origin)
            elif type.kind is Kind.DECIMAL and field.textual:
                fits = first is None or columns.fits_double(first[index])
                field = Field(name, "double") if fits else field
            fields.append(field)
        return fields


def with_errors_in_place(parts: Iterator[bytes]) -> Iterator[bytes]:
    """A client can show the error that ends a long VOTable only if the reply is not broken off."""
    sent = 0
    try:
        for part in parts:
            yield part
            sent += len(part)
    except BypassYieldError as error:
        if sent < PIECE_BYTES:
            raise
        logs.note(error=error.code, message=error.message)


def _with_description(arrow: pa.Field, field: Field) -> pa.Field:
    names = ("unit", "ucd", "description")
    told = {name: text for name in names if (text := getattr(field, name))}
    return arrow.with_metadata({**(arrow.metadata or {}), **told})
