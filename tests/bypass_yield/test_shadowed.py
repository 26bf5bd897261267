"""A user's own modules may have the names of our packages."""

import ast
import os
import subprocess
import sys
from pathlib import Path

from tests.federations import settings_for, sqlite_site
from tests.service import service

ROOT = Path(__file__).parents[2]
PACKAGES = ("federation", "mediator", "traces", "analysis")

SCRIPT = """
import sys
import federation, analysis
import bypass_yield
assert "mediator" not in sys.modules, "the user's mediator.py must not be run or hidden"
for source in sys.argv[1:]:
    with bypass_yield.connect(source) as connection:
        print(connection.query("SELECT x FROM t").rows)
import federation, mediator
print(federation.OWNER, mediator.OWNER)
"""


def python(folder, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_both_their_modules_and_ours_work(tmp_path):
    for name in PACKAGES:
        (tmp_path / f"{name}.py").write_text("OWNER = 'user'\n")
    url = sqlite_site(tmp_path / "a.db", "CREATE TABLE t (x INTEGER); INSERT INTO t VALUES (7)")
    (tmp_path / "own.toml").write_text(f'[cache]\npath = "own.db"\n[sites.a]\nurl = "{url}"\n')
    (tmp_path / "script.py").write_text(SCRIPT)
    with service(settings_for(tmp_path, {"a": url})) as running:
        done = python(tmp_path, "script.py", running.url, "own.toml")
    assert done.stdout.splitlines() == ["[(7,)]", "[(7,)]", "user user"], done.stderr
    (tmp_path / "log.sql").write_text("SELECT x FROM t;")
    done = python(tmp_path, "-m", "bypass_yield", "simulate", "log.sql", "-c", "own.toml")
    assert "Recommendation" in done.stdout, done.stderr


def test_a_clash_that_cannot_be_resolved_names_the_file(tmp_path):
    (tmp_path / "federation").mkdir()
    for name in ("__init__.py", "errors.py"):
        (tmp_path / "federation" / name).touch()
    said = python(tmp_path, "-c", "import bypass_yield").stderr.splitlines()[-1]
    assert f"{tmp_path}/federation/errors hides" in said


def test_no_function_imports_by_way_of_a_top_package():
    paths = (path for name in (*PACKAGES, "bypass_yield") for path in (ROOT / name).rglob("*.py"))
    found = [
        f"{path}:{node.lineno}"
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
        if (isinstance(node, ast.ImportFrom) and node.module in PACKAGES and node.col_offset)
        or (isinstance(node, ast.Import) and node.names[0].name.split(".")[0] in PACKAGES)
    ]
    assert found == []
