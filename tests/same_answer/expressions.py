"""Random expressions in a site's own SQL. They know what a site accepts, not what is cached."""

from tests.same_answer.awkward import columns_of

_CONSTANTS = {
    "int": "0 1 1 2 2 3 4 6 7 10 100 (-1) (-7) 255 10000 2147483647 4294967296 9007199254740993"
    " 1237648720693755918 9223372036854775807",
    "decimal": "0.5 0.1 2.5 17.3 0.06 0.01 1.0 2.0 (-0.4) 22.2 0.05 100.00 0.001 3.14159 17.5 0.0",
    "float": "1e0 0.5e0 17.3e0 1e-3 2.5e0 1.5e1 (-4e-1) 1e10 1e300 1e-300",
}
_TEXTS = ["STAR", "star", "QSO", "g", "G", "g ", "", "M31", "r", "a b", "7", "Apple", "it''s", "é"]
_PATTERNS = ["S%", "s%", "%a%", "_", "g%", "%R", "NGC_224", "%!%", "%!_%", "STAR", "%", "__%", "% "]
_MOMENTS = [
    "2000-02-29",
    "2020-01-31",
    "2021-03-28",
    "2021-03-28 01:30:00",
    "1999-12-31 23:59:59.999999",
]
_MASKS = ["4", "64", "255", "17592186044416", "(-4)", "(-9223372036854775807)", "1", "262144"]
_COMPARISONS = ["=", "<>", "<", "<=", ">", ">="]
_MATHS = "sqrt ln log10 log exp sin cos tan atan asin acos radians degrees"
_OWN_MATHS = {
    "sqlite": " log2 sinh tanh acosh",
    "postgresql": " cbrt sinh tanh cot",
    "mysql": " log2 cot",
}
_CASTS = {
    "int": {
        "sqlite": ["INTEGER"],
        "postgresql": ["integer", "bigint"],
        "mysql": ["SIGNED", "UNSIGNED"],
    },
    "float": {
        "sqlite": ["REAL"],
        "postgresql": ["real", "double precision"],
        "mysql": ["DOUBLE", "FLOAT"],
    },
    "decimal": {
        "sqlite": ["NUMERIC"],
        "postgresql": ["numeric", "numeric(14,3)", "numeric(24,1)"],
        "mysql": ["DECIMAL(14,3)", "DECIMAL(24,1)"],
    },
    "text": {
        "sqlite": ["TEXT"],
        "postgresql": ["text", "varchar(3)", "char(5)"],
        "mysql": ["CHAR", "CHAR(3)"],
    },
}


