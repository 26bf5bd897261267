"""Sequences of overlapping queries get the site's own answers, at each kind of site."""

import pytest

from tests.mediator.sources.answers.sequences import run_sequence, tables


@pytest.mark.parametrize("kind", ["sqlite", "postgresql", "mysql"])
def test_overlapping_queries_at_a_database(kind, new_database, tmp_path):
    url = new_database(kind, *tables(kind))
    ways = run_sequence(tmp_path, url, kind, 1, 600, database=url)
    print(ways)
    assert min(ways["covered"], ways["partial"]) > 60
    assert ways["repeated"] > 5
