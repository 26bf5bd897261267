import csv
import gzip
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from federation.errors import InputError
from tests.shared_data import SDSS, needs_sdss
from traces.logs import Record, read_log, write_trace


@pytest.fixture
def read(tmp_path):
    def read(text, name="log"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_log(tmp_path / name)

    return read


def statements(log):
    return [record.statement for record in log.records]


def test_a_sqllog_export(read):
    log = read(
        "theTime,clientIP,elapsed,rows,statement,error,errorMessage\n"
        '4/8/2019 1:04:55 PM,a,1E-3,1E+3,"select 1 as "r"\n from t",0,\n'
        "4/8/2019 12:04:55 AM,b,0,2,select 2,0,\n"
        "4/8/2019 12:05:00 AM,b,0,0,selct,-1,Bad syntax\n"
        "4/8/2019 12:05:00 AM,b,0,many,select 3,0,\n"
    )
    early, late = (datetime(2019, 4, 8, hour, 4, 55, tzinfo=UTC) for hour in (0, 13))
    assert log.records == [
        Record(4, "select 2", 2, None, "b", early, {}, "tsql"),
        Record(2, 'select 1 as "r"\n from t', 1000, None, "a", late, {}, "tsql"),
    ]
    assert [(skip.line, skip.reason) for skip in log.skipped] == [
        (5, "it failed at the site: Bad syntax"),
        (6, "damaged: in rows, 'many' is no number"),
    ]


@pytest.mark.parametrize(
    "written",
    [
        *("2020-03-04T05:06:00Z", "2020-03-04 06:06:00+01", "2020-03-04 06:06:00.000 CET"),
        *("3/4/2020 5:06 AM", "04.03.2020 05:06", "2020/03/04 05:06", "4 Mar 2020 05:06"),
        *("1583298360", "1583298360000"),
    ],
)
def test_times(read, written):
    [record] = read(f"Time;SQL\n{written};select 1\n").records
    assert record.time == datetime(2020, 3, 4, 5, 6, tzinfo=UTC)


def test_one_date_settles_the_order_of_day_and_month(read):
    text = "time,statement\n01/02/2020,b\n02/01/2020,a\n,a2\n"
    assert statements(read(text)) == ["b", "a", "a2"]
    assert "month first" in read(text).notes[0]
    log = read(text + "13/02/2020,c\n")
    assert (statements(log), log.notes) == (["a", "a2", "b", "c"], ())


def test_json_lines_and_arrays(read):
    log = read('{"sql": "a", "rows": 1.0}\n{"statement": "b\n7\n{"Statement": "c", "bytes": 9}')
    assert log.records == [Record(1, "a", rows=1), Record(4, "c", bytes=9)]
    assert [skip.line for skip in log.skipped] == [2, 3]
    assert statements(read('[\n {\n  "sql": "a"\n },\n {"sql": "b"}\n]')) == ["a", "b"]


def test_sql_scripts(read):
    log = read(
        "-- it's; a title\nselect ';', \"a;\" /* ; */\nfrom t; select $$;$$;;\n"
        "select 'open;\nselect 'b'\nGO\nselect 1\nunion\nselect 2"
    )
    assert [(record.line, record.statement) for record in log.records] == [
        (2, "select ';', \"a;\" /* ; */\nfrom t"),
        (3, "select $$;$$"),
        (5, "select 'b'"),
        (7, "select 1\nunion\nselect 2"),
    ]
    assert [skip.line for skip in log.skipped] == [4]
    assert statements(read("select 1\nselect 2\n")) == ["select 1", "select 2"]


def test_a_gzip_that_breaks_off_keeps_what_came_before(read):
    text = "statement\n" + "".join(f"select {n * n}\n" for n in range(20_000))
    log = read(gzip.compress(text.encode())[:-2000])
    assert len(log.records) > 15_000
    assert statements(log) == text.splitlines()[1 : len(log.records) + 1]
    assert "breaks off" in log.skipped[-1].reason


def test_a_table_with_no_statements_is_refused(read):
    with pytest.raises(InputError, match="no column named statement"):
        read("a,b\n1,2\n")


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.jsonl", "t.csv.gz"])
def test_a_written_trace_reads_back(tmp_path, name):
    time = datetime(2020, 1, 2, 3, 4, 5, 6, tzinfo=UTC)
    extra = {"estimate": 1.234, "subqueries": [{"site": "a", "bytes": 5}]}
    texts = ["=cmd()", "'=x", "-- é\r\nselect '\"', 1;", "#x", "<script>", "statement"]
    records = [Record(0, text, 2**60, 0, "@me", time, extra, "adql") for text in texts]
    write_trace(tmp_path / name, [*records, Record(0, "select 1")])
    found = [replace(record, line=0) for record in read_log(tmp_path / name).records]
    assert found == [*records, Record(0, "select 1")]


def test_written_text_stays_text(tmp_path):
    write_trace(tmp_path / "t.csv", [Record(1, "=1+1")])
    assert list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))[1] == ["'=1+1"]
    texts = ["select ';' -- why", "select 2"]
    write_trace(tmp_path / "t.sql", [Record(1, text) for text in texts])
    with pytest.raises(InputError, match="would not read back"):
        write_trace(tmp_path / "t.sql", [Record(1, "select 1; select 2")])
    assert statements(read_log(tmp_path / "t.sql")) == texts


@needs_sdss
@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("dr7_browsing.csv.gz", 38144),
        ("dr16_sqllog_2020.csv", 2672),
        ("sqllog_2019_multiline.csv", 10),
    ],
)
def test_real_logs_are_read_whole(name, count):
    log = read_log(SDSS / "logs" / name)
    assert (len(log.records), log.skipped) == (count, [])
    times = [record.time for record in log.records if record.time]
    assert times == sorted(times)