class Expressions:
    """`scope` lists the columns in sight by sort, as (SQL, weight)."""

    def __init__(self, kind, chance):
        self.kind, self.chance = kind, chance
        self.pick = chance.choice
        self.postgres, self.mysql = kind == "postgresql", kind == "mysql"
        self.sqlite = kind == "sqlite"

    def scope_of(self, *aliases):
        scope = {}
        for column in columns_of(self.kind):
            for alias in aliases:
                scope.setdefault(column.sort, []).append((f"{alias}.{column.name}", column.weight))
        return scope

    def sometimes(self, share):
        return self.chance.random() < share

    def weighted(self, choices):
        return self.chance.choices([c for c, _ in choices], [weight for _, weight in choices])[0]

    def any_sort(self):
        return self.weighted(
            [("int", 5), ("float", 5), ("decimal", 3), ("text", 4), ("time", 1), ("bool", 1)]
        )

    def number_sort(self):
        return self.pick(["int", "int", "float", "float", "decimal"])

    def constant(self, sort):
        if self.sometimes(0.02):
            return "NULL"
        if sort == "text":
            return f"'{self.pick(_TEXTS)}'"
        if sort == "time":
            return f"'{self.pick(_MOMENTS)}'"
        if sort == "bool":
            return self.pick(["true", "false"])
        # People write 17.3 far more often than 17.3e0.
        return self.pick(
            _CONSTANTS["decimal" if sort == "float" and self.sometimes(0.7) else sort].split()
        )

    def column(self, scope, sort):
        return self.weighted(scope[sort]) if sort in scope else self.constant(sort)

    def of(self, scope, sort, depth):
        """An expression that names a column, if the scope has one of a fitting sort."""
        if sort == "bool":
            return self.condition(scope, depth)
        if depth <= 0 or self.sometimes(0.2):
            return self.column(scope, sort)
        if self.sometimes(0.18):
            return self._choice(scope, sort, depth - 1)
        return getattr(self, f"_{sort}")(scope, depth - 1)

    def operand(self, scope, sort, depth):
        return self.constant(sort) if self.sometimes(0.5) else self.of(scope, sort, depth)

    def _choice(self, scope, sort, depth):
        other = sort
        if sort in ("float", "decimal") and self.sometimes(0.4):
            other = self.pick(["int", "decimal"])
        a, b = self.of(scope, sort, depth), self.operand(scope, other, depth)
        form = self.chance.randrange(7)
        if form < 2:
            return f"CASE WHEN {self.condition(scope, depth)} THEN {a} ELSE {b} END"
        if form == 2:
            return f"CASE {self.column(scope, 'int')} WHEN 3 THEN {a} WHEN 6 THEN {b} END"
        best = self.pick(["max", "min"] if self.sqlite else ["greatest", "least"])
        return f"{['coalesce', 'coalesce', 'nullif', best][form - 3]}({a}, {b})"

    def _cast(self, scope, sort, depth):
        source = self.number_sort()
        if sort != "text" and self.sometimes(0.1) and "text" in scope:
            digits = [sql for sql, _ in scope["text"] if sql.endswith("digits")] or ["'12'"]
            return f"CAST({self.pick(digits)} AS {self.pick(_CASTS[sort][self.kind])})"
        if sort == "text":
            source = self.any_sort()
        return f"CAST({self.of(scope, source, depth)} AS {self.pick(_CASTS[sort][self.kind])})"

    def mask(self):
        if self.sometimes(0.6):
            return self.pick(_MASKS)
        digits = self.pick(
            ["10", "FF00", "0000100000000000", "8000000000000000", "FFFFFFFFFFFFFFFE"]
        )
        return f"x'{digits}'::bigint" if self.postgres else f"0x{digits}"

    def _int(self, scope, depth):
        a, form = self.of(scope, "int", depth), self.chance.randrange(14)
        if form < 5:
            op = self.pick("+-*/%".replace("/", "" if self.mysql else "/"))
            return f"({a} {op} {self.operand(scope, 'int', depth)})"
        if form < 7:
            return f"({a} {self.pick('&&|')} {self.mask()})"
        if form == 7:
            return self.pick([f"({a} {self.pick(['<<', '>>'])} {self.pick('0135')})", f"(~{a})"])
        if form == 8:
            return self.pick([f"abs({a})", f"(-{a})"])
        if form < 11:
            return self._cast(scope, "int", depth)
        text = self.of(scope, "text", depth)
        if form == 11:
            return f"length({text})"
        if form == 12:
            part = self.pick(["'A'", "'a'", "' '", "''"])
            return f"position({part} IN {text})" if self.postgres else f"instr({text}, {part})"
        moment = self.of(scope, "time", 0)
        if self.sqlite:
            return f"CAST(strftime('{self.pick(['%Y', '%m', '%j'])}', {moment}) AS INTEGER)"
        field = f"EXTRACT({self.pick(['YEAR', 'MONTH', 'DAY', 'QUARTER'])} FROM {moment})"
        return f"CAST({field} AS integer)" if self.postgres else field

    def _float(self, scope, depth):
        a, form = self.of(scope, "float", depth), self.chance.randrange(14)
        if form < 6:
            pair = [a, self.operand(scope, self.number_sort(), depth)]
            self.chance.shuffle(pair)
            return f"({pair[0]} {self.pick('+--**/')} {pair[1]})"
        if form < 9:
            name = self.pick((_MATHS + _OWN_MATHS[self.kind]).split())
            inner = a if self.sometimes(0.8) else self.of(scope, "int", depth)
            positive = name[0] == "l" and self.sometimes(0.6)
            return f"{name}(abs({inner}) + 1)" if positive else f"{name}({inner})"
        if form == 9:
            return self.pick(
                [f"power({a}, 2)", f"power(10, -0.4 * {a})", f"atan2({a}, 2)", f"power({a}, 0.5)"]
            )
        if form == 10:
            return self._cast(scope, "float", depth)
        if form == 11 and not self.postgres:
            return self.pick([f"round({a}, {self.pick('123')})", f"({a} % 2)", f"({a} * pi())"])
        return f"{self.pick(['floor', 'floor', 'ceil', 'round', 'abs', 'sign', '-'])}({a})".join(
            "()"
        )

    def _decimal(self, scope, depth):
        a, form = self.of(scope, "decimal", depth), self.chance.randrange(12)
        if form < 5:
            other = self.operand(scope, self.pick(["int", "decimal"]), depth)
            return f"({a} {self.pick('+-**/%')} {other})"
        if form < 7:
            return (
                f"({self.of(scope, 'int', depth)} {self.pick('*//+')} {self.constant('decimal')})"
            )
        if form < 9:
            return f"round({a}, {self.pick(['0', '1', '2', '4', '-1'])})"
        if form == 9:
            return self._cast(scope, "decimal", depth)
        if form == 10 and self.postgres:
            field = self.pick(["EPOCH", "DOW", "DOY", "SECOND", "WEEK"])
            return self.pick(
                [f"EXTRACT({field} FROM {self.column(scope, 'time')})", f"trunc({a}, 1)"]
            )
        return f"{self.pick(['floor', 'ceil', 'round', 'abs', 'sign', '-'])}({a})".join("()")

    def _text(self, scope, depth):
        a, form = self.of(scope, "text", depth), self.chance.randrange(9)
        if form < 3:
            return f"{self.pick(['lower', 'upper', 'upper', 'trim', 'rtrim', 'ltrim'])}({a})"
        if form < 5:
            b = self.operand(scope, self.pick(["text", "text", "int"]), depth)
            return (
                f"concat({a}, {b})"
                if self.mysql or (self.postgres and form == 3)
                else f"({a} || {b})"
            )
        if form == 5:
            start = self.pick(["1", "2", "0", "-2", "9"])
            return f"substr({a}, {start}{self.pick(['', ', 2', ', 1', ', 0'])})"
        if form == 6:
            return f"replace({a}, {self.constant('text')}, {self.constant('text')})"
        if form == 7 and not self.sqlite:
            return self.pick(
                [f"left({a}, 2)", f"right({a}, -1)", f"right({a}, 3)", f"reverse({a})"]
            )
        return self._cast(scope, "text", depth)

    def _time(self, scope, depth):
        a, sign = self.of(scope, "time", depth), self.pick("+-")
        amount, unit = self.pick([1, 1, 13, 90]), self.pick(["day", "month", "year", "hour"])
        if self.sqlite:
            return self.pick([f"date({a})", f"datetime({a}, '{sign}{amount} {unit}')"])
        if self.sometimes(0.6):
            return f"({a} {sign} INTERVAL '{amount}' {unit})"
        return (
            f"date_trunc('{unit}', {a})"
            if self.postgres and self.sometimes(0.5)
            else f"CAST({a} AS DATE)"
        )

    def condition(self, scope, depth):
        form = self.chance.randrange(20)
        if form < 5 and depth > 0:
            a, b = self.condition(scope, depth - 1), self.condition(scope, depth - 1)
            return [
                f"({a} AND {b})",
                f"({a} OR {b})",
                f"({a} OR {b})",
                f"(NOT {a})",
                f"({a} IS TRUE)",
            ][form]
        sort = self.weighted([("int", 5), ("float", 6), ("decimal", 3), ("text", 4), ("time", 1)])
        a, negated = self.of(scope, sort, depth - 1), self.pick(["", "", "NOT "])
        other = sort
        if sort in ("int", "float", "decimal") and self.sometimes(0.3):
            other = self.number_sort()
        if not self.postgres and sort != "time" and self.sometimes(0.04):
            other = "int" if sort == "text" else "text"
        if form == 5:
            return f"({a} IS {negated}NULL)"
        if form in (6, 7):
            low, high = (self.operand(scope, other, 0) for _ in range(2))
            return f"({a} {negated}BETWEEN {low} AND {high})"
        if form in (8, 9):
            listed = [self.constant(other) for _ in range(self.pick([1, 2, 3, 5]))]
            listed += [self.column(scope, other)] * self.sometimes(0.1)
            return f"({a} {negated}IN ({', '.join(listed)}))"
        if form in (10, 11):
            pattern = self.pick(_PATTERNS)
            word = "ILIKE" if self.postgres and self.sometimes(0.3) else "LIKE"
            escape = " ESCAPE '!'" * ("!" in pattern)
            return f"({self.of(scope, 'text', depth - 1)} {negated}{word} '{pattern}'{escape})"
        if form == 12:
            return (
                f"(({self.column(scope, 'int')} & {self.mask()}) {self.pick(['=', '<>', '>'])} 0)"
            )
        if form == 13 and "bool" in scope:
            return self.column(scope, "bool")
        same = "<=>" if self.mysql else "IS NOT DISTINCT FROM"
        op = same if form == 14 else self.pick(_COMPARISONS)
        return f"({a} {op} {self.operand(scope, other, depth - 1)})"
