import pytest

from federation.errors import SettingsError, SiteError
from federation.io_context import IOContext
from federation.settings import SiteSettings
from federation.sites import open_site, transfer_model_of
from federation.sites.urls import sqlalchemy_url


@pytest.mark.parametrize(
    ("url", "kind", "driver"),
    [
        ("sqlite:////data/a.db", "sqlite", "sqlite"),
        ("postgres://u@127.0.0.1/d", "postgresql", "postgresql+psycopg"),
        ("postgresql+psycopg2://u@127.0.0.1/d", "postgresql", "postgresql+psycopg"),
        ("mariadb://u@127.0.0.1/d", "mysql", "mysql+pymysql"),
        ("mysql+mysqldb://u@127.0.0.1/d", "mysql", "mysql+pymysql"),
    ],
)
def test_the_scheme_chooses_the_adapter(url, kind, driver):
    site = open_site(SiteSettings("sky", url))
    assert (site.kind, sqlalchemy_url(url).drivername) == (kind, driver)
    assert type(site.transfer) is type(transfer_model_of(kind))


@pytest.mark.parametrize(
    "url",
    [
        "oracle://u:secret@127.0.0.1/d",
        "secret.db",
        "sqlite://",
        "mysql://u:secret@127.0.0.1:port/d",
        "postgresql://u:my@secret@127.0.0.1/d",
    ],
)
def test_a_bad_url_names_the_site_and_not_the_password(url):
    with pytest.raises(SettingsError, match="site sky") as raised:
        open_site(SiteSettings("sky", url))
    assert "secret" not in str(raised.value)


def test_a_missing_file_is_reported_and_not_created(tmp_path):
    site = open_site(SiteSettings("sky", f"sqlite:///{tmp_path}/none.db"))
    with pytest.raises(SiteError, match=r"site sky.*none\.db"):
        site.reflect(IOContext())
    assert not list(tmp_path.iterdir())


def test_a_file_that_is_no_database(tmp_path):
    (tmp_path / "a.db").write_text("ra,dec\n" * 100)
    with pytest.raises(SiteError, match="not a database"):
        open_site(SiteSettings("sky", f"sqlite:///{tmp_path}/a.db")).reflect(IOContext())
