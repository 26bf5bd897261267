from dataclasses import astuple

import pytest

from federation.catalogue import Catalogue, Column, Cone, SiteFunction, Table
from federation.errors import InputError
from federation.statistics import ColumnStatistics, TableStatistics
from federation.types import DIGITS, ColumnType, Kind
from tests.shared_data import SDSS, needs_sdss
from traces.schema_folder import read_schema, write_schema

FILES = {
    "columns": "Table;Column;SQL type;Bytes\nP;objID;bigint;8\nP;RA;float;8\nP;dec;float;8\n"
    "P;name;varchar(200);200\nP;img;varbinary(max);\nN;objID;bigint;8\nN;otherObjID;bigint;8\n",
    "views": 'view,base,filter,columns\nW,v,,"objid id, [name], cast(ra as real) as a, f(1,2) b"\n'
    "V,P,mode=1,*\nLost,Nowhere,,*\n",
    "rows": 'table,rows,sky_area_deg2,basis\np,"1,000,000",100.5,assumed\nv,5E+05,,\n',
}


@pytest.fixture
def read(tmp_path):
    def read(**changes):
        for name, text in {**FILES, **changes}.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return read_schema(tmp_path)

    return read


def test_views_resolve_and_inherit(read):
    schema = read()
    p, v, w, n = map(schema.catalogue.find_table, "PVWN")
    assert (p.key, v.key, w.key, n.key) == (("objID",), ("objID",), ("id",), ())
    assert (v.sky, v.sky_declared, w.sky) == (("RA", "dec"), True, None)
    sizes = schema.statistics[w.id]
    widths = {column.name: sizes.width(column) for column in w.columns}
    assert widths == {"id": 8, "name": 200, "a": 4, "b": 8}
    assert (sizes.rows, sizes.sky_area_deg2) == (500_000, 100.5)
    assert (schema.statistics[p.id].rows, schema.statistics[n.id].rows) == (10**6, None)
    assert schema.catalogue.kinds == {schema.catalogue.open_site: "skyserver"}
    for said in ("(assumed): P", "24 bytes: P.img", "not listed: Lost", "never cached whole: N"):
        assert said in "\n".join(schema.notes)


@pytest.mark.parametrize(
    ("written", "area"),
    [("14.555", 14555), ("14,555", 14555), ("250,5", 250.5), ("99.125", 99.125)],
)
def test_areas_in_any_locale(read, written, area):
    schema = read(rows=f"table;rows;sky_area_deg2\nP;1.000;{written}\n")
    sizes = schema.statistics[schema.catalogue.find_table("P").id]
    assert (sizes.rows, sizes.sky_area_deg2) == (1000, area)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rows": "table,rows\nP,lots\n"}, "rows.csv, line 2: in rows, 'lots' is no number"),
        ({"rows": "table,rows\nP,1\np,2\n"}, "on line 2 too"),
        ({"rows": "table,rows,key\nP,1,obj_id\n"}, "did you mean objID"),
        ({"columns": "table,column,type\nP,a,int\n"}, "no column named sql_type"),
        ({"views": "view,base\nP,N\nN,P\n"}, "its own base"),
        ({"sites": "site,kind\na,postgres\n"}, "did you mean postgresql"),
        ({"sites": "site,format\na,99\n"}, "newer"),
    ],
)
def test_mistakes_are_placed(read, changes, message):
    with pytest.raises(InputError, match=message):
        read(**changes)


def test_a_written_folder_reads_back_exactly(read, tmp_path):
    read()
    text = ColumnType(Kind.TEXT, "character varying(9)", length=9, collation="en_US")
    columns = (
        Column("starID", ColumnType(Kind.INTEGER, "INTEGER"), nullable=False),
        Column("=a b", text, unit="mag", description="-1, if none"),
        Column("ra", ColumnType(Kind.FLOAT, "REAL")),
        Column("dec", ColumnType(Kind.FLOAT)),
        Column("big", ColumnType(Kind.INTEGER, DIGITS, unsigned=True)),
    )
    tables = [
        Table("a", "T", columns, locator="rowid"),
        Table("b", "T", columns, key=("starID", "=a b"), sky=("dec", "ra")),
        Table("b", "T", columns, schema="old", key=("big",), key_enforced=True),
        Table("b", "t", columns[:2], view=True, collation="C"),
    ]
    known = {
        "=a b": ColumnStatistics(width=7.125),
        "ra": ColumnStatistics((-0.1, 1e300), 12.5, 1e-7),
    }
    statistics = {table.id: TableStatistics(None) for table in tables}
    statistics[tables[0].id] = TableStatistics(0, known, 123.456)
    functions = (
        SiteFunction("b", "f", returns=text),
        SiteFunction("b", "near", columns=columns[2:], cone=Cone("T", 1 / 60)),
    )
    catalogue = Catalogue(tables, {"a": "sqlite", "b": "postgresql"}, functions)
    write_schema(tmp_path, catalogue, statistics, {"a": 1.0, "b": 2.125})
    schema = read_schema(tmp_path)
    assert sorted(map(astuple, schema.catalogue.tables.values()), key=str) == sorted(
        map(astuple, tables), key=str
    )
    assert (schema.catalogue.kinds, schema.catalogue.functions) == (catalogue.kinds, functions)
    assert (schema.statistics, schema.cost_per_byte) == (statistics, {"a": 1.0, "b": 2.125})


@needs_sdss
def test_the_real_schemas():
    dr7, dr16 = (read_schema(SDSS / "schema" / name) for name in ("dr7", "dr16"))
    galaxy = dr7.catalogue.find_table("BestDR7..galaxy")
    assert (len(galaxy.columns), dr7.statistics[galaxy.id].rows) == (455, 175_000_000)
    tag = dr16.catalogue.find_table("GalaxyTag")
    assert tag.find_column("modelmag_r").width == 4
    assert (tag.key, dr16.statistics[tag.id].sky_area_deg2) == (("objID",), 14555)
