import csv
import json
from datetime import date

import pytest
from click.testing import CliRunner

from bypass_yield.commands.import_ import command
from federation.errors import InputError, SiteError
from federation.files import import_file, table
from tests.servers import execute, free_port
from tests.shared_data import SDSS, needs_sdss


@pytest.fixture(params=["sqlite", "postgres", "mariadb"])
def site(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/site.db"
    return request.getfixturevalue(f"{request.param}_server").create_database()


@pytest.fixture
def put(tmp_path):
    def put(site, text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return import_file(site, "t", tmp_path / "t.csv", **options)

    return put


def test_values_arrive_exactly(site, put):
    put(
        site,
        "id,big,mag,name,zip,day,ok,50% odd?,name\n"
        '1237648720138732503,18446744073709551615,0.1,000006.53+003055.2,007,2020-03-15,true,"a\n'
        '\\.\n\'); -- ""%s é",x\n'
        "2,7,NULL,NULL,12,,FALSE,,y\n",
        key="ID",
    )
    second, first = execute(site, "SELECT * FROM t ORDER BY id")
    assert (first[0], int(first[1])) == (1237648720138732503, 2**64 - 1)
    assert first[2:5] == (0.1, "000006.53+003055.2", "007")
    assert first[5] in (date(2020, 3, 15), "2020-03-15")
    assert first[6:] == (True, "a\n\\.\n'); -- \"%s é", "x")
    assert second[2:] == (None, "NULL", "12", None, False, None, "y")
    assert execute(site, "SELECT name_2 FROM t WHERE id = 2") == [("y",)]


def test_an_existing_table_changes_only_as_asked_and_only_whole(site, put):
    put(site, "id,x,s\n1,1.5,a\n", key="id")
    for text, options, message in [
        ("id,x,s\n2,2,b\n", {}, "--replace or --append"),
        ("id,x\n5,1\n6,1\n5,1\n", {"replace": True, "key": "id"}, "lines 2 and 4 both have 5"),
        ("id,x\n5,1\n,1\n", {"replace": True, "key": "id"}, "line 3: the key id is empty"),
        ("id,x\n5,1\n6,1,1\n7,1\n", {"replace": True}, "line 3: it has 3 fields"),
        ("id,x\n2,1\n1,1\n", {"append": True}, "(?i)unique|duplicate"),
        ("id,x\n2.5,1\n", {"append": True}, "cannot hold"),
        ("id,x\n18446744073709551615,1\n", {"append": True}, "(?i)cannot hold|out of range"),
        ("id,x\n2,1237648720138732503\n", {"append": True}, "cannot hold"),
        ("id,xx\n2,1\n", {"append": True}, "did you mean x"),
    ]:
        with pytest.raises(InputError, match=message):
            put(site, text, **options)
        assert execute(site, "SELECT * FROM t") == [(1, 1.5, "a")]
    put(site, "S,ID,x\n1.50,2,3\n", append=True)
    assert execute(site, "SELECT * FROM t WHERE id = 2") == [(2, 3.0, "1.50")]
    put(site, "y,z\n9,0.25\n", replace=True)
    assert execute(site, "SELECT * FROM t") == [(9, 0.25)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1", "2", "2.5"], [1.0, 2.0, 2.5]),
        (["1", "2", "x"], ["1", "2", "x"]),
        (["+1", " 2 ", "n/a"], [1, 2, None]),
        (["1E-3", ".5", "−2."], [0.001, 0.5, -2.0]),
        (["1,5", "1.234,5", "20,389"], [1.5, 1234.5, 20.389]),
        (["1,234,567", "1,200"], [1234567, 1200]),
        (["20.389", "19.000"], [20.389, 19.0]),
        (["3.0", "4"], [3.0, 4.0]),
        (["1237648720138732503.0", "4.0"], [1237648720138732503, 4]),
        (["1237648720138732503", "0.5"], ["1237648720138732503", "0.5"]),
        (["-1", "18446744073709551615"], ["-1", "18446744073709551615"]),
        (["00.5", "097.25", "-01"], [0.5, 97.25, -1.0]),
        (["007", "12"], ["007", "12"]),
        (["12E345", "1"], ["12E345", "1"]),
    ],
)
def test_the_whole_file_decides_a_type(tmp_path, put, monkeypatch, cells, values):
    monkeypatch.setattr(table, "CELLS_A_BATCH", 2)
    put(tmp_path / "s.db", "n;x\n" + "".join(f"1;{cell}\n" for cell in cells))
    found = [x for (x,) in execute(f"sqlite:///{tmp_path}/s.db", "SELECT x FROM t")]
    assert list(map(repr, found)) == list(map(repr, values))


def test_what_is_doubtful_is_asked_or_said(tmp_path, put):
    with pytest.raises(InputError, match="--decimal"):
        put(tmp_path / "s.db", "a;b\n1,234;1\n")
    assert not (tmp_path / "s.db").exists()
    put(tmp_path / "s.db", "a;b\n1,234;1\n", decimal="comma")
    assert execute(f"sqlite:///{tmp_path}/s.db", "SELECT a FROM t") == [(1.234,)]
    [note] = put(tmp_path / "t.db", "a,b\n1,1\n2,2\nTotal,3\n").notes
    assert "a is text, not numbers, because it holds 'Total'" in note


@pytest.mark.parametrize("scheme", ["postgresql", "mysql"])
def test_a_server_that_is_down_is_named_without_its_password(put, scheme):
    with pytest.raises(SiteError, match="cannot reach database d") as caught:
        put(f"{scheme}://u:hunter2@127.0.0.1:{free_port()}/d", "a,b\n1,2\n")
    assert "hunter2" not in str(caught.value)


def test_the_command(tmp_path):
    (tmp_path / "t.tsv").write_text("a\tb\n1\t2\n")
    arguments = [str(tmp_path / "s.db"), "t", str(tmp_path / "t.tsv"), "--text", "b", "--json"]
    report = json.loads(CliRunner().invoke(command, arguments).stdout)
    assert (report["rows"], [each["type"] for each in report["columns"]]) == (
        1,
        ["int64", "string"],
    )


@needs_sdss
@pytest.mark.parametrize("name", ["mini/specphoto.csv", "catalogs/skyserver_export.csv"])
def test_real_ids_survive(site, name):
    import_file(site, "t", SDSS / name)
    lines = (SDSS / name).read_text().removeprefix("#Table1\n").splitlines()
    header, *rows = filter(None, csv.reader(lines))
    found = execute(site, f"SELECT {header[0]} FROM t")
    assert sorted(str(id) for (id,) in found) == sorted(row[0] for row in rows)
