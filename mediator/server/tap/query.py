"""What a TAP request asks for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Catalogue
from federation.errors import InputError
from federation.files import is_votable, read_upload
from federation.votable import read_votable
from mediator.planner.bind_sources import TAP_SCHEMA
from mediator.server.admission import QueryRequest
from mediator.server.parameters import Parameters
from mediator.server.tap.results import OutputFormat, find_output, rows_to_ask
from mediator.server.tap.tableset import tableset_of

LANGUAGE_VERSIONS = ("2.1", "2.0")

_LANGUAGES = ("ADQL", *(f"ADQL-{version}" for version in LANGUAGE_VERSIONS))
_UPLOAD = re.compile(r"\s*([A-Za-z][A-Za-z0-9_]{0,127})\s*,\s*(\S.*?)\s*")
_MOST_COLUMNS = 2000


@dataclass(frozen=True, slots=True)
class TapQuery:
    adql: str
    output: OutputFormat
    maxrec: int | None

    @staticmethod
    def of(parameters: Parameters) -> TapQuery:
        for name, known in (("REQUEST", ("DOQUERY",)), ("VERSION", ("1.1", "1.0"))):
            if (value := parameters.one(name, known[0])).upper() not in known:
                raise InputError(f"{name}={value[:40]} is not supported; leave {name} out")
        language = parameters.required("LANG", "ADQL")
        if language.strip().upper() not in _LANGUAGES:
            raise InputError(f"unknown query language {language[:40]!r}; use LANG=ADQL")
        adql = parameters.required("QUERY", "SELECT * FROM TAP_SCHEMA.tables")
        output = find_output(parameters.one("RESPONSEFORMAT") or parameters.one("FORMAT"))
        return TapQuery(adql, output, parameters.whole("MAXREC"))

    def statement(self, catalogue: Catalogue, uploads: Mapping[str, bytes]) -> QueryRequest:
        """Blocks, to read the uploads."""
        tables = {name: _read_upload(name, data) for name, data in uploads.items()}
        if TAP_SCHEMA in self.adql.lower():
            tables |= tableset_of(catalogue).tap_schema
        return QueryRequest(self.adql, "adql", tables, rows_to_ask(self.maxrec))


def uploads_in(parameters: Parameters) -> dict[str, bytes]:
    """Each uploaded document, by its table's name in lower case."""
    uploads: dict[str, bytes] = {}
    # A part is used once, so that a small request cannot stand for many large tables.
    parts = dict(parameters.parts)
    for entry in filter(str.strip, ";".join(parameters.values.get("UPLOAD", ())).split(";")):
        found = _UPLOAD.fullmatch(entry[:1000])
        if found is None:
            mend = "write UPLOAD=name,param:part, with a name of letters, digits and underscores"
            raise InputError(f"cannot read UPLOAD={entry[:80]}; {mend}")
        name, part = found[1], found[2].removeprefix("param:")
        if part == found[2] and part not in parameters.parts:
            mend = "send the table inline, or give the URL of a job's result at this service"
            raise InputError(f"upload {name} is a URL, and none is fetched; {mend}")
        if part not in parts:
            raise InputError(
                f"upload {name} is missing: the request has no part {part[:80]!r} for it"
            )
        if name.lower() in uploads:
            raise InputError(f"two uploads are called {name}; rename one")
        uploads[name.lower()] = parts.pop(part)
    return uploads


def _read_upload(name: str, data: bytes) -> pa.Table:
    try:
        if not is_votable(data):
            return read_upload(data, _MOST_COLUMNS)
        document = read_votable(data)
        table = document.table
        if table is None or not 0 < table.num_columns <= _MOST_COLUMNS:
            raise InputError(f"it must hold a table of 1 to {_MOST_COLUMNS} columns")
        if document.error:
            raise InputError("it is the result of a query that failed")
        names = table.column_names
        for repeated in (each for each in names if names.count(each) > 1):
            raise InputError(f"it has two columns called {repeated}; rename one")
        for index, field in enumerate(document.fields):
            if field.textual and field.xtype.lower() in ("timestamp", "adql:timestamp"):
                table = table.set_column(index, field.name, _moments(field.name, table[index]))
    except InputError as error:
        raise InputError(f"upload {name}: {error.message}", code="bad_upload") from None
    return table


def _moments(name: str, texts: pa.ChunkedArray) -> pa.ChunkedArray:
    trimmed = pc.replace_substring_regex(texts, r"^\s+|(\.\d{6})\d*Z?\s*$|Z?\s*$", r"\1")
    try:
        return pc.if_else(pc.equal(trimmed, ""), None, trimmed).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        raise InputError(f"column {name} holds a time that is not YYYY-MM-DDThh:mm:ss") from None
