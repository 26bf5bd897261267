"""`bypass-yield init`, which is tested here for the archives' sake."""

import pytest
from click.testing import CliRunner

from bypass_yield.commands.init import command
from federation.errors import BypassYieldError, InputError
from federation.settings import TableSettings
from federation.settings_file import load_settings
from mediator.core import Mediator
from tests.federations import ask, sqlite_site
from tests.servers import execute, free_port

STARS = [
    "CREATE TABLE stars(id INTEGER, ra DOUBLE PRECISION, decl DOUBLE PRECISION)",
    "INSERT INTO stars VALUES (1, 10, 20), (2, 350, -5)",
    "CREATE TABLE visits(id INTEGER, ra DOUBLE PRECISION, decl DOUBLE PRECISION)",
    "INSERT INTO visits VALUES (1, -10, 20), (1, 30, 5)",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sqlite_site(tmp_path / "My Stars.db", ";".join(STARS))
    return tmp_path


def init(*arguments):
    return CliRunner().invoke(command, arguments, catch_exceptions=False)


def test_a_working_file_from_five_kinds_of_site(
    dachs, skyserver, postgres_server, mariadb_server, folder, monkeypatch
):
    postgres = postgres_server.create_database("survey", statements=STARS)
    mariadb = mariadb_server.create_database(statements=STARS)
    account = "'initial'@'%'"
    execute(
        mariadb,
        f"CREATE USER {account} IDENTIFIED BY 'se@cret'",
        f"GRANT SELECT ON *.* TO {account}",
    )
    mariadb = mariadb.replace("root@", "initial:se@cret@")
    sites = (f"vo=tap+{dachs.url}", skyserver.url, postgres, f"old-db={mariadb}", "My Stars.db")
    result = init(*sites, "--schema", "vo=sky")
    assert "cret" not in (folder / "federation.toml").read_text() + result.output
    assert "set OLD_DB_PASSWORD" in result.stderr
    monkeypatch.setenv("OLD_DB_PASSWORD", "se@cret")
    settings = load_settings("federation.toml")
    assert list(settings.sites) == ["vo", "sdss", "survey", "old-db", "my_stars"]
    for name in ("survey", "old-db", "my_stars"):
        assert settings.sites[name].tables == {"stars": TableSettings(("id",), ("ra", "decl"))}
    vo, sdss = settings.sites["vo"], settings.sites["sdss"]
    assert (vo.schemas, vo.tables["sky.stars"]) == (("sky",), TableSettings(("id",), ("ra", "dec")))
    assert sdss.tables["PhotoPrimary"] == TableSettings(("objID",), ("ra", "dec"))
    assert list(sdss.cones) == ["fGetNearbyObjEq"]
    with Mediator(settings) as mediator:
        tables = ("vo.fields", "sdss.Wide", "survey.stars", '"old-db".stars', "my_stars.stars")
        counts = [ask(mediator, f"SELECT COUNT(*) FROM {table}")[0] for table in tables]
    assert counts == [[(count,)] for count in (42, 20, 2, 2, 2)]


def test_a_file_is_replaced_only_by_force(folder):
    (folder / "federation.toml").write_text("mine")
    with pytest.raises(InputError, match="add --force"):
        init("My Stars.db")
    assert (folder / "federation.toml").read_text() == "mine"
    init("My Stars.db", "--force")
    assert (folder / "federation.toml").read_text() == init("My Stars.db", "-o", "-").stdout


def test_paths_and_odd_names_survive(folder):
    (folder / "etc").mkdir()
    sqlite_site("etc/b.db", 'CREATE TABLE "a ""b""\n[c]"(id INTEGER)')
    init("My Stars.db", "sqlite:///etc/b.db", "etc/b.db", "-o", "etc/f.toml")
    sites = load_settings("etc/f.toml").sites
    assert sites["my_stars"].url == f"sqlite:///{folder}/My Stars.db"
    assert sites["b"].url == sites["b2"].url == f"sqlite:///{folder}/etc/b.db"
    assert list(sites["b"].tables) == ['a "b"\n[c]']


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["none.db"], "neither a SQLite file nor a URL"),
        (["postgresql:/ann:secret@127.0.0.1/db"], "an argument is neither"),
        (["http://127.0.0.1/tap"], r"put tap\+ or skyserver\+"),
        (["a=My Stars.db", "A=My Stars.db"], "two sites are named a"),
        (["My Stars.db", "--schema", "vo=sky"], "names no site vo"),
        (["My Stars.db", "-o", "none/f.toml"], "no folder none"),
        (["vo=tap+http://127.0.0.1:{port}/tap"], "site vo cannot be reached"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(folder, arguments, cause):
    with pytest.raises(BypassYieldError, match=cause):
        init(*(argument.format(port=free_port()) for argument in arguments))
    assert not (folder / "federation.toml").exists()
