import pytest
from sqlalchemy import make_url

from federation.catalogue import Cone
from federation.errors import SettingsError
from federation.settings import TableSettings
from federation.settings_file import load_settings

SITE = '[sites.a]\nurl = "sqlite:///a.db"\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "f.toml").write_bytes(text.encode(encoding))
        return load_settings(tmp_path / "f.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_section(load, tmp_path, encoding):
    text = f"""{SITE}ttl = "1h 30m"
        [sites.a.tables.Star]
        key = "objID"
        sky = ["ra", "dec"]
        [sites.a.cones.fNear]
        table = "Star"
        unit = "arcmin"
        [Cache]
        size = "30%"
        Policy = "Online-BY"
        [service]
        timeout = 5
        memory = "1GiB"
        query-log = "journée.jsonl"
    """
    settings = load(text.replace("\n", "\r\n"), encoding)
    site = settings.sites["a"]
    assert (site.url, site.ttl) == (f"sqlite:///{tmp_path}/a.db", 5400)
    assert site.tables == {"Star": TableSettings(("objID",), ("ra", "dec"))}
    assert (site.functions, site.cones) == (("fNear",), {"fNear": Cone("Star", 1 / 60)})
    assert (settings.cache.path, settings.cache.policy) == (tmp_path / "cache.db", "online-by")
    assert settings.cache.size.resolve(lambda: 1000) == 300
    assert (settings.service.timeout, settings.service.memory) == (5, 2**30)
    assert settings.service.query_log == tmp_path / "journée.jsonl"


def test_any_password_survives_in_a_url(load, monkeypatch):
    monkeypatch.setenv("P", "a@b/c:d%41?#${x} é")
    monkeypatch.setenv("WHOLE", "mysql://u:p@ss@h/d")
    sites = load(
        'sites.a.url = "postgresql://u:${P}@h:1/d?password=${P}"\nsites.b.url = "${WHOLE}"'
    ).sites
    url = make_url(sites["a"].url)
    assert url.password == url.query["password"] == "a@b/c:d%41?#${x} é"
    assert (url.host, url.database) == ("h", "d")
    assert (make_url(sites["b"].url).password, make_url(sites["b"].url).host) == ("p@ss", "h")


def test_the_admin_token_comes_from_the_file_or_else_the_environment(load, monkeypatch):
    monkeypatch.setenv("BYPASS_YIELD_ADMIN_TOKEN", "outer")
    assert load(SITE).service.admin_token == "outer"
    assert load(SITE + '[service]\nadmin_token = "inner"').service.admin_token == "inner"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no site"),
        ("[sites.a]", "sites.a has no url"),
        ('[sites]\nurl = "mysql://u:hunter2@h"', "belongs to no site"),
        ('[site.a]\nurl = "x"', "did you mean sites"),
        (SITE + "[cache]\npolcy = 1", "did you mean policy"),
        (SITE + '[cache]\npolicy = "online"', "did you mean online-by"),
        (SITE + '[cache]\nsize = "big"', "cache.size is no size"),
        (SITE + "cost_per_byte = true", "a number above 0"),
        (SITE + "cost_per_byte = nan", "a number above 0"),
        (SITE + 'ttl = "-5m"', "must be seconds"),
        (SITE + "max_connections = 1.5", "whole number"),
        (SITE + 'tables.T.sky = ["ra"]', "two columns"),
        ('[sites.a]\nurl = "u:hunter2@h/d"', "must be a URL"),
        ('[sites.a]\nurl = "mysql://u:hunter2@h/d', "not valid TOML"),
        ('[sites.a]\nurl\u00a0= "mysql://u:hunter2@h/d"', "invisible character .U.00A0"),
        (f"```toml\n{SITE}```", "remove the lines of backticks"),
        ('[sites.a]\nurl = "mysql://u:hunter2@${NOT_SET_ANYWHERE}/d"', "NOT_SET_ANYWHERE"),
    ],
)
def test_mistakes_are_named_without_secrets(load, text, message):
    with pytest.raises(SettingsError, match=message) as caught:
        load(text)
    assert "hunter2" not in str(caught.value)


def test_a_missing_file(tmp_path):
    with pytest.raises(SettingsError, match="No such file"):
        load_settings(tmp_path / "none.toml")
