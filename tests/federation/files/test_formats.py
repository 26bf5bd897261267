"""Astronomers' formats: what astropy writes, and what archives and SExtractor do."""

import gzip
import io
import socket
from datetime import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Column, MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from federation.errors import InputError
from federation.files import import_file, read_upload, table
from federation.files.formats import open_table
from federation.files.table import ReadOptions, told
from federation.files.text import TextFile
from tests.servers import execute

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

ID = 1237648720138732503
DESCRIBED = ("fits", "votable", "ascii.ecsv", "parquet", "ascii.mrt")
PLAIN = ("basic", "commented_header", "csv", "tab", "rdb", "rst")
PLAIN += ("fixed_width", "fixed_width_two_line")


@pytest.fixture(autouse=True)
def small_batches_and_no_network(monkeypatch):
    monkeypatch.setattr(table, "CELLS_A_BATCH", 10)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("no network"))


def stars():
    return Table(
        [
            Column(
                [ID, 2, 3], "id", description="An id, with a description " + "so long " * 6 + "."
            ),
            Column([97.537268, 132.5, 1.25], "ra", unit="deg", description="Right ascension"),
            MaskedColumn([9.188, 1, -13.5], "speed", mask=[0, 1, 0], unit="km/s"),
            MaskedColumn([1, 2, 3], "n", mask=[0, 0, 1]),
            Column(["M 31", "007", "c"], "name"),
        ]
    )


def written(source, format, folder, **options):
    source.write(folder / "written", format=format, overwrite=True, **options)
    return (folder / "written").read_bytes()


