"""The manual's set-up with TLS, and what an operator then sees."""

import re
import shutil
import subprocess
from dataclasses import replace
from urllib.request import urlopen

import pytest
from playwright.sync_api import expect

from federation.errors import SettingsError
from federation.settings_file import load_settings
from mediator.core import Mediator
from tests.mediator.server import test_console
from tests.mediator.sources.cluster.processes import ROOT, DaskProcesses, until, workers_of
from tests.mediator.sources.cluster.test_faults import check
from tests.service import service

browser, console = test_console.browser, test_console.console


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed")
def test_the_manuals_certificates_and_settings_give_a_cluster_with_tls(tmp_path, urls, oracle):
    blocks = re.findall(r"```\w+\n(.*?)```", (ROOT / "docs" / "cluster.md").read_text(), re.DOTALL)
    _, certificates, commands, section = blocks
    subprocess.run(["sh", "-ec", certificates], cwd=tmp_path, check=True, capture_output=True)
    options = re.match('COMMON="(.*)"', commands)[1].split()
    with DaskProcesses(tmp_path, 1, options=options) as cluster:
        assert cluster.address.startswith("tls://127.0.0.1:")
        section = section.replace("tls://head.example.org:8786", cluster.address)
        site = f'[sites.photo]\nurl = "{urls["photo"]}"'
        (tmp_path / "federation.toml").write_text(f"{section}min_rows = 0\n{site}")
        settings = load_settings(tmp_path / "federation.toml")
        with Mediator(settings) as mediator:
            until(lambda: workers_of(mediator))
            assert mediator.load("star")["bytes"] == workers_of(mediator)["w1"]["used_bytes"]
            check(mediator, oracle, "cache")
    keyless = replace(settings.cluster, tls_key=tmp_path / "absent.key")
    with pytest.raises(SettingsError, match="tls_key"):
        Mediator(replace(settings, cluster=keyless))


@test_console.pytestmark
def test_the_metrics_and_the_console_show_the_workers(open_mediator, console):
    mediator = open_mediator("star")
    with service(mediator) as running, console(running) as page:
        with urlopen(f"{running.url}/metrics") as reply:
            metrics = reply.read().decode()
        held = workers_of(mediator)["w2"]
        assert "bypass_yield_cluster_workers 2.0" in metrics
        assert f'bypass_yield_cluster_used_bytes{{worker="w2"}} {held["used_bytes"]}.0' in metrics
        expect(page.locator("#cluster-summary")).to_have_text("2 workers")
        expect(page.locator("#cluster-workers td").nth(3)).to_have_text(f"w2{held['address']}")
