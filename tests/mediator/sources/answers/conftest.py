"""A SQLite site of stars with no two values alike, and a mediator that keeps and never loads."""

import random
import sqlite3
from contextlib import ExitStack, closing

import pytest

from mediator.core import Mediator
from tests.federations import ask, same_rows, settings_for
from tests.servers import execute

STARS = 20_000
BOX = "SELECT id, ra, dec, r FROM star WHERE ra BETWEEN {} AND {} AND dec BETWEEN 1 AND 3"


@pytest.fixture(scope="session")
def stars(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("answers") / "stars.db", random.Random(5)
    rows = [
        (
            n,
            rng.uniform(10, 20),
            rng.uniform(0, 4),
            rng.uniform(14, 22),
            n % 5,
            rng.randbytes(9).hex(),
        )
        for n in range(STARS)
    ]
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(
            "CREATE TABLE star"
            " (id INTEGER PRIMARY KEY, ra REAL, dec REAL, r REAL, type INTEGER, name TEXT)"
        )
        db.executemany("INSERT INTO star VALUES (?, ?, ?, ?, ?, ?)", rows)
        db.execute("CREATE TABLE note AS SELECT id, r * 2 AS z FROM star WHERE id < 3000")
    return path.read_bytes()


class Rig:
    def __init__(self, folder, stars, stack):
        (folder / "site.db").write_bytes(stars)
        self.folder, self.url, self._stack = folder, f"sqlite:///{folder}/site.db", stack

    def start(self, *, sequential=True, others=(), **cache):
        """It takes the place of the mediator before it, on the same cache file."""
        self._stack.close()
        cache = {"keep_answers": True, "audit": 0, **cache}
        self.settings = settings_for(self.folder, {"sky": self.url, **dict(others)}, **cache)
        self.mediator = self._stack.enter_context(Mediator(self.settings, sequential=sequential))
        return self.mediator

    def check(self, sql):
        """The one sub-query's outcome, once its rows are found to be the site's own."""
        rows, answer = ask(self.mediator, sql)
        assert same_rows(rows, execute(self.url, sql), ordered="ORDER BY" in sql)
        (outcome,) = answer.subqueries
        return outcome

    def ways(self, *statements):
        return [self.check(sql).decision for sql in statements]

    @property
    def kept(self):
        return self.mediator.stats()["answers"]["kept"]


@pytest.fixture
def rig(tmp_path, stars):
    with ExitStack() as stack:
        yield Rig(tmp_path, stars, stack)