def read(folder, content, **options):
    (folder / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    file = TextFile(folder / "t")
    found = open_table(file, ReadOptions(**options))
    return pa.Table.from_batches([batch for _, batch in found.read()], found.schema), file.notes


def values(folder, content, **options):
    return read(folder, content, **options)[0].to_pydict()


def fits_file(*extensions):
    fits.HDUList([fits.PrimaryHDU(np.zeros((3, 3))), *extensions]).writeto(out := io.BytesIO())
    return out.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("format", [*DESCRIBED, "ascii.ipac", *(f"ascii.{n}" for n in PLAIN)])
def test_each_format_as_astropy_writes_it(tmp_path, format, pack):
    source = stars()
    if format == "ascii.mrt":
        # astropy cannot write a masked number there.
        source["speed"], source["n"] = source["speed"].filled(0), source["n"].filled(0)
    found, _ = read(tmp_path, pack(written(source, format, tmp_path)))
    assert found.to_pydict() == {name: source[name].tolist() for name in source.colnames}
    if format in (*DESCRIBED, "ascii.ipac"):
        assert told(found.schema.field("ra"), "unit") == "deg"
        assert (
            u.Unit(
                told(found.schema.field("speed"), "unit"),
                format="cds" if "mrt" in format else "vounit",
            )
            == u.km / u.s
        )
    if format in DESCRIBED:
        assert told(found.schema.field("id"), "description") == source["id"].description


@pytest.mark.parametrize("serialisation", ["binary", "binary2"])
def test_binary_votables(tmp_path, serialisation):
    source = stars()["id", "speed", "name"]
    content = written(source, "votable", tmp_path, tabledata_format=serialisation)
    assert values(tmp_path, content) == {name: source[name].tolist() for name in source.colnames}


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv", "parquet", "ascii.ipac"])
def test_unsigned_ids_are_exact(tmp_path, format):
    ids = [2**64 - 1, 2**63 + 1, 0]
    content = written(
        Table({"id": np.uint64(ids), "x": np.uint16([65535, 0, 1])}), format, tmp_path
    )
    assert values(tmp_path, content) == {"id": ids, "x": [65535, 0, 1]}


@pytest.mark.parametrize("format", ["fits", "ascii.ecsv", "parquet", "votable"])
def test_short_arrays_become_columns_and_long_ones_text(tmp_path, format):
    source = Table({"mag": [[1.5, 2.5], [3.5, 4.5]], "flux": np.arange(40).reshape(2, 20)})
    found = values(tmp_path, written(source, format, tmp_path))
    assert (found["mag_1"], found["mag_2"]) == ([1.5, 3.5], [2.5, 4.5])
    assert found["flux"][1].strip("[]").replace(",", " ").split() == list(map(str, range(20, 40)))


def test_fits_types(tmp_path):
    uneven = np.array([np.int32([1, 2]), np.int32([])], object)
    columns = [
        fits.Column("scaled", "I", array=np.int16([1, -1]), null=-1),
        fits.Column("bits", "2X", array=np.array([[1, 0], [0, 1]], bool)),
        fits.Column("uneven", "PJ()", array=uneven),
        fits.Column("words", "6A", dim="(3,2)", array=np.array([["ab", "c"], ["", "def"]])),
        fits.Column("flux", "E", array=np.float32([np.nan, 0.5]), unit="erg s-1"),
    ]
    extension = fits.BinTableHDU.from_columns(columns)
    extension.header["TCOMM5"] = "Total flux"
    content = fits_file(extension)
    cards = b"TSCAL1  = 0.5".ljust(80) + b"TZERO1  = 10".ljust(80) + b"END".ljust(80)
    at = content.rindex(b"END".ljust(240))
    at = content.rindex(b"END     ", 0, at + 8)
    found, _ = read(tmp_path, gzip.compress(content[:at] + cards + content[at + 240 :]))
    assert found.to_pydict() == {
        "scaled": [10.5, None],
        "bits_1": [True, False],
        "bits_2": [False, True],
        "uneven": ["1 2", ""],
        "words_1": ["ab", None],
        "words_2": ["c", "def"],
        "flux": [None, 0.5],
    }
    flux = found.schema.field("flux")
    assert (told(flux, "unit"), told(flux, "description")) == ("erg.s**-1", "Total flux")


def test_an_ascii_fits_table(tmp_path):
    columns = [
        fits.Column("id", "I20", array=[ID, -9], null="-9"),
        fits.Column("x", "D25.17", array=[0.1, -2.5e10]),
        fits.Column("name", "A5", array=["M 31", "007"]),
    ]
    found = values(tmp_path, fits_file(fits.TableHDU.from_columns(columns)))
    assert found == {"id": [ID, None], "x": [0.1, -2.5e10], "name": ["M 31", "007"]}


def test_parquet_types(tmp_path):
    source = {
        "kind": pa.array(["a", None]).dictionary_encode(),
        "at": pa.array([{"x": 1}, None]),
        "raw": pa.array([b"\xff\x00", None]),
        "when": pa.array([1_000_000_001, None], "timestamp[ns]"),
        "price": pa.array([Decimal("1.25"), None]),
        "Kind": pa.nulls(2),
    }
    pq.write_table(pa.table(source), tmp_path / "p")
    found, notes = read(tmp_path, (tmp_path / "p").read_bytes())
    assert found.to_pylist()[0] == {
        "kind": "a",
        "at_x": 1,
        "raw": "ff00",
        "when": datetime(1970, 1, 1, 0, 0, 1),
        "price": Decimal("1.25"),
        "Kind_2": None,
    }
    assert set(found.to_pylist()[1].values()) == {None}
    assert "times are cut to whole microseconds" in notes
    import_file(tmp_path / "s.db", "t", tmp_path / "p")
    assert execute(f"sqlite:///{tmp_path}/s.db", "SELECT price FROM t") == [(1.25,), (None,)]


VIZIER = """#
#   VizieR Astronomical Server example.org
#RESOURCE=yCat_1
#Name: I/1
#Title: Bright stars
#Table\tI_1_main:
#Name: I/1/main
#Column\tRAJ2000\t(A11)\tRight ascension\t[ucd=pos.eq.ra;meta.main]
#Column\tDEJ2000\t(A11)\tDeclination\t[ucd=pos.eq.dec;meta.main]
#Column\tHD\t(I6)\t[1/359083]? Draper number\t[ucd=meta.id]
#Column\tf\t(A1)\tFlag\t[ucd=meta.code]
RAJ2000\tDEJ2000\tHD\tf
"h:m:s"\t"d:m:s"\t \t\x20
-----------\t-----------\t------\t-
06 30 00.00\t-00 30 00.0\t000358\t1
18 00 36.00\t+45 00 36.0\t      \t\x20

#Table\tI_1_notes:
#Name: I/1/notes
#Column\tVmag\t(F6.3)\tMagnitude\t[ucd=phot.mag]
Vmag
mag
------
 9.188

#END#
"""


def test_a_vizier_download(tmp_path):
    found, _ = read(tmp_path, VIZIER, pick="i/1/MAIN")
    assert found.drop(["RAJ2000", "DEJ2000"]).to_pydict() == {
        "HD": [358, None],
        "f": ["1", None],
        "RAJ2000_deg": [97.5, 270.15],
        "DEJ2000_deg": [-0.5, 45.01],
    }
    assert told(found.schema.field("HD"), "description") == "Draper number"
    main = [field.name for field in found.schema if "meta.main" in told(field, "ucd")]
    assert main == ["RAJ2000_deg", "DEJ2000_deg"]
    assert values(tmp_path, VIZIER, pick="2") == {"Vmag": [9.188]}


def test_a_file_with_several_tables_offers_them(tmp_path):
    first, second = Table({"a": [1]}), Table({"b": [2]})
    document = votable.from_table(first)
    document.resources[0].tables.append(votable.tree.TableElement.from_table(document, second))
    for each, name in zip(document.iter_tables(), ("ONE", "TWO"), strict=True):
        each.name = name
    document.to_xml(xml := io.BytesIO())
    extensions = fits.BinTableHDU(first, name="ONE"), fits.BinTableHDU(second, name="TWO")
    for content in (fits_file(*extensions), xml.getvalue()):
        with pytest.raises(InputError, match=r"2 tables: 1 \(ONE\), 2 \(TWO\); .* --pick"):
            read(tmp_path, content)
        with pytest.raises(InputError, match="has no table 3"):
            read(tmp_path, content, pick="3")
        assert values(tmp_path, content, pick="two") == {"b": [2]}
        assert values(tmp_path, content, pick="1") == {"a": [1]}


MRT = """Byte-by-byte Description of file: stars.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Hour of right ascension (J2000)
   4-  5  I2    min     RAm       Minute of right ascension
       7  A1    ---     DE-       Sign of declination
   8-  9  I2    deg     DEd       Degree of declination
  11- 12  I2    arcmin  DEm       Arcminute of declination
  14- 19  F6.2  [Sun]   [Fe/H]    ?=-99 Metallicity, from
                                  the spectrum
--------------------------------------------------------------------------------
"""
MRT_ROWS = "06 30 -00 30  -1.25\n18 00 +45 06 -99.00\n"


def test_a_machine_readable_table_alone_or_with_a_readme(tmp_path):
    found, _ = read(tmp_path, MRT + MRT_ROWS)
    wanted = {"[Fe/H]": [-1.25, None], "RAdeg": [97.5, 270.0], "DEdeg": [-0.5, 45.1]}
    assert found.select(wanted).to_pydict() == wanted
    metallicity = found.schema.field("[Fe/H]")
    assert told(metallicity, "unit") == "[Sun]"
    assert told(metallicity, "description") == "Metallicity, from the spectrum"
    (tmp_path / "ReadMe").write_text(MRT)
    (tmp_path / "stars.dat").write_text(MRT_ROWS)
    assert import_file(tmp_path / "s.db", "t", tmp_path / "stars.dat").schema == found.schema


def test_a_cds_download_with_its_readme_on_top(tmp_path):
    readme = "File Summary:\n" + MRT.replace("?=-99", "?=-") + "=" * 80 + "\n(End)  CDS\n"
    rows = "-" * 80 + "\n" + MRT_ROWS.replace("-99.00", "   ---")
    assert values(tmp_path, readme + rows)["[Fe/H]"] == [-1.25, None]
    with pytest.raises(InputError, match="describes other files"):
        read(tmp_path, readme)


def test_a_votable_may_name_its_dtd_but_define_no_entity(tmp_path):
    content = written(Table({"a": [1]}), "votable", tmp_path).decode()
    named = '<!DOCTYPE VOTABLE SYSTEM "VOTable.dtd"'
    assert values(tmp_path, content.replace("<VOTABLE", f"{named}><VOTABLE")) == {"a": [1]}
    with pytest.raises(InputError, match="DTD or entities"):
        read(tmp_path, content.replace("<VOTABLE", f'{named} [<!ENTITY e "1">]><VOTABLE'))


def test_a_skycoord_in_mrt_keeps_its_position(tmp_path):
    source = Table({"n": [1, 2], "at": SkyCoord([97.5, 1.0], [-1.25, 60.0], unit="deg")})
    found = values(tmp_path, written(source, "ascii.mrt", tmp_path))
    assert (found["RAdeg"], found["DEdeg"]) == (
        pytest.approx([97.5, 1]),
        pytest.approx([-1.25, 60]),
    )


SEXTRACTOR = """#   1 NUMBER       Running object number
#   2 FLUX_APER    Flux vector within apertures     [count]
#   4 ALPHA_J2000  Right ascension                  [deg]
#   5 DELTA_J2000  Declination                      [deg]
   1  10.5  20.5  010.25  +2.5
   2  11.5  21.5  150.75  -2.5
"""


def test_a_sextractor_catalogue(tmp_path):
    found, _ = read(tmp_path, SEXTRACTOR)
    assert found.column_names[:3] == ["NUMBER", "FLUX_APER", "FLUX_APER_1"]
    assert list(found.to_pylist()[0].values()) == [1, 10.5, 20.5, 10.25, 2.5]
    assert told(found.schema.field("ALPHA_J2000"), "ucd") == "pos.eq.ra;meta.main"
    assert told(found.schema.field("FLUX_APER_1"), "unit") == "count"


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ("1.5 20\n2.5   30\n", {}, ["column_1", "column_2"]),
        ("1.5,20\n2.5,30\n", {}, ["column_1", "column_2"]),
        ("Some bright stars\n1.5 20\n2.5 30\n", {"names": ["a", "b"]}, ["a", "b"]),
        ("# made with much care\n# a b\n# deg mag\n1.5 20\n# cut\n2.5 30\n", {}, ["a", "b"]),
        ("```\n| a | b |\n|:--|--:|\n| 1.5 | 20 |\n| 2.5 | 30 |\n```\n", {}, ["a", "b"]),
        ("a\tb\t\ndeg\t\t\n----\t--\t\n1.5\t20\t\n2.5\t30\t\n", {}, ["a", "b"]),
        ("a\tb\n1.5\t20\n  # cut\n2.5\t30\n", {}, ["a", "b"]),
        ("My stars\n\na b\n1,5 20\n2,5 30\n", {}, ["a", "b"]),
        ("a\tb\ndeg\t \n----\t--\n001.5\t20\n002.5\t30\n", {}, ["a", "b"]),
    ],
)
def test_plain_tables(tmp_path, text, options, names):
    wanted = dict(zip(names, ([1.5, 2.5], [20, 30]), strict=True))
    assert values(tmp_path, text, **options) == wanted


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("06:30:36.0", "-00:30:36"),
        ("6 30 36", "−0 30 36.00"),
        ("06h30m36s", "-00d30m36s"),
        ("97d39m00s", "-0°30′36″"),
        ("06:30.6", "-00:30.6"),
    ],
)
def test_sexagesimal_positions_gain_degrees(tmp_path, ra, dec):
    found = values(tmp_path, f"RA,Dec,time\n{ra},{dec},12:00:00\n,,13:00:00\n")
    assert list(found) == ["RA", "Dec", "time", "RA_deg", "Dec_deg"]
    assert found["RA_deg"] == [pytest.approx(97.65, abs=1e-12), None]
    assert found["Dec_deg"] == [pytest.approx(-0.51, abs=1e-12), None]


