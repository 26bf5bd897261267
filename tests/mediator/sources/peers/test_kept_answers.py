"""Peers borrow each other's kept answers."""

import io

import pyarrow as pa
import pytest

from mediator.sources.peers.codec import PeerError
from mediator.sources.peers.frames import read_fields, write_fields
from tests.mediator.sources.peers.conftest import BOX

KEEPING = {"cache": {"keep_answers": True, "audit": 0}}
OPAQUE = "SELECT json_array(id, type) AS pair FROM star WHERE id < 300"


@pytest.mark.parametrize("sql", [BOX.format(11, 12), OPAQUE])
def test_an_answer_crosses_once_for_the_group(group, sql):
    first = group.start(**KEEPING)
    second = group.start(first, name="its own name", **KEEPING)
    group.check(first, sql)
    assert second.mediator.explain(sql)["subqueries"][0]["decision"] == "peer"
    outcome = group.check(second, sql)
    assert (outcome.decision, outcome.shipped) == ("peer", 0)
    assert outcome.cost.kept_bytes == outcome.measured
    assert outcome.cost.peer_bytes > 0


def test_no_answer_is_taken_from_another_release_or_from_before_a_notice(group):
    first, sql = group.start(**KEEPING), BOX.format(11, 12)
    group.check(first, sql)
    assert (
        group.check(group.start(first, site={"release": "2"}, **KEEPING), sql).decision == "bypass"
    )
    noticed = group.start(first, **KEEPING)
    noticed.mediator.invalidate("sky")
    assert group.check(noticed, sql).decision == "bypass"


def test_only_plain_types_are_taken_from_a_peer():
    described = pa.field("é", pa.decimal128(9, 2), metadata={b"unit": b"\xb0"})
    schema = pa.schema([described, pa.field("t", pa.timestamp("us", "UTC"))])
    assert read_fields(io.BytesIO(write_fields(schema))).equals(schema, check_metadata=True)
    with pytest.raises(PeerError):
        read_fields(io.BytesIO(write_fields(schema).replace(b"(9, 2)", b"(0, 2)")))
    with pytest.raises(PeerError):
        read_fields(io.BytesIO(write_fields(schema).replace(b"timestamp", b"extension")))
