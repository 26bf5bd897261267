"""Waiting, streaming, leaving and stopping, with a real PostgreSQL behind the service."""

import io
import json
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from http.client import HTTPResponse
from urllib.parse import urlsplit

import pyarrow as pa
import pytest
import requests

import bypass_yield
from mediator.server.admission import ADMISSION
from tests.served import (
    BIG_ROWS,
    FAILS_MIDWAY,
    NAP,
    active_at,
    http,
    post_query,
    postgres_file,
    postgres_settings,
)
from tests.service import eventually, service, service_process


@pytest.fixture
def settings(tmp_path, postgres_server):
    return postgres_settings(tmp_path, postgres_server)


def begin(running, sql, version="1.1"):
    """A client that has sent its query, and reads only when told to."""
    line, body = socket.socket(), json.dumps({"sql": sql, "format": "csv"})
    line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    line.settimeout(30)
    line.connect(("127.0.0.1", urlsplit(running.url).port))
    head = f"POST /query HTTP/{version}\r\nHost: localhost\r\nContent-Length: {len(body)}"
    line.sendall(f"{head}\r\n\r\n{body}".encode())
    return line


def reply_on(line):
    response = HTTPResponse(line)
    response.begin()
    return response


def is_stalled(slot):
    """Whether it waits for its client."""
    latest = slot.latest
    time.sleep(0.4)
    return latest is not None and slot.latest is latest and latest.done()


def test_a_client_that_leaves_cancels_its_query_at_the_site(settings, postgres_server):
    with service(settings) as running:
        with begin(running, NAP):
            eventually(lambda: active_at(postgres_server, "nap"))
        eventually(lambda: not active_at(postgres_server, "nap"), 10)
        eventually(lambda: running.app[ADMISSION].running == 0)
        assert post_query(running, "SELECT id FROM one").json()["rows"] == [[1]]


def test_the_deadline_cancels_a_query_at_the_site(settings, postgres_server):
    with service(settings, timeout=0.5) as running:
        reply = post_query(running, NAP)
        assert (reply.status_code, reply.json()["error"]["code"]) == (504, "timeout")
        eventually(lambda: not active_at(postgres_server, "nap"), 10)


def test_a_slow_client_holds_the_site_back_and_no_thread(settings, postgres_server):
    with service(settings) as running:
        with begin(running, "SELECT * FROM big") as line:
            response = reply_on(line)
            (slot,) = running.app[ADMISSION].slots.queries.values()
            eventually(lambda: is_stalled(slot))
            assert active_at(postgres_server, "big") == 1
            assert response.read().count(b"\n") == BIG_ROWS + 1
        with begin(running, "SELECT * FROM big") as line, reply_on(line):
            assert active_at(postgres_server, "big") == 1
        eventually(lambda: not active_at(postgres_server, "big"), 10)
        eventually(lambda: running.app[ADMISSION].running == 0)


def test_a_client_that_never_reads_loses_its_place_at_the_deadline(settings):
    with service(settings, timeout=1.5) as running, begin(running, "SELECT * FROM big"):
        eventually(lambda: running.app[ADMISSION].running == 1)
        eventually(lambda: running.app[ADMISSION].running == 0, 10)


def test_a_full_service_says_so_and_stays_healthy(settings):
    limits = {"max_queries": 2, "max_waiting": 1, "max_wait": 1.0}
    with service(settings, **limits) as running, ExitStack() as clients:
        admission = running.app[ADMISSION]
        first, _ = (clients.enter_context(begin(running, "SELECT * FROM big")) for _ in range(2))
        eventually(lambda: admission.running == 2)
        eventually(lambda: all(map(is_stalled, list(admission.slots.queries.values()))))
        patient = clients.enter_context(begin(running, "SELECT 1"))
        eventually(lambda: admission.waiting == 1)
        refused = post_query(running, "SELECT 1")
        assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
        assert http.get(f"{running.url}/health").json()["running"] == 2
        assert http.get(f"{running.url}/stats").ok
        late = reply_on(patient)
        assert (late.status, late.headers["Retry-After"]) == (503, "1")
        first.close()
        eventually(lambda: admission.running == 1)
        assert post_query(running, "SELECT 1").json()["rows"] == [[1]]


@pytest.mark.parametrize("format", ["json", "csv", "arrow", "parquet"])
def test_a_reply_that_fails_midway_is_broken_off(settings, format):
    saved = io.BytesIO()
    with service(settings) as running:
        body = {"sql": FAILS_MIDWAY, "format": format}
        reply = http.post(f"{running.url}/query", json=body, stream=True)
        assert reply.status_code == 200
        with pytest.raises(requests.exceptions.ChunkedEncodingError):
            saved.writelines(reply.iter_content(None))
    assert (b"division by zero" in saved.getvalue()[-2000:]) == (format != "parquet")


def test_an_old_client_learns_of_a_failure_by_a_reset(settings):
    with (
        service(settings) as running,
        begin(running, FAILS_MIDWAY, "1.0") as line,
        pytest.raises(ConnectionResetError),
    ):
        reply_on(line).read()


def test_a_large_result_arrives_whole(settings):
    with service(settings) as running:
        stream = post_query(running, "SELECT id FROM big", format="arrow").content
        rows = post_query(running, "SELECT id FROM big").json()["rows"]
    ids = list(range(1, BIG_ROWS + 1))
    assert sorted(pa.ipc.open_stream(stream).read_all()["id"].to_pylist()) == ids
    assert sorted(id for (id,) in rows) == ids


def test_stopping_interrupts_a_load_by_hand(settings, postgres_server):
    with ThreadPoolExecutor() as pool:
        with service(settings) as running:
            reply = pool.submit(http.post, f"{running.url}/cache/load", json={"table": "sleepy"})
            eventually(lambda: active_at(postgres_server, "sleepy"))
        eventually(lambda: not active_at(postgres_server, "sleepy"), 10)
        assert reply.result().json()["error"]["code"] == "stopping"


def test_sigterm_lets_short_queries_finish_and_cancels_long_ones(tmp_path, postgres_server):
    settings_file = postgres_file(tmp_path, postgres_server, "[service]\ngrace = 2.5\n")
    with service_process(settings_file) as running, begin(running, NAP) as long:
        eventually(lambda: active_at(postgres_server, "nap"))
        with begin(running, "SELECT nap(id) AS n FROM one") as short:
            eventually(lambda: active_at(postgres_server, "nap") == 2)
            running.process.send_signal(signal.SIGTERM)
            assert reply_on(short).read() == b"n\n1\n"
        cancelled = reply_on(long)
        assert (cancelled.status, json.load(cancelled)["error"]["code"]) == (503, "stopping")
        assert running.process.wait(20) == 0
        assert not active_at(postgres_server, "nap")
        assert {line["level"] for line in running.log()} == {"info"}
    with bypass_yield.connect(settings_file) as again:
        assert again.stats()["queries"] == 2