def test_doubtful_positions_are_not_guessed(tmp_path):
    text = "ra,dec\n150:30:00,+10:00:00\n10:30:00,+95:00:00\n"
    found, notes = read(tmp_path, text)
    assert "ra_deg" not in found.column_names
    assert found["dec_deg"].to_pylist() == [10, None]
    assert "line 3: dec holds '+95:00:00'" in notes["dec_deg"]
    assert values(tmp_path, text, types={"RA": "dms"})["ra_deg"] == [150.5, 10.5]
    assert values(tmp_path, "06:30:00 +02:30:00 9.5\n")["column_1_deg"] == [97.5]


def test_appending_adds_degrees_only_where_the_table_has_them(tmp_path):
    url = f"sqlite:///{tmp_path}/s.db"
    execute(
        url, "CREATE TABLE old (ra TEXT, n REAL)", "CREATE TABLE new (ra TEXT, n REAL, ra_deg REAL)"
    )
    written(Table({"ra": ["06:30:00"], "n": np.int16([4])}), "fits", tmp_path)
    for name, row in (("old", ("06:30:00", 4)), ("new", ("06:30:00", 4, 97.5))):
        import_file(url, name, tmp_path / "written", append=True)
        assert execute(url, f"SELECT * FROM {name}") == [row]


