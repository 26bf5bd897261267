"""Has the release write the fixtures. Only `record.py` imports this, with the release on the path.

The release's inner modules are used to make sure that no route or settings key is left out.
"""

import base64
import gzip
import json
import shutil
import tempfile
from contextlib import chdir, contextmanager
from importlib import import_module
from pathlib import Path

import click

import bypass_yield
from tests.released import interface, peer_link, scenes
from tests.released.federation import (
    CUBE,
    DATA,
    SERVICE,
    SITES,
    http,
    invoke,
    prepare,
    printed_json,
    recorded,
    select_from,
    serve,
)

UPLOAD = b"""<?xml version="1.0"?>
<VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3"><RESOURCE><TABLE>
<FIELD name="id" datatype="long"/><FIELD name="note" datatype="char" arraysize="*"/>
<DATA><TABLEDATA><TR><TD>3</TD><TD>first</TD></TR><TR><TD>10</TD><TD>second</TD></TR></TABLEDATA>
</DATA></TABLE></RESOURCE></VOTABLE>
"""
_MATCH = "SELECT u.note, s.flux FROM TAP_UPLOAD.mine u JOIN source s ON s.id = u.id ORDER BY 1"


def record_all():
    shutil.rmtree(DATA, ignore_errors=True)
    DATA.mkdir()
    for step in (_runs, _cache, _policy_states, _routes, _settings, _names, _peers):
        click.echo(f"recording {step.__name__.strip('_').replace('_', ' ')}", err=True)
        step()


@contextmanager
def _scratch(*arguments):
    with tempfile.TemporaryDirectory() as name, chdir(prepare(Path(name), *arguments)):
        yield Path(name)


def _write(name, document):
    (DATA / f"{name}.json").write_text(json.dumps(document, indent=1) + "\n")


def _compress(name, data):
    (DATA / f"{name}.gz").write_bytes(gzip.compress(data, mtime=0))


def _keep_cache(name):
    assert not Path("cache.db-wal").exists()
    _compress(f"{name}.db", Path("cache.db").read_bytes())


