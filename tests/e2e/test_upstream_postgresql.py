"""What is particular to PostgreSQL upstreams: queries, types and errors."""
import pytest

from harness import wait_until
from upstreams import USER, Relay, assert_load_fails, get_any_key

pytest_plugins = ["upstreams"]

SESSIONS = "FROM pg_stat_activity WHERE application_name = 'larder'"


def querying(postgresql, query, settings="", **url):
    return f"[cache default]\nupstream = {postgresql.url(**url)}\nquery = {query}\n{settings}\n"


def writing(postgresql, table, write_query="INSERT INTO t VALUES ($1, $2)", **url):
    postgresql.sql(f"CREATE TABLE t ({table})")
    return querying(postgresql, "SELECT value FROM t WHERE id = $1", f"""write_through = yes
write_query = {write_query}
delete_query = DELETE FROM t WHERE id = $1
breaker_failures = 1""", **url)


@pytest.mark.parametrize("query, value", [
    ("SELECT 'é ' || $1", "é 7"),
    ("SELECT $1::varchar;", "7"),
    ("SELECT $1::int * 6 -- a comment", "42"),
    ("SELECT jsonb_build_object('id', $1::int)", '{"id": 7}'),
    ("SELECT n FROM generate_series(1, $1::int) AS n ORDER BY n DESC", "7"),
    ("WITH found AS (VALUES ($1::text)) SELECT *, NULL::int, 'ignored' FROM found", "7"),
    ("INSERT INTO items VALUES ($1, 'made') RETURNING value", "made"),
    ("SELECT NULL::text WHERE $1 = '7'", None),
])
def test_the_first_column_of_the_first_row_is_the_value(loading, postgresql, query, value):
    assert loading(querying(postgresql, query)).connect().get("7") == (value and value.encode())


@pytest.mark.parametrize("ttl, kept", [
    ("0", False), ("-5", False), ("1e300", True), ("'infinity'::float8", True), ("99.5", True),
    ("'infinity'::timestamptz", True), ("date '2001-01-01'", False), ("'a name'", False),
    ("'{}'::json", False), ("NULL::uuid", True)])
def test_odd_lifetimes_are_safe(loading, postgresql, ttl, kept):
    postgresql.sql("CREATE SEQUENCE loads")
    client = loading(querying(postgresql, f"SELECT $1 || nextval('loads'), {ttl}")).connect()
    assert [client.get("k"), client.get("k")] == [b"k1", b"k1" if kept else b"k2"]


@pytest.mark.parametrize("query, value", [
    ("SELECT $1; -- it's a note", "7"),
    ("; /* one /* nested; */ */ SELECT $1 ;; /* the end */ ;", "7"),
    ("SELECT $1 || ';--' || E'\\';' || $a$;$$'$a$ || '\\' AS \"x;\"; -- end", "7;--';;$$'\\"),
    ("SELECT $1 AS a$b$, 5 AS value, 'x' AS ttl, 1 AS c0, 2 AS c0; -- $b$", "7"),
    ("WITH found AS (SELECT $1::text AS ttl) TABLE found", "7"),
    ("(SELECT $1::int) UNION ALL (SELECT 8) ORDER BY 1 DESC", "8"),
    ("SELECT ROW($1::int, ARRAY[1, 2])", '(7,"{1,2}")'),
    ("SELECT count(*) FROM (SELECT FROM items WHERE id = $1 FOR UPDATE) AS locked", "0"),
])
def test_any_query_keeps_the_servers_size_limit(loading, postgresql, query, value):
    config = querying(postgresql, "${QUERY}")
    assert loading(config, env={"QUERY": query}).connect().get("7") == value.encode()
    # The server names the last statement of each session, which shows that it was wrapped.
    last = postgresql.sql(f"SELECT query {SESSIONS} ORDER BY backend_start DESC LIMIT 1")
    assert "octet_length" in last


@pytest.mark.parametrize("column, value", [
    ("'\\x005c41'::bytea", b"\0\\A"), ("true", b"true"), ("'a'::char(3)", b"a"),
    ("'é'", "é".encode()), ("NULL", None)])
def test_a_query_that_cannot_be_wrapped_gives_the_same_bytes(loading, postgresql, column, value):
    query = f"WITH new AS (INSERT INTO items VALUES ($1) RETURNING id) SELECT {column} FROM new"
    client = loading(querying(postgresql, query)).connect()
    client.send("get a b c\r\n")
    assert client.values() == ({} if value is None else {b"a": value, b"b": value, b"c": value})
    assert postgresql.sql("SELECT count(*) FROM items") == "3"


def test_a_procedure_can_load(loading, postgresql):
    postgresql.sql("""CREATE SEQUENCE loads;
        CREATE PROCEDURE make(size int, OUT value text, OUT ttl int) LANGUAGE sql
        AS $$ SELECT repeat(nextval('loads')::text, size), 100 $$""")
    server = loading(querying(postgresql, "CALL make($1, NULL, NULL)", "max_load_size = 1k"))
    client = server.connect()
    assert [client.get("2"), client.get("2")] == [b"11", b"11"]
    server.advance(101)
    assert client.get("2") == b"22"
    assert_load_fails(server, "1025", "max_load_size")


