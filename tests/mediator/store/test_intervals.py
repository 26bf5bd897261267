import pytest

from federation.sql.tree import Literal, Op, Ref, number
from mediator.intervals import read_conjuncts, read_predicate

R, ONE, TWO = Ref("t", "r"), number(1), number(2)


def text(expr):
    return expr.text if isinstance(expr, Literal) else None


def written(low, high):
    start = f"{'[' if low.closed else '('}{low.value}" if low else "("
    return start + "," + (f"{high.value}{']' if high.closed else ')'}" if high else ")")


@pytest.mark.parametrize(
    ("op", "args", "expected"),
    [
        ("<", (R, ONE), "(,1)"),
        ("<", (ONE, R), "(1,)"),
        (">=", (R, ONE), "[1,)"),
        (">=", (ONE, R), "(,1]"),
        ("=", (ONE, R), "[1,1]"),
        ("between", (R, ONE, TWO), "[1,2]"),
        ("in", (R, ONE, TWO), "[1,1] [2,2]"),
    ],
)
def test_ends_are_open_or_closed_as_written(op, args, expected):
    found = read_predicate(Op(op, args), text)
    assert found.column == R
    assert " ".join(written(*ends) for ends in found.intervals) == expected
    assert all(end.expr in args for ends in found.intervals for end in ends if end)


def test_what_is_not_understood_is_handed_back():
    others = [Op("<>", (R, ONE)), Op("<", (R, R)), Op("between", (R, ONE, R)), Op("in", (ONE, R))]
    found, rest = read_conjuncts(Op("and", (*others, Op("<", (R, TWO)))), text)
    assert ([each.op for each in found], rest) == (["<"], others)