def _run(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.stderr


def _runs():
    with _scratch():
        trace, config = DATA / "trace.jsonl", ("-c", "federation.toml")
        shape = ("--queries", 150, "--workload", "scan-heavy")
        _run("generate", "trace", *config, *shape, "-o", trace)
        _run("schema", DATA / "schema", *config)
        sweep = ("--policy", "none,online-by,bundle-by,static", "--cache-size", "40%")
        _run("replay", trace, *config, *sweep, "--save", DATA / "runs.npz")
        _write("runs-report", scenes.report_tables(DATA / "runs.npz"))


def _job(url, query, *, run):
    fields = {"LANG": "ADQL", "QUERY": query, "UPLOAD": "mine,param:table"}
    job = http.post(f"{url}/tap/async", data=fields, files={"table": UPLOAD}).url
    if run:
        http.post(f"{job}/phase", data={"PHASE": "RUN"})
        while http.get(f"{job}/phase").text in ("QUEUED", "EXECUTING"):
            http.get(job, params={"WAIT": 1})
    return http.get(f"{job}/phase").text, job.rpartition("/")[2]


def _cache():
    box = "ra BETWEEN 193.{0} AND 195.9 AND dec BETWEEN 8.{0} AND 11.9"
    statements = [
        *(f"SELECT objID, mag, kind FROM star WHERE mag > 15.{n}" for n in range(5)),
        *(f"SELECT ra, dec, name FROM star WHERE {box.format(n)}" for n in range(20)),
        "SELECT s.mag, r.flux FROM star s JOIN source r ON r.objID = s.objID WHERE r.id < 9",
    ]
    with _scratch(scenes.policy_settings("none") + CUBE) as folder:
        # Under `none` the cube keeps a fragment, where another policy would load the columns.
        with bypass_yield.connect("federation.toml") as federation:
            federation.query(scenes.FINEST)
        Path("federation.toml").write_text(SITES + SERVICE + CUBE)
        with serve(folder) as url, bypass_yield.connect(url) as federation:
            federation.load("source")
            for sql in statements:
                federation.query(sql)
            jobs = [
                _job(url, _MATCH, run=True),
                _job(url, _MATCH, run=False),
                _job(url, "SELECT nothing FROM source", run=True),
            ]
        _keep_cache("cache")
        shutil.copytree("cache.db.jobs", DATA / "cache.db.jobs")
        shutil.copy("queries.jsonl", DATA)
        _write("jobs", dict(jobs))
        _write("ledger-report", scenes.report_tables("cache.db"))
        log = ("queries.jsonl", "--policy", "none")
        _write(
            "query-log",
            {
                "replay": printed_json("replay", *log, "-c", "federation.toml"),
                "simulate": printed_json("simulate", *log, "--schema", DATA / "schema"),
            },
        )
    with _scratch(SERVICE + CUBE, "cache") as folder, serve(folder) as url:
        _write(
            "reopened", {r: http.get(f"{url}/{r}").json() for r in ("stats", "history", "cache")}
        )


def _policy_states():
    """Each policy is stopped shortly before the load that it has been saving for."""
    found = {}
    for policy in scenes.POLICIES[1:]:
        settings = scenes.policy_settings(policy)
        with _scratch(settings):
            paid = max(1, scenes.bypasses_before_a_hit(0) - 2)
        with _scratch(settings):
            with bypass_yield.connect("federation.toml") as federation:
                for number in range(paid):
                    federation.query(scenes.slice_of_stars(number % 40))
            _keep_cache(policy)
        with _scratch(settings, policy):
            found[policy] = {"asked": paid, "left": scenes.bypasses_before_a_hit(paid)}
        with _scratch(settings, policy):
            select_from("cache.db", "DELETE FROM state WHERE name = 'adviser'")
            found[policy]["left with no state"] = scenes.bypasses_before_a_hit(paid)
    _write("policy-states", found)


def _samples():
    """A request's fields, for one or more paths of each route."""
    jobs = {phase: f"/tap/async/{id}" for phase, id in recorded("jobs").items()}
    sql = "SELECT id FROM source WHERE id = 1"
    adql, search = {"params": {"LANG": "ADQL", "QUERY": sql}}, {"params": {"cmd": sql}}
    table = {"json": {"table": "spectrum"}}
    plain = (
        "/ /console/index.html /health /stats /history /metrics /tables /cache /cache/export /tap "
        "/tap/ /tap/capabilities /tap/availability /tap/tables /tap/tables/sky.star"
    )
    parts = ("", "/parameters", "/quote", "/owner")
    pages = ("x_results.aspx", "x_sql.aspx", "x_sql.asp")
    samples = {
        **{path: {} for path in plain.split()},
        **{path: {"json": {"sql": sql}} for path in ("/query", "/explain")},
        **{f"/cache/{verb}": table for verb in ("load", "evict", "invalidate")},
        **dict.fromkeys(("/tap/sync", "/tap/async", "/tap/async/"), adql),
        "/scs/star": {"params": {"RA": 195, "DEC": 10, "SR": 0.5}},
        **{f"/dr7/en/tools/search/{page}": search for page in pages},
        **{f"{dr}/SkyServerWS/SearchTools/SqlSearch": search for dr in ("", "/DR17")},
        "/SkyServerWS/dr17/SearchTools/SqlSearch": search,
        **{jobs["PENDING"] + part: {} for part in parts},
        f"{jobs['PENDING']}/executionduration": {"params": {"EXECUTIONDURATION": 60}},
        f"{jobs['PENDING']}/destruction": {"params": {"DESTRUCTION": "2120-01-01T00:00:00Z"}},
        f"{jobs['ERROR']}/phase": {"params": {"PHASE": "ABORT"}},
        f"{jobs['ERROR']}/error": {},
        f"{jobs['COMPLETED']}/results": {},
        f"{jobs['COMPLETED']}/results/result": {},
    }
    # Clients that are given `/tap/` add a slash of their own.
    doubled = {path.replace("/tap/", "/tap//"): fields for path, fields in samples.items()}
    # A job can be deleted only once.
    doubled[jobs["ERROR"].replace("/tap/", "/tap//")] = doubled.pop(
        jobs["PENDING"].replace("/tap/", "/tap//")
    )
    return samples | doubled


def _routes():
    router = import_module("aiohttp.web").Application().router
    for endpoint in import_module("mediator.server.app").ENDPOINTS:
        router.add_routes(endpoint.routes)
    samples, requests = _samples(), []
    for route in router.routes():
        paths = [path for path in samples if route.resource._match(path) is not None]
        assert paths, f"{route} has no sample"
        requests += [{"method": route.method, "path": path, **samples[path]} for path in paths]
    requests.sort(key=lambda request: request["method"] == "DELETE")
    with _scratch(SERVICE, "cache") as folder, serve(folder) as url:
        replies = [each | {"reply": scenes.reply_to(url, each)} for each in requests]
    assert all(each["reply"][0] not in (404, 405, 500) for each in replies)
    _write("routes", replies)


def _settings():
    """For each key, values to write it with: all of them, where it is a choice."""
    file, known = import_module("federation.settings_file"), import_module("federation.settings")
    peer = "http://127.0.0.1:1"
    sections = {
        "cache": (
            file._CACHE,
            {"path": ["c.db"], "size": [8000, "500MB", "2GiB", "30%"], "seed": [1]}
            | {"policy": known.POLICIES, "granularity": known.GRANULARITIES}
            | {"episode_decay": [0.25], "episode_idle": [10]},
        ),
        "service": (
            file._SERVICE,
            {key: ["text"] for key in ("admin_token", "query_log", "tls_certificate", "tls_key")}
            | {key: [["one", "two"]] for key in ("query_tokens", "hosts")}
            | {key: ["500MB"] for key in ("memory", "max_statement", "max_upload", "job_space")}
            | {key: [5] for key in ("max_queries", "max_waiting", "max_jobs")}
            | {key: ["30s"] for key in ("max_wait", "grace", "job_lifetime")}
            | {"timeout": [30, "500ms", "10m", "1h 30m", "2d"]},
        ),
        "sites.a": (
            file._SITE.keys() - {"tables", "cones"},
            {"url": [f"{s}://127.0.0.1:1/a" for s in ("postgresql", "mysql", "tap+https")]}
            | {"mirrors": [["postgresql://127.0.0.1:1/b"]], "cost_per_byte": [2.5]}
            | {key: [["one", "two"]] for key in ("functions", "schemas")}
            | {key: [5] for key in ("max_connections", "row_limit", "queries_per_minute")}
            | {key: ["30s"] for key in ("ttl", "version_interval", "sync_timeout")}
            | {"version_query": ["SELECT 1"], "identity": ["sdss"], "release": ["dr7", 7]},
        ),
        "sites.a.tables.t": (
            file._TABLE,
            {"key": ["id", ["run", "id"]], "sky": [["ra", "dec"]], "rows": [100]},
        ),
        "sites.a.cones.f": (file._CONE, {"table": ["t"], "unit": list(file._DEGREES)}),
        "cubes.c": (
            file._CUBE,
            {"table": ["t"], "dimensions": [{"time": ["year", "floor(day)"]}], "measures": [["z"]]}
            | {"joins": [["u ON a = u.b"]], "version": ["v"], "size": ["1MB", "10%"]}
            | {"rewriting": known.REWRITINGS, "policy": known.CUBE_POLICIES}
            | {"bytes_per_second": ["1MB"], "prefetch": [True, False]},
        ),
        "peers": (
            file._PEERS,
            {"token": ["text"], "urls": [[peer]], "url": [peer], "broker": [peer]}
            | {"networks": [["127.0.0.0/8"]], "cost_per_byte": [0.1], "costs": [{peer: 0.2}]}
            | {key: [3] for key in ("deadline", "hops", "neighbours", "reorganise")}
            | {"search": file.SEARCHES, "control": file.CONTROLS, "caching": file.CACHINGS}
            | {"voluntary": [True, False], "tls_authority": ["ca.pem"]},
        ),
    }
    written = {}
    for section, (keys, samples) in sections.items():
        assert set(keys) == set(samples), section
        written[section] = {
            key: [json.dumps(value, separators=(", ", " = ")) for value in values]
            for key, values in samples.items()
        }
    _write("settings", written)


def _command_paths(path):
    yield path
    if isinstance(command := interface.find_command(path), click.Group):
        for name in command.list_commands(click.Context(command)):
            yield from _command_paths(f"{path} {name}".removeprefix("bypass-yield "))


def _names():
    commands = [f for path in _command_paths("bypass-yield") for f in interface.command_facts(path)]
    with _scratch():
        python = list(dict.fromkeys(interface.python_facts()))
    for name, facts in {"commands": commands, "python": python}.items():
        (DATA / f"{name}.txt").write_text("\n".join(facts) + "\n")


def _peers():
    """What one mediator of the release says to another, and the replies."""
    exchanges = []
    with _scratch(peer_link.PEERS, "cache") as folder, serve(folder) as lender:

        def relay(path, message):
            reply = peer_link.send(lender, path, message)
            assert reply.ok, reply.text
            body = base64.b64encode(reply.content).decode()
            exchanges.append({"path": path, "message": message, "reply": body})
            return reply.content

        with peer_link.stand_in(relay) as url, _scratch(peer_link.asker_settings(url)):
            peer_link.ask_peer()
        # That asker has no broker and evicts nothing, so the release's encoder writes the rest.
        messages = import_module("mediator.peers.messages")
        holding = messages.Holding(next(n for e in exchanges for n in e["message"]["names"]), 100)
        sender, names = "http://127.0.0.1:1", (holding.name,)
        for message in (
            messages.Lookup(sender, names, "", (), (), {holding.name: 0.5}, {}, centralized=True),
            messages.Gift("", (holding,), worth=1.0, firm=False),
        ):
            text = import_module("mediator.peers.codec").encode(message)
            relay(f"/peers/1/{type(message).__name__.lower()}", json.loads(text))
    _compress("peers.json", json.dumps(exchanges).encode())
