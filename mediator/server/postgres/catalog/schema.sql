-- The columns of PostgreSQL 15's catalogue that psql and the drivers read. `contents.py` fills them.

CREATE TYPE letter AS ENUM (
    '', ',', ';', 'A', 'B', 'C', 'D', 'E', 'G', 'I', 'N', 'P', 'R', 'S', 'T', 'U', 'V', 'X', 'Z',
    'a', 'b', 'c', 'd', 'e', 'f', 'i', 'm', 'n', 'p', 'r', 's', 't', 'u', 'v', 'x');

CREATE TABLE pg_database (
    oid uint32, datname text, datdba uint32 DEFAULT 10, encoding int DEFAULT 6,
    datcollate text DEFAULT 'C', datctype text DEFAULT 'C', daticulocale text,
    datlocprovider letter DEFAULT 'c', datistemplate bool DEFAULT false,
    datallowconn bool DEFAULT true, datacl text[]);
CREATE TABLE pg_roles (oid uint32, rolname text);
CREATE TABLE pg_namespace (oid uint32, nspname text, nspowner uint32 DEFAULT 10, nspacl text[]);
CREATE TABLE pg_am (oid uint32, amname text);
CREATE TABLE pg_opclass (oid uint32, opcname text, opcdefault bool DEFAULT false);
CREATE TABLE pg_collation (oid uint32, collname text, collnamespace uint32 DEFAULT 11);
CREATE TABLE pg_description (objoid uint32, classoid uint32, objsubid int, description text);
CREATE TABLE pg_class (
    oid uint32, relname text, relnamespace uint32, relkind letter, relowner uint32, relam uint32,
    reloptions text[], relnatts int2 DEFAULT 0, relchecks int2 DEFAULT 0,
    relhasindex bool DEFAULT false, relhastriggers bool DEFAULT false,
    relhasrules bool DEFAULT false, relhassubclass bool DEFAULT false,
    relrowsecurity bool DEFAULT false, relforcerowsecurity bool DEFAULT false,
    relispartition bool DEFAULT false, relpartbound text, relpersistence letter DEFAULT 'p',
    relreplident letter DEFAULT 'd', reltype uint32 DEFAULT 0, reloftype uint32 DEFAULT 0,
    reltablespace uint32 DEFAULT 0, reltoastrelid uint32 DEFAULT 0, relpages int DEFAULT 0,
    reltuples real DEFAULT -1, relacl text[]);
CREATE TABLE pg_attribute (
    attrelid uint32, attname text, attnum int2, atttypid uint32, atttypmod int, attlen int2,
    attnotnull bool, atthasdef bool, attidentity letter, attgenerated letter, attcollation uint32,
    attstorage letter, attcompression letter DEFAULT '', attstattarget int DEFAULT -1,
    attndims int DEFAULT 0, attisdropped bool DEFAULT false, attfdwoptions text[], attacl text[]);
CREATE TABLE pg_attrdef (adrelid uint32, adnum int2, adbin text);
CREATE TABLE pg_sequence (
    seqrelid uint32, seqstart int8, seqincrement int8, seqmin int8, seqmax int8, seqcache int8,
    seqcycle bool);
CREATE TABLE pg_index (
    indexrelid uint32, indrelid uint32, indnatts int2, indnkeyatts int2, indisunique bool,
    indisprimary bool, indisvalid bool, indnullsnotdistinct bool, indkey int2[], indclass uint32[],
    indoption int2[], indpred text, indexprs text, indisclustered bool,
    indisreplident bool DEFAULT false);
CREATE TABLE pg_constraint (
    oid uint32, conname text, connamespace uint32, contype letter, conrelid uint32,
    contypid uint32, conindid uint32, confrelid uint32, conkey int2[], confkey int2[],
    confupdtype letter, confdeltype letter, condeferrable bool, condeferred bool,
    convalidated bool DEFAULT true, conparentid uint32 DEFAULT 0);
CREATE TABLE pg_type (
    oid uint32, typname text, typnamespace uint32, typtype letter, typlen int2, typelem uint32,
    typarray uint32, typdelim letter, typinput text, typcollation uint32, typbasetype uint32,
    typtypmod int, typnotnull bool, typdefault text, typrelid uint32 DEFAULT 0,
    typowner uint32 DEFAULT 10);
CREATE TABLE pg_enum (enumtypid uint32, enumsortorder real, enumlabel text);
CREATE TABLE pg_range (rngtypid uint32, rngsubtype uint32, rngmultitypid uint32);
CREATE TABLE pg_inherits (inhrelid uint32, inhparent uint32, inhseqno int, inhdetachpending bool);
CREATE TABLE pg_tablespace (oid uint32, spcname text);
CREATE TABLE pg_cursors (name text, statement text, is_holdable bool, is_binary bool, is_scrollable bool);
CREATE TABLE pg_settings (name text, setting text);

