"""Peers that fail or misbehave. Every address here is on loopback."""

import io
import json
import select
import shutil
import socket
import subprocess
import threading
import time
from contextlib import ExitStack
from dataclasses import replace

import pyarrow as pa
import pytest
from aiohttp import ThreadedResolver

from benchmarks.proxy import Proxy
from federation.catalogue import TableId
from federation.io_context import Cancellation
from mediator.planner import Planner
from mediator.sources.peers import frames, look_up
from mediator.sources.peers.client import Client
from mediator.sources.peers.codec import PeerError, decode, encode
from mediator.sources.peers.lender import Lender
from mediator.sources.peers.messages import Ask, Found, Holding, Located, Opening, Question
from mediator.sources.peers.transport import PeerTransport
from mediator.store.chunks import _checksum, pack
from tests.mediator.sources.peers.conftest import BOX, ON_SKY, TOKEN, held, known, wan
from tests.served import http
from tests.service import eventually
from tests.web_mock import Answer, web_mock

WIDE = "SELECT id, name FROM star WHERE r < 18"
DEADLINE = 2.0
SPEAKS = {"X-Peer-Protocol": 1}


def post(running, kind, body, token=TOKEN, version=1):
    data = body if isinstance(body, bytes) else encode(body)
    headers = {"Authorization": f"Bearer {token}"}
    return http.post(f"{running.url}/peers/{version}/{kind}", data=data, headers=headers)


def behind(stack, running):
    return stack.enter_context(Proxy.before(running.url))


def after_search(monkeypatch, act):
    find = look_up.find

    def finding(*args):
        findings = find(*args)
        assert findings.sources
        act()
        return findings

    monkeypatch.setattr(look_up, "find", finding)


def stall_after(proxy, count):
    """Stall once so many more bytes have come; a slow link leaves time to."""
    proxy.bandwidth, mark = 1e6, proxy.received + count

    def watch():
        eventually(lambda: proxy.received > mark)
        proxy.stall()

    threading.Thread(target=watch, daemon=True).start()


@pytest.fixture
def waits(monkeypatch):
    """The seconds for which each sub-query was ready to wait on a peer in silence, at most."""
    lost, post = [], Client._post

    async def posting(self, peer, message, sink, most, silence, seconds, context):
        try:
            await post(self, peer, message, sink, most, silence, seconds, context)
        except PeerError as error:
            greeting = not getattr(message, "names", True) and not getattr(message, "survey", None)
            if "in time" in str(error) and not greeting:
                lost.append(silence)
            raise

    monkeypatch.setattr(Client, "_post", posting)
    return lost


@pytest.mark.parametrize("fault", ["cut", "stall"])
@pytest.mark.parametrize("transfer", ["answer", "borrow", "copy"])
def test_a_fault_in_mid_transfer_changes_no_answer(group, waits, fault, transfer):
    with ExitStack() as stack:
        proxy = behind(stack, group.holder("id", "r", "name"))
        cache = {"policy": "online-by" if transfer == "copy" else "none"}
        asker = group.start(proxy.url, deadline=DEADLINE, hops=1, cache=cache)
        proxy.cut(30_000) if fault == "cut" else stall_after(proxy, 30_000)
        outcome = group.check(
            asker, "SELECT id, name, name FROM star" if transfer != "answer" else WIDE
        )
        assert outcome.decision == "bypass" and "could not serve" in outcome.reason
        assert proxy.received >= 30_000
        assert sum(waits) <= DEADLINE and bool(waits) == (fault == "stall")
        assert not held(asker) and asker.mediator.stats()["fetch_bytes"] == 0


def test_a_stalled_peer_is_waited_for_once_and_used_again_when_it_is_back(group, waits):
    with ExitStack() as stack:
        proxy = behind(stack, group.holder("id", "r", "name"))
        asker = group.start(proxy.url, deadline=DEADLINE, hops=1)
        proxy.stall()
        assert [group.check(asker, WIDE).decision for _ in range(3)] == ["bypass"] * 3
        assert len(waits) == 1 and waits[0] <= DEADLINE
        proxy.resume()
        eventually(lambda: known(asker)[proxy.url]["state"] == "up")
        assert group.check(asker, WIDE).decision == "peer"


