"""Statistics from a seeded sample that MariaDB sums up itself."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from federation.catalogue import Column, Table
from federation.io_context import IOContext
from federation.sites import loads, samples
from federation.sites.mysql.reflection import LONG_SELECT
from federation.sites.server import ServerClient
from federation.sql.writer import Writer
from federation.statistics import TableStatistics

_ESTIMATE = """SELECT table_rows c FROM information_schema.tables
WHERE table_schema={} AND table_name={}"""

# Each column's sample becomes one sorted list, from which the quantiles are cut.
_SUMMARY = """{select} i,n,m,d,w,(SELECT GROUP_CONCAT(SUBSTRING_INDEX(SUBSTRING_INDEX(g,',',
1+(m-1)*q DIV {parts}),',',-1)ORDER BY q)FROM({cuts})y)c FROM(SELECT i,COUNT(*)n,COUNT(s)m,
COUNT(DISTINCT CRC32(s))d,AVG(LENGTH(s))+0e0 w,GROUP_CONCAT(IF(i>{numeric},NULL,s)ORDER BY s+0)g
FROM(SELECT i,ELT(i,{names},_binary'')s FROM({sample})t,({places})p)x GROUP BY i)z"""


def measure(
    server: ServerClient, writer: Writer, table: Table, columns: Sequence[Column], io: IOContext
) -> TableStatistics:
    source = loads.rows_of(writer, table)
    rows = _rows(server, writer, table, io)
    if not columns:
        return TableStatistics(rows)
    columns, numeric = samples.numbers_first(columns)
    if rows > samples.SCAN_ROWS:
        # The first rows say nothing of the others' range.
        numeric = 0
    elif rows > samples.SAMPLE_ROWS:
        source += f" WHERE RAND(1)<{samples.SAMPLE_ROWS / rows:.4g}"
    values = ",".join(f"{writer.expr(loads.value_of(c))} v{n}" for n, c in enumerate(columns))
    sql = _SUMMARY.format(
        select=LONG_SELECT,
        parts=samples.PARTS,
        cuts=_series("q", range(samples.PARTS + 1)),
        numeric=numeric,
        names=",".join(f"v{n}" for n in range(len(columns))),
        sample=f"SELECT {values} {source} LIMIT {2 * samples.SAMPLE_ROWS}",
        places=_series("i", range(1, len(columns) + 1)),
    )
    answers = [
        (*counts, cuts.decode() if isinstance(cuts, bytes) else cuts)
        for *counts, cuts in server.rows(sql, io)
    ]
    return samples.from_answers(columns, rows, answers)


def _series(name: str, numbers: range) -> str:
    return f"SELECT {numbers[0]} {name}" + "".join(f" UNION SELECT {n}" for n in numbers[1:])


def _rows(server: ServerClient, writer: Writer, table: Table, io: IOContext) -> int:
    source = loads.rows_of(writer, table)
    schema = writer.text(table.schema) if table.schema else "DATABASE()"
    known = server.rows(_ESTIMATE.format(schema, writer.text(table.name)), io)
    estimate = max((rows or 0 for (rows,) in known), default=0)
    if estimate > samples.COUNT_ROWS:
        return estimate
    counted = int(server.rows(samples.bounded_count_sql(source), io)[0][0])
    if counted <= samples.COUNT_ROWS:
        return counted
    plan = pa.Table.from_batches(list(server.stream(f"EXPLAIN SELECT 1 {source}", io)))
    return max(counted, *(int(rows or 0) for rows in plan["rows"].to_pylist()))
