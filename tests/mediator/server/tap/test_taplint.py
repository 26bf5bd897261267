import re
import shutil
import socket
import subprocess

import pytest

from tests.federations import settings_for
from tests.mediator.server.tap.conftest import SPECTRO
from tests.servers import execute
from tests.service import service


@pytest.mark.skipif(not shutil.which("stilts"), reason="Debian's package stilts is not installed")
def test_taplint_finds_no_error(tmp_path, urls, postgres_server):
    spectro = postgres_server.create_database(statements=SPECTRO)
    execute(spectro, "DROP VIEW slow", "DROP TABLE big")
    (tmp_path / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
    settings = settings_for(tmp_path, {**urls, "spectro": spectro})
    with service(settings) as running, socket.socket() as closed:
        # Java resolves no name, and sends all but loopback to a port of ours that refuses.
        closed.bind(("127.0.0.1", 0))
        options = [f"-Djdk.net.hosts.file={tmp_path / 'hosts'}"]
        for scheme in ("http", "https", "ftp"):
            options += (
                f"-D{scheme}.proxyHost=127.0.0.1",
                f"-D{scheme}.proxyPort={closed.getsockname()[1]}",
            )
        command = ["stilts", *options, "taplint", f"tapurl={running.url}/tap", "report=EWFS"]
        report = subprocess.run(command, capture_output=True, text=True, timeout=600).stdout
    assert re.search(r"^Totals: Errors: 0;", report, re.MULTILINE), report
    # It also finds no error where it could run nothing.
    assert len(re.findall(r"Successful/submitted TAP queries: ([1-9]\d*)/\1\b", report)) >= 3
