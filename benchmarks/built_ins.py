"""Every built-in and special form of each kind of database: direct, bypassed and cached.

python -m benchmarks.built_ins [KIND …]
"""

import sys
import tempfile
from contextlib import ExitStack

from tests.same_answer.sweep import sweep
from tests.servers import start_mariadb, start_postgres


def main(kinds):
    for kind in kinds or ("postgresql", "mysql", "sqlite"):
        with ExitStack() as stack:
            if kind == "sqlite":
                url = f"sqlite:///{stack.enter_context(tempfile.TemporaryDirectory())}/site.db"
            else:
                start = start_postgres if kind == "postgresql" else start_mariadb
                url = stack.enter_context(start()).create_database()
            tally = sweep(kind, url)
        print(
            f"{kind}: {tally.reached} of {tally.listed} routines and forms in {tally.answered}"
            f" statements; {tally.cached} cached, {len(tally.refused)} refused,"
            f" {len(tally.differences)} differ"
        )
        for found in tally.refused + tally.differences:
            print(*(str(part)[:200] for part in found), sep=" | ", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
