import json
import re
import signal
import subprocess
import sys

import pytest
import requests
from click.testing import CliRunner

from bypass_yield.cli import main
from tests.served import http


def run(*arguments):
    return CliRunner().invoke(main, ["peers", *arguments])


def test_the_demonstration_runs_three_mediators_until_it_is_stopped():
    command = [sys.executable, "-m", "bypass_yield", "peers", "demo", "--rows", "2000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            text = ""
            while len(urls := re.findall(r"http://127\.0\.0\.1:\d+", text)) < 3:
                text += (line := demo.stdout.readline())
                assert line
            assert " peer " in text
            stats = [http.get(f"{url}/stats").json() for url in urls]
            assert [len(each["peers"]["known"]) for each in stats] == [2, 2, 2]
            assert sum(each["total_bytes"] for each in stats) < sum(
                each["sequence_bytes"] for each in stats
            )
        finally:
            demo.send_signal(signal.SIGTERM)
    assert demo.returncode == 0
    with pytest.raises(requests.ConnectionError):
        http.get(urls[0])


def test_simulate_and_compare():
    figures = json.loads(run("simulate", "--queries", "400", "--json").stdout)
    assert figures["cooperating"]["total_bytes"] < figures["isolated"]["total_bytes"]
    assert "cooperating" in run("compare", "caches", "--queries", "50").stdout
    assert "did you mean search?" in run("compare", "serach").output
    assert "1 to 250" in run("simulate", "--mediators", "251").output