def test_a_slow_peer_takes_one_deadline_from_all_the_cells_of_a_query(group, monkeypatch):
    eager = {"site": ON_SKY, "cache": {"policy": "gds", "granularity": "region"}}
    holder, sql = group.start(**eager), BOX.format(10.01, 12.49)
    group.check(holder, sql)
    cells, lend, lent = len(held(holder)) // 4, Lender._lend, []
    monkeypatch.setattr(Lender, "_lend", lambda *a: lent.append(time.sleep(0.3)) or lend(*a))
    monkeypatch.setattr("mediator.sources.peers.questions._LONGEST", 0)
    cache = {"policy": "online-by", "granularity": "region", "size": "1kB"}
    asker = group.start(holder, site=ON_SKY, cache=cache, deadline=1.0)
    assert group.check(asker, sql).decision == "bypass"
    assert len(lent) <= 4 < cells


def test_a_query_and_the_load_that_it_waits_for_have_one_deadline(group, monkeypatch):
    asker, seen, converse = (
        group.start(group.start(), cache={"policy": "gds"}),
        [],
        PeerTransport.converse,
    )

    def conversing(self, conversation, context):
        if (
            context.io is not asker.mediator.sources["peers"]._upkeep
            and self is asker.mediator.sources["peers"].transport
        ):
            seen.append(context.budget)
        return converse(self, conversation, context)

    monkeypatch.setattr(PeerTransport, "converse", conversing)
    assert group.check(asker, WIDE).decision == "cache"
    # For statistics, for the columns, and to claim their load.
    assert len(seen) == 3 and len(set(seen)) == 1


def test_a_peer_that_works_for_ever_leaves_time_for_a_bypass(group, monkeypatch):
    done = threading.Event()
    monkeypatch.setattr(Lender, "_answer", lambda *args: done.wait(60))
    monkeypatch.setattr("mediator.sources.peers.transport.LEAST_RATE", 1)
    asker = group.start(group.holder("id", "r", "name"), deadline=1.0)
    asker.mediator.explain(WIDE)
    try:
        answer = asker.mediator.query(WIDE, cancellation=Cancellation(4))
        assert answer.read_all().num_rows and answer.subqueries[0].decision == "bypass"
    finally:
        done.set()


def test_a_slow_answer_is_not_taken_for_a_stall(group, monkeypatch):
    answer = Lender._answer
    monkeypatch.setattr(Lender, "_answer", lambda *args: time.sleep(2.2) or answer(*args))
    monkeypatch.setattr("mediator.sources.peers.transport.LEAST_RATE", 10_000)
    asker = group.start(group.holder("id", "r", "name"), deadline=DEADLINE)
    assert group.check(asker, WIDE).decision == "peer"


def test_a_load_goes_on_at_the_site_when_its_peer_is_cut_off(group, monkeypatch):
    monkeypatch.setattr("mediator.sources.peers.supply.RANGE_ROWS", 3000)
    with ExitStack() as stack:
        proxy = behind(stack, group.holder("id", "name"))
        asker = group.start(proxy.url, hops=1)
        proxy.cut(120_000)
        asker.mediator.load("star", ["id", "name", "r"])
    assert asker.mediator.stats()["peer_bytes"] > 100_000
    assert group.check(asker, "SELECT id, name, r FROM star").decision == "cache"


@pytest.mark.parametrize("sql", [WIDE, "SELECT id, name, name FROM star"])
def test_a_peer_that_evicts_what_it_offered_fetches_nothing(group, monkeypatch, sql):
    holder = group.holder("id", "r", "name")
    asker, before = group.start(holder), wan(holder)
    after_search(monkeypatch, lambda: holder.mediator.evict("star"))
    outcome = group.check(asker, sql)
    assert outcome.decision == "bypass" and "no longer" in outcome.reason
    assert known(asker)[holder.url]["state"] == "up" and wan(holder) == before