def test_an_option_sets_a_type(tmp_path):
    types = {"a": "integer", "b": "text", "c": "float"}
    wanted = {"a": [7], "b": ["12"], "c": [3.0]}
    typed = written(Table({"a": ["007"], "b": [12], "c": [3]}), "fits", tmp_path)
    for content in ("a,b,c\n007,12,3\n", typed):
        assert repr(values(tmp_path, content, types=types)) == repr(wanted)
    for types, message in [
        ({"b": "float"}, "line 3: b holds '1,5', which is no double"),
        ({"bb": "float"}, "has no column bb; did you mean b"),
        ({"b": "flaot"}, "unknown type flaot; did you mean float"),
    ]:
        with pytest.raises(InputError, match=message):
            read(tmp_path, "a;b\n1.5;2.5\n2.5;1,5\n", types=types)


ROUNDED = "source_id,ra\n4.29541826349812E+018,1.5\n4.29541826349812E+018,2.5\n"
ECSV = "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: a, datatype: int16}\n"
FAILED = '<VOTABLE><RESOURCE><INFO name="QUERY_STATUS" value="ERROR">no such table</INFO>'


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ROUNDED, "a spreadsheet has rounded"),
        ("<!DOCTYPE html><html><body>502</body></html>", "an HTML page"),
        (FAILED + "</RESOURCE></VOTABLE>", "a query that failed: no such table"),
        ('[{"a": 1}]', "is JSON"),
        ("SELECT a, b FROM t", "is SQL"),
        (bytes(range(256)), "is binary"),
        ("Dear all of you in the team\n\nhere is the table that\nI promised\n", "holds no table"),
        ("ra dec\n06 30 00 +02 30 00\n07 30 00 +03 30 00\n", "2 fields in line 1 and 6 in line 2"),
        ("1 2 3\n4\n5 6\n7\n", "holds no table"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "line 3: it has 2 fields, not 3"),
        (SEXTRACTOR + "3 4\n", "line 7: it has 2 fields, not 5"),
        (MRT + "6 30 -00 30  -1.25\n", "line 13: its values do not lie where"),
        (ECSV + "a\n1\n70000\n", "line 7: a holds '70000', which is no int16"),
        (ECSV + "b\n1\n", "not the columns that the ECSV header lists"),
        (ECSV[:-5], "damaged ECSV header"),
        (fits_file(), "no table, such as an image"),
        (fits_file(fits.BinTableHDU(Table({"a": range(999)})))[:-3000], "breaks off"),
        (b"PAR1\x15" + bytes(50), "Parquet file that is damaged or cut short"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "bytes",
)
def test_what_makes_no_sense_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=cause):
        import_file(tmp_path / "s.db", "t", tmp_path / "t")
    assert not (tmp_path / "s.db").exists()