-- `fact` asks `engine.py` for a text, by its kind and its key.
CREATE MACRO pg__version() AS fact('session', 'version');
CREATE MACRO pg__current_database() AS fact('session', 'database');
CREATE MACRO pg__current_catalog() AS fact('session', 'database');
CREATE MACRO pg__current_user() AS fact('setting', 'session_authorization');
CREATE MACRO pg__current_role() AS pg__current_user();
CREATE MACRO pg__session_user() AS pg__current_user();
CREATE MACRO pg__current_schemas(implicit) AS
    (CASE WHEN implicit THEN ['pg_catalog'] ELSE [] END) || fact('session', 'path')::json::text[];
CREATE MACRO pg__current_schema() AS pg__current_schemas(false)[1];
CREATE MACRO pg__current_setting(a) AS fact('setting', a),
    (a, lenient) AS fact(CASE WHEN lenient THEN 'any setting' ELSE 'setting' END, a);
CREATE MACRO pg__set_config(a, b, c) AS fact('set', json_array(a, b::text, c::bool));
CREATE MACRO pg__pg_backend_pid() AS fact('session', 'pid')::int;
CREATE MACRO pg__pg_is_in_recovery() AS false;
CREATE MACRO pg__pg_advisory_unlock_all() AS '';
CREATE MACRO pg__pg_encoding_to_char(a) AS 'UTF8';
CREATE MACRO pg__getdatabaseencoding() AS 'UTF8';
CREATE MACRO pg__pg_client_encoding() AS fact('setting', 'client_encoding');
CREATE MACRO pg__number(kind, a) AS fact('number', json_array(kind, a::text))::uint32;
CREATE MACRO pg__label(kind, a) AS coalesce(fact('name', pg__number(kind, a)::text), a::text);
CREATE MACRO pg__to_regclass(a) AS fact('any number', json_array('regclass', a))::uint32;
CREATE MACRO pg__to_regtype(a) AS fact('any number', json_array('regtype', a))::uint32;
CREATE MACRO pg__format_type(a, b) AS fact('type', a || ' ' || coalesce(b, -1));
CREATE MACRO pg__pg_get_userbyid(a) AS fact('name', a::text);
CREATE MACRO pg__pg_table_is_visible(a) AS fact('visible', a::text)::bool;
CREATE MACRO pg__pg_type_is_visible(a) AS fact('visible', a::text)::bool;
CREATE MACRO pg__pg_collation_is_visible(a) AS true;
CREATE MACRO pg__pg_get_expr(a, b) AS a,
    (a, b, pretty) AS coalesce(fact('pretty', CASE WHEN pretty THEN a END), a);
CREATE MACRO pg__pg_get_constraintdef(a) AS fact('definition', a || ' 0'),
    (a, pretty) AS fact('definition', a || ' 0');
CREATE MACRO pg__pg_get_indexdef(a) AS fact('plain definition', a || ' 0'),
    (a, place, pretty) AS fact(if(pretty, 'definition', 'plain definition'), a || ' ' || place);
CREATE MACRO pg__pg_get_viewdef(a) AS NULL::text, (a, pretty) AS NULL::text;
CREATE MACRO pg__pg_get_serial_sequence(a, b) AS fact('sequence', pg__number('regclass', a) || ' ' || b);
CREATE MACRO pg__obj_description(a) AS fact('description', a || ' 0'),
    (a, kind) AS fact('description', a || ' 0');
CREATE MACRO pg__col_description(a, place) AS fact('description', a || ' ' || place);
CREATE MACRO pg__pg_partition_ancestors(a) AS a::uint32;
CREATE MACRO pg__pg_table_size(a) AS NULL::int8;
CREATE MACRO pg__pg_size_pretty(a) AS a || ' bytes';
CREATE MACRO pg__has_schema_privilege(a, b) AS upper(b) = 'USAGE', (u, a, b) AS upper(b) = 'USAGE';
CREATE MACRO pg__has_table_privilege(a, b) AS upper(b) = 'SELECT', (u, a, b) AS upper(b) = 'SELECT';
CREATE MACRO pg__quote_ident(a) AS fact('identifier', a);
CREATE MACRO pg__array_upper(a, b) AS nullif(len(a), 0)::int;
CREATE MACRO pg__array_to_string(a, b) AS CASE WHEN len(a) = 0 THEN '' ELSE array_to_string(a, b) END;
CREATE MACRO pg__generate_subscripts(a, b) AS generate_subscripts(a, 1)::int;
CREATE MACRO pg___pg_expandarray(a) AS {'x': unnest(a), 'n': generate_subscripts(a, 1)::int};

CREATE VIEW relations AS
    SELECT c.*, nspname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace;
CREATE VIEW pg_tables AS
    SELECT nspname AS schemaname, relname AS tablename, pg__pg_get_userbyid(relowner) AS tableowner,
        NULL::text AS tablespace, relhasindex AS hasindexes
    FROM relations WHERE relkind IN ('r', 'p');
CREATE VIEW pg_views AS
    SELECT nspname AS schemaname, relname AS viewname, pg__pg_get_userbyid(relowner) AS viewowner,
        NULL::text AS definition
    FROM relations WHERE relkind = 'v';