@pytest.mark.parametrize("ttl", [
    "100", "' 100 '::text", "interval '100 seconds'", "now() + interval '100 seconds'"])
def test_a_lifetime_is_seconds_an_interval_or_a_moment(loading, postgresql, ttl):
    postgresql.sql("CREATE SEQUENCE loads")
    server = loading(querying(postgresql, f"SELECT $1 || nextval('loads'), {ttl}"))
    client = server.connect()
    assert client.get("k") == b"k1"
    server.advance(50)
    assert client.get("k") == b"k1"
    server.advance(51)
    assert client.get("k") == b"k2"


@pytest.mark.parametrize("before, after, conversion", [
    ("json", "bytea", "convert_to(value::text, 'UTF8')"), ("text", "jsonb", "value::jsonb"),
    ("bytea", "int", "convert_from(value, 'UTF8')::int"), ("text", "int", "value::int")])
def test_a_batch_is_loaded_right_after_the_values_type_changed(
        loading, postgresql, before, after, conversion):
    server = loading(writing(postgresql, f"id int, value {before}"))
    postgresql.sql("INSERT INTO t SELECT n, '1234' FROM generate_series(1, 4) AS n")
    client = server.connect()
    assert client.get("1") == b"1234"
    postgresql.sql(f"ALTER TABLE t ALTER value TYPE {after} USING {conversion}")
    client.send("get 2 3 4\r\n")
    assert client.values() == {b"2": b"1234", b"3": b"1234", b"4": b"1234"}


@pytest.mark.parametrize("after, key", [("bigint", "3000000000"), ("text", "word")])
def test_a_key_is_bound_right_after_its_type_changed(loading, postgresql, after, key):
    client = loading(writing(postgresql, "id int, value text")).connect()
    assert client.get("1") is None
    postgresql.sql(f"ALTER TABLE t ALTER id TYPE {after}; INSERT INTO t VALUES ('{key}', 'v')")
    assert client.get(key) == b"v"


@pytest.mark.parametrize("before, after, stored", [
    ("bytea", "text", "\\x41"), ("text", "bytea", "\\x5c783431")])
def test_a_write_is_bound_right_after_its_type_changed(loading, postgresql, before, after, stored):
    client = loading(writing(postgresql, f"id int, value {before}")).connect()
    assert client.set("1", "v") == b"STORED"
    postgresql.sql(f"ALTER TABLE t ALTER value TYPE {after} USING NULL")
    assert client.set("2", "\\x41") == b"STORED"
    assert postgresql.sql("SELECT value FROM t WHERE id = 2") == stored


def test_a_load_that_changes_rows_runs_once_after_a_type_changed(loading, postgresql):
    postgresql.sql("CREATE TABLE t (id text, value text DEFAULT '1')")
    client = loading(querying(postgresql, "INSERT INTO t VALUES ($1) RETURNING value")).connect()
    assert client.get("a") == b"1"
    postgresql.sql("ALTER TABLE t ALTER value TYPE varchar")
    assert client.get("b") == b"1"
    assert postgresql.sql("SELECT string_agg(id, '' ORDER BY id) FROM t") == "ab"


@pytest.mark.parametrize("state", ["21000", "42P01", "55P03", "XX001", "U0001"])
def test_any_error_of_one_key_spares_its_batch_and_the_breaker(larder, postgresql, state):
    postgresql.sql(f"""CREATE FUNCTION f(id text) RETURNS text LANGUAGE plpgsql AS $$ BEGIN
        IF id = 'bad' THEN RAISE SQLSTATE '{state}'; END IF; RETURN id; END $$""")
    client = larder(config=querying(postgresql, "SELECT f($1)", "breaker_failures = 1")).connect()
    client.send("get a bad b\r\n")
    assert client.values() == {b"a": b"a", b"b": b"b"}
    assert client.get("c") == b"c"


@pytest.mark.parametrize("write_query, cause", [
    ("INSERT INTO nowhere VALUES ($1, $2)", 'write_query: relation "nowhere" does not exist'),
    ("SELECT $1::text, $2::text, $3::text", "write_query must use $1 and $2")])
def test_a_mistake_in_write_query_spares_the_loads(loading, postgresql, write_query, cause):
    server = loading(writing(postgresql, "id text, value text", write_query))
    postgresql.sql("INSERT INTO t VALUES ('a', 'v')")
    client = server.connect()
    assert client.set("k", "v").startswith(b"SERVER_ERROR")
    assert client.get("a") == b"v"
    assert cause in server.log()


def test_loads_and_writes_share_a_batch(loading, postgresql):
    with Relay(postgresql.port) as relay:
        config = writing(postgresql, "id int, value int", port=relay.port)
        postgresql.sql("INSERT INTO t VALUES (1, 10), (2, 20)")
        server = loading(config + "\npool_size = 1")
        gate = relay.hold("SELECT value")
        exchanges = [("get 0", b"END"), ("ms 3 2\r\n30", b"HD"), ("mg 1 s", b"HD s2"),
                     ("ms 4 1\r\nx", b"SERVER_ERROR"), ("mg 2 s", b"HD s2"),
                     ("ms 5 2\r\n50", b"HD")]
        clients = [server.connect() for _ in exchanges]
        for client, (request, _) in zip(clients, exchanges):
            client.send(request + "\r\n")
            gate.wait_for()
            server.stats()
        gate.open()
        for client, (_, reply) in zip(clients, exchanges):
            assert client.line().startswith(reply)
    assert postgresql.sql("SELECT sum(value) FROM t") == "110"


