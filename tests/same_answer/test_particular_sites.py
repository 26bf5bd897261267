"""Wrong rows that only one kind of site can give rise to, and joins between kinds."""

from contextlib import closing
from pathlib import Path

import pytest

from federation.types import DIGITS
from tests.same_answer.answers import difference, from_driver
from tests.same_answer.differential import ask, mediator_over
from tests.servers import connect, execute, start_postgres

WORDS = (
    "INSERT INTO word VALUES (1, 'apple'), (2, 'Banana'), (3, '_x'), (4, 'Zebra'), (5, 'éclair')"
)
TWENTY_DIGITS = 18446744073709551615


@pytest.fixture(scope="module")
def english():
    """The PostgreSQL from pip has no ICU, so this is the system's."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    if not found:
        pytest.skip("no PostgreSQL with ICU is installed (Debian's package is postgresql)")
    with start_postgres(found[-1].parent) as server:
        options = "TEMPLATE template0 LOCALE_PROVIDER icu ICU_LOCALE 'en-US'"
        table = "CREATE TABLE word (id int PRIMARY KEY, text text)"
        yield [server.create_database(options=options, statements=[table, WORDS]) for _ in range(2)]


@pytest.fixture(scope="module")
def cached_words(english):
    with mediator_over({"site": english[0]}, loaded=["word"]) as mediator:
        yield mediator


@pytest.mark.parametrize(
    ("sql", "decision"),
    [
        ("SELECT id FROM word WHERE text < 'b' ORDER BY id", "bypass"),
        ("SELECT id FROM word WHERE text >= 'B' ORDER BY id", "bypass"),
        ("SELECT text FROM word ORDER BY text", "bypass"),
        ("SELECT min(text), max(text) FROM word", "bypass"),
        ("SELECT upper(text) FROM word ORDER BY id", "bypass"),
        ("SELECT CASE WHEN id < 3 THEN 'a' ELSE 'B' END AS c FROM word ORDER BY c", "bypass"),
        ("SELECT CASE WHEN id < 3 THEN 'QSO' ELSE 'GALAXY' END AS c FROM word ORDER BY c", "cache"),
        ('SELECT text FROM word ORDER BY text COLLATE "C"', "cache"),
        ("SELECT id FROM word WHERE text = 'éclair' OR text LIKE 'Z%' ORDER BY id", "cache"),
    ],
)
def test_a_language_s_collation(english, cached_words, sql, decision):
    with closing(connect(english[0])) as connection:
        own = from_driver(connection, "postgresql", sql)
    answer, (outcome,) = ask(cached_words, sql)
    assert difference(own, answer, ordered=True) is None
    assert outcome.decision == decision
    assert decision == "cache" or "collation" in outcome.reason


def test_a_language_s_collation_across_sites(english):
    sql = "SELECT a.text, b.id FROM {}word a JOIN {}word b ON a.text <= b.text ORDER BY a.text, 2"
    with closing(connect(english[0])) as connection:
        own = from_driver(connection, "postgresql", sql.format("", ""))
    with mediator_over(dict(zip("ab", english, strict=True))) as mediator:
        answer, _ = ask(mediator, sql.format("a.", "b."))
    assert difference(own, answer, ordered=True) is None


def test_a_sqlite_column_of_mixed_types_stays_at_its_site(tmp_path):
    url = f"sqlite:///{tmp_path}/site.db"
    rows = "INSERT INTO t VALUES (1, 5), (2, 'five'), (3, 2.5), (4, NULL)"
    execute(url, "CREATE TABLE t (id INTEGER PRIMARY KEY, v INTEGER)", rows)
    with mediator_over({"site": url}, loaded=["t"]) as mediator:
        answer, (outcome,) = ask(mediator, "SELECT v FROM t WHERE v > 2 ORDER BY v")
    assert answer.rows == [[2.5], [5], ["five"]]
    assert outcome.decision == "bypass"


def test_sqlite_s_mixed_values_cross_sites(tmp_path):
    urls = {name: f"sqlite:///{tmp_path}/{name}.db" for name in "ab"}
    rows = "INSERT INTO t VALUES (1, 9007199254740993), (2, 'five'), (3, 2.5), (4, NULL)"
    execute(urls["a"], "CREATE TABLE t (id INTEGER PRIMARY KEY, v NUMERIC)", rows)
    execute(urls["b"], "CREATE TABLE u (id INTEGER)", "INSERT INTO u VALUES (1), (2), (3), (4)")
    joined = "FROM t JOIN u ON t.id = u.id"
    with mediator_over(urls) as mediator:
        answer, _ = ask(mediator, f"SELECT v, v + u.id {joined} ORDER BY v")
        assert answer.rows == [[None, None], [2.5, 5.5], [2**53 + 1, 2**53 + 2], ["five", 2]]
        answer, _ = ask(mediator, f"SELECT v {joined} WHERE t.id + u.id < 0")
        assert answer.rows == []


@pytest.mark.parametrize("cached", [False, True])
def test_twenty_digits_join_across_kinds(tmp_path, postgres_server, mariadb_server, cached):
    ids = [TWENTY_DIGITS, TWENTY_DIGITS - 1, 1237648720693755918]
    urls = {
        "lite": f"sqlite:///{tmp_path}/site.db",
        "post": postgres_server.create_database(),
        "maria": mariadb_server.create_database(),
    }
    types = {"lite": DIGITS, "post": "numeric(20)", "maria": "bigint unsigned"}
    for n, (name, url) in enumerate(urls.items()):
        rows = ", ".join(f"('{id}')" for id in [ids[0], ids[2], ids[1] - n])
        execute(url, f"CREATE TABLE {name} (id {types[name]})", f"INSERT INTO {name} VALUES {rows}")
    with mediator_over(urls, loaded=list(urls) * cached) as mediator:
        for left, right in [("lite", "post"), ("post", "maria"), ("maria", "lite")]:
            answer, _ = ask(mediator, f"SELECT a.id FROM {left} a JOIN {right} b ON a.id = b.id")
            assert sorted(int(id) for (id,) in answer.rows) == [ids[2], ids[0]]
        for name in urls:
            answer, _ = ask(mediator, f"SELECT id FROM {name} WHERE id = {TWENTY_DIGITS}")
            assert [int(id) for (id,) in answer.rows] == [TWENTY_DIGITS]
