"""The two small sites that the release ran on, and the ways to run a mediator in front of them.

A cached object is tied to its site's URL, and a SQLite URL is made absolute. So the URLs go through
`/proc/self/cwd`, which is spelled the same in every working folder. A peer's name for an object
also depends on the machine's name, which is therefore fixed.
"""

import gzip
import json
import os
import select
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import requests
from click.testing import CliRunner

import bypass_yield
from bypass_yield.cli import main

DATA = Path(__file__).parent / "data"
HERE = Path("/proc/self/cwd")
MACHINE = "released"

_COUNT = "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {})"
_SCRIPTS = {
    "sky": f"""
        CREATE TABLE star (objID INTEGER PRIMARY KEY, ra REAL, dec REAL, mag REAL, colour REAL,
            kind INTEGER, name TEXT);
        {_COUNT.format(4000)} INSERT INTO star SELECT 1237648702949750000 + n,
            180 + n * 1237 % 4096 / 128.0, n * n % 4093 / 128.0, 14 + n * 37 % 1000 / 100.0,
            nullif(n * 11 % 64, 0) / 32.0, n % 5, 'étoile ' || (n % 97) FROM numbers;
        CREATE VIEW dwarf AS SELECT * FROM star WHERE kind = 3;
        CREATE TABLE spectrum (id INTEGER PRIMARY KEY, objID INTEGER, class INTEGER, year INTEGER,
            plate INTEGER, z REAL);
        {_COUNT.format(1000)} INSERT INTO spectrum SELECT n, 1237648702949750000 + 4 * n, n % 3,
            2000 + n % 20 / 5, n % 20, n * 29 % 256 / 64.0 FROM numbers;
    """,
    "radio": f"""
        CREATE TABLE source (id INTEGER PRIMARY KEY, objID INTEGER, flux REAL, band TEXT, raw BLOB);
        {_COUNT.format(300)} INSERT INTO source SELECT n, 1237648702949750000 + 13 * n,
            nullif(n % 50, 7) / 4.0, 'bände ' || (n % 4), CAST(n AS BLOB) FROM numbers;
    """,
}
SITES = "".join(f'[sites.{name}]\nurl = "sqlite:///{HERE}/{name}.db"\n' for name in _SCRIPTS)

#: The release's jobs must not expire, however late they are opened.
SERVICE = '[service]\nquery_log = "queries.jsonl"\njob_lifetime = "36500d"\ngrace = 0\n'
CUBE = """
[cubes.spectra]
table = "sky.spectrum"
dimensions = { class = ["class"], survey = ["year", "plate"] }
measures = ["z"]
bytes_per_second = 1  # So that no decision depends on the machine's speed.
"""

http = requests.Session()
http.trust_env = False


def prepare(folder, settings="", cache=None):
    """Make the sites and `federation.toml` in a folder, with one of the release's cache files."""
    folder.mkdir(exist_ok=True)
    for name, script in _SCRIPTS.items():
        with closing(sqlite3.connect(folder / f"{name}.db")) as site:
            site.executescript(f"PRAGMA synchronous = OFF; {script}")
    (folder / "federation.toml").write_text(SITES + settings)
    if cache:
        (folder / "cache.db").write_bytes(gzip.decompress((DATA / f"{cache}.db.gz").read_bytes()))
        if (DATA / f"{cache}.db.jobs").exists():
            shutil.copytree(DATA / f"{cache}.db.jobs", folder / "cache.db.jobs")
    return folder


def select_from(file, sql):
    """The rows that SQLite itself gives."""
    with closing(sqlite3.connect(file)) as database, database:
        return database.execute(sql).fetchall()


def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text(encoding="utf-8"))


def invoke(*arguments):
    return CliRunner().invoke(main, [str(each) for each in arguments], catch_exceptions=False)


def printed_json(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@contextmanager
def serve(folder):
    """The URL of `bypass-yield serve` in a folder, run from the code that this process imported."""
    program = (
        f"import socket; socket.gethostname = lambda: {MACHINE!r}\n"
        "from bypass_yield.cli import main; main()"
    )
    with (
        (folder / "serve.log").open("w") as log,
        subprocess.Popen(
            [sys.executable, "-c", program, "serve", "--port", "0"],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(Path(bypass_yield.__file__).parents[1])},
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):
        try:
            ready, _, _ = select.select([process.stdout], [], [], 120)
            url = process.stdout.readline().strip() if ready else ""
            assert url, f"the service did not start: {(folder / 'serve.log').read_text()}"
            yield url
        finally:
            process.terminate()
            try:
                process.wait(30)
            finally:
                process.kill()


def cut_to(found, released):
    """A JSON document without the members that were added since the release."""
    if isinstance(found, dict) and isinstance(released, dict):
        return {key: cut_to(found[key], released[key]) for key in released if key in found}
    if isinstance(found, list) and isinstance(released, list) and len(found) == len(released):
        return [cut_to(*pair) for pair in zip(found, released, strict=True)]
    return found
