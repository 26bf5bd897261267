"""Distance on the sky, in arithmetic that every site has."""

from __future__ import annotations

from federation.sql.tree import Call, Cast, Expr, Op, number


def spell_out_distance(call: Call) -> Expr:
    """`sky_distance` by the haversine formula, which stays accurate for close pairs."""
    ra1, dec1, ra2, dec2 = (Call("radians", (Cast(arg, "double"),)) for arg in call.args)
    cosines = Op("*", (Call("cos", (dec1,)), Call("cos", (dec2,))))
    haversine = Op("+", (_haversine(dec1, dec2), Op("*", (cosines, _haversine(ra1, ra2)))))
    # Rounding can take the sum just past 0 or 1, where sqrt and asin would fail.
    sine = Call("sqrt", (Call("abs", (haversine,)),))
    cosine = Call("sqrt", (Call("abs", (Op("-", (number(1.0), haversine)),)),))
    return Call("degrees", (Op("*", (number(2.0), Call("atan2", (sine, cosine)))),))


def _haversine(a: Expr, b: Expr) -> Expr:
    half = Op("/", (Op("-", (a, b)), number(2.0)))
    return Call("power", (Call("sin", (half,)), number(2.0)))
