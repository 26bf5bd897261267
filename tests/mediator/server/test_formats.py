import csv
import io
import json
import math

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from federation.errors import SiteError
from federation.sites.sqlite.results import MIXED, conform
from mediator.formats import find_format
from mediator.formats.stream import ResultStream, distinct_names

SUMMARY = {"subqueries": [], "cost": {}}
NON_FINITE = {"nan": "NaN", "inf": "Infinity", "-inf": "-Infinity"}


def encoded(table, format, spreadsheet=False):
    reply = ResultStream(table.schema, table.to_batches(), lambda: SUMMARY)
    return b"".join(find_format(format, spreadsheet).encode(reply))


def in_json(value):
    if isinstance(value, float) and not math.isfinite(value):
        return NON_FINITE[repr(value)]
    return value.isoformat() if hasattr(value, "isoformat") else value


KINDS = [
    (pa.int64(), st.integers(-(2**63), 2**63 - 1)),
    (pa.uint64(), st.integers(0, 2**64 - 1)),
    (pa.float64(), st.floats()),
    (pa.string(), st.text()),
    (pa.bool_(), st.booleans()),
    (pa.date32(), st.dates()),
    (pa.time64("us"), st.times()),
    (pa.timestamp("us"), st.datetimes()),
]


@pytest.mark.parametrize(("type", "values"), KINDS, ids=[str(type) for type, _ in KINDS])
@settings(derandomize=True, max_examples=30, deadline=None)
@given(data=st.data())
def test_values_read_back_exactly_from_short_and_long_columns(type, values, data):
    drawn = data.draw(st.lists(st.none() | values, min_size=1, max_size=8))
    for column in (drawn, drawn * 40):
        table = pa.table({"a": pa.array([None, *column], type)}).slice(1)
        expected = [in_json(value) for value in column]
        assert repr([row[0] for row in json.loads(encoded(table, "json"))["rows"]]) == repr(
            expected
        )
        _, *rows = csv.reader(io.StringIO(encoded(table, "csv").decode(), newline=""))
        for (text,), value in zip(rows, expected, strict=True):
            if value is None or isinstance(value, str):
                assert text == (value or "")
            else:
                assert repr(json.loads(text)) == repr(value)


def test_a_short_float_is_written_with_its_shortest_digits():
    values = np.random.default_rng(0).integers(0, 0x7F000000, 2000, np.uint32).view(np.float32)
    rows = json.loads(encoded(pa.table({"a": values}), "json"))["rows"]
    assert [row[0] for row in rows] == [float(str(value)) for value in values]


def test_csv_tells_null_from_empty_text():
    table = pa.table({"a,b": [None, "", 'say "hi"\n'], "c": [1, None, 3]})
    assert encoded(table, "csv") == b'"a,b",c\n,1\n"",\n"say ""hi""\n",3\n'


def test_only_a_spreadsheets_csv_is_guarded():
    texts = ["=1+1", "+a", "-a", "@a", " \t=a", "a;=b", "a-b"]
    table = pa.table({"=h": texts, "n": [-1.5] * 7, "id": [1237648702949752841] * 7})
    _, *plain = csv.reader(io.StringIO(encoded(table, "csv").decode()))
    assert plain == [[text, "-1.5", "1237648702949752841"] for text in texts]
    names, *rows = csv.reader(io.StringIO(encoded(table, "csv", True).decode()))
    assert names == ["\ufeff'=h", "n", "id"]
    assert [row[0] for row in rows] == ["'=1+1", "'+a", "'-a", "'@a", "' \t=a", "a;'=b", "a-b"]
    assert rows[0][1:] == ["-1.5", "'1237648702949752841"]


def test_a_large_batch_is_sent_in_bounded_parts():
    numbers = pa.array(np.arange(400_000))
    table = pa.table({"a": numbers, "b": numbers.cast(pa.string())})
    for format, most in (("json", 10**6), ("csv", 10**6), ("arrow", 3 * 10**6)):
        reply = ResultStream(table.schema, table.to_batches(), lambda: SUMMARY)
        assert max(map(len, find_format(format).encode(reply))) < most
    assert pa.ipc.open_stream(encoded(table, "arrow")).read_all() == table
    assert pq.read_table(io.BytesIO(encoded(table, "parquet"))) == table


def test_mixed_columns_in_the_binary_formats():
    table = pa.table({"a": conform(pa.array([1, None, 3]), MIXED)}).slice(1)
    assert pa.ipc.open_stream(encoded(table, "arrow")).read_all()["a"].to_pylist() == [None, 3]
    assert pq.read_table(io.BytesIO(encoded(table, "parquet")))["a"].to_pylist() == [None, "3"]


@pytest.mark.parametrize(
    ("format", "read"),
    [
        ("json", json.load),
        ("csv", pyarrow.csv.read_csv),
        ("csv", lambda file: list(csv.reader(io.TextIOWrapper(file), strict=True))),
        ("arrow", lambda file: pa.ipc.open_stream(file).read_all()),
        ("parquet", pq.read_table),
    ],
)
def test_a_saved_reply_that_failed_midway_cannot_be_read(format, read):
    table = pa.table({"a": [1, 2]})

    def batches():
        yield from table.to_batches()
        raise SiteError('site "sky" broke off')

    read(io.BytesIO(encoded(table, format)))
    saved = io.BytesIO()
    with pytest.raises(SiteError):
        saved.writelines(find_format(format).encode(ResultStream(table.schema, batches(), dict)))
    with pytest.raises((ValueError, OSError, csv.Error)):
        read(io.BytesIO(saved.getvalue()))


def test_distinct_names():
    assert distinct_names(["a", "a", "a_2", "a"]) == ["a", "a_3", "a_2", "a_4"]
