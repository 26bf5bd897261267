"""The rows of the catalogue's tables, for one database.

In a site's own database, schemas have the site's names. In the federation's, the tables of a
site's default schema are in a schema of the site's name.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from psycopg.types.multirange import MultirangeInfo
from psycopg.types.range import RangeInfo

from federation.catalogue import Catalogue, Column, Table, TableId
from federation.kinds import STANDARD
from mediator.server.postgres import types
from mediator.server.postgres.catalog.details import Detail, assumed_details
from mediator.server.postgres.types import WireType

#: Gives each object, known by a site, a kind and a name, its lasting OID.
Numbering = Callable[..., int]

SYSTEM_SCHEMA, OWN_ROLE = 11, 10
#: The numbers that PostgreSQL gives these tables of its catalogue.
CLASSES = {"pg_class": 1259, "pg_type": 1247, "pg_constraint": 2606, "pg_namespace": 2615}

_HEAP, _BTREE, _DEFAULT_COLLATION = 2, 403, 100
_COLLATABLE = (types.TEXT, types.VARCHAR, types.BPCHAR, types.NAME)


class CatalogRows:
    """`rows` by table, and `facts` by kind and key for the catalogue's functions."""

    def __init__(
        self,
        catalogue: Catalogue,
        details: Mapping[str, Detail],
        databases: Sequence[str],
        number: Numbering,
    ) -> None:
        self.rows: defaultdict[str, list[dict[str, Any]]] = defaultdict(list)
        self.facts: dict[tuple[str, str], str] = {}
        #: The schema and the name of each relation and each type, and each relation's table.
        self.relations: dict[int, tuple[str, str]] = {}
        self.types: dict[int, tuple[str, str]] = {}
        self.tables: dict[int, Table] = {}
        self.schemas: dict[str, int] = {}
        self._catalogue, self._number = catalogue, number
        self._named: set[int] = set()
        self._elements = dict(types.ELEMENTS)
        self._own_types: dict[tuple[str, int], int] = {}
        self._shared = Counter((table.schema, table.name) for table in catalogue.tables.values())
        self._add_system(databases)
        for site, known in details.items():
            for type in known.get("types", ()):
                self._own_types[site, type["oid"]] = number(site, "type", type["oid"])
                self._own_types[site, type["array"]] = number(site, "type", type["array"])
            for type in known.get("types", ()):
                self._add_own_type(site, type)
        told = {
            (site, table.get("schema", ""), table["name"]): table
            for site, known in details.items()
            for table in known.get("tables", ())
        }
        for table in catalogue.tables.values():
            key = (table.site, table.schema, table.name)
            self._add_table(table, told.get(key) or assumed_details(table))

    def type_name(self, type: WireType, shown: Callable[[int], str]) -> str:
        """As `format_type` gives it. `shown` spells the name of a site's own type."""
        element = self._elements.get(type.oid)
        own = f"{shown(element)}[]" if element else shown(type.oid)
        return self.facts.get(("type", f"{type.oid} {type.modifier}")) or type.name or own

    def _add(self, table: str, **row: Any) -> None:
        self.rows[table].append(row)

    def _entry(self, table: str, column: str, name: str, oid: int = 0) -> int:
        """The OID of a row that is little more than a name. It is added when first asked for."""
        oid = oid or self._number("", table, name)
        if oid not in self._named:
            self._named.add(oid)
            self._add(table, oid=oid, **{column: name})
            self.facts["name", str(oid)] = name
        return oid

    def _schema(self, name: str, oid: int = 0) -> int:
        if name not in self.schemas:
            self.schemas[name] = self._entry("pg_namespace", "nspname", name, oid)
        return self.schemas[name]

    def _schema_name(self, site: str, schema: str, name: str) -> str:
        if self._catalogue.itself:
            return schema or "public"
        clashes = self._shared[schema, name] > 1 or schema in self._catalogue.kinds
        return f"{site}.{schema}" if schema and clashes else schema or site

    def _add_system(self, databases: Sequence[str]) -> None:
        self._schema("pg_catalog", SYSTEM_SCHEMA)
        self._schema("information_schema")
        self._schema("public", 2200)
        self._entry("pg_roles", "rolname", "bypass-yield", OWN_ROLE)
        self._entry("pg_am", "amname", "heap", _HEAP)
        self._entry("pg_am", "amname", "btree", _BTREE)
        self._entry("pg_collation", "collname", "default", _DEFAULT_COLLATION)
        for name in databases:
            self._entry("pg_database", "datname", name)
        known = types.BUILT_IN.values()
        multiranges = {i.range_oid: i.oid for i in known if isinstance(i, MultirangeInfo)}
        for oid, info in types.BUILT_IN.items():
            kind = "m" if isinstance(info, MultirangeInfo) else "b"
            if isinstance(info, RangeInfo):
                kind, pair = "r", {"rngtypid": oid, "rngmultitypid": multiranges[oid]}
                self._add("pg_range", **pair, rngsubtype=info.subtype_oid)
            type = {"name": info.name.strip('"'), "kind": kind, "delimiter": info.delimiter}
            self._add_type(oid, info.array_oid, "pg_catalog", type)

    def _add_own_type(self, site: str, type: Detail) -> None:
        oid, array = self._own_types[site, type["oid"]], self._own_types[site, type["array"]]
        schema = self._schema_name(site, type.get("schema", ""), "")
        base = self._own_types.get((site, type["base"]), type["base"])
        self._elements[array] = oid
        self._add_type(oid, array, schema, type | {"base": base})
        for place, label in enumerate(type.get("labels", ()), 1):
            self._add("pg_enum", enumtypid=oid, enumsortorder=place, enumlabel=label)
        for constraint in type.get("constraints", ()):
            self._add_constraint(constraint, self._schema(schema), None, oid)

    def _add_type(self, oid: int, array: int, schema: str, type: Detail) -> None:
        name, collatable = type["name"], (type.get("base") or oid) in _COLLATABLE
        for own, told, element in ((oid, type, 0), (array, {"name": f"_{name}"}, oid)):
            self.types[own] = schema, told["name"]
            self._add(
                "pg_type",
                oid=own,
                typname=told["name"],
                typnamespace=self._schema(schema),
                typtype=told.get("kind", "b"),
                typlen=4 if "labels" in told else WireType(int(told.get("base") or own)).size,
                typelem=element,
                typarray=0 if element else array,
                typdelim=type.get("delimiter", ","),
                typinput="array_in" if element else f"{name}in",
                typcollation=_DEFAULT_COLLATION * collatable,
                typbasetype=told.get("base", 0),
                typtypmod=told.get("modifier", -1),
                typnotnull=told.get("required", False),
                typdefault=told.get("default"),
            )

    def _add_table(self, table: Table, told: Detail) -> None:
        oid, offered = self._number(*table.id), {None, *(column.name for column in table.columns)}
        indexes = [each for each in told.get("indexes", ()) if offered >= set(each["keys"])]
        constraints = [
            each
            for each in told.get("constraints", ())
            if offered >= set(each["keys"]) and ("target" not in each or self._target(table, each))
        ]
        self._add_relation(oid, table, table.name, told, told["kind"], _HEAP * (not table.view))
        self.rows["pg_class"][-1] |= {
            "relnatts": len(table.columns),
            "relhasindex": bool(indexes),
            "relchecks": sum(each["kind"] == "c" for each in constraints),
            # psql looks for foreign keys only where there are triggers.
            "relhastriggers": "constraints" in told,
        }
        self._describe(oid, "pg_class", 0, table.description)
        special = {column["name"]: column for column in told.get("columns", ())}
        for place, column in enumerate(table.columns, 1):
            self._add_column(oid, place, table, column, special.get(column.name, {}))
        for index in indexes:
            self._add_index(table, index | {"owner": told["owner"]})
        for constraint in constraints:
            self._add_constraint(constraint, self._schema(self.relations[oid][0]), table, 0)

    def _add_relation(
        self, oid: int, table: Table, name: str, told: Detail, kind: str, method: int
    ) -> None:
        schema = self._schema_name(table.site, table.schema, table.name)
        self.relations[oid], self.tables[oid] = (schema, name), table
        self._add(
            "pg_class",
            oid=oid,
            relname=name,
            relnamespace=self._schema(schema),
            relkind=kind,
            relowner=self._entry("pg_roles", "rolname", told["owner"]),
            relam=method,
            reloptions=told.get("options"),
            relnatts=0,
            relchecks=0,
            relhasindex=False,
            relhastriggers=False,
        )

    def _add_column(self, oid: int, place: int, table: Table, column: Column, told: Detail) -> None:
        kind = self._catalogue.kinds[table.site]
        type = types.offered_type(column.type, kind)
        if own := self._own_types.get((table.site, told.get("type", 0))):
            type = WireType(own, told["modifier"])
        elif told.get("type") == types.INTERVAL:
            type = WireType(types.INTERVAL, told["modifier"])
        if type.modifier >= 0 and kind == STANDARD.name:
            self.facts["type", f"{type.oid} {type.modifier}"] = column.type.declared
        collatable = types.ELEMENTS.get(type.oid, type.oid) in _COLLATABLE
        collation = _DEFAULT_COLLATION * (collatable or "collation" in told)
        if told.get("collation", "default") != "default":
            collation = self._entry("pg_collation", "collname", told["collation"])
        self._add(
            "pg_attribute",
            attrelid=oid,
            attname=column.name,
            attnum=place,
            atttypid=type.oid,
            atttypmod=type.modifier,
            attlen=type.size,
            attnotnull=not column.nullable,
            atthasdef="default" in told,
            attidentity=told.get("identity", ""),
            attgenerated=told.get("generated", ""),
            attcollation=collation,
            attstorage="p" if type.size > 0 else "m" if type.oid == types.NUMERIC else "x",
        )
        self._describe(oid, "pg_class", place, column.description)
        if "default" in told:
            self._add("pg_attrdef", adrelid=oid, adnum=place, adbin=told["default"])
            self.facts["pretty", told["default"]] = told["pretty"]
        if "sequence" in told:
            sequence = self._number(*table.id, "sequence", column.name)
            self._add("pg_sequence", **told["sequence"] | {"seqrelid": sequence})
            self.facts["sequence", f"{oid} {column.name}"] = str(sequence)

    def _add_index(self, table: Table, index: Detail) -> None:
        oid, count = self._index_number(table, index["name"]), index["key_count"]
        name = index.get("method", "btree")
        method = _BTREE if name == "btree" else self._entry("pg_am", "amname", name)
        self._add_relation(oid, table, index["name"], index, "i", method)
        classes = index.get("classes", [None] * count)
        self._add(
            "pg_index",
            indexrelid=oid,
            indrelid=self._number(*table.id),
            indnatts=len(index["keys"]),
            indnkeyatts=count,
            indisunique=index["unique"],
            indisprimary=index["primary"],
            indisvalid=index.get("valid", True),
            indisclustered=index.get("clustered", False),
            indnullsnotdistinct=index.get("nulls_equal", False),
            indkey=_places(table, index["keys"]),
            indclass=[self._entry("pg_opclass", "opcname", c) if c else 0 for c in classes],
            indoption=index.get("orders", [0] * count),
            indpred=index.get("predicate"),
        )
        pretty = [index["definition"], *index["elements"]]
        for kind, texts in (
            ("definition", pretty),
            ("plain definition", index.get("plain", pretty)),
        ):
            self.facts |= {(kind, f"{oid} {place}"): text for place, text in enumerate(texts)}

    def _add_constraint(self, told: Detail, schema: int, table: Table | None, type: int) -> None:
        owner = self._number(*table.id) if table else 0
        oid = self._number("", "constraint", owner or type, told["name"])
        target = self._target(table, told) if table and "target" in told else None
        indexed = target or table
        self._add(
            "pg_constraint",
            oid=oid,
            conname=told["name"],
            connamespace=schema,
            contype=told["kind"],
            conrelid=owner,
            contypid=type,
            conindid=self._index_number(indexed, told["index"])
            if indexed and "index" in told
            else 0,
            confrelid=self._number(*target.id) if target else 0,
            conkey=table and _places(table, told["keys"]),
            confkey=target and _places(target, told["target_keys"]),
            confupdtype=told.get("on_update", ""),
            confdeltype=told.get("on_delete", ""),
            condeferrable=told.get("deferrable", False),
            condeferred=told.get("deferred", False),
        )
        self.facts["definition", f"{oid} 0"] = told["definition"]
        self._describe(oid, "pg_constraint", 0, told.get("description", ""))

    def _target(self, table: Table, key: Detail) -> Table | None:
        """The table that a foreign key refers to, if it is offered."""
        name = ".".join(filter(None, (key.get("target_schema"), key["target"])))
        return self._catalogue.tables.get(TableId(table.site, name))

    def _index_number(self, table: Table, name: str) -> int:
        return self._number(*table.id, "index", name)

    def _describe(self, oid: int, kind: str, place: int, text: str) -> None:
        if text:
            where = {"objoid": oid, "classoid": CLASSES[kind], "objsubid": place}
            self._add("pg_description", **where, description=text)
            self.facts["description", f"{oid} {place}"] = text


def _places(table: Table, names: Sequence[str | None]) -> list[int]:
    """The columns' numbers; 0 stands for an expression."""
    places = {column.name: place for place, column in enumerate(table.columns, 1)}
    return [places.get(name or "", 0) for name in names]
