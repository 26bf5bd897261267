import pytest

from federation.errors import SettingsError
from federation.settings_file import load_settings

SITE = '[sites.a]\nurl = "sqlite:///a.db"\n'


def read(tmp_path, text):
    (tmp_path / "f.toml").write_text(SITE + text)
    return load_settings(tmp_path / "f.toml")


def test_peers_and_mirrors_are_read(tmp_path):
    assert read(tmp_path, "").peers is None
    settings = read(
        tmp_path,
        'mirrors = ["sqlite:///b.db"]\nrelease = 7\n[peers]\nurls = ["HTTP://LocalHost/"]\n'
        'token = "hush"\nbroker = "https://[::1]"\ncosts = { "http://localhost" = 0.5 }',
    )
    peers, site = settings.peers, settings.sites["a"]
    assert (site.mirrors, site.release) == ((f"sqlite:///{tmp_path}/b.db",), "7")
    assert (peers.urls, peers.costs) == (("http://localhost:80",), {"http://localhost:80": 0.5})
    assert (peers.broker, peers.control) == ("https://[::1]:443", "semi-centralized")
    assert "hush" not in repr(settings)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('urls = ["http://localhost"]', "has no token"),
        ('token = "é"', "plain ASCII"),
        ('token = "t"\nurls = ["localhost:8080"]', "must be a mediator's URL"),
        ('token = "t"\nurls = ["http://me:hush@localhost"]', "must be a mediator's URL"),
        ('token = "t"\nnetworks = ["localhost"]', "must list networks"),
        ('token = "t"\ncontrol = "centralized"', "no broker"),
        ('token = "t"\ndeadline = 0', "longer than 0"),
    ],
)
def test_a_mistake_is_named(tmp_path, keys, message):
    with pytest.raises(SettingsError, match=message) as caught:
        read(tmp_path, f"[peers]\n{keys}")
    assert "hush" not in str(caught.value)
