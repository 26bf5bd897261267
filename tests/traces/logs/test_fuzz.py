"""However a log is mangled, it is read, with what is damaged skipped, or refused in one line."""

import gzip
import json
from collections import Counter
from random import Random

import pytest

from federation.errors import InputError
from traces.logs import read_log, write_trace

ROUNDS = 200

_ENTRY = {"time": "2020-03-04T05:06:07Z", "sql": "select 1", "rows": 3, "estimate": 1.5}
_CSVLOG = (
    '2020-03-04 05:06:07.089 CET,"u","db",7,"10.0.0.1:5",5e5f3a1b.1f,1,"SELECT",'
    '2020-03-04 05:06:00 CET,3/4,0,LOG,00000,"execute <unnamed>: select $1 from t where a = $2",'
    "\"parameters: $1 = '1', $2 = 'x'\",,,,,,,,\"psql\"\n"
)
SEEDS = {
    "sqllog.csv": "theTime,clientIP,rows,statement,error,errorMessage\n"
    + '4/8/2019 1:04:55 PM,a,1E+3,"select ""r""\n from t",0,\n13/8/2019,b,2,select 2,1,no\n' * 2,
    "trace.csv": "date;time;sql;bytes;estimate;subqueries\n"
    + "4 Mar 2020;05:06:07;select 1;1.234;2,5;[]\n;1583298367;select 2;7;3;\n" * 2,
    "lines.jsonl": f"{json.dumps(_ENTRY)}\n" * 3,
    "pretty.json": json.dumps([{**_ENTRY, "subqueries": [{"site": "a"}]}] * 2, indent=2),
    "server.csv": _CSVLOG * 3,
    "script.sql": "-- a\nselect 'a;b', $x$;$x$ /* ; */ from t;\ngo\nselect 2\nselect 3;\n",
}
PIECES = [
    *"\"',;\t\r\n\0{}[]\\$-:/. \ufeff²٣\x85",
    *("NaN", "Infinity", "1e999", "-1e999", "1e-999", "1e99999999", "9" * 5000, "null", "\\ud800"),
    *("[" * 6000, "x" * 140_000, "/*", "$9", " UTC" * 6000, "0001-01-01 CET", "+99:99", "PM"),
]


def mangled(random, text):
    for _ in range(random.randint(1, 4)):
        # Half of the changes begin where a value does.
        starts = [at + 1 for at, letter in enumerate(text[:2000]) if letter in ',;" ']
        start = random.choice([random.randrange(len(text) + 1), random.choice(starts or [0])])
        new = random.choice([random.choice(PIECES)] * 3 + ["", text[start // 2 : start]])
        text = text[:start] + new + text[start + random.choice((0, 1, 3, 20)) :]
    data = text.encode(random.choice(["utf-8"] * 6 + ["utf-16", "utf-16-be", "cp1252"]), "replace")
    if random.random() < 0.15:
        data = gzip.compress(data, mtime=0)
    if random.random() < 0.2:
        cut = random.randrange(len(data) + 1)
        data = data[:cut] + random.choice([b"", random.randbytes(2) + data[cut + 2 :]])
    return data


@pytest.mark.parametrize("name", SEEDS)
def test_a_mangled_log_is_read_or_refused(tmp_path, name):
    random, path, seen = Random(name), tmp_path / name, Counter()
    path.write_text(SEEDS[name])
    assert read_log(path).records
    for _ in range(ROUNDS):
        path.write_bytes(mangled(random, SEEDS[name]))
        try:
            log = read_log(path)
        except InputError as error:
            assert "\n" not in error.message
            continue
        assert all(record.statement for record in log.records)
        assert all(skip.reason and skip.line > 0 for skip in log.skipped)
        write_trace(tmp_path / "again.jsonl", log.records)
        again = read_log(tmp_path / "again.jsonl")
        assert (len(again.records), again.skipped) == (len(log.records), [])
        seen.update(records=len(log.records), skipped=len(log.skipped))
    assert seen["records"] > ROUNDS / 2 and seen["skipped"]


@pytest.mark.parametrize("field", ["time", "rows", "estimate", "subqueries"])
@pytest.mark.parametrize("value", ["9" * 400, "9" * 400 + ".5", "1" + " UTC" * 6000], ids=len)
def test_an_absurd_value_costs_only_its_record(tmp_path, field, value):
    (tmp_path / "log.csv").write_text(f"sql,{field}\nselect 1,{value}\nselect 2,\n")
    log = read_log(tmp_path / "log.csv")
    assert [record.statement for record in log.records] == ["select 2"]
    assert log.skipped[0].reason.startswith("damaged")
