"""A statement that is given a site sees that site alone."""

import pytest

from federation.catalogue import Catalogue, Table
from federation.errors import QueryError
from mediator.core import Mediator
from tests.federations import ask, settings_for, sqlite_site


def test_a_name_that_two_sites_have_means_the_given_sites_table(tmp_path):
    urls = {
        name: sqlite_site(tmp_path / name, f"CREATE TABLE t(a); INSERT INTO t VALUES ('{name}');")
        for name in ("north", "south")
    }
    with Mediator(settings_for(tmp_path, urls)) as mediator:
        assert ask(mediator, "SELECT a FROM t", site="South")[0] == [("south",)]
        assert mediator.explain("SELECT a FROM t", site="north")["subqueries"][0]["site"] == "north"
        with pytest.raises(QueryError, match="ambiguous"):
            mediator.query("SELECT a FROM t")
        with pytest.raises(QueryError, match=r"unknown table south\.t"):
            mediator.query("SELECT a FROM south.t", site="north")
        with pytest.raises(QueryError, match="unknown site east; the sites are north, south"):
            mediator.query("SELECT 1", site="east")


def test_a_schema_named_like_its_site_is_the_schema():
    plain, inner = Table("gaia", "t", ()), Table("gaia", "t", (), "gaia")
    catalogue = Catalogue([plain, inner], {"gaia": "tap"})
    assert catalogue.find_table("gaia.t") is plain
    assert catalogue.of_site("gaia").find_table("gaia.t") is inner
