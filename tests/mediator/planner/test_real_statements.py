"""Real SkyServer statements on real rows, split over three sites."""

import csv
import re
import sqlite3
from contextlib import closing

from federation.files import import_file
from mediator.core import Mediator
from tests.federations import ask, decisions, same_rows, settings_for
from tests.shared_data import SDSS, needs_sdss

_TOP = re.compile(r"select top (\d+) (.*?)(\) e group by .*|$)", re.IGNORECASE | re.DOTALL)


def read(name):
    with (SDSS / "mini" / name).open(newline="") as file:
        return list(csv.DictReader(file))


@needs_sdss
def test_the_federation_answers_as_one_database(tmp_path):
    urls = {}
    for row in read("sites.csv"):
        urls[row["site"]] = f"sqlite:///{tmp_path / row['site']}.db"
        for database in (row["site"], "all"):
            import_file(tmp_path / f"{database}.db", row["table"], SDSS / "mini" / row["file"])
    statements = [row["statement"] for row in read("statements.csv")]
    assert len(statements) == 152
    with (
        closing(sqlite3.connect(tmp_path / "all.db")) as oracle,
        Mediator(settings_for(tmp_path, urls)) as mediator,
    ):
        for decision in ("bypass", "cache"):
            for sql in statements:
                rows, answer = ask(mediator, sql)
                assert set(decisions(answer)) == {decision}, sql
                if _TOP.search(sql):
                    # TOP with no order may take any rows.
                    every = oracle.execute(_TOP.sub(r"select \2\3", sql)).fetchall()
                    assert set(rows) <= set(every) and bool(rows) == bool(every), sql
                    continue
                cursor = oracle.execute(sql)
                assert same_rows(rows, cursor.fetchall()), sql
                assert answer.schema.names == [column[0] for column in cursor.description]
            for table in mediator.catalogue.tables:
                mediator.load(str(table))
