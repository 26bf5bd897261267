import csv
import gzip
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from federation.errors import InputError
from federation.files.delimited import DelimitedFile
from federation.files.records import Damage, RecordSplitter
from federation.files.text import TextFile

CLEAN = "id,name,mag\n1,café,2\n3,b,4\n"


def read(tmp_path, content):
    (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    file = DelimitedFile(TextFile(tmp_path / "t"))
    return [file.header, *(cells for _, cells in file.rows())]


def split(text, width=3):
    rows = RecordSplitter(",", width).split(io.StringIO(text, newline=""))
    return [row.line if isinstance(row, Damage) else row for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ", " | ", "   ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n")),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "#Table1\n" + CLEAN + "#Table2\nquery\nselect 1\n",
        "My stars,,\n\n" + CLEAN,
        "Stars, bright ones\n" + CLEAN,
        "# made, with, care\n" * 300 + CLEAN,
        "# " + CLEAN,
        CLEAN.replace("mag\n", "mag\n,,mag\n--,---,---\n").replace("--,", "---,", 1),
        CLEAN.replace("3,b", "id,name,mag\n3,b") + "(2 rows)\n\x1a",
        CLEAN.replace("2\n", "2,\n").replace("4\n", "4,\n"),
    ],
    ids=lambda content: ascii(content[:24]),
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == [["id", "name", "mag"], ["1", "café", "2"], ["3", "b", "4"]]


def test_one_column_keeps_its_commas(tmp_path):
    assert read(tmp_path, "mag\n1,5\n2,5\n3,5\n") == [["mag"], ["1,5"], ["2,5"], ["3,5"]]


def test_a_commented_header_above_text(tmp_path):
    assert read(tmp_path, "#name,kind\nVega,star\n") == [["name", "kind"], ["Vega", "star"]]


def test_a_stray_byte_spoils_nothing_else(tmp_path):
    assert read(tmp_path, b"a,b\n\xe9,\xc3\xa9\n")[1] == ["é", "é"]


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "empty"), (b"PK\x03\x04", "workbook"), (b"a,2.5\nb,4\n", "no line of column names")],
)
def test_what_is_no_table(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('1,"as "r" x",2\n', [(1, ["1", 'as "r" x', "2"])]),
        ('1,"a\nas "r"\nx",2\n3,b,4\n', [(1, ["1", 'a\nas "r"\nx', "2"]), (4, ["3", "b", "4"])]),
        ('1,"cut\n2,b,3\n4,"c\nd",5\n', [1, (2, ["2", "b", "3"]), (3, ["4", "c\nd", "5"])]),
        ('1,"cut\n4,"c\nd",5\n', [1, (2, ["4", "c\nd", "5"])]),
        ('1,"cut\n2,"cut\n3,"c",4\n', [1, 2, (3, ["3", "c", "4"])]),
        ('1,"a\nb",2,3\n4,c,5\n', [1, (3, ["4", "c", "5"])]),
        ('1,"a" b",2\n3,"c",4\n', [1, (2, ["3", "c", "4"])]),
        ('1,a,2\n3,"cut', [(1, ["1", "a", "2"]), 2]),
    ],
)
def test_damage_is_mended_or_kept_to_its_record(text, expected):
    assert split(text) == expected


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.text('a,"\n ', max_size=8), min_size=1, max_size=5), st.data())
def test_a_record_cut_short_never_takes_a_neighbour(texts, data):
    out = io.StringIO()
    rows = [[str(n), f"select {text}", "0"] for n, text in enumerate(texts)]
    place = data.draw(st.integers(0, len(rows)))
    csv.writer(out).writerows(rows[:place])
    out.write('9,"select a, b fr\r\n')
    csv.writer(out).writerows(rows[place:])
    assert [row[1] for row in split(out.getvalue()) if not isinstance(row, int)] == rows