@pytest.mark.parametrize("fault", ["stall", "close"])
def test_mediators_go_on_autonomously_without_their_broker(group, waits, fault):
    with ExitStack() as stack:
        proxy = behind(stack, group.start())
        options = {"control": "centralized", "broker": proxy.url, "deadline": 2 * DEADLINE}
        holder = group.holder("id", "r", "name", **options)
        asker, stranger = group.start(holder, **options), group.start(**options)
        eventually(lambda: group.check(stranger, WIDE).decision == "peer")
        getattr(proxy, fault)()
        assert group.check(asker, WIDE).decision == "peer"
        assert asker.mediator.stats()["peers"]["control"] == "autonomous"
        assert sum(waits) <= 2 * DEADLINE


def test_the_peers_that_a_broker_named_are_asked_once_it_is_lost(group):
    with ExitStack() as stack:
        proxy = behind(stack, group.start())
        options = {"control": "semi-centralized", "broker": proxy.url}
        holder, asker = group.holder("id", "r", "name", **options), group.start(**options)
        eventually(lambda: asker.mediator.explain(WIDE)["subqueries"][0]["decision"] == "peer")
    assert group.check(asker, WIDE).reason == f"{holder.url} has its columns"


def test_a_wrong_token_or_version_or_shape_is_refused(group):
    holder = group.holder("id", "r", "name")
    assert post(holder, "ask", Ask("", ())).status_code == 200
    assert post(holder, "ask", Ask("", ()), token="guess").status_code == 401
    assert post(holder, "ask", Ask("", ()), version=2).json()["error"]["code"] == "peer_version"
    for body in (b"", b"[]", b'{"sender": 1, "names": []}', b'{"sender": ""}', b"[" * 100_000):
        assert post(holder, "ask", body).status_code == 400
    asker = group.start(holder, token="guess")
    assert group.check(asker, WIDE).decision == "bypass"
    assert "token is not accepted" in known(asker)[holder.url]["problem"]


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM star",
        "SELECT * FROM read_csv('cache.db')",
        "SELECT id FROM star; SELECT id FROM star",
        "SELECT name FROM star",
    ],
)
def test_a_question_is_planned_like_any_statement_and_never_reaches_the_site(group, sql):
    holder = group.holder("id")
    peers, before = holder.mediator.sources["peers"], wan(holder)
    table = TableId("sky", "star")
    _, digest = peers.lender.questions.put(
        Planner(holder.mediator.catalogue).plan("SELECT name FROM star").query, "sky"
    )
    question = Question(sql, digest, (peers.transport.own_cache.names.word(table),), 1, 10, 0)
    assert frames.read_opening(io.BytesIO(post(holder, "question", question).content)).refusal
    assert wan(holder) == before


def test_a_damaged_chunk_is_refused(group, monkeypatch):
    asker, frame = group.start(group.holder("id", "r", "name")), frames._frame
    monkeypatch.setattr(frames, "_frame", lambda head, data=b"": frame(head, data[::-1]))
    outcome = group.check(asker, WIDE)
    assert outcome.decision == "bypass" and "damaged chunk" in outcome.reason


def test_no_damage_to_a_reply_goes_unnoticed():
    batch = pa.record_batch({"a": [1, None, 3], "b": ["x", "yz", None]})
    whole = b"".join(frames.write_rows(Opening(3, 3), [batch]))

    def read(data, schema=batch.schema):
        file = io.BytesIO(data)
        return list(frames.read_rows(file, schema, frames.read_opening(file).rows))

    assert read(frames.HEARTBEAT + whole) == [batch]
    flipped = [whole[:n] + bytes([whole[n] ^ 4]) + whole[n + 1 :] for n in range(len(whole))]
    for data in [*flipped, *(whole[:n] for n in range(len(whole))), whole + b"x"]:
        with pytest.raises(PeerError):
            read(data)
    with pytest.raises(PeerError, match="another type"):
        read(whole, pa.schema({"a": pa.float64(), "b": pa.string()}))


