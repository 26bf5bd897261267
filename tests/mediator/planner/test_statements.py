import pytest

from federation.errors import QueryError
from mediator.core import Mediator
from mediator.planner import bind_sql
from mediator.planner.statements import Statements
from tests.federations import ask, same_rows, settings_for, sqlite_site

REFUSED = [
    ("SELECT * FROM Stars", "unknown_table", "did you mean Star?"),
    ("SELECT * FROM photo.Spec", "unknown_table", "did you mean"),
    ("SELECT * FROM nowhere.Star", "unknown_site", "photo, spectro, radio"),
    ("SELECT objd FROM Star", "unknown_column", "did you mean objID?"),
    ('SELECT "nope" FROM Star', "unknown_column", "nope"),
    ('SELECT ra FROM Star WHERE ra = "GALAXY"', "unknown_column", "single quotes"),
    ("SELECT ra FROM Star WHERE ra = \u2018GALAXY\u2019", "unknown_column", "single quotes"),
    ("SELECT x.ra FROM Star s", "unknown_table", "x is not in the FROM clause"),
    ("SELECT z FROM Photoz p, Spec c", "ambiguous_name", "p.z or c.z"),
    ("SELECT Star.ra FROM Star, Star", "ambiguous_name", "aliases"),
    ("SELECT ra\nFROM Star WHERE (ra > 1", "syntax_error", "line 2, column"),
    ("SELEC ra FROM Star", "syntax_error", "line 1, column 1,"),
    ("SELECT ra, FROM Star", "syntax_error", "column 12, near 'FROM Star'"),
    ("SELECT FROM Star", "syntax_error", "column 8"),
    ("SELECT ra FROM Star WHERE", "syntax_error", "at the end"),
    ("SELECT 'open FROM Star", "syntax_error", "column 8"),
    ("SELECT 1; SELECT 2", "syntax_error", "one statement"),
    ("SELECT '\0'", "syntax_error", "column 9"),
    (" -- nothing", "syntax_error", "empty"),
    ("DELETE FROM Star", "read_only", "DELETE"),
    ("SELECT 1; DROP TABLE Star", "read_only", "DROP"),
    ("PRAGMA writable_schema = 1", "read_only", "PRAGMA"),
    ("ATTACH 'other.db' AS other", "read_only", "ATTACH"),
    ("EXEC spMine 1", "read_only", "EXEC"),
    ("SELECT ra INTO mydb.mine FROM Star", "read_only", "INTO"),
    ("WITH d AS (DELETE FROM Star RETURNING ra) SELECT * FROM d", "read_only", "writes"),
    ("SELECT ra FROM Star FOR UPDATE", "read_only", "locks"),
    ("SELECT load_extension('x')", "unknown_function", "load_extension"),
    ("SELECT pg_read_file('x') FROM Star", "unknown_function", "pg_read_file"),
    ("SELECT * FROM read_csv('x')", "unknown_function", "read_csv"),
    ("SELECT * FROM 'x.csv'", "unknown_table", "x.csv"),
    ("SELECT sqr(ra) FROM Star", "unknown_function", "did you mean sqrt?"),
    ("SELECT * FROM sqrt(2)", "unknown_function", "returns no table"),
    ("SELECT * FROM generate_series(1, 3)", "unknown_function", "WITH RECURSIVE"),
    ("SELECT ra FROM Star WHERE type = ANY(ARRAY[r])", "unsupported", "but constants"),
    ("SELECT ARRAY(SELECT 1)", "unsupported", "arrays"),
    ("SELECT ra[1:2] FROM Star, Spec", "unsupported", "subscripts"),
    ("SELECT * FROM sqlite_master", "unknown_table", "sqlite_master"),
    ("SELECT * FROM pg_catalog.pg_user", "unknown_site", "pg_catalog"),
    ("SELECT 'x'::regclass", "unsupported", "CAST"),
    ("SELECT type FROM Star GROUP BY type WITH ROLLUP", "unsupported", "ROLLUP"),
    ("SELECT TOP 5 PERCENT ra FROM Star", "unsupported", "PERCENT"),
    ("SELECT * FROM Star TABLESAMPLE SYSTEM (1)", "unsupported", "SAMPLE"),
    ("SELECT Star.ra FROM Star, Spec ORDER BY 2", "bad_query", "position 2"),
    ("SELECT 1 FROM Star, Spec LIMIT -1", "bad_query", "whole number"),
    ("SELECT ra FROM Star UNION SELECT 1, 2 FROM Spec", "bad_query", "1 and 2 columns"),
    ("SELECT 1 FROM Star, Spec WHERE count(*) > 1", "bad_query", "HAVING"),
    ("SELECT ra FROM Star ORDER BY 2", "bad_query", "site photo rejects the query: 1st ORDER BY"),
    ("SELECT " + "(" * 5000 + "1" + ")" * 5000, "too_large", "nested"),
]


@pytest.mark.parametrize(("sql", "code", "cause"), REFUSED, ids=[case[0][:40] for case in REFUSED])
def test_refusal_names_its_cause(bypassing, sql, code, cause):
    with pytest.raises(QueryError) as raised:
        bypassing.query(sql)
    assert raised.value.code == code
    assert cause in raised.value.message
    assert "\n" not in raised.value.message


