"""Packed results beside plain ones, from a private PostgreSQL behind a counting proxy.

    python -m benchmarks.packing [--rows N]

The rows are generated: an id, a position, three magnitudes and a name. Each figure is the packed
result's over the plain one's, and the times are the best of three turns each.
"""

from __future__ import annotations

import time
from contextlib import closing

import click

from benchmarks.proxy import Proxy
from federation.catalogue import Catalogue
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites import open_site
from federation.sites.protocol import Site
from federation.sql.tree import Query
from mediator.planner import bind_sql
from tests.servers import start_postgres

_TABLE = """CREATE TABLE star AS SELECT i::bigint id, random() * 360 ra, random() * 90 de,
    random()::real g, random()::real r, random()::real i, 'J' || 1e9 + i "name"
    FROM generate_series(1, {}) i"""


def measure(site: Site, link: Proxy, query: Query, io: IOContext) -> tuple[float, float, float]:
    """The bytes, and the seconds to the first row and to the last."""
    link.reset()
    started, first = time.perf_counter(), 0.0
    for _ in site.run(query, io):
        first = first or time.perf_counter() - started
    return link.bytes, first, time.perf_counter() - started


@click.command(help=__doc__)
@click.option("--rows", default=300_000, help="In the largest result.")
def main(rows: int) -> None:
    with start_postgres() as server:
        url = server.create_database(statements=[_TABLE.format(rows), "ANALYZE"])
        with Proxy.before(url) as link, closing(open_site(SiteSettings("a", link.url))) as site:
            catalogue = Catalogue(site.reflect(IOContext()).tables, {"a": site.kind})
            print(f"{'rows':>9}{'bytes':>8}{'first row':>11}{'last row':>10}{'ms later':>13}")
            for count in (rows, 10_000, 1000, 100, 10):
                query = bind_sql(f"SELECT * FROM star LIMIT {count}", catalogue).query
                turns = [
                    measure(site, link, query, IOContext(expected_rows=expected, row_limit=count))
                    for _ in range(3)
                    for expected in (None, count)
                ]
                plain, packed = (map(min, zip(*turns[n::2], strict=True)) for n in (0, 1))
                pairs = list(zip(packed, plain, strict=True))
                size, first, last = (a / b for a, b in pairs)
                later = 1000 * (pairs[1][0] - pairs[1][1])
                print(f"{count:9,}{size:8.2f}{first:11.2f}{last:10.2f}{later:13.1f}", flush=True)


if __name__ == "__main__":
    main()
