"""The wheel holds all that the product needs, with no checkout beside it."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("bypass_yield", "analysis", "traces", "mediator", "federation")


def test_the_wheel_is_whole_and_its_demo_runs(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
        packed = set(wheel.namelist())
    files = (path for package in PACKAGES for path in (ROOT / package).rglob("*") if path.is_file())
    assert {p.relative_to(ROOT).as_posix() for p in files if p.suffix != ".pyc"} <= packed
    demo = subprocess.run(
        [sys.executable, "-m", "bypass_yield", "demo", "--rows", "500", "--queries", "20"],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(tmp_path / "installed")},
        capture_output=True,
        text=True,
    )
    assert demo.returncode == 0, demo.stderr
    assert "online-by" in demo.stdout
    assert (tmp_path / "bypass-yield-demo" / "report.html").stat().st_size > 10_000
