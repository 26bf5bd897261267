"""Arrays, fixed sizes and odd cells, written here and read by astropy, and the other way."""

import io

import numpy as np
import pyarrow as pa
import pytest
from astropy.io.votable import parse_single_table

from federation.sites.tap.names import parts_of, spellings
from federation.votable import Field, VOTableError, read_votable
from federation.votable.writer import VOTableWriter


def written(field, values, binary=True):
    writer = VOTableWriter([field], binary=binary)
    return writer.start() + writer.rows([pa.array(values, field.arrow)]) + writer.end()


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize(
    ("datatype", "arraysize", "text", "value"),
    [
        ("boolean", "3", "T F T", [True, False, True]),
        ("long", "*", "1237648720693755905 2", [1237648720693755905, 2]),
        ("double", "2x2", "1.0 2.0 3.0 4.0", [[1, 2], [3, 4]]),
        ("int", "2x*", "1 2 3 4 5 6", [[1, 2], [3, 4], [5, 6]]),
        ("char", "8", "abc", "abc"),
    ],
)
def test_a_shape_survives(datatype, arraysize, text, value, binary):
    document = written(Field("a", datatype, arraysize), [text, text], binary)
    assert np.ma.array(parse_single_table(io.BytesIO(document)).array["a"][1]).tolist() == value
    assert read_votable(document).table["a"].to_pylist() == [text, text]


def test_a_value_that_is_too_long_is_never_cut():
    with pytest.raises(VOTableError, match="not of size 2"):
        written(Field("a", "char", "2"), ["abc"])


def test_the_text_null_in_a_number_is_null():
    document = written(Field("a", "double"), [1.5, 2.5], binary=False).replace(b"1.5", b"NULL")
    assert read_votable(document).table["a"].to_pylist() == [None, 2.5]


@pytest.mark.parametrize("name", ["J/A+A/1.2/t", '"J/A+A/1.2/t"', "'J/A+A/1.2/t'"])
def test_a_catalogues_name_is_one_part(name):
    assert parts_of(name) == ["J/A+A/1.2/t"]
    assert name in spellings(name)
