"""The generated SDSS-style trace over a link of 50 ms and 100 Mbit/s, from a cold start.

The mediator runs the whole trace. The peers would take hours, but they keep nothing from one
statement to the next, so their totals are estimated from a `--sample` of it. They get each
statement as the mediator would send it to the site, and run one after another. A peer is stopped
once it has taken 20 times our time and 50 times our bytes, and its figures are then lower
bounds. It needs Debian's postgresql-15, for postgres_fdw, and pip.
"""

import json
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import make_url

from benchmarks.proxy import Proxy
from benchmarks.service.rig import Client, seconds, settings_file, table
from benchmarks.service.sampling import weighted_sample
from federation.settings_file import load_settings
from federation.sites.postgresql.writer import PostgresWriter
from mediator.planner import Planner
from tests.servers import connect, execute, start_postgres
from tests.service import service_process
from traces.sky import generate_sky
from traces.workloads import generate_trace
from traces.workloads.survey import survey

LINK = {"latency": 0.05, "bandwidth": 100e6 / 8}
DEBIAN_POSTGRES = "/usr/lib/postgresql/15/bin"

_SCANNER = """
import json, sys, duckdb, pathlib, duckdb_extension_postgres_scanner as package
duck = duckdb.connect(config={"autoinstall_known_extensions": False})
duck.execute("SET enable_progress_bar = false")
duck.load_extension(str(next(pathlib.Path(package.__path__[0]).rglob('*.duckdb_extension'))))
duck.execute(f"ATTACH '{sys.argv[1]}' AS site (TYPE postgres, READ_ONLY); USE site")
for line in sys.stdin:
    print(len(duck.execute(json.loads(line)).fetchall()), flush=True)
"""


class Cost(NamedTuple):
    bytes: float
    seconds: float


def main(folder, options):
    with start_postgres(shared_buffers="2GB") as server:
        url = server.create_database()
        generate_sky(folder / "sky", options.sky_rows, 0, {"sdss": url})
        known = survey(load_settings(settings_file(folder / "survey", {"sdss": url})))
        records = generate_trace(
            known.catalogue, known.statistics, options.queries, samples=known.samples
        )
        trace, planner = [record.statement for record in records], Planner(known.catalogue)
        results, ours = _run(_mediator, folder, url, [(sql, 1) for sql in trace])
        rows = [_row("bypass-yield, default settings", len(trace), ours, ours)]
        chosen = weighted_sample([size for _, size in results], options.sample)
        plain = [(PostgresWriter().statement(planner.plan(trace[n]).query), w) for n, w in chosen]
        for name, peer in (
            ("direct PostgreSQL", _direct),
            ("postgres_fdw", _fdw),
            ("DuckDB's scanner", _scanner),
        ):
            found, theirs = _run(peer, folder, url, plain, Cost(50 * ours.bytes, 20 * ours.seconds))
            differing = sum(a != results[n][0] for a, (n, _) in zip(found, chosen, strict=False))
            name += f" ({differing} row counts differ{', stopped' * (len(found) < len(plain))})"
            rows.append(_row(name, len(found), theirs, ours))
        tables = [(each.name, 1) for each in known.catalogue.tables.values() if not each.view]
        rows.append(_row("mirroring every table", 0, _run(_mirror, folder, url, tables)[1], ours))
    table(["system", "queries run", "MB", "÷ ours", "seconds", "÷ ours"], rows)


def _row(name, queries, cost, ours):
    return (
        name,
        queries,
        f"{cost.bytes / 1e6:.0f}",
        f"{cost.bytes / ours.bytes:.1f}",
        f"{cost.seconds:.0f}",
        f"{cost.seconds / ours.seconds:.1f}",
    )


def _run(system, folder, url, weighted, enough=None):
    """What each statement gave, and the cost of all, each counted as often as its weight."""
    results, name = [], system.__name__[1:]
    with Proxy.before(url, **LINK) as proxy, system(folder, proxy.url) as ask:
        cost, counted = Cost(proxy.bytes, 0.0), proxy.bytes
        for number, (sql, weight) in enumerate(weighted, 1):
            taken = seconds(lambda sql=sql: results.append(ask(sql)))
            before, counted = counted, proxy.bytes
            cost = Cost(cost.bytes + weight * (counted - before), cost.seconds + weight * taken)
            stop = enough and cost.bytes > enough.bytes and cost.seconds > enough.seconds
            if stop or number == len(weighted) or number % 1000 == 0:
                print(f"{name} after {number}: {cost}", file=sys.stderr)
            if stop:
                break
    return results, cost


@contextmanager
def _mediator(folder, url):
    path = settings_file(folder / "ours", {"sdss": url})
    with service_process(path) as running, closing(Client(running.url)) as client:

        def ask(sql):
            result = client.arrow(sql)
            return len(result), result.nbytes

        yield ask


@contextmanager
def _direct(folder, url):
    with closing(connect(url)) as connection:
        yield lambda sql: len(connection.execute(sql).fetchall())


@contextmanager
def _fdw(folder, url):
    """With a `fetch_size` for a slow link: the default asks for 100 rows at a time."""
    remote = make_url(url)
    place = f"host '{remote.host}', port '{remote.port}', dbname '{remote.database}'"
    place += ", fetch_size '100000'"
    with start_postgres(DEBIAN_POSTGRES) as local:
        execute(
            local.url,
            "CREATE EXTENSION postgres_fdw",
            f"CREATE SERVER site FOREIGN DATA WRAPPER postgres_fdw OPTIONS ({place})",
            f"CREATE USER MAPPING FOR postgres SERVER site OPTIONS (user '{remote.username}')",
            "IMPORT FOREIGN SCHEMA public FROM SERVER site INTO public",
        )
        with _direct(folder, local.url) as ask:
            yield ask


@contextmanager
def _scanner(folder, url):
    """In an environment of its own, since the extension needs its own version of DuckDB."""
    python = Path(folder, "scanner", "bin", "python")
    subprocess.run([sys.executable, "-m", "venv", folder / "scanner"], check=True)
    install = [python, "-m", "pip", "install", "--quiet", "duckdb-extension-postgres-scanner"]
    subprocess.run(install, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([python, "-c", _SCANNER, url], **pipes) as process:

        def ask(sql):
            print(json.dumps(sql), file=process.stdin, flush=True)
            return int(process.stdout.readline())

        yield ask


@contextmanager
def _mirror(folder, url):
    with closing(connect(url)) as connection:

        def copy(name):
            with connection.cursor().copy(f'COPY "{name}" TO STDOUT (FORMAT binary)') as rows:
                return sum(1 for _ in rows)

        yield copy
