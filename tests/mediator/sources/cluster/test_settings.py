import pytest

from federation.errors import SettingsError
from federation.settings_file import load_settings

SITES = """
[sites.a]
url = "sqlite:///a.db"
[sites.b]
url = "tap+http://127.0.0.1:1/tap"
"""
TCP = 'scheduler = "tcp://127.0.0.1:8786"\n'


def read(folder, section):
    (folder / "f.toml").write_text(f"{SITES}[cluster]\n{section}")
    return load_settings(folder / "f.toml")


def test_the_workers_connections_come_out_of_the_sites(tmp_path):
    settings = read(tmp_path, TCP + 'direct_loads = { a = 5 }\nworker_size = "2GB"')
    assert settings.sites["a"].max_connections == 3
    assert (settings.cluster.direct_loads, settings.cluster.worker_size) == ({"a": 5}, 2 * 10**9)


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ("", "scheduler"),
        ('scheduler = "head:8786"', "such as tcp://"),
        ('scheduler = "tls://head:8786"', "add tls_authority"),
        (TCP + 'tls_authority = "ca.pem"', "must start with tls://"),
        (TCP + "direct_loads = { c = 1 }", "c, which is no site"),
        (TCP + "direct_loads = { b = 1 }", "an archive"),
        (TCP + "direct_loads = { a = 8 }", "one of the 8 connections"),
    ],
)
def test_a_bad_section_is_refused(tmp_path, section, words):
    with pytest.raises(SettingsError, match=words):
        read(tmp_path, section)
