"""Each kind's syntax, judged by what the site answers."""

import pytest

from federation.errors import QueryError
from federation.io_context import IOContext
from federation.sql import tree
from federation.types import DIGITS
from tests.federation.sites.members import rows_of

TABLE = (
    "CREATE TABLE t (id integer PRIMARY KEY, x integer, s varchar(9))",
    "INSERT INTO t VALUES (1, 6, 'Ab'), (2, NULL, 'c'), (3, 5, NULL)",
)
ANSWERS = {
    "SELECT id FROM t ORDER BY x NULLS FIRST": [2, 3, 1],
    "SELECT id FROM t ORDER BY x NULLS LAST": [3, 1, 2],
    "SELECT x FROM t ORDER BY x DESC NULLS FIRST": [None, 6, 5],
    "SELECT x FROM t UNION SELECT id FROM t ORDER BY 1 NULLS LAST": [1, 2, 3, 5, 6, None],
    "SELECT id FROM t ORDER BY id OFFSET 1": [2, 3],
    "SELECT TOP 1 id FROM t ORDER BY id DESC": [3],
    "SELECT id FROM t WHERE x IS NOT DISTINCT FROM NULL": [2],
    "SELECT id FROM t WHERE s ILIKE 'aB%'": [1],
    "SELECT s || '!' FROM t WHERE id = 1": ["Ab!"],
    "SELECT count(*) FILTER (WHERE x > 5) FROM t": [1],
    "SELECT string_agg(s, '-') FROM t WHERE id = 2": ["c"],
    "SELECT group_concat(x) FROM t WHERE id = 1": ["6"],
    "SELECT position('b' IN s) + char_length(s) FROM t WHERE id = 1": [4],
    "SELECT greatest(x, id) FROM t WHERE id = 1": [6],
    "SELECT trunc(CAST(2.7 AS double precision))": [2],
    "SELECT CAST(x AS varchar(5)) FROM t WHERE id = 1": ["6"],
    "SELECT CAST('7' AS bigint) + CAST(x AS double precision) FROM t WHERE id = 1": [13],
    "SELECT CAST(extract(year FROM CAST('2020-02-03' AS date)) AS integer)": [2020],
    "SELECT id FROM t WHERE id IN (SELECT id FROM t ORDER BY id LIMIT 1)": [1],
    "SELECT id FROM t WHERE id <> ALL (SELECT id + 1 FROM t)": [1],
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 3) SELECT i FROM n": [
        1,
        2,
        3,
    ],
}


def value_of(member, expr):
    [batch] = member.site.run(tree.Select((tree.Item("v", expr),)), IOContext())
    return batch[0][0].as_py()


def test_common_syntax_reaches_every_site(kind, member_of):
    member = member_of(kind, *TABLE)
    assert {sql: member.run(sql)[0].to_pylist() for sql in ANSWERS} == ANSWERS


def test_operators_that_sites_spell_differently(kind, sky):
    operands = (tree.number(6), tree.number(3))
    assert [value_of(sky, tree.Op(op, operands)) for op in ("xor", "^")] == [5, 216]


def test_text_stays_text(sky):
    for text in ["", "it's", "a\\", "\\'; --", "100% ? %s :x $1", "α 🌌\n", '"`']:
        assert value_of(sky, tree.Literal("text", text)) == text


def test_awkward_names(kind, member_of):
    names = '"My ""T""" ("dec" integer PRIMARY KEY, "a`b c" integer, "100%?" integer)'
    mode = ["SET sql_mode = 'ANSI_QUOTES'"] * (kind == "mysql")
    member = member_of(
        kind, *mode, f"CREATE TABLE {names}", 'INSERT INTO "My ""T""" VALUES (1,2,3)'
    )
    assert rows_of(member.run('SELECT * FROM "My ""T"""')) == [(1, 2, 3)]
    assert rows_of(member.load('My "T"')) == [(1, 2, 3)]
    table = member.table('My "T"')
    assert member.site.statistics(table, table.columns, IOContext()).rows == 1


@pytest.mark.parametrize(
    ("kind", "sql", "cause"),
    [
        ("mysql", "SELECT a.id FROM star a FULL JOIN star b ON a.id = b.id", "no FULL JOIN"),
        ("sqlite", "SELECT id FROM star EXCEPT ALL SELECT 1", "no EXCEPT ALL"),
        ("sqlite", "SELECT 1 WHERE 1 > ALL (SELECT id FROM star)", "no > ALL"),
        ("sqlite", "SELECT name + INTERVAL '1' day FROM star", "no INTERVAL"),
    ],
)
def test_what_a_site_lacks_is_named(sky, sql, cause):
    with pytest.raises(QueryError, match=cause):
        sky.site.write(sky.bind(sql))


def test_sqlite_finds_long_ids_exactly(member_of):
    a, b = 2**64 - 2, 2**64 - 1
    member = member_of(
        "sqlite", f"CREATE TABLE t (id {DIGITS})", f"INSERT INTO t VALUES ('{a}'), ('{b}'), ('7')"
    )
    for sql, found in {
        f"SELECT id FROM t WHERE id = {a}": [a],
        f"SELECT id FROM t WHERE {a} <> id": [b, 7],
        f"SELECT k FROM (SELECT id AS k FROM t LIMIT 9) d WHERE k IN (7, {b})": [b, 7],
    }.items():
        assert member.run(sql)[0].to_pylist() == list(map(str, found))
