"""Generated queries on awkward data: the site's own answer, the bypassed and the cached.

    python benchmarks/differential.py --queries 20000
    python benchmarks/differential.py --queries 2000 --across --kind postgresql

It starts its own servers, and exits with 1 if an answer differs.
"""

import itertools
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import click

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.same_answer.awkward import KINDS
from tests.same_answer.differential import across_sites, one_site
from tests.servers import start_mariadb, start_postgres


@contextmanager
def databases(kind):
    """A function that gives the URL of a new, empty database."""
    if kind == "sqlite":
        with tempfile.TemporaryDirectory() as folder:
            numbers = itertools.count()
            yield lambda: f"sqlite:///{folder}/{next(numbers)}.db"
    else:
        with (start_postgres if kind == "postgresql" else start_mariadb)() as server:
            yield server.create_database


def reporter(kind):
    """Prints each difference once, as the run goes."""
    printed = 0

    def report(tally):
        nonlocal printed
        for line in tally.differences[printed:]:
            print(f"DIFFERS {line}", flush=True)
        printed = len(tally.differences)
        print(f"{kind}: {tally.answered} answered, {tally.cached} cached", file=sys.stderr)

    return report


@click.command(help=__doc__)
@click.option("--queries", default=2000, help="Queries that each kind of site must answer.")
@click.option("--kind", "kinds", type=click.Choice(KINDS), multiple=True, default=KINDS)
@click.option("--seed", default=0, help="The first seed; each makes tables and 250 queries.")
@click.option("--across", is_flag=True, help="Spread the tables over two or three sites.")
@click.option("--show", default=10, help="Reasons for bypassing to print.")
def main(queries, kinds, seed, across, show):
    differs = False
    for kind in kinds:
        with databases(kind) as new_database:
            run = across_sites if across else one_site
            tally = run(kind, new_database, queries, seed, progress=reporter(kind))
        print(
            f"{kind}: {tally.answered} answered, {len(tally.differences)} differences,"
            f" {tally.cached / tally.answered:.1%} from the cache; {tally.rejected} rejected,"
            f" {len(tally.by_evaluation_order)} failed on one side by order of evaluation",
            flush=True,
        )
        print(f"  {len(tally.by_plan)} differ only in what SQL leaves to the database's plan")
        for reason, count in tally.reasons.most_common(0 if across else show):
            print(f"  {count:6} {reason}")
        differs = differs or bool(tally.differences)
    sys.exit(differs)


if __name__ == "__main__":
    main()
