"""Mediators in this process, on loopback, in front of the same small SQLite sites."""

import random
import sqlite3
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import count

import pytest

from federation.peer_settings import PeerSettings
from federation.settings import TableSettings
from tests.federations import ask, same_rows, settings_for
from tests.service import eventually, service

TOKEN = "the peers' own"
ROWS = 20_000
BOX = "SELECT id, r FROM star WHERE ra BETWEEN {} AND {} AND dec BETWEEN 1.01 AND 1.49"
ON_SKY = {"tables": {"star": TableSettings(sky=("ra", "dec"))}}


@pytest.fixture(scope="session")
def sky(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("peers") / "sky.db", random.Random(3)
    rows = [
        (n, rng.uniform(10, 14), rng.uniform(0, 4), rng.uniform(14, 22), n % 7 or None, f"s{n}")
        for n in range(ROWS)
    ]
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(
            "CREATE TABLE star"
            " (id INTEGER PRIMARY KEY, ra REAL, dec REAL, r REAL, type INTEGER, name TEXT)"
        )
        db.executemany("INSERT INTO star VALUES (?, ?, ?, ?, ?, ?)", rows)
        db.execute("CREATE VIEW loose AS SELECT ra, r FROM star")
        db.execute("CREATE VIEW dwarf AS SELECT * FROM star WHERE type > 1")
        db.execute("CREATE VIEW giant AS SELECT * FROM star WHERE type = 1")
    return path


class Group:
    def __init__(self, stack, folder, sky):
        self._stack, self._folder, self._numbers = stack, folder, count()
        self.sky = sky

    def start(
        self, *known, name="sky", url=None, site=None, cache=None, cubes=None, serving=None, **peers
    ):
        """One more mediator, once it has greeted those that it knows."""
        folder = self._folder / str(next(self._numbers))
        folder.mkdir()
        urls = tuple(getattr(each, "url", each) for each in known)
        cache = {"granularity": "column", **(cache or {})}
        settings = settings_for(folder, {name: url or f"sqlite:///{self.sky}"}, site=site, **cache)
        # The deadline is long, so that a busy machine does not look like a stalled peer.
        chosen = {"token": TOKEN, "networks": ("127.0.0.1/32",), "deadline": 30.0, **peers}
        settings = replace(settings, peers=PeerSettings(urls, **chosen), cubes=cubes or {})
        running = self._stack.enter_context(service(settings, **(serving or {})))
        eventually(lambda: running.mediator.stats()["peers"]["messages"] >= len(urls))
        return running

    def holder(self, *columns, known=(), table="star", **options):
        running = self.start(*known, **options)
        running.mediator.load(table, columns)
        return running

    def check(self, running, sql):
        """The one sub-query's outcome, once its rows are found to be the site's own."""
        rows, answer = ask(running.mediator, sql)
        with closing(sqlite3.connect(self.sky)) as db:
            assert same_rows(rows, db.execute(sql).fetchall())
        (outcome,) = answer.subqueries
        return outcome


@pytest.fixture
def group(tmp_path, sky):
    with ExitStack() as stack:
        yield Group(stack, tmp_path, sky)


def wan(running):
    return running.mediator.stats()["total_bytes"]


def known(running):
    return {peer["url"]: peer for peer in running.mediator.stats()["peers"]["known"]}


def held(running):
    return {each["object"] for each in running.mediator.contents()["objects"]}
