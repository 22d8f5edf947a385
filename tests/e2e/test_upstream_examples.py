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


def test_memcached(larder):
    with Memcached(login=False).running() as memcached:
        memcached.put("k", "loaded")
        client = larder(config=example("memcached", 11212, memcached.port)).connect()
        assert client.get("k") == b"loaded"
        assert client.set("k", "written") == b"STORED"
        assert memcached.fetch("k") == b"written"


def test_redis(larder, redis):
    redis.call("SET", "app:session:abc", "loaded", database=1)
    client = larder(config=example("redis", 6379, redis.port),
                    env={"REDIS_PASSWORD": quote(PASSWORD, safe="")}).connect()
    assert client.get("session:abc") == b"loaded"
    assert client.set("session:abc", "written") == b"STORED"
    assert redis.call("GET", "app:session:abc", database=1) == b"written"


def test_postgresql(larder, postgresql):
    config = example("postgresql", 5432, postgresql.port)
    table = next(line[1:] for line in config.splitlines() if "CREATE TABLE" in line)
    postgresql.sql(f"CREATE DATABASE shop;\n\\c shop\n{table}\n"
                   "INSERT INTO products VALUES (42, '[1]')")
    client = larder(config=config, env={"PGUSER": USER, "PGPASSWORD": PASSWORD}).connect()
    assert client.get("product:42") == b"[1]"
    assert client.set("product:43", "[2]") == b"STORED"
    assert client.ask("delete product:42") == b"DELETED"
    assert postgresql.sql("\\c shop\nSELECT * FROM products") == "43|[2]"
