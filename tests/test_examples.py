"""Runs every example in the manual, a page at a time, in a copy of the demo's folder.

| block | what is done with it |
|---|---|
| `sh`, `python`, `sql` | run; a `text` block after it has lines that it must print |
| `toml` | loaded, with the demo's sites unless it has its own |
| `json`, `ini` | parsed, and the unit's command too |

`localhost:8080` is one shared service, until a page starts its own. Every other host is replaced
by a server on loopback.
"""

import configparser
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from astropy.table import Table
from click.testing import CliRunner

import bypass_yield
from bypass_yield.cli import main
from bypass_yield.commands.serve import command as serve
from federation.settings_file import load_settings
from tests.dachs import start_dachs
from tests.servers import MissingServerError
from tests.service import service
from tests.test_docs import PAGES, ROOT

#: `tests/mediator/sources/cluster/test_operating.py` runs this page's, on a real cluster.
ELSEWHERE = "cluster.md"
#: Installing needs a package index. `.ci/run` and `test_packaging.py` do it.
INSTALLING = re.compile(r"python3 -m venv \S+|\. \S+/bin/activate|pip install \.")
POSTGRES_LOG = "2025-02-02 10:30:00 UTC [7] LOG:  statement: SELECT ra FROM star WHERE r < 17\n"


def blocks(page):
    """Those with no language are diagrams."""
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, block) for language, block in found if language]


def commands(block):
    """A command goes on over a line's end within quotes, and after a backslash."""
    found = re.findall(r"""(?:"[^"]*"|'[^']*'|[^\n"'])+""", block.replace("\\\n", " "))
    return [re.sub(r" {2,}#.*", "", line).strip() for line in found]


def invoke(*arguments):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    invoke("demo", str(folder), "--queries", "12")
    targets = Table({"id": [1, 2], "ra": [194.7457, 196.4024], "dec": [5.116, 0.1602]})
    for name in ("targets.fits", "targets.csv"):
        targets.write(folder / name)
    (folder / "postgresql.log").write_text(POSTGRES_LOG)
    bypass_yield.connect(folder / "federation.toml").close()  # makes an empty cache file
    return folder


@pytest.fixture(scope="module")
def shared_service(demo, tmp_path_factory):
    folder = shutil.copytree(demo, tmp_path_factory.mktemp("served") / "demo")
    with service(load_settings(folder / "federation.toml"), pg_port=0) as running:
        yield running


class Reader:
    """Follows one page from top to bottom."""

    def __init__(self, request, stack):
        self.fixture, self.stack = request.getfixturevalue, stack
        self.service = self.fixture("shared_service")
        self.names, self.printed = {}, ""

    def local(self, text):
        if "archive.example.org" in text:
            try:
                archive = self.stack.enter_context(start_dachs())
            except MissingServerError as error:
                pytest.skip(str(error))
            text = text.replace("https://archive.example.org/tap", archive.url)
            Path("federation.toml").unlink()
        if "db.example.org" in text:
            database = self.fixture("new_database")("postgresql", "CREATE TABLE star (id int)")
            text = re.sub(r"postgresql://\w+@db.example.org/dr7", database, text)
        text = text.replace("http://localhost:8080", self.service.url)
        port = urlsplit(self.service.postgres_url).port
        text = re.sub(r"-h \S+ -p 5433", f"-h 127.0.0.1 -p {port}", text)
        assert set(re.findall(r"(?:://(?:\S+@)?|-h )([\w.-]+)", text)) <= {"127.0.0.1"}
        return text

    def sh(self, block):
        self.printed = "".join(self.command(self.local(line)) or "" for line in commands(block))

    def command(self, line):
        line = re.sub(r"--(rows|queries) \d+", lambda found: f"--{found[1]} 500", line)
        program, *arguments = shlex.split(line)
        if INSTALLING.fullmatch(line) or line == "cd bypass-yield-demo":
            return None
        if program == "make":
            return self.shell(f"make --dry-run -C {shlex.quote(str(ROOT))} {arguments[0]}")
        if program == "bypass-yield" and arguments[0] == "serve":
            options = serve.make_context("serve", arguments[1:]).params
            self.service = self.stack.enter_context(
                service(load_settings(options["config"]), pg_port=0)
            )
            return None
        if program == "bypass-yield" and ">" not in arguments:
            return invoke(*arguments)
        return self.shell(re.sub("^bypass-yield", f"{sys.executable} -m bypass_yield", line))

    def shell(self, line):
        if not shutil.which(program := line.split()[0]):
            pytest.skip(f"{program} is not installed")
        line = re.sub("^curl", "curl --fail", line)
        done = subprocess.run(line, shell=True, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout + done.stderr

    def text(self, block):
        for line in block.splitlines():
            assert line in self.printed

    def python(self, block):
        exec(self.local(block), self.names)

    def sql(self, block):
        with bypass_yield.connect("federation.toml") as federation:
            for statement in filter(str.strip, block.split(";")):
                assert federation.query(statement).columns

    def toml(self, block):
        for name in re.findall(r"\$\{(\w+)\}", block):
            self.fixture("monkeypatch").setenv(name, f"the-secret-of-{name}")
        for name in re.findall(r"\w+\.pem", block):
            Path(name).touch()
        sites = "" if "[sites." in block else Path("federation.toml").read_text()
        Path("example.toml").write_text(f"{block}\n{sites}")
        assert load_settings("example.toml").sites

    def json(self, block):
        json.loads(block)

    def ini(self, block):
        unit = configparser.ConfigParser()
        unit.read_string(block)
        _, name, *arguments = unit["Service"]["ExecStart"].split()
        serve.make_context(name, arguments)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p) and p.name != ELSEWHERE], ids=lambda page: page.name
)
def test_a_pages_examples_run(page, demo, tmp_path, monkeypatch, request):
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "bypass-yield-demo"))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with ExitStack() as stack:
        reader = Reader(request, stack)
        if "astroquery" in page.read_text():
            from astroquery.sdss import conf

            stack.callback(conf.reset, "skyserver_baseurl")
        for language, block in blocks(page):
            getattr(reader, language)(block)


def test_the_benchmarks_that_the_manual_names_exist():
    text = "".join(page.read_text() for page in PAGES)
    names = set(re.findall(r"python -m benchmarks\.(\w+)", text))
    assert names and names <= {path.stem for path in (ROOT / "benchmarks").iterdir()}