def test_a_chunk_with_a_right_checksum_and_wrong_offsets_is_refused():
    good = pack(pa.array(["ab", "cd"]))
    data = good.data[:8] + (10**6).to_bytes(4, "little") + good.data[12:]
    bad = replace(good, data=data, checksum=_checksum(2, good.form, data))
    chunk = frames._frame(frames._ChunkHeader(2, bad.form, bad.checksum), bad.data)
    with pytest.raises(PeerError, match="damaged"):
        list(frames.read_rows(io.BytesIO(chunk), pa.schema({"a": pa.string()}), 2))


@pytest.mark.parametrize("size", [-1, 1.5, "1", True, None, 1e300, float("nan")])
def test_a_size_must_be_a_count(size):
    with pytest.raises(PeerError):
        decode(Holding, json.dumps({"name": "a", "size": size}).encode())


@pytest.fixture
def forbidden():
    """A listener at an address that no test allows. Gives its port; nothing may connect to it."""
    with socket.create_server(("127.0.0.2", 0)) as server:
        yield server.getsockname()[1]
        assert not select.select([server], [], [], 0)[0]


@pytest.mark.parametrize("networks", [(), ("127.0.0.1/32",)])
@pytest.mark.parametrize("trick", ["neighbour", "mapped", "number", "name", "redirect", "broker"])
def test_a_peer_cannot_lead_it_outside_its_networks(group, forbidden, monkeypatch, trick, networks):
    host = {"mapped": "[::ffff:127.0.0.2]", "number": "2130706434", "name": "inside.test"}
    target = f"http://{host.get(trick, '127.0.0.2')}:{forbidden}"
    lookup, asked, names = socket.getaddrinfo, [], []
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda name, *a, **k: lookup("127.0.0.2" if name == "inside.test" else name, *a, **k),
    )
    monkeypatch.setattr("aiohttp.connector.DefaultResolver", ThreadedResolver)

    def answer(request):
        asked.append(request.path)
        if trick == "redirect":
            return Answer(307, headers={"Location": f"{target}{request.path}"})
        if trick == "broker":
            holdings = {target: tuple(Holding(name, 10) for name in names)}
            return Answer(200, encode(Located("mock", "1", holdings, {})), SPEAKS)
        return Answer(200, encode(Found("mock", (), {}, (target,))), SPEAKS)

    with web_mock(answer) as mock:
        brokered = {"control": "semi-centralized", "broker": mock} if trick == "broker" else {}
        asker = group.start(mock, networks=networks, **brokered)
        word = asker.mediator.sources["peers"].transport.own_cache.names.word(
            TableId("sky", "star")
        )
        names += [f"{word}.{column}" for column in ("id", "r", "name")]
        assert post(asker, "ask", Ask(target, ())).status_code == 200
        assert group.check(asker, WIDE).decision == "bypass"
    assert asked
    if trick == "name":
        assert "outside the networks" in known(asker)[target]["problem"]


def test_the_same_referral_is_followed_where_its_network_is_allowed(group):
    with socket.create_server(("127.0.0.2", 0)) as server:
        target = f"http://127.0.0.2:{server.getsockname()[1]}"
        found = encode(Found("mock", (), {}, (target,)))
        with web_mock(lambda request: Answer(200, found, SPEAKS)) as mock:
            group.start(mock, networks=("127.0.0.0/30",), deadline=DEADLINE)
            assert select.select([server], [], [], 20)[0]


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_a_peers_certificate_is_verified(group, tmp_path):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -days 1 -subj /CN=peer"
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *files], check=True, capture_output=True)
    holder = group.holder(
        "id", "r", "name", serving={"tls_certificate": certificate, "tls_key": key}
    )
    assert group.check(group.start(holder), WIDE).decision == "bypass"
    assert group.check(group.start(holder, tls_authority=certificate), WIDE).decision == "peer"