@pytest.mark.parametrize(
    ("sql", "dialect"),
    [
        ("SELECT ra [1] FROM Star", None),
        ("SELECT ra AS[1] FROM Star", None),
        ("SELECT ra[1] FROM Star", "tsql"),
    ],
)
def test_a_name_in_brackets_is_not_taken_for_a_subscript(bypassing, sql, dialect):
    with bypassing.query(sql, dialect=dialect) as answer:
        assert answer.schema.names == ["1"]


def test_a_table_at_two_sites_must_be_qualified(tmp_path):
    urls = {
        name: sqlite_site(tmp_path / f"{name}.db", f"CREATE TABLE t(x); INSERT INTO t VALUES ({n})")
        for n, name in enumerate(("north", "south"))
    }
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        with pytest.raises(QueryError, match=r"write north\.t or south\.t"):
            mediator.query("SELECT x FROM t")
        assert ask(mediator, "SELECT north.t.x, SOUTH.T.X FROM north.t, south.t")[0] == [(0, 1)]


SAME = [
    ("SELECT TOP 3 objid FROM [star] ORDER BY 1", None, "SELECT objID FROM Star LIMIT 3"),
    ("SELECT objID FROM Star ORDER BY 1 FETCH FIRST 2 ROWS ONLY", None, "VALUES (0), (1)"),
    (
        "SELECT objID FROM dbo.Star WITH (NOLOCK) WHERE objID & 0xFF = 7",
        "tsql",
        "VALUES (7), (263), (519), (775)",
    ),
    ("SELECT n = name + '!' FROM Star WHERE objID = 1", "tsql", "SELECT 's1!'"),
    (
        "SELECT CONVERT(int, 2.0 + objID) 'x' FROM Star WHERE objID ! = 0 AND objID < 2",
        "tsql",
        "SELECT 3",
    ),
    ("SELECT round(log(exp(objID))) FROM Star WHERE objID = 2", "adql", "SELECT 2.0"),
    ("SELECT log(objID) FROM Star WHERE objID = 100", None, "SELECT log(100)"),
    (
        "SELECT r FROM Star ORDER BY r NULLS LAST LIMIT 2",
        None,
        "SELECT r FROM Star WHERE r > 0 ORDER BY r LIMIT 2",
    ),
    ("SELECT dec - 1 AS d FROM Star WHERE d < -1.99", None, None),
    ("SELECT * FROM Photoz NATURAL JOIN Star WHERE objID < 5", None, None),
    (
        "SELECT count(*) FROM Star WHERE (type, name) IN ((1, 's1'), (2, 's2'))",
        None,
        "SELECT count(*) FROM Star WHERE type || name IN ('1s1', '2s2')",
    ),
    ("SELECT CASE type WHEN 1 THEN 'a' END AS k, count(*) FROM Star GROUP BY k", None, None),
    ("SELECT 3 AS k, count(*) FROM Star GROUP BY k ORDER BY k", None, None),
    ("SELECT sum(r) OVER w FROM Star WINDOW w AS (ORDER BY objID ROWS 2 PRECEDING)", None, None),
    (
        "SELECT v.column2 FROM (VALUES (1, 'a'), (5, 'b')) v JOIN Star ON objID = column1",
        None,
        None,
    ),
    ("SELECT name FROM Star WHERE name = 'it''s; DROP TABLE Star --'", None, None),
]


@pytest.mark.parametrize(("sql", "dialect", "plain"), SAME)
def test_means_the_same_as_plain_sql(bypassing, oracle, sql, dialect, plain):
    rows, _ = ask(bypassing, sql, dialect=dialect)
    assert same_rows(rows, oracle.execute(plain or sql).fetchall())


@pytest.mark.parametrize(
    ("template", "values"),
    [
        ("SELECT ra, dec FROM Star WHERE r < {} LIMIT 5", ["1", "2", "2.5", "-3", "1e3", "'a'"]),
        ("SELECT ra, dec FROM Star ORDER BY {}", ["1", "2", "1"]),
        ("SELECT CAST(name AS varchar({})) FROM Star", ["1", "20"]),
        ("SELECT r + {0}, count(*) AS 'n{0}' FROM Star /* {0} */ GROUP BY 1", ["1", "250"]),
        ("SELECT name FROM Star WHERE name = {} -- '", ["'a'", "'it''s'", "''", "'-- 5'", "'-1'"]),
        ("SELECT 1 FROM Star WHERE objID & {} = - 0", ["0x1F", "0xff", "x'1F'", ".5", "5."]),
        ("SELECT ra FROM Star WHERE {} = CONTAINS(POINT(ra, dec), CIRCLE(1, 2, 3))", ["1", "0"]),
        ("SELECT ra FROM Star WHERE DISTANCE(ra, dec, {}, 0) < 1", ["10", "0", "359"]),
    ],
)
def test_a_remembered_template_gives_what_a_fresh_parse_does(bypassing, template, values):
    remembering = Statements(bypassing.catalogue)
    for value in values * 2:
        sql = template.format(value)
        assert remembering.bind(sql) == bind_sql(sql, bypassing.catalogue)


def test_a_chain_of_ctes_cannot_grow_without_end(bypassing):
    chain = "".join(f", c{n} AS (SELECT a.x FROM c{n - 1} a, c{n - 1} b)" for n in range(1, 40))
    with pytest.raises(QueryError, match="more than 1000 tables"):
        bypassing.query(f"WITH c0 AS (SELECT ra x FROM Star){chain} SELECT * FROM c39")
