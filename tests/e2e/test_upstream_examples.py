"""The examples in conf/ work as they are, apart from their ports."""
from urllib.parse import quote

from harness import ROOT
from upstreams import PASSWORD, USER, Memcached

pytest_plugins = ["upstreams"]


def example(name, port, replacement):
    return (ROOT / "conf" / f"{name}.conf").read_text().replace(f":{port}", f":{replacement}")


def test_http(larder, http_origin):
    http_origin.script("/users/42", lambda request: request.headers["authorization"])
    server = larder(config=example("http", 8080, http_origin.port), env={"API_TOKEN": "token"})
    assert server.connect().get("user:42") == b"Bearer token"


def assert_changes_stay_in_the_cache(client, key, value):
    assert client.get(key) == value
    assert client.set(key, "[0]") == b"STORED"
    assert client.ask(f"delete {key}") == b"DELETED"
    assert client.get(key) == value


def test_memcached(larder):
    with Memcached(login=False).running() as memcached:
        memcached.put("k", "loaded")
        client = larder(config=example("memcached", 11212, memcached.port)).connect()
        assert_changes_stay_in_the_cache(client, "k", b"loaded")


def test_redis(larder, redis):
    redis.call("SET", "app:session:abc", "loaded", database=1)
    client = larder(config=example("redis", 6379, redis.port),
                    env={"REDIS_PASSWORD": quote(PASSWORD, safe="")}).connect()
    assert_changes_stay_in_the_cache(client, "session:abc", b"loaded")


def connect_to_shop(larder, postgresql, config):
    """Makes the table that the example's comment gives, with product 42 in it."""
    table = next(line[1:] for line in config.splitlines() if "CREATE TABLE" in line)
    postgresql.sql("DROP DATABASE IF EXISTS shop WITH (FORCE); CREATE DATABASE shop;\n"
                   f"\\c shop\n{table}\nINSERT INTO products VALUES (42, '[1]')")
    return larder(config=config, env={"PGUSER": USER, "PGPASSWORD": PASSWORD}).connect()


def test_postgresql(larder, postgresql):
    client = connect_to_shop(larder, postgresql, example("postgresql", 5432, postgresql.port))
    assert_changes_stay_in_the_cache(client, "product:42", b"[1]")


def test_postgresql_with_its_pattern_for_django(larder, postgresql):
    config = example("postgresql", 5432, postgresql.port)
    config = config.replace("\nprefix", "\n;prefix").replace("\n;pattern", "\npattern")
    client = connect_to_shop(larder, postgresql, config)
    assert_changes_stay_in_the_cache(client, ":1:product:42", b"[1]")


def test_write_through_writes_rows_and_deletes_none(larder, postgresql):
    client = connect_to_shop(larder, postgresql, example("write-through", 5432, postgresql.port))
    assert client.get("product:42") == b"[1]"
    assert client.set("product:43", "[2]") == b"STORED"
    assert client.ask("delete product:42") == b"DELETED"
    assert postgresql.sql("\\c shop\nSELECT * FROM products ORDER BY id") == "42|[1]\n43|[2]"


def test_only_the_examples_that_are_about_writing_write_and_they_warn():
    texts = {path.name: path.read_text() for path in (ROOT / "conf").glob("*.conf")}
    writers = {name for name, text in texts.items() if "write_through" in text}
    assert writers == {"write-through.conf", "near.conf"}
    assert all("WARNING" in texts[name] for name in writers)
