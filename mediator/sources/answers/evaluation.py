"""Making a query's result from kept rows that pass its conditions.

Picking columns, sorting by scaled ones and cutting are done here. All else goes to the engine,
under the rules for cached columns, so what it might compute otherwise than the site is refused.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.semantics import GUARD, NotIdenticalError, Translation, semantics_of
from federation.sql.tree import Item, Literal, Ref, Scan, Select, SiteCall
from federation.sql.walk import conjunction, rewrite
from federation.types import ColumnType, Kind
from mediator.decisions import NotServedError
from mediator.engine.protocol import EngineError, Held
from mediator.engine.spool import Spool
from mediator.execution.sources import Services
from mediator.sources.answers.boxes import Mask
from mediator.sources.answers.conditions import Condition
from mediator.sources.answers.row_queries import RowQuery
from mediator.sources.answers.scales import HIGH, NULL, UncertainError

_KEPT = "kept"
_NUMBER = Column("n", ColumnType(Kind.INTEGER, "bigint"))
_NUMBERS = (Item("n", Ref(_KEPT, "n")),)
_OTHER_TYPES = "its rows have other types than those that were kept"


@dataclass(slots=True)
class Evaluation:
    """For one sub-query. Rows come with the keys of their columns."""

    query: RowQuery
    services: Services
    #: For asking the site the value of one of its functions on constants.
    io: IOContext

    def passing(
        self, rows: pa.RecordBatch, columns: Sequence[str], filters: Sequence[Condition]
    ) -> Mask:
        select = Select(_NUMBERS, where=conjunction(each.expr for each in filters))
        passing = np.zeros(rows.num_rows, bool)
        passing[self._numbers(select, rows, columns)] = True
        return passing

    def ordered(self, rows: pa.RecordBatch, columns: Sequence[str]) -> pa.RecordBatch:
        """The rows of a plain query's result, in its order and as far as its LIMIT."""
        query = self.query
        if query.order is None:
            return rows.take(self._numbers(self._sorting(), rows, columns))
        if not query.order:
            return rows.slice(min(query.offset, rows.num_rows), min(query.limit or HIGH, 2**62))
        ranks = []
        for key in reversed(query.order):
            codes = query.scale(key.column).codes(rows.column(columns.index(key.column)))
            if query.kind.votable_types and np.isin(codes, (NULL, HIGH)).any():
                raise UncertainError("archives differ in where NULL sorts")
            ranks.append(key.ranks(codes))
        return rows.take(np.lexsort(ranks)[query.offset :][: query.limit])

    def check_order(self, columns: Sequence[str]) -> None:
        """Raise now if `ordered` is sure to."""
        if self.query.order is None:
            self._translated(self._sorting(), columns)

    def computed(self, rows: pa.RecordBatch, columns: Sequence[str]) -> Spool:
        return self._run(replace(self.query.select, where=None), rows, columns)

    def _sorting(self) -> Select:
        return replace(self.query.select, items=_NUMBERS, where=None)

    def _numbers(self, select: Select, rows: pa.RecordBatch, columns: Sequence[str]) -> Any:
        with closing(self._run(select, rows, columns)) as result:
            return result.column(result.schema.names[0]).to_numpy()

    def _run(self, select: Select, rows: pa.RecordBatch, columns: Sequence[str]) -> Spool:
        translation, read = self._translated(select, columns)
        arrays = {c.name: self._typed(rows.column(n), c.type) for n, c in read.items()}
        table = pa.table({**arrays, _NUMBER.name: np.arange(rows.num_rows)})
        engine, kind = self.services.engine, self.query.kind.name
        try:
            batches = engine.run(translation, kind, {_KEPT: Held(table)}, self.io.cancellation)
            with closing(batches):
                return Spool(batches, self.services.spill)
        except EngineError as error:
            guarded = str(error).partition(GUARD)[2]
            raise NotServedError(guarded or f"the cache could not evaluate it: {error}") from error
        except OSError as error:
            raise NotServedError("there is no room on disk for its result") from error

    def _translated(
        self, select: Select, columns: Sequence[str]
    ) -> tuple[Translation, dict[int, Column]]:
        """The query over the rows as one table, and the columns that it reads, by their places."""
        query, read = self.query, dict[int, Column]()
        places = {query.exprs[key]: n for n, key in enumerate(columns)}

        def kept(node: Any) -> Any:
            if not isinstance(node, Ref | SiteCall) or node == _NUMBERS[0].expr:
                return None
            if (place := places.get(node)) is not None:
                read[place] = Column(f"c{place}", self._type_of(node))
                return Ref(_KEPT, read[place].name)
            is_constant = isinstance(node, SiteCall) and all(type(a) is Literal for a in node.args)
            if isinstance(node, SiteCall) and is_constant:
                return self.services.site_stats.constant(node, self.io) or node
            raise UncertainError("it needs a function of its site")

        select = rewrite(replace(select, source=None), kept)
        collation = next(iter(query.tables.values())).collation
        table = Table(query.site, _KEPT, (*read.values(), _NUMBER), collation=collation)
        try:
            select = replace(select, source=Scan(table, _KEPT))
            return semantics_of(query.kind.name).translate(select), read
        except NotIdenticalError as error:
            raise NotServedError(str(error)) from None

    def _type_of(self, expr: Ref | SiteCall) -> ColumnType:
        if isinstance(expr, Ref):
            return self.query.tables[expr.source].column(expr.name).type
        if expr.function.returns is None:
            raise UncertainError(f"the type of {expr.function.name} is not known")
        return expr.function.returns

    def _typed(self, array: pa.Array, type: ColumnType) -> pa.Array:
        kind = self.query.kind
        if kind.votable_types and type.kind in (Kind.FLOAT, Kind.TEXT):
            empty = array.type == pa.string() and pc.any(pc.equal(array, "")).as_py()
            nan = pa.types.is_floating(array.type) and pc.any(pc.is_nan(array)).as_py()
            if array.null_count or empty or nan:
                raise UncertainError("the archive's replies do not tell NULL from NaN or no text")
        # SQLite's integers arrive as reals among reals, unless the column has made them so.
        loose = kind.dynamic_typing and not re.search("real|floa|doub", type.declared, re.I)
        if loose and type.kind is Kind.FLOAT:
            raise UncertainError("the column may hold both integers and reals")
        if array.type == type.arrow:
            return array
        if array.null_count == len(array):
            return pa.nulls(len(array), type.arrow)
        raise UncertainError(_OTHER_TYPES)


def united(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    """All their rows. SQLite types a result by its values, so a column of NULLs fits any type."""
    if len(batches) == 1:
        return batches[0]
    schema = batches[0].schema
    if any(batch.schema.types != schema.types for batch in batches):
        for n in range(len(schema)):
            typed = (b for b in batches if b.column(n).null_count < b.num_rows)
            schema = schema.set(n, next(typed, batches[0]).schema.field(n))
    return pa.concat_batches([conformed(batch, schema) for batch in batches])


def conformed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    if batch.schema == schema:
        return batch
    columns = batch.columns
    for n, type in enumerate(schema.types):
        if columns[n].type != type:
            if columns[n].null_count < batch.num_rows or pa.types.is_union(columns[n].type):
                raise UncertainError(_OTHER_TYPES)
            columns[n] = pa.nulls(batch.num_rows, type)
    return pa.RecordBatch.from_arrays(columns, schema=schema)
