"""splits.sql holds statements, each followed by its plan. Every one is also run."""

from pathlib import Path

import pytest

from federation.io_context import IOContext
from federation.sql.writer import Writer
from mediator.execution.schedule import source_of, target_of
from mediator.planner import Planner
from mediator.yields.estimator import Estimator
from mediator.yields.shares import columns_of
from tests.federations import ask, decisions, same_rows

CASES = [
    pytest.param(sql, plan, id=title.removeprefix("-- "))
    for block in Path(__file__).with_name("splits.sql").read_text().strip().split("\n\n")
    for title, sql, *plan in [block.splitlines()]
]


def plan_lines(mediator, sql):
    def estimate(subquery):
        mediator.site_stats.learn_for(
            subquery.query, columns_of(subquery.query).values(), IOContext()
        )
        transfer = mediator.registry.sites[subquery.site].transfer
        return Estimator(mediator.site_stats.statistics).estimate(subquery.query, transfer).bytes

    def text(query):
        return Writer().statement(query).replace('"', "")

    plan = Planner(mediator.catalogue).plan(sql, estimate=estimate)
    lines = [f"  {each.name} at {each.site}: {text(each.query)}" for each in plan.subqueries]
    lines += [f"  {source_of(edge)} may narrow {target_of(edge)}" for edge in plan.edges]
    return lines + ([f"  then: {text(plan.combine)}"] if plan.combine else [])


@pytest.mark.parametrize(("sql", "plan"), CASES)
def test_plan(bypassing, sql, plan):
    assert plan_lines(bypassing, sql) == plan


@pytest.mark.parametrize(("sql", "plan"), CASES)
def test_answer_is_that_of_one_database(bypassing, caching, oracle, sql, plan):
    cursor = oracle.execute(sql)
    expected = cursor.fetchall()
    for mediator, decision in ((bypassing, "bypass"), (caching, "cache")):
        rows, answer = ask(mediator, sql)
        assert same_rows(rows, expected, ordered="ORDER BY" in sql.rpartition(")")[2])
        assert answer.schema.names == [column[0] for column in cursor.description]
        assert set(decisions(answer)) <= {decision}
