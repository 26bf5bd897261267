"""A new source needs one file, and no change to the router, `explain` or the ledger."""

import sqlite3
from contextlib import closing

import pyarrow as pa

from mediator.cache.results import Packing, Results
from mediator.core import Mediator
from mediator.decisions import Decision, NotServedError, Routing
from mediator.engine.spool import Spool
from mediator.execution.sources import Offer, Source, Tier
from mediator.objects import Recipe, result_id
from tests.federations import settings_for

SQL = "SELECT objID, z FROM Photoz WHERE objID < 10"


class LastAnswer(Source):
    """Remembers the last result that went by, in the cache file."""

    name, tier = "last answer", Tier.FREE

    def __init__(self, services):
        self.cache, self.spill = services.cache, services.spill
        self.results = Results(services.cache)

    def offers(self, prepared, io):
        for stored in self.cache.results(self.name):
            if stored.recipe.terms["sql"] == prepared.sql:
                table = self.results.read(stored, stored.recipe.terms["names"])
                routing = Routing(Decision.CACHE, "it was just asked")
                return [
                    Offer(Tier.FREE, routing, lambda _, t=table: Spool(t.to_batches(), self.spill))
                ]
        return []

    def watch(self, prepared, outcome, rows):
        seen = []
        for batch in rows:
            seen.append(batch)
            yield batch
        table, tables = pa.Table.from_batches(seen), tuple(t.id for t, _ in prepared.scans)
        recipe = Recipe(
            tables, "last", {"sql": prepared.sql, "names": table.column_names}, self.name
        )
        self.cache.drop_results(self.cache.results(self.name))
        self.results.keep(result_id(outcome.site, "last"), recipe, Packing(table), self.cache.epoch)


class Unreliable(Source):
    name, tier = "unreliable", Tier.PAID

    def __init__(self, services):
        self.asked = 0

    def offers(self, prepared, io):
        def take(outcome):
            outcome.traffic.bypass.bytes += 7
            raise NotServedError("it changed its mind")

        self.asked += 1
        return [Offer(Tier.PAID, Routing(Decision.PARTIAL, "it has some"), take, 7)]


def ask(mediator):
    with mediator.query(SQL) as answer:
        return answer.read_all(), answer.subqueries[0]


def test_a_source_shows_in_query_explain_and_the_ledger(tmp_path, urls):
    settings = settings_for(tmp_path, urls, policy="none")
    with Mediator(settings, sources=[LastAnswer]) as mediator:
        assert mediator.explain(SQL)["subqueries"][0]["decision"] == "bypass"
        shipped, first = ask(mediator)
        (expected,) = mediator.explain(SQL)["subqueries"]
        served, second = ask(mediator)
    assert served.equals(shipped) and shipped.num_rows == 5
    assert (
        (expected["decision"], expected["reason"])
        == second.routing
        == ("cache", "it was just asked")
    )
    assert (first.decision, second.cost.total_bytes) == ("bypass", 0)
    with closing(sqlite3.connect(settings.cache.path)) as db:
        sql = "SELECT decision, reason, cache_bytes FROM ledger WHERE kind = 'subquery' ORDER BY id"
        assert db.execute(sql).fetchall()[1] == ("cache", "it was just asked", first.measured)


def test_stored_results_last_as_long_as_their_owner(tmp_path, urls):
    settings = settings_for(tmp_path, urls, policy="none")
    decisions = []
    for sources in ([LastAnswer], [LastAnswer], [], [LastAnswer]):
        with Mediator(settings, sources=sources) as mediator:
            decisions.append(ask(mediator)[1].decision)
    assert decisions == ["bypass", "cache", "bypass", "bypass"]


def test_a_failed_offer_gives_way_and_a_later_tier_is_asked_only_if_needed(tmp_path, urls):
    settings = settings_for(tmp_path, urls, policy="none")
    with Mediator(settings, sources=[LastAnswer, Unreliable]) as mediator:
        table, outcome = ask(mediator)
        ask(mediator)
        assert mediator.sources["unreliable"].asked == 1
    assert (table.num_rows, outcome.routing) == (5, ("bypass", "it changed its mind"))
    assert outcome.cost.fetch_bytes == 7
