"""Statistics from a repeatable sample that PostgreSQL sums up itself.

`pg_stats` would be cheaper for the site, but it lacks views and new tables, and changes with
every ANALYZE.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.sites import loads, samples
from federation.sites.postgresql.writer import as_text
from federation.sites.server import ServerClient
from federation.sql.tree import LOADED, Ref
from federation.sql.walk import find
from federation.sql.writer import Writer
from federation.statistics import TableStatistics
from federation.types import Kind

#: A table of up to this many pages is counted, and read through for its sample.
_SMALL_PAGES = 8192
_SAMPLE_PAGES = 2000

_SIZE = """SELECT bool_and(relkind IN('r','m'))c,sum(reltuples)c,sum(relpages)c,
sum(pg_relation_size(oid))::int8/current_setting('block_size')::int c FROM pg_class,to_regclass({})r
WHERE relkind<>'p'AND oid=ANY(r||ARRAY(SELECT relid FROM pg_partition_tree(r)))"""

_SUMMARY = """SELECT i::int,count(*)::int c,count(s)::int c,count(DISTINCT s)::int c,
avg(octet_length(s))::real c,array_to_string(percentile_disc('{{{cuts}}}'::float8[])WITHIN GROUP
(ORDER BY CASE WHEN i<={numeric} AND right(s,1)<':'THEN s::float8 END),',')c
FROM(SELECT s COLLATE"C",i FROM({sample})t,unnest(a)WITH ORDINALITY u(s,i))x GROUP BY i"""


def measure(
    server: ServerClient, writer: Writer, table: Table, columns: Sequence[Column], io: IOContext
) -> TableStatistics:
    rows, source, share = _size(server, writer, table, io)
    if not columns:
        return TableStatistics(rows)
    columns, numeric = samples.numbers_first(columns)
    values = ",".join(_as_text(writer, column) for column in columns)
    step = round(rows * share / samples.SAMPLE_ROWS)
    if rows * share > samples.SCAN_ROWS:
        # The first rows say nothing of the others' range.
        source, numeric = f"{source} LIMIT {samples.SAMPLE_ROWS}", 0
    elif step > 1:
        # Hashing keeps a period in the data from matching the step.
        read = ",".join(map(writer.name, _columns_read(columns))) or "1"
        numbered = f'SELECT {read},row_number()OVER()"#" {source}'
        source = f'FROM({numbered})t WHERE hashint8("#")%{step}=0 OR"#"IN(1,{rows})'
    cuts = ",".join(f"{n / samples.PARTS:g}" for n in range(samples.PARTS + 1))
    sample = f"SELECT ARRAY[{values}]a {source}"
    answers = server.rows(_SUMMARY.format(cuts=cuts, numeric=numeric, sample=sample), io)
    return samples.from_answers(columns, rows, answers)


def _columns_read(columns: Sequence[Column]) -> list[str]:
    refs = (ref for column in columns for ref in find(loads.value_of(column), Ref))
    return list(dict.fromkeys(ref.name for ref in refs if ref.source == LOADED))


def _as_text(writer: Writer, column: Column) -> str:
    value = writer.expr(loads.value_of(column))
    if column.type.kind is Kind.BINARY:
        return f"rpad(md5({value}),length({value}))"
    return as_text(value) if column.type.padded else f"{value}::text"


def _size(
    server: ServerClient, writer: Writer, table: Table, io: IOContext
) -> tuple[int, str, float]:
    """The rows, a FROM clause to sample, and the share of the rows that it gives."""
    source = loads.rows_of(writer, table)
    size = _SIZE.format(writer.text(writer.table(table)))
    [(stored, tuples, known_pages, pages)] = server.rows(size, io)
    if not stored:
        return _view_rows(server, source, io), source, 1.0
    if pages <= _SMALL_PAGES:
        return server.rows(f"SELECT count(*)c {source}", io)[0][0], source, 1.0
    share = _SAMPLE_PAGES / pages
    source += f" TABLESAMPLE SYSTEM({100 * share:.6g})REPEATABLE(0)"
    if tuples <= 0 or abs(known_pages - pages) > pages / 50:
        page = "(tableoid,(ctid::text::point)[0])"
        [(seen, among)] = server.rows(f"SELECT count(*),count(DISTINCT{page}) {source}", io)
        tuples = pages * seen / max(1, among)
    return round(tuples), source, share


def _view_rows(server: ServerClient, source: str, io: IOContext) -> int:
    (top,), *_ = server.rows(f"EXPLAIN SELECT {source}", io)
    estimate = int(re.findall(r" rows=(\d+)", top)[-1])
    if estimate > samples.COUNT_ROWS:
        return estimate
    return int(server.rows(samples.bounded_count_sql(source), io)[0][0])
