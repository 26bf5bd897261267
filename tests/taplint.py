"""STILTS's validator of TAP services, kept to loopback."""

import shutil
import socket
import subprocess

import pytest

needs_stilts = pytest.mark.skipif(
    not shutil.which("stilts"), reason="Debian's package stilts is not installed"
)


def taplint(url, folder, *parameters):
    """Its report."""
    (folder / "hosts").write_text(f"127.0.0.1 localhost {socket.gethostname()}\n")
    with socket.socket() as closed:
        # Java resolves no name, and sends all but loopback to a port of ours that refuses.
        closed.bind(("127.0.0.1", 0))
        options = [f"-Djdk.net.hosts.file={folder / 'hosts'}"]
        for scheme in ("http", "https", "ftp"):
            options += (
                f"-D{scheme}.proxyHost=127.0.0.1",
                f"-D{scheme}.proxyPort={closed.getsockname()[1]}",
            )
        command = ["stilts", *options, "taplint", f"tapurl={url}", "report=EWFS", *parameters]
        return subprocess.run(command, capture_output=True, text=True, timeout=600).stdout
