"""A small, awkward star at any kind of site, and a judge of answers against the site's own."""

import random
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import pyarrow as pa

from federation.io_context import IOContext
from federation.settings import CubeSettings
from mediator.core import Mediator
from mediator.planner.statements import Statements
from tests.federations import settings_for
from tests.servers import connect
from traces.compare import difference

CUBE = CubeSettings(
    "sales",
    "shop.sales",
    {
        "time": ("year", "month"),
        "place": ("region", "city"),
        "depth": ("floor(z)",),
    },
    measures=("amount", "units", "weight"),
    joins=("stores ON store = stores.id",),
    prefetch=False,
)
STAR = "sales JOIN stores ON store = stores.id"
#: Springfield lies in two regions, so the data contradicts the hierarchy.
STORES = [
    (1, "EU", "Paris"),
    (2, "EU", "Rome"),
    (3, "US", "Springfield"),
    (4, "EU", "Springfield"),
    (5, "US", None),
    (6, None, "Atlantis"),
    (7, "AS", "O'Hare"),
]


def sales(numbers, batch=1):
    rows = []
    for number in numbers:
        rng = random.Random(number)

        def maybe(value, rng=rng):
            return None if rng.random() < 0.08 else value

        year = maybe(rng.randrange(2001, 2005))
        # Nothing in 2004 has a number of units.
        units = None if year == 2004 else maybe(rng.randrange(-3, 40))
        measures = (maybe(rng.randrange(-500, 99_999) / 100), units, maybe(rng.uniform(1, 9)))
        place = (rng.randrange(1, 8), maybe(rng.uniform(0, 3)))
        rows.append((number, year, maybe(rng.randrange(1, 7)), *place, *measures, batch))
    return rows


def insert(url, table, rows):
    marks = ", ".join(["?" if url.startswith("sqlite") else "%s"] * len(rows[0]))
    with closing(connect(url)) as connection:
        cursor = connection.cursor()
        cursor.execute("BEGIN")
        cursor.executemany(f"INSERT INTO {table} VALUES ({marks})", rows)
        cursor.execute("COMMIT")


def fill(url, rows=1500):
    money = "REAL" if url.startswith("sqlite") else "DECIMAL(12, 2)"
    with closing(connect(url)) as connection:
        cursor = connection.cursor()
        cursor.execute("CREATE TABLE stores (id INT PRIMARY KEY, region CHAR(4), city VARCHAR(20))")
        cursor.execute(
            "CREATE TABLE sales (id INT PRIMARY KEY, year INT, month SMALLINT, store INT,"
            f" z DOUBLE PRECISION, amount {money}, units INT, weight DOUBLE PRECISION, batch INT)"
        )
    insert(url, "stores", STORES)
    insert(url, "sales", sales(range(rows)))
    return url


@dataclass
class Judge:
    mediator: Mediator

    def __call__(self, sql):
        """The sub-query's outcome, once its values and types are found to be the site's."""
        answer = self.mediator.query(sql)
        ours = answer.read_all()
        query = Statements(self.mediator.catalogue).bind(sql).query
        batches = list(self.mediator.registry.sites["shop"].run(query, IOContext()))
        theirs = pa.Table.from_batches(batches)
        (outcome,) = answer.subqueries
        for mine, trusted, column in zip(ours.schema, theirs.schema, theirs.columns, strict=True):
            # SQLite types a column by its values.
            if column.null_count < len(column):
                assert _type(mine) == _type(trusted), sql
        schema = pa.schema(map(pa.Field.with_name, theirs.schema, ours.column_names))
        problem = difference(ours, pa.table(theirs.columns, schema=schema), query)
        assert problem is None, (sql, outcome.reason)
        return outcome

    def is_free(self, sql):
        outcome = self(sql)
        assert (outcome.decision, outcome.cost.total_bytes) == ("cache", 0), outcome.reason
        assert "fragment" in outcome.reason
        return outcome


def _type(field):
    """The cache gives MariaDB's computed decimals their scale, and room for 38 digits."""
    return field.type.scale if pa.types.is_decimal(field.type) else field.type, field.metadata


@contextmanager
def judged(folder, url, *, site=None, cache=None, **cube):
    settings = settings_for(folder, {"shop": url}, site=site, **(cache or {}))
    cubes = {"sales": replace(CUBE, **cube)}
    with Mediator(replace(settings, cubes=cubes), sequential=True) as mediator:
        yield Judge(mediator)
