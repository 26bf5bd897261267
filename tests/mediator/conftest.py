"""Three small SQLite sites, and one database that holds all their tables."""

import random
import sqlite3
from contextlib import closing

import pytest

from mediator.core import Mediator
from tests.federations import settings_for, sqlite_site

TABLES = {
    "photo": {
        "Star": "objID INTEGER PRIMARY KEY, ra REAL, dec REAL, r REAL, type INTEGER, name TEXT",
        "Photoz": "objID INTEGER PRIMARY KEY, z REAL",
    },
    "spectro": {"Spec": "specID INTEGER PRIMARY KEY, objID INTEGER, z REAL, class TEXT"},
    "radio": {"Source": "id INTEGER, objID INTEGER, ra REAL, dec REAL, flux REAL"},
}


def _rows():
    rng = random.Random(1)

    def maybe(value):
        return None if rng.random() < 0.1 else value

    def position():
        return round(rng.uniform(10, 12), 5), round(rng.uniform(-1, 1), 5)

    def magnitude():
        return maybe(round(rng.uniform(14, 22), 3))

    classes = ["STAR", "QSO", "GALAXY", "qso"]
    return {
        "Star": [(n, *position(), magnitude(), maybe(n % 3), f"s{n % 50}") for n in range(1000)],
        "Photoz": [(n, round(rng.random(), 3)) for n in range(0, 1000, 2)],
        "Spec": [
            (n, maybe(rng.randrange(1200)), round(rng.random(), 3), maybe(rng.choice(classes)))
            for n in range(300)
        ],
        "Source": [
            (n % 90, maybe(rng.randrange(1000)), *position(), magnitude()) for n in range(99)
        ],
    }


def fill(path, tables):
    url = sqlite_site(path, "".join(f"CREATE TABLE {t}({c});" for t, c in tables.items()))
    with closing(sqlite3.connect(path)) as db, db:
        for table, rows in _rows().items():
            if table in tables:
                db.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)
    return url


def make_sites(folder):
    return {site: fill(folder / f"{site}.db", tables) for site, tables in TABLES.items()}


@pytest.fixture
def urls(tmp_path):
    """Sites that a test may change."""
    return make_sites(tmp_path)


@pytest.fixture(scope="session")
def oracle(tmp_path_factory):
    path = tmp_path_factory.mktemp("oracle") / "all.db"
    fill(path, {name: columns for site in TABLES.values() for name, columns in site.items()})
    with closing(sqlite3.connect(path, check_same_thread=False)) as db:
        yield db


@pytest.fixture(scope="session")
def bypassing(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bypassing")
    with Mediator(settings_for(folder, make_sites(folder))) as mediator:
        yield mediator


@pytest.fixture(scope="session")
def caching(tmp_path_factory):
    folder = tmp_path_factory.mktemp("caching")
    with Mediator(settings_for(folder, make_sites(folder))) as mediator:
        for table in mediator.catalogue.tables:
            mediator.load(str(table))
        yield mediator