CREATE VIEW pg_indexes AS
    SELECT t.nspname AS schemaname, t.relname AS tablename, i.relname AS indexname,
        NULL::text AS tablespace, pg__pg_get_indexdef(indexrelid) AS indexdef
    FROM pg_index JOIN relations t ON t.oid = indrelid JOIN pg_class i ON i.oid = indexrelid;

CREATE VIEW information_schema_schemata AS
    SELECT pg__current_database() AS catalog_name, nspname AS schema_name,
        pg__pg_get_userbyid(nspowner) AS schema_owner
    FROM pg_namespace;
CREATE VIEW information_schema_tables AS
    SELECT pg__current_database() AS table_catalog, nspname AS table_schema, relname AS table_name,
        CASE relkind WHEN 'v' THEN 'VIEW' WHEN 'f' THEN 'FOREIGN' ELSE 'BASE TABLE' END AS table_type,
        'NO' AS is_insertable_into, 'NO' AS is_typed
    FROM relations WHERE relkind IN ('r', 'p', 'v', 'f');
CREATE VIEW information_schema_views AS
    SELECT table_catalog, table_schema, table_name, NULL::text AS view_definition
    FROM information_schema_tables WHERE table_type = 'VIEW';
CREATE VIEW information_schema_columns AS
    SELECT pg__current_database() AS table_catalog, r.nspname AS table_schema, relname AS table_name,
        attname AS column_name, attnum::int AS ordinal_position,
        CASE WHEN attgenerated = '' THEN adbin END AS column_default,
        CASE WHEN attnotnull OR d.typnotnull THEN 'NO' ELSE 'YES' END AS is_nullable,
        CASE WHEN t.typelem <> 0 THEN 'ARRAY' WHEN t.typnamespace <> 11 THEN 'USER-DEFINED'
            WHEN t.oid = 1042 THEN 'character' ELSE pg__format_type(t.oid, NULL) END AS data_type,
        CASE WHEN t.oid IN (1042, 1043) AND detail >= 0 THEN detail
            WHEN t.oid IN (1560, 1562) THEN nullif(detail + 4, -1) END AS character_maximum_length,
        CASE WHEN t.oid IN (20, 21, 23) THEN 8 * t.typlen WHEN t.oid = 700 THEN 24
            WHEN t.oid = 701 THEN 53 WHEN t.oid = 1700 AND detail >= 0 THEN detail >> 16
            END::int AS numeric_precision,
        CASE WHEN t.oid IN (20, 21, 23, 700, 701) THEN 2 WHEN t.oid = 1700 THEN 10
            END AS numeric_precision_radix,
        CASE WHEN t.oid IN (20, 21, 23) THEN 0 WHEN t.oid = 1700 AND detail >= 0 THEN detail & 65535
            END AS numeric_scale,
        CASE WHEN t.oid = 1082 THEN 0 WHEN t.oid IN (1083, 1114, 1184, 1186, 1266)
            THEN coalesce(nullif(detail + 4, -1), 6) END AS datetime_precision,
        (SELECT collname FROM pg_collation c WHERE c.oid = attcollation AND c.oid <> 100) AS collation_name,
        CASE WHEN d.typtype = 'd' THEN d.typname END AS domain_name,
        n.nspname AS udt_schema, t.typname AS udt_name,
        CASE WHEN attidentity = '' THEN 'NO' ELSE 'YES' END AS is_identity,
        CASE WHEN attgenerated = '' THEN 'NEVER' ELSE 'ALWAYS' END AS is_generated,
        'NO' AS is_updatable
    FROM pg_attribute JOIN relations r ON r.oid = attrelid
        LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
        JOIN pg_type d ON d.oid = atttypid
        JOIN pg_type t ON t.oid = CASE WHEN d.typtype = 'd' THEN d.typbasetype ELSE d.oid END
        JOIN pg_namespace n ON n.oid = t.typnamespace,
        LATERAL (SELECT greatest(atttypmod, d.typtypmod) - 4 AS detail)
    WHERE relkind IN ('r', 'p', 'v', 'f');
CREATE VIEW table_constraints AS
    SELECT pg__current_database() AS constraint_catalog, nspname AS constraint_schema,
        conname AS constraint_name, pg__current_database() AS table_catalog,
        nspname AS table_schema, relname AS table_name, c.*
    FROM pg_constraint c JOIN relations r ON r.oid = conrelid;
CREATE VIEW information_schema_table_constraints AS
    SELECT COLUMNS('^(constraint|table)_'),
        CASE contype WHEN 'p' THEN 'PRIMARY KEY' WHEN 'u' THEN 'UNIQUE' WHEN 'f' THEN 'FOREIGN KEY'
            ELSE 'CHECK' END AS constraint_type
    FROM table_constraints WHERE contype IN ('p', 'u', 'f', 'c');
CREATE VIEW information_schema_key_column_usage AS
    SELECT COLUMNS('^(constraint|table)_'), attname AS column_name,
        list_position(conkey, attnum) AS ordinal_position
    FROM table_constraints JOIN pg_attribute ON attrelid = conrelid AND list_contains(conkey, attnum)
    WHERE contype IN ('p', 'u', 'f');