def test_rounded_ids_can_be_taken_but_make_no_key(tmp_path):
    (tmp_path / "t").write_text(ROUNDED)
    types = {"source_id": "float"}
    with pytest.raises(InputError, match="a spreadsheet seems to have rounded it"):
        import_file(tmp_path / "s.db", "t", tmp_path / "t", "source_id", types=types)
    assert import_file(tmp_path / "s.db", "t", tmp_path / "t", types=types).rows == 2


def test_an_upload_cannot_unpack_without_limit():
    with pytest.raises(InputError, match="unpacks to more than"):
        read_upload(gzip.compress(b"1\n" * 20_000_000, 1), 10)


LONG = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["x" * 1_000_000])


def as_parquet(column, **options):
    stream = io.BytesIO()
    pq.write_table(pa.table({"a": column}), stream, store_schema=False, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "column",
    [
        LONG,
        pa.StructArray.from_arrays([LONG], ["b"]),
        pa.ListArray.from_arrays([0, 2000], LONG),
        pa.ListArray.from_arrays([0, 5_000_000], np.zeros(5_000_000)),
    ],
    ids=["text", "struct", "texts in a row", "numbers in a row"],
)
def test_a_small_parquet_upload_is_refused_before_it_is_unpacked(column):
    data, before = as_parquet(column), pa.default_memory_pool().total_bytes_allocated()
    with pytest.raises(InputError, match="unpacks to more than"):
        read_upload(data, 10)
    assert pa.default_memory_pool().total_bytes_allocated() - before < 32_000_000


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_a_parquet_upload_of_texts_in_any_encoding(encoding):
    data = as_parquet(["ab", None, "ac"], use_dictionary=False, column_encoding=encoding)
    assert read_upload(data, 10)["a"].to_pylist() == ["ab", None, "ac"]