def test_a_bad_key_fails_alone(larder, postgresql):
    server = larder(config=querying(postgresql, "SELECT 100 / $1::int", "breaker_failures = 1"))
    client = server.connect()
    assert client.get("0") is None
    client.send("get 1 word 0 2\r\n")
    assert client.values() == {b"1": b"100", b"2": b"50"}
    assert server.stats()["load_failure"] == 3


def test_a_bytea_id_takes_any_bytes_as_they_are(loading, postgresql):
    client = loading(querying(postgresql, "SELECT $1::bytea")).connect()
    for key in b"a\0b", b"\\x41", b"\xff\\":
        assert get_any_key(client, key) == key


def test_a_nul_in_a_numeric_id_is_refused(loading, postgresql):
    assert_load_fails(loading(querying(postgresql, "SELECT $1::int")), "7\0x", "NUL")


@pytest.mark.parametrize("query, cause", [
    ("SELECT value FROM nowhere WHERE id = $1", 'query: relation "nowhere" does not exist'),
    ("SELECT $1::text || $2::text", "no other parameter"),
    ("DELETE FROM items WHERE id = $1", "no column"),
])
def test_a_bad_query_is_named(loading, postgresql, query, cause):
    assert_load_fails(loading(querying(postgresql, query)), "k", cause)


def test_an_oversized_value_never_leaves_the_server(loading, postgresql):
    with Relay(postgresql.port) as relay:
        relay.cut_after = 10_000
        query = "SELECT repeat($1, 1000000) FROM generate_series(1, 100)"
        server = loading(querying(postgresql, query, "max_load_size = 1k", port=relay.port))
        assert_load_fails(server, "k", "max_load_size")


def test_a_session_is_replaced_after_a_value_that_swelled_its_buffers(loading, postgresql):
    query = "SELECT rpad(pg_backend_pid()::text, $1::int)"
    client = loading(querying(postgresql, query)).connect()
    sessions = [int(client.get(length).strip()) for length in (10, 2_000_000, 11)]
    assert sessions[0] == sessions[1] != sessions[2]


def test_a_query_that_timed_out_does_not_run_on(loading, postgresql):
    server = loading(querying(postgresql, "SELECT pg_sleep($1)", "load_timeout = 1s"))
    running = ("SELECT count(*) FROM pg_stat_activity "
               "WHERE application_name = 'larder' AND wait_event = 'PgSleep'")
    server.connect().send("get 3600\r\n")
    wait_until(lambda: server.stats()["load_failure"] == 1, "the timeout")
    wait_until(lambda: postgresql.sql(running) == "0", "the query to end")


@pytest.mark.parametrize("column, good, bad", [
    ("text", "é\\x41", b"a\0b"), ("text", "", b"\xff"), ("jsonb", '{"a": 1}', b"{private"),
    ("int", "42", b"4\x002")])
def test_a_value_must_suit_its_column(loading, postgresql, column, good, bad):
    server = loading(writing(postgresql, f"id int, value {column}"))
    client = server.connect()
    assert client.set("1", bad).startswith(b"SERVER_ERROR")
    assert client.set("2", good) == b"STORED"
    assert postgresql.sql("SELECT id, value FROM t") == f"2|{good}"
    assert "private" not in server.log()


def test_a_write_that_fails_at_commit_is_an_error(loading, postgresql):
    table = "id text, value text UNIQUE DEFERRABLE INITIALLY DEFERRED"
    client = loading(writing(postgresql, table)).connect()
    assert client.set("a", "same") == b"STORED"
    assert client.set("b", "same").startswith(b"SERVER_ERROR")
    assert client.set("c", "other") == b"STORED"


def test_a_write_that_changes_no_row_is_an_error(loading, postgresql):
    config = writing(postgresql, "id text, value text", "UPDATE t SET value = $2 WHERE id = $1")
    assert loading(config).connect().set("k", "v").startswith(b"SERVER_ERROR")


def test_tls_verifies_the_name_in_the_url(loading, postgresql):
    query = "SELECT repeat(ssl::text, $1) FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
    path = f"/postgres?sslmode=verify-full&sslrootcert={postgresql.certificate}"
    client = loading(querying(postgresql, query, host="localhost", path=path)).connect()
    assert client.get(50_000) == b"true" * 50_000
    assert_load_fails(loading(querying(postgresql, query, path=path)), "1", "certificate")


def test_a_unix_socket_needs_no_lookup(loading, postgresql):
    url = f"postgresql://{USER}@/postgres?host={postgresql.folder}&port={postgresql.port}"
    config = f"[cache default]\nupstream = {url}\nquery = SELECT upper($1)"
    assert loading(config).connect().get("k") == b"K"
