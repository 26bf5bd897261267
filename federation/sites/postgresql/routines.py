"""Which of a site's functions and operators a statement that is shipped as written may call.

The site's own catalogue decides. A name is looked up when it is first used, and every overload
that the call could mean must be harmless.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from federation.errors import QueryError
from federation.io_context import IOContext
from federation.sites.postgresql.writer import PostgresWriter
from federation.sites.server import ServerClient
from federation.sql.functions import word_set
from federation.sql.site_forms import not_row_wise
from federation.sql.verbatim import Routine, forbidden_function

_text = PostgresWriter().text


#: Harmless, but the next call may give another value.
VOLATILE = word_set("""
    array_sample array_shuffle clock_timestamp current_database current_schema gen_random_uuid now
    random random_normal statement_timestamp timeofday transaction_timestamp uuidv4 uuidv7 version
""")

#: Not immutable only because they follow the session's time zone, locale or encoding.
_STEADY = word_set("""
    age array_to_json array_to_string concat concat_ws convert convert_from convert_to date_add
    date_subtract format json_agg json_agg_strict json_build_array json_build_object json_object_agg
    json_populate_record json_populate_recordset json_to_record json_to_recordset jsonb_agg
    jsonb_agg_strict jsonb_build_array jsonb_build_object jsonb_object_agg jsonb_path_exists_tz
    jsonb_path_match_tz jsonb_path_query_array_tz jsonb_path_query_first_tz jsonb_path_query_tz
    jsonb_populate_record jsonb_populate_recordset jsonb_to_record jsonb_to_recordset
    make_timestamptz money pg_collation_for pg_column_size pg_typeof row_to_json to_char to_date
    to_json to_jsonb to_number to_timestamp xml xml_is_well_formed
""")

#: Extensions whose immutable functions only compute. Others', such as PostGIS's, may read files.
_EXTENSIONS = word_set("""
    btree_gist citext cube earthdistance fuzzystrmatch hstore intarray ltree pg_healpix pg_sphere
    pg_trgm q3c vector
""")

_REMEMBERED = 20_000

# One row for each set of overloads that are alike. 2205 is `regclass`, which names any table.
_OVERLOADS = """SELECT DISTINCT o,name,nspname,pg_function_is_visible(p.oid)OR o,
(pronargs-pronargdefaults)::int2,provariadic<>0 OR pronargdefaults>0,prokind='f'AND NOT proretset,
CASE WHEN 2205=ANY(proargtypes)THEN'v'ELSE provolatile::text END,
CASE WHEN p.oid<16384 THEN''ELSE coalesce((SELECT extname::text FROM pg_depend
JOIN pg_extension e ON e.oid=refobjid WHERE objid=p.oid AND classid=1255 AND deptype='e'),'-')END
FROM(SELECT false o,proname name,oid f FROM pg_proc WHERE proname IN({})
UNION ALL SELECT true,oprname,oprcode FROM pg_operator WHERE oprname IN({})AND oid>=16384)x
JOIN pg_proc p ON p.oid=f JOIN pg_namespace n ON n.oid=pronamespace"""


class _Overload(NamedTuple):
    schema: str
    visible: bool
    least_arguments: int
    takes_more: bool
    row_wise: bool
    #: `i`, `s` or `v`, for immutable, stable and volatile.
    volatility: str
    #: Empty for a built-in, and `-` for one of the site's own that is in no extension.
    extension: str

    def fits(self, routine: Routine) -> bool:
        found = self.schema == routine.schema if routine.schema else self.visible
        extra = routine.arguments - self.least_arguments
        return found and (extra == 0 or (extra > 0 and self.takes_more))


class RoutineCatalogue:
    """Looks up names at one site, and remembers them until the site is reflected again."""

    def __init__(self, server: ServerClient, declared: Iterable[str]) -> None:
        self._server = server
        self._declared = {tuple(name.lower().rpartition(".")[::2]) for name in declared}
        self._known: dict[tuple[bool, str], list[_Overload]] = {}

    def forget(self) -> None:
        self._known = {}

    def vet(self, routines: Collection[Routine], io: IOContext) -> None:
        """Raises `QueryError` unless all are harmless. The site is left to reject unknown ones."""
        known = self._known
        wanted = {_key(routine) for routine in routines}
        found = {key: known[key] for key in wanted if key in known}
        if missing := wanted - found.keys():
            found |= self._look_up(missing, io)
            if len(known) > _REMEMBERED:
                known.clear()
            # A function that is unknown now may be created at any time.
            absent = {
                _key(r) for r in routines if r.kind in ("function", "scalar") and not found[_key(r)]
            }
            known.update((key, found[key]) for key in missing - absent)
        for routine in sorted(routines):
            self._judge(routine, found[_key(routine)])

    def _look_up(
        self, keys: set[tuple[bool, str]], io: IOContext
    ) -> dict[tuple[bool, str], list[_Overload]]:
        functions, operators = (
            ",".join(_text(name) for kind, name in sorted(keys) if kind is operator) or "NULL"
            for operator in (False, True)
        )
        found = defaultdict(list)
        for operator, name, *rest in self._server.rows(_OVERLOADS.format(functions, operators), io):
            found[operator, name].append(_Overload(*rest))
        return {key: found[key] for key in keys}

    def _judge(self, routine: Routine, overloads: list[_Overload]) -> None:
        name = routine.name
        if routine.kind == "operator":
            if any(
                each.volatility == "v" and each.extension not in _EXTENSIONS for each in overloads
            ):
                message = f"the operator {name} is not allowed: it may call a volatile function"
                raise QueryError(message, code="unknown_function")
            return
        computes = any(not each.extension and each.volatility == "i" for each in overloads)
        for each in (each for each in overloads if each.fits(routine)):
            clock = name in VOLATILE or (name, routine.arguments) == ("age", 1)
            if routine.kind == "scalar" and (clock or not each.row_wise):
                raise not_row_wise(name)
            if self._declared & {("", name.lower()), (each.schema.lower(), name.lower())}:
                continue
            if each.extension:
                # A site's own overload of a built-in, such as `round(float8, int)`, is common.
                harmless = each.volatility == "i" and (each.extension in _EXTENSIONS or computes)
            elif each.volatility == "s":
                harmless = computes or name in _STEADY or name in VOLATILE
            else:
                harmless = each.volatility == "i" or name in VOLATILE
            if not harmless:
                raise forbidden_function(name)


def _key(routine: Routine) -> tuple[bool, str]:
    return routine.kind == "operator", routine.name
