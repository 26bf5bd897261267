"""Answering queries on one database's catalogue."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa

from federation.catalogue import Catalogue
from federation.errors import BypassYieldError, QueryError
from federation.io_context import Cancellation
from mediator.housekeeping import holding
from mediator.server.postgres import types
from mediator.server.postgres.catalog.contents import CLASSES, CatalogRows
from mediator.server.postgres.catalog.translation import SCHEMA, CatalogQuery
from mediator.server.postgres.errors import PostgresError
from mediator.server.postgres.tokens import identifier, tokenize
from mediator.server.postgres.types import ResultColumn, WireType
from mediator.server.postgres.variables import SERVER_VERSION, Variables

#: Bytes for DuckDB, and for a result.
_MEMORY, _LARGEST_RESULT = 128 * 2**20, 32 * 2**20
_OWN_TYPES = {"UINTEGER": types.OID, "JSON": types.JSON}
_STATES: dict[type, str] = {duckdb.BinderException: "42703", duckdb.CatalogException: "42883"}
_MISSING = {"regclass": ("42P01", "relation"), "regtype": ("42704", "type")}


@dataclass(frozen=True, slots=True)
class SessionView:
    """What a query can learn of its session."""

    database: str
    pid: int
    variables: Variables
    cursors: Sequence[Mapping[str, object]]
    #: If false, the query is only being described, and `set_config` sets nothing.
    live: bool = True


class CatalogEngine:
    """One query at a time, from any thread. Its tables are filled when a query first needs them."""

    def __init__(self, catalogue: Catalogue, load: Callable[[Cancellation], CatalogRows]) -> None:
        self._catalogue, self._load = catalogue, load
        self._lock = threading.Lock()
        self._db: duckdb.DuckDBPyConnection | None = None
        self._rows: CatalogRows | None = None
        self._failure: BypassYieldError | None = None

    def run(
        self, query: CatalogQuery, session: SessionView, cancellation: Cancellation
    ) -> tuple[list[ResultColumn], pa.Table]:
        with holding(self._lock, cancellation):
            db = self._db = self._db or self._open()
            self._session, self._failure = session, None
            self._path = session.variables.search_path
            if self._rows is None and (query.tables or "'reg" in query.sql or "_TO_" in query.sql):
                rows = self._load(cancellation)
                for table, content in rows.rows.items():
                    _fill(db, table, content)
                self._rows = rows
            if "pg_cursors" in query.tables:
                _fill(db, "pg_cursors", session.cursors)
            if "pg_settings" in query.tables:
                shown = session.variables.shown().items()
                _fill(db, "pg_settings", [{"name": name, "setting": v} for name, v in shown])
            try:
                with cancellation.interrupting(db.interrupt):
                    return _result(db.sql(query.sql), query.names)
            except (duckdb.Error, pa.ArrowException, OSError) as error:
                cause = str(error).partition("\n")[0].rpartition("Error: ")[2]
                message = f"the mediator's catalogue cannot answer this: {cause}"
                state = _STATES.get(type(error), "0A000")
                raise self._failure or PostgresError(state, message) from None

    def _open(self) -> duckdb.DuckDBPyConnection:
        db = duckdb.connect(
            config={
                "threads": 1,
                "memory_limit": f"{_MEMORY}B",
                "temp_directory": "",
                "autoinstall_known_extensions": False,
                "autoload_known_extensions": False,
                "python_enable_replacements": False,
            }
        )
        text: Any = "VARCHAR"
        special: Any = "special"
        db.create_function(
            "fact", self._fact, [text, text], text, null_handling=special, side_effects=True
        )
        db.execute(SCHEMA)
        db.execute("SET integer_division = true; SET default_null_order = 'postgres'")
        db.execute("SET TimeZone = 'UTC'; SET enable_external_access = false")
        return db

    def _fact(self, kind: str, key: str | None) -> str | None:
        try:
            return None if key is None else self._find(kind, key)
        except BypassYieldError as error:
            # DuckDB passes on only the text of an error.
            self._failure = error
            raise

    def _find(self, kind: str, key: str) -> str | None:
        session, rows = self._session, self._rows
        match kind:
            case "session":
                path = [name for name in self._path or ["public"] if name != "$user"]
                facts = {"database": session.database, "pid": session.pid, "path": json.dumps(path)}
                return str(facts.get(key, f"PostgreSQL {SERVER_VERSION}"))
            case "setting":
                return session.variables[key]
            case "any setting":
                with suppress(PostgresError):
                    return session.variables[key]
            case "set":
                name, value, local = json.loads(key)
                if session.live:
                    session.variables.set(str(name), value, local=bool(local))
                return session.variables[str(name)]
            case "identifier":
                return identifier(key)
            case "type":
                oid, modifier = map(int, key.split())
                type = WireType(oid, modifier)
                return rows.type_name(type, self._shown) if rows else type.name
            case "visible":
                return str(self._is_visible(int(key)))
            case "name" if rows and int(key) in rows.types:
                return self._find("type", f"{key} -1")
            case "name" if rows and int(key) in rows.relations:
                return self._shown(int(key))
            case "number" | "any number":
                of, name = json.loads(key)
                found = name and (name if name.isdecimal() else self._number(of, name))
                if name and not found and kind == "number":
                    state, what = _MISSING.get(of, ("3F000", "schema"))
                    raise PostgresError(state, f'{what} "{name}" does not exist')
                return str(found) if found else None
        return rows.facts.get((kind, key)) if rows else None

    def _is_visible(self, oid: int) -> bool:
        """Whether a relation's or a type's name needs no schema."""
        rows = self._rows
        place = rows and (rows.relations.get(oid) or rows.types.get(oid))
        if not rows or not place:
            return False
        if self._path is not None or self._catalogue.itself:
            return place[0] in ("pg_catalog", *(["public"] if self._path is None else self._path))
        with suppress(QueryError):
            table = rows.tables.get(oid)
            return table is None or self._catalogue.find_table([table.name]) is table
        return False

    def _shown(self, oid: int) -> str:
        rows = self._rows
        place = rows and (rows.relations.get(oid) or rows.types.get(oid))
        return ".".join(map(identifier, place[self._is_visible(oid) :])) if place else "-"

    def _number(self, kind: str, written: str) -> int | None:
        if (rows := self._rows) is None:
            return None
        if kind == "regtype" and (type := types.type_named(written)):
            return type.oid
        parts = tuple(token.value for token in tokenize(written) if token.kind != "symbol")
        name = parts[-1] if parts else ""
        if kind == "regnamespace":
            return rows.schemas.get(name)
        for oid, place in (rows.types if kind == "regtype" else rows.relations).items():
            if place == parts or (place[1:] == parts and self._is_visible(oid)):
                return oid
        return CLASSES.get(name) if kind == "regclass" else None


def _fill(db: duckdb.DuckDBPyConnection, table: str, rows: Sequence[Mapping[str, object]]) -> None:
    db.execute(f"DELETE FROM {table}")
    if rows:
        db.register("given", pa.Table.from_pylist(rows))
        db.execute(f"INSERT INTO {table} BY NAME FROM given")
        db.unregister("given")


def _result(
    relation: duckdb.DuckDBPyRelation, names: Sequence[str]
) -> tuple[list[ResultColumn], pa.Table]:
    batches, size = [], 0
    with relation.to_arrow_reader(4096) as reader:
        schema = reader.schema
        for batch in reader:
            batches.append(batch)
            if (size := size + batch.nbytes) > _LARGEST_RESULT:
                raise PostgresError("54000", "the result is too large for a catalogue query")
    table, columns = pa.Table.from_batches(batches, schema), []
    for field, own, name in zip(schema, relation.types, names or relation.columns, strict=True):
        type = types.field_type(field)
        if pa.types.is_dictionary(field.type):
            type = WireType(types.CHAR)
        elif str(own) in _OWN_TYPES:
            type = WireType(_OWN_TYPES[str(own)])
        elif str(own) == "UINTEGER[]":
            type = WireType(types.BUILT_IN[types.OID].array_oid)
        columns.append(ResultColumn(name, type))
    return columns, table
