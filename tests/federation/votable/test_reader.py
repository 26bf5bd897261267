import base64
import io

import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits, votable
from astropy.table import MaskedColumn, Table

from federation.votable import QueryStatus, VOTableError, read_votable


def document(fields, data, before="", after=""):
    return (
        f'<VOTABLE xmlns="http://www.ivoa.net/xml/VOTable/v1.3"><RESOURCE type="results">{before}'
        f"<TABLE>{fields}<DATA>{data}</DATA></TABLE>{after}</RESOURCE></VOTABLE>"
    ).encode()


def stream(kind, data):
    return f'<{kind}><STREAM encoding="base64">{base64.b64encode(data).decode()}</STREAM></{kind}>'


LONG = '<FIELD name="a" datatype="long"/>'


@pytest.mark.parametrize("serialisation", ["tabledata", "binary", "binary2"])
@pytest.mark.parametrize("block", [7, 10**6])
def test_reads_what_astropy_writes(serialisation, block):
    table = Table()
    table["id"] = [1237645876861272065, -(2**63), 0]
    table["ra"] = MaskedColumn([0.1, 2.0, np.inf], mask=[False, True, False], unit="deg")
    table["mag"] = np.array([1.5, -2.25, 0], "f4")
    table["good"] = [True, False, True]
    table["fixed"] = [b"a<b", b"x", b"&"]
    table["name"] = np.array(["Ωmega", "b", "c d"], object)
    table["point"] = [[1.0, 2.5], [3.0, np.inf], [0.0, 0.0]]
    table["ra"].description = "Right ascension"
    file = io.BytesIO()
    votable.from_table(table).to_xml(file, tabledata_format=serialisation)
    data = file.getvalue()
    read = read_votable(data[start : start + block] for start in range(0, len(data), block))
    found = read.table.to_pydict()
    points = [list(map(float, point.split())) for point in found.pop("point")]
    assert points == table["point"].tolist()
    assert found == {
        "id": [1237645876861272065, -(2**63), 0],
        "ra": [0.1, None, np.inf],
        "mag": [1.5, -2.25, 0],
        "good": [True, False, True],
        "fixed": ["a<b", "x", "&"],
        "name": ["Ωmega", "b", "c d"],
    }
    assert read.table.schema.field("mag").type == pa.float32()
    assert read.table.schema.field("ra").metadata[b"unit"] == b"deg"
    assert read.fields[1].description == "Right ascension"


def test_reads_fits():
    file = io.BytesIO()
    fits.table_to_hdu(Table({"a": [2**62, 2], "b": ["x", "yy"]})).writeto(file)
    fields = LONG + '<FIELD name="b" datatype="char" arraysize="2"/>'
    read = read_votable(document(fields, stream("FITS", file.getvalue())))
    assert read.table.to_pydict() == {"a": [2**62, 2], "b": ["x", "yy"]}


def test_null_values_and_other_spellings():
    fields = '<FIELD name="a" datatype="short"><VALUES null="-1"/></FIELD>'
    rows = "".join(f"<TR><TD>{cell}</TD></TR>" for cell in ("-1", "", " +7 ", "0x1F"))
    read = read_votable(document(fields, f"<TABLEDATA>{rows}</TABLEDATA>"))
    assert read.table["a"].to_pylist() == [None, None, 7, 31]


def test_statuses_on_both_sides():
    info = '<INFO name="QUERY_STATUS" value="{}">{}</INFO>'.format
    read = read_votable(document(LONG, "<TABLEDATA/>", info("OK", ""), info("ERROR", "disk")))
    assert (read.before, read.after) == ((QueryStatus("OK"),), (QueryStatus("ERROR", "disk"),))
    assert (read.error, read.overflow, read.table.num_rows) == ("disk", False, 0)
    assert read_votable(document(LONG, "<TABLEDATA/>", after=info("OVERFLOW", ""))).overflow


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not well-formed"),
        (b"<html/>", "starts with <html>"),
        (b'<!DOCTYPE a [<!ENTITY e "x">]><VOTABLE>&e;</VOTABLE>', "DTD or entities"),
        (b"<VOTABLE>&e;</VOTABLE>", "undefined entity"),
        (document(LONG, "<TABLEDATA/>")[:-12], "cut short"),
        (document(LONG, stream("BINARY2", bytes(12))), "middle of a row"),
        (document(LONG, "<BINARY><STREAM>*</STREAM></BINARY>"), "base64"),
        (document(LONG, '<BINARY><STREAM href="rows.bin"/></BINARY>'), "not at a URL"),
        (document(LONG, "<TABLEDATA><TR><TD>x</TD></TR></TABLEDATA>"), "'x', which is no long"),
        (document(LONG, "<TABLEDATA><TR><TD>1</TD><TD>2</TD></TR></TABLEDATA>"), "its 1 cell$"),
        (document(LONG, f"<TABLEDATA><TR><TD>{2**63}</TD></TR></TABLEDATA>"), "too large"),
        (document(LONG, stream("FITS", b"junk")), "FITS stream"),
        (document('<FIELD name="a" datatype="huge"/>', ""), "unknown datatype"),
    ],
)
def test_refuses(data, cause):
    with pytest.raises(VOTableError, match=cause):
        read_votable(data)
