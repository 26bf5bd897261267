"""Whatever cells a verdict names, SQLite gives the same answer on them as on whole tables."""

import math
import sqlite3
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from federation.settings import POLICIES
from federation.sql.tree import LOADED, Scan
from federation.sql.walk import conjunction, rewrite
from federation.sql.writer import Writer
from mediator.cache.regions import rows_of
from mediator.planner import bind_sql
from tests.mediator.cache.advice.bench import BIGINT, DOUBLE, Bench, table

SKY = table(
    "sky", {"id": BIGINT, "ra": DOUBLE, "dec": DOUBLE, "r": DOUBLE}, key=("id",), sky=("ra", "dec")
)
SIDE = table("side", {"skyid": BIGINT, "z": DOUBLE})
RAS = [-0.5, 0, 0.25, 0.5, 1, 2, 358, 359, 359.5, 360, 361]
DECS = [-91, -90, -89.5, -1, -0.5, 0, 0.5, 1, 89, 90, 95]
TEMPLATES = [
    "SELECT id, r FROM sky p WHERE {p}",
    "SELECT id FROM sky p WHERE {p} OR {p}",
    "SELECT id FROM sky p WHERE {p} OR r < 1",
    "SELECT id FROM sky p WHERE NOT ({p})",
    "SELECT id FROM sky p WHERE dec > 88",
    "SELECT id FROM sky p WHERE (ra > 359.5 OR ra < 0.5) AND dec BETWEEN -1 AND 1 - 0.5",
    "SELECT id, z FROM sky p, side s WHERE p.id = s.skyid AND {p}",
    "SELECT id, z FROM sky p LEFT JOIN side s ON p.id = s.skyid WHERE {p}",
    "SELECT id, z FROM sky p LEFT JOIN side s ON p.id = s.skyid AND {p}",
    "SELECT id, z FROM side s LEFT JOIN sky p ON p.id = s.skyid AND {p}",
    "SELECT id, z FROM side s LEFT JOIN sky p ON p.id = s.skyid WHERE {p}",
    "SELECT id, z FROM sky p RIGHT JOIN side s ON p.id = s.skyid AND {p}",
    "SELECT id, z FROM sky p FULL JOIN side s ON p.id = s.skyid AND {p}",
    "SELECT p.id, q.r FROM sky p JOIN sky q ON p.id = q.id WHERE {p}",
    "SELECT p.id, q.id FROM sky p JOIN sky q ON p.id = q.id + 1 WHERE {p}",
    "SELECT p.id, q.id FROM sky p JOIN sky q ON p.id = q.id + 1 WHERE {p} AND {q}",
    "SELECT q.r, z FROM (SELECT id FROM sky p WHERE {p} ORDER BY id LIMIT 5) n"
    " JOIN sky q ON q.id = n.id JOIN side s ON s.skyid = q.id",
    "SELECT id FROM (SELECT id, ra, dec FROM sky ORDER BY id LIMIT 300) p WHERE {p}",
    "SELECT id, (SELECT count(*) FROM side s WHERE s.skyid = p.id) FROM sky p WHERE {p}",
    "SELECT id FROM sky p WHERE NOT EXISTS (SELECT 1 FROM side s WHERE s.skyid = p.id AND {p})",
    "SELECT z FROM side WHERE skyid NOT IN (SELECT id FROM sky p WHERE {p})",
    "SELECT id FROM sky p WHERE {p} UNION ALL SELECT id FROM sky q WHERE {q}",
]


def near(random, values):
    value = random.choice(values)
    nudged = math.nextafter(value, random.choice((-1e3, 1e3)))
    return random.choice([value, value, nudged if value else 1e-9, value + random.uniform(-1, 1)])


def box(random, alias):
    tests = []
    for name, edges in (("ra", RAS), ("dec", DECS)):
        start = random.randrange(len(edges) - 1)
        low, high = sorted(near(random, [edge]) for edge in edges[start : start + 2])
        low = max(low, high - 4)
        above, below = random.choice(((">", "<"), (">=", "<=")))
        tests.append(f"{alias}.{name} {above} {low!r} AND {high!r} {above} {alias}.{name}")
        tests[-1] += f" AND {alias}.{name} {below} 1000"
    return f"({' AND '.join(tests)})"


@pytest.fixture(scope="module")
def database():
    random, database = Random(1), sqlite3.connect(":memory:")
    database.execute("CREATE TABLE sky (id INTEGER PRIMARY KEY, ra REAL, dec REAL, r REAL)")
    database.execute("CREATE TABLE side (skyid INTEGER, z REAL)")
    for id in range(1200):
        ra, dec = (None if random.random() < 0.03 else near(random, each) for each in (RAS, DECS))
        database.execute("INSERT INTO sky VALUES (?, ?, ?, ?)", (id, ra, dec, random.uniform(0, 9)))
        if id % 4 == 0:
            database.execute("INSERT INTO side VALUES (?, ?)", (random.randrange(1300), id))
    database.execute("CREATE INDEX by_sky ON side (skyid)")
    yield database
    database.close()


def answer(database, query):
    return Counter(database.execute(Writer().query(query)))


def answer_from(database, query, reads, catalogue):
    def local(node):
        if not isinstance(node, Scan):
            return None
        name = f"local_{node.alias}"
        database.execute(f"DROP TABLE IF EXISTS {name}")
        database.execute(f"CREATE TEMP TABLE {name} AS SELECT * FROM {node.table.name} LIMIT 0")
        for extent in reads[node.alias]:
            where = rows_of(extent, catalogue)
            database.execute(
                f"INSERT INTO {name} SELECT * FROM {node.table.name} {LOADED}"
                f" WHERE {Writer().expr(where) if where else 1}"
            )
        if node.table.name == "side":
            database.execute(f"CREATE INDEX {name}_by_sky ON {name} (skyid)")
        return Scan(replace(node.table, name=name), node.alias)

    return answer(database, rewrite(query, local))


@pytest.mark.parametrize("policy", [policy for policy in POLICIES if policy != "none"])
def test_cells_and_remainders_give_the_whole_answer(database, policy):
    random, seen = Random(policy), Counter()
    bench = Bench(policy, 10**9, {SKY: 2 * 10**7, SIDE: 10**4 * 300}, "region")
    for _ in range(260):
        template = random.choice(TEMPLATES[: random.choice((2, 8, None, None))])
        sql = template.format(p=box(random, "p"), q=box(random, "q"))
        query = bind_sql(sql, bench.catalogue).query
        advice = bench.run(query, random.choice((5000, 5000, 10**5)))
        # Whole columns would serve everything from here on.
        for id in [id for id in advice.loads if id.extent.cell is None]:
            bench.adviser.dropped(id)
            del bench.cached[id]
        cells = [e for extents in advice.reads.values() for e in extents if e.cell]
        if not cells:
            continue
        rows = answer_from(database, query, advice.reads, bench.catalogue)
        if advice.decision == "partial":
            where = conjunction([query.where, advice.remainder])
            rows += answer(database, replace(query, where=where))
        assert rows == answer(database, query), sql
        seen.update({advice.decision, *("anchor" for e in cells if e.anchor), "rows" * bool(rows)})
    assert min(seen["cache"], seen["rows"], seen["anchor"]) > 5
    assert seen["partial"] or policy == "gds"