def test_an_upload_whose_rows_share_one_array_of_the_heap():
    arrays = [np.zeros(100_000), *[np.zeros(0)] * 99]
    stream = io.BytesIO()
    fits.BinTableHDU.from_columns([fits.Column("a", "PD()", array=arrays)]).writeto(stream)
    data = stream.getvalue()
    with pytest.raises(InputError, match="unpacks to more than"):
        read_upload(data[:5760] + data[5760:5768] * 100 + data[6560:], 10)


def test_a_votables_null_may_be_given_by_reference():
    fields = (
        '<PARAM name="p" datatype="int" value="1"><VALUES ID="none" null="-99"/></PARAM>'
        '<FIELD name="a" datatype="int"><VALUES ref="none"/></FIELD>'
    )
    rows = "<DATA><TABLEDATA><TR><TD>-99</TD></TR><TR><TD>7</TD></TR></TABLEDATA></DATA>"
    data = f"<VOTABLE><RESOURCE><TABLE>{fields}{rows}</TABLE></RESOURCE></VOTABLE>"
    assert read_upload(data.encode(), 10)["a"].to_pylist() == [None, 7]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    formats = ("fits", "votable", "ascii.ecsv", "parquet", "ascii.ipac", "ascii.rst", "ascii.basic")
    texts = (MRT + MRT_ROWS, SEXTRACTOR, VIZIER.partition("\n\n")[0])
    return [*(written(stars(), each, folder) for each in formats), *map(str.encode, texts)]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(samples, data):
    content = data.draw(st.sampled_from(samples))
    # The places that hold something, since FITS is mostly padding.
    at = data.draw(st.sampled_from([n for n, byte in enumerate(content) if byte not in b" \0"]))
    patch = data.draw(st.sampled_from([b"", *(bytes([byte]) for byte in b'\n\t "#-09,|x\xff')]))
    rest = data.draw(st.sampled_from([content[at + 1 :], content[at + 1 :], content[at:], b""]))
    try:
        assert read_upload(content[:at] + patch + rest, 100).num_columns
    except InputError as error:
        assert "upload-" not in error.message
