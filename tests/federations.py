"""Small federations for tests, and one database with all their tables as the oracle."""

import math
import sqlite3
from contextlib import closing
from dataclasses import replace

from federation.settings import CacheSettings, Settings, SiteSettings
from federation.sizes import parse_size


def sqlite_site(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)
    return f"sqlite:///{path}"


def settings_for(folder, urls, *, size="100MB", site=None, **cache):
    """`site` holds further settings for every site, and `cache` those of the cache."""
    sites = {name: SiteSettings(name, url, **(site or {})) for name, url in urls.items()}
    chosen = CacheSettings(path=folder / "cache.db", size=parse_size(size), policy="none")
    return Settings(sites, replace(chosen, **cache))


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def ask(mediator, sql, **options):
    """The rows of an answer, and the answer."""
    answer = mediator.query(sql, **options)
    return rows_of(answer.read_all()), answer


def decisions(answer):
    return [outcome.decision for outcome in answer.subqueries]


def same_rows(ours, theirs, *, ordered=False):
    """Floats may differ by 1e-9, relative, as sums taken in another order do."""

    def place(row):
        return [f"{value:.6e}" if isinstance(value, float) else repr(value) for value in row]

    def same(a, b):
        floats = isinstance(a, float) and isinstance(b, float)
        return a == b or (floats and math.isclose(a, b, rel_tol=1e-9))

    if not ordered:
        ours, theirs = sorted(ours, key=place), sorted(theirs, key=place)
    return len(ours) == len(theirs) and all(
        len(a) == len(b) and all(map(same, a, b)) for a, b in zip(ours, theirs, strict=True)
    )
