import io

import pyarrow as pa
import pytest
from astropy.io.votable import parse
from hypothesis import given, settings
from hypothesis import strategies as st

from federation.votable import Field, QueryStatus, read_votable
from federation.votable.writer import VOTableWriter

FIELDS = [
    Field("id", "long", ucd="meta.id"),
    Field("x", "double", unit="deg", description="a < b & 'c'"),
    Field("y", "float"),
    Field("good", "boolean"),
    Field("name", "unicodeChar", "*"),
    Field("bytes", "unsignedByte", "*"),
]


def written(rows, *, binary, step=2, status=None):
    writer = VOTableWriter(FIELDS, binary=binary)
    columns = [pa.array([row[n] for row in rows], f.arrow) for n, f in enumerate(FIELDS)]
    starts = range(0, len(rows), step)
    parts = [writer.rows([column.slice(start, step) for column in columns]) for start in starts]
    return b"".join([writer.start(), *parts, writer.end(status)])


def rows_with(characters, least):
    values = (
        st.integers(-(2**63), 2**63 - 1),
        st.floats(allow_nan=False),
        st.floats(allow_nan=False, width=32),
        st.booleans(),
        st.text(characters, min_size=least),
        st.binary(min_size=least),
    )
    return st.lists(st.tuples(*(st.none() | each for each in values)), max_size=7)


@pytest.mark.parametrize(
    ("binary", "rows"),
    [
        (True, rows_with(st.characters(codec="utf-8", exclude_characters="\0"), 0)),
        (False, rows_with(st.characters(exclude_categories=["C"], include_characters="\t\r\n"), 1)),
    ],
)
@settings(derandomize=True, max_examples=50, deadline=None)
@given(data=st.data())
def test_what_is_written_reads_back(binary, rows, data):
    rows = data.draw(rows)
    read = read_votable(written(rows, binary=binary))
    assert [tuple(row.values()) for row in read.table.to_pylist()] == rows
    assert list(read.fields) == FIELDS


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("count", [0, 3])
def test_astropy_reads_it_strictly(binary, count):
    rows = [(2**63 - 1, float("-inf"), None, True, "🌌 <é>", b"\0\xff")] * count
    data = written(rows, binary=binary, status=QueryStatus("OVERFLOW"))
    document = parse(io.BytesIO(data), verify="exception")
    found = document.get_first_table().array.tolist()
    assert [(*row[:5], bytes(row[5].tolist())) for row in found] == rows
    assert [info.value for info in document.resources[0].infos] == ["OK", "OVERFLOW"]
