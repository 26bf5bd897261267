import re
from collections import Counter
from statistics import mean, median

import pytest
from click.testing import CliRunner

from bypass_yield.commands.generate import command
from federation.catalogue import Catalogue, Column, Table
from federation.errors import InputError
from federation.settings_file import load_settings
from federation.statistics import TableStatistics
from federation.types import ColumnType, Kind
from mediator.core import scratch_mediator
from traces.logs import read_log
from traces.schema_folder import write_schema
from traces.workloads import BROWSING, WORKLOADS, generate_trace


def table(site, name, key, measures):
    floats = [Column(name, ColumnType(Kind.FLOAT)) for name in ("ra", "dec", *measures)]
    columns = (Column(key, ColumnType(Kind.INTEGER)), *floats)
    return Table(site, name, columns, key=(key,), sky=("ra", "dec"))


TABLES = [
    table("a", "Photo", "objID", [f"m{n}" for n in range(100)]),
    table("b", "Redshift", "objID", ["z", "order"]),
    table("c", "Radio", "radioID", ["flux"]),
]
CATALOGUE = Catalogue(TABLES, dict.fromkeys("abc", "sqlite"))
SIZES = {each.id: TableStatistics(10**6) for each in TABLES}


def columns_used(records):
    return Counter(
        name for record in records for name in set(re.findall(r"m\d+", record.statement))
    )


@pytest.mark.parametrize("workload", [*WORKLOADS, BROWSING])
def test_the_seed_decides_the_trace(workload):
    first, again, other = (generate_trace(CATALOGUE, SIZES, 200, s, workload) for s in (1, 1, 2))
    assert first == again != other
    assert len(first) == 200


def test_the_traits_of_sdss_logs():
    records = generate_trace(CATALOGUE, SIZES, 5000, 0)
    used = columns_used(records)
    assert sum(count for _, count in used.most_common(20)) > 0.8 * used.total()
    assert len({record.statement for record in records}) > 0.98 * len(records)
    rows = [record.rows for record in records]
    assert mean(rows) > 5 * median(rows)
    for mark in ("ra BETWEEN", "CIRCLE", "objID = ", "a.objID = b.objID", "DISTANCE", "GROUP BY"):
        assert any(mark in record.statement for record in records), mark


def test_browsing_is_mostly_a_sky_viewers_with_some_repeats():
    statements = [r.statement for r in generate_trace(CATALOGUE, SIZES, 3000, 0, BROWSING)]
    viewed = [statement for statement in statements if statement.endswith("LIMIT 1000")]
    assert 0.85 < len(viewed) / len(statements) < 0.93
    assert 0.03 < 1 - len(set(viewed)) / len(viewed) < 0.08


def test_only_a_drifting_trace_changes_its_columns():
    def overlap(workload):
        records = generate_trace(CATALOGUE, SIZES, 3000, 0, workload)
        early, late = columns_used(records[:500]), columns_used(records[-500:])
        return (early & late).total() / late.total()

    assert overlap("steady") > 0.7 > 0.3 > overlap("drifting")


def test_what_cannot_be_generated():
    with pytest.raises(InputError, match="did you mean bursty"):
        generate_trace(CATALOGUE, SIZES, 1, 0, "burst")
    with pytest.raises(InputError, match="known row count"):
        generate_trace(CATALOGUE, {}, 1, 0)


def run(*arguments):
    result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_a_trace_from_a_schema_folder(tmp_path):
    write_schema(tmp_path, CATALOGUE, SIZES, {})
    (tmp_path / "t").write_text(run("trace", "--schema", tmp_path, "--queries", 50))
    assert [(record.statement, record.rows) for record in read_log(tmp_path / "t").records] == [
        (record.statement, record.rows) for record in generate_trace(CATALOGUE, SIZES, 50)
    ]


def test_a_trace_runs_on_its_federation_with_about_the_rows_that_it_expects(tmp_path):
    settings, trace = run("sky", tmp_path, "--rows", 5000).strip(), tmp_path / "t.jsonl"
    run("trace", "-c", settings, "-o", trace, "--queries", 200, "--workload", "steady")
    records = read_log(trace).records
    with scratch_mediator(load_settings(settings)) as mediator:
        found = [mediator.query(record.statement).read_all().num_rows for record in records]
    assert 0.5 < sum(found) / sum(record.rows for record in records) < 2
    pairs = zip(records, found, strict=True)
    assert {rows for record, rows in pairs if re.search(r"WHERE \w+ = ", record.statement)} == {1}
