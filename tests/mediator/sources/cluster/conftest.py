"""One cluster for all these tests, since a worker takes seconds to start."""

import random
import sqlite3
from contextlib import ExitStack, closing

import pytest

from mediator.core import Mediator
from tests.federations import settings_for, sqlite_site
from tests.mediator.sources.cluster.processes import DaskProcesses, until, workers_of

RANGE_ROWS = 500
TABLES = {
    "photo": {
        "star": "id INTEGER PRIMARY KEY, ra REAL, dec REAL, mag REAL, type INTEGER, name TEXT",
        "photoz": "id INTEGER PRIMARY KEY, z REAL",
        "kind": "type INTEGER PRIMARY KEY, label TEXT",
    },
    "radio": {"source": "sid INTEGER PRIMARY KEY, star INTEGER, ra REAL, dec REAL"},
}


def _rows():
    rng = random.Random(1)

    def position():
        dec = rng.choice([rng.uniform(-1, 1), rng.uniform(89.5, 90), rng.uniform(-90, 90)])
        return None if rng.random() < 0.01 else rng.uniform(-1, 1) % 360, dec

    def maybe(value):
        return None if rng.random() < 0.1 else value

    return {
        "star": [
            (3 * n, *position(), maybe(rng.uniform(14, 22)), maybe(n % 4), f"s{n % 50}")
            for n in range(6000)
        ],
        "photoz": [(5 * n, rng.random()) for n in range(3000)],
        "kind": [(0, "star"), (1, "galaxy"), (2, "quasar")],
        "source": [(n, maybe(rng.randrange(18000)), *position()) for n in range(2500)],
    }


def _fill(path, tables):
    url = sqlite_site(path, "".join(f"CREATE TABLE {t}({c});" for t, c in tables.items()))
    with closing(sqlite3.connect(path)) as db, db:
        for table, rows in _rows().items():
            if table in tables:
                db.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows[0]))})", rows)
    return url


@pytest.fixture(scope="package")
def shared_cluster(tmp_path_factory):
    with DaskProcesses(tmp_path_factory.mktemp("dask")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """With its scheduler and just two workers, whatever the last test did to it."""
    processes = shared_cluster.processes
    if "scheduler" not in processes:
        shared_cluster.close()
        shared_cluster.start_scheduler()
    shared_cluster.kill(*processes.keys() - {"scheduler", "w1", "w2"})
    shared_cluster.start_workers(*sorted({"w1", "w2"} - processes.keys()))
    return shared_cluster


@pytest.fixture(scope="package")
def urls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    return {site: _fill(folder / f"{site}.db", tables) for site, tables in TABLES.items()}


@pytest.fixture(scope="package")
def oracle(tmp_path_factory):
    path = tmp_path_factory.mktemp("oracle") / "all.db"
    _fill(path, {name: columns for site in TABLES.values() for name, columns in site.items()})
    with closing(sqlite3.connect(path)) as db:
        yield db


@pytest.fixture
def open_mediator(cluster, urls, tmp_path, monkeypatch):
    """Opens a mediator on the cluster. `kind` is the one table that is too small to be spread."""
    monkeypatch.setattr("federation.sites.protocol.RANGE_ROWS", RANGE_ROWS)

    def opened(*loaded, sites=urls, cache=None, site=None, **changes):
        settings = settings_for(tmp_path, sites, site=site, **(cache or {}))
        settings = cluster.settings(settings, **{"min_rows": 100, **changes})
        mediator = stack.enter_context(Mediator(settings, sequential=True))
        until(lambda: workers_of(mediator).keys() == cluster.processes.keys() - {"scheduler"})
        for table in loaded:
            mediator.load(table)
        return mediator

    with ExitStack() as stack:
        yield opened
