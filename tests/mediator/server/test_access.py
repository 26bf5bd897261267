import json
import logging
import shutil
import subprocess
from dataclasses import replace

import pytest

import bypass_yield
from federation.errors import SettingsError
from federation.settings import ServiceSettings, SiteSettings
from mediator.server.logs import json_logging
from mediator.server.running import listen
from tests.served import http, post_query, small_settings
from tests.service import service

ADMIN, READER = "admin-s3cret", "reader-s3crét"
CHANGES = ["cache/load", "cache/evict", "cache/invalidate"]


def bearer(token):
    return {"Authorization": f"Bearer {token}".encode()}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    settings = small_settings(tmp_path_factory.mktemp("guarded"))
    with service(settings, admin_token=ADMIN, query_tokens=(READER,)) as running:
        yield running


@pytest.fixture(scope="module")
def unguarded(tmp_path_factory):
    settings = small_settings(tmp_path_factory.mktemp("unguarded"))
    with service(settings, hosts=("Cache.example.test",)) as running:
        yield running


def test_every_route_but_health_and_the_console_needs_a_token(guarded):
    routes = [(r.method, r.resource.canonical) for r in guarded.app.router.routes()]
    asked = {
        path: http.request(method.replace("*", "GET"), guarded.url + path).status_code
        for method, path in routes
        if not path.startswith(("/tap", "/console"))
    }
    assert {path for path, status in asked.items() if status != 401} == {"/", "/health"}


def test_query_tokens(guarded):
    for headers in (None, bearer("guess"), {"Authorization": "Basic %%"}):
        refused = post_query(guarded, "SELECT 1", headers)
        assert (refused.status_code, refused.json()["error"]["code"]) == (401, "unauthorized")
        assert "Bearer" in refused.headers["WWW-Authenticate"]
    for token in (READER, ADMIN):
        assert post_query(guarded, "SELECT 1", bearer(token)).ok
    assert http.get(f"{guarded.url}/stats", auth=(b"anyone", READER.encode())).ok


@pytest.mark.parametrize("route", CHANGES)
def test_changes_need_the_admin_token(guarded, route):
    statuses = [
        http.post(f"{guarded.url}/{route}", json={"table": "star"}, headers=headers).status_code
        for headers in (None, bearer(READER), bearer(ADMIN))
    ]
    assert statuses == [401, 403, 200]


@pytest.mark.parametrize("route", ["query", *CHANGES])
@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.test"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Referer": "http://other.test/page"},
        {"Sec-Fetch-Site": "same-site"},
        {"Host": "rebound.test", "Origin": "http://rebound.test", "Sec-Fetch-Site": "same-origin"},
        {"Host": "localhost.rebound.test"},
    ],
)
def test_another_origin_is_refused(unguarded, route, headers):
    reply = http.post(f"{unguarded.url}/{route}", data='{"table": "star"}', headers=headers)
    assert (reply.status_code, reply.json()["error"]["code"]) == (403, "forbidden")
    assert unguarded.mediator.contents()["objects"] == []


def test_its_own_origins_are_served(unguarded):
    for headers in (
        {"Origin": unguarded.url},
        {"Host": "localhost:9", "Origin": "http://localhost:9"},
        {"Host": "[::1]:9"},
        {"Host": "cache.example.test", "Origin": "https://cache.example.test"},
        {"Origin": "https://cache.example.test"},
    ):
        assert post_query(unguarded, "SELECT 1", headers).ok, headers


def test_with_an_admin_token_only_browsers_are_held_to_the_known_names(tmp_path):
    with service(small_settings(tmp_path), admin_token=ADMIN) as running:
        assert post_query(running, "SELECT 1", {"Host": "any.test"}).ok
        refused = post_query(running, "SELECT 1", {"Host": "any.test", "Origin": "http://any.test"})
        assert "add it to hosts" in refused.json()["error"]["message"]


def test_no_secret_reaches_a_reply_or_the_log(tmp_path, postgres_server):
    settings = small_settings(tmp_path)
    url = postgres_server.url.replace("postgres@", "nobody:pass-s3cret@")
    settings = replace(
        settings,
        sites={**settings.sites, "pg": SiteSettings("pg", url)},
        service=ServiceSettings(admin_token=ADMIN),
    )
    with (
        (tmp_path / "log").open("wb") as file,
        json_logging(settings, "debug", file.fileno()),
        service(settings) as running,
    ):
        replies = [
            post_query(running, "SELECT count(*) FROM star", bearer(ADMIN)),
            post_query(running, "SELECT * FROM pg.t"),
            http.get(f"{running.url}/stats", headers=bearer(ADMIN * 1000)),
            *(http.get(f"{running.url}/{route}") for route in ("stats", "tables", "metrics")),
        ]
        http.get(f"{running.url}/{ADMIN}?token={ADMIN}")
        logging.getLogger("library").warning("careless: %s", url)
    log = (tmp_path / "log").read_text()
    assert replies[1].status_code == 502
    texts = [*log.splitlines(), *(reply.text for reply in replies)]
    assert [text for text in texts if "s3cret" in text] == []
    assert "careless" in log
    lines = {line.get("query_id"): line for line in map(json.loads, log.splitlines())}
    line = lines[replies[0].headers["X-Query-Id"]]
    assert (line["query"], line["rows"], line["decisions"]) == (1, 1, ["sky:bypass"])


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_tls(tmp_path, monkeypatch):
    certificate, key = tmp_path / "certificate.pem", tmp_path / "key.pem"
    request = "openssl req -x509 -newkey ed25519 -nodes -days 1 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    with service(small_settings(tmp_path), tls_certificate=certificate, tls_key=key) as running:
        assert running.url.startswith("https://")
        with pytest.raises(bypass_yield.BusyError, match="SSL_CERT_FILE"):
            bypass_yield.connect(running.url).stats()
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        with bypass_yield.connect(running.url) as federation:
            assert federation.query("SELECT count(*) FROM star").rows == [(3,)]
    for files, words in [
        ((key, key), "PEM certificate"),
        ((tmp_path / "absent", key), "No such file"),
        ((None, key), "set both"),
    ]:
        with pytest.raises(SettingsError, match=words):
            listen(ServiceSettings(tls_certificate=files[0], tls_key=files[1]), "127.0.0.1", 0)
