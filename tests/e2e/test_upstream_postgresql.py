"""What is particular to PostgreSQL upstreams."""
import pytest

from harness import wait_until
from upstreams import USER, Relay, assert_load_fails, get_any_key

pytest_plugins = ["upstreams"]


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
    ("0", False), ("-5", False), ("1e300", True), ("'infinity'::float8", True), ("99.5", True)])
def test_odd_lifetimes_are_safe(loading, postgresql, ttl, kept):
    postgresql.sql("CREATE SEQUENCE loads")
    client = loading(querying(postgresql, f"SELECT $1 || nextval('loads'), {ttl}")).connect()
    assert [client.get("k"), client.get("k")] == [b"k1", b"k1" if kept else b"k2"]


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
