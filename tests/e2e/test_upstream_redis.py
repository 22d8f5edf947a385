"""What is particular to Redis upstreams."""
import contextlib

import pytest

from upstreams import TTL, USER, Redis, Relay, assert_load_fails

pytest_plugins = ["upstreams"]


def test_the_path_chooses_database_and_key(loading, redis):
    redis.put("app:k", "in database 0")
    redis.call("SET", "app:k", "in database 3", database=3)
    assert loading(redis.config(path="/3/app:{key}")).connect().get("k") == b"in database 3"


def test_a_database_that_does_not_exist_is_named(loading, redis):
    assert_load_fails(loading(redis.config(path="/99")), "k", "cannot select the database")


def test_a_password_needs_no_user(loading, redis):
    redis.put("k", "v")
    assert loading(redis.config().replace(f"//{USER}:", "//:")).connect().get("k") == b"v"


def test_a_missing_password_is_named(loading, redis):
    assert_load_fails(loading(redis.config(password=None)), "k", "NOAUTH")


def test_a_key_of_another_type_fails_alone(larder, redis):
    redis.call("RPUSH", "list", "element")
    redis.put("k", "v")
    server = larder(config=redis.config("breaker_failures = 1"))
    client = server.connect()
    assert client.get("list") is None
    client.send("get list k\r\n")
    assert client.values() == {b"k": b"v"}
    assert "WRONGTYPE" in server.log()


def test_a_key_that_the_user_may_not_read_fails_alone(larder, redis):
    redis.call("ACL", "SETUSER", "narrow", "on", ">word", "~open:*",
               "+get", "+pttl")
    redis.put("open:k", "v")
    redis.put("closed", "v")
    server = larder(config=redis.config(password="word").replace(USER, "narrow"))
    client = server.connect()
    client.send("get closed open:k\r\n")
    assert client.values() == {b"open:k": b"v"}
    assert "NOPERM" in server.log()


def test_a_written_ttl_arrives_and_a_later_write_clears_it(loading, redis):
    client = loading(redis.config("write_through = yes")).connect()
    assert client.set("k", "v", ttl=TTL) == b"STORED"
    assert redis.ttl("k") == pytest.approx(TTL, abs=30)
    assert client.set("k", "v") == b"STORED"
    assert redis.ttl("k") == -1


def test_a_huge_ttl_does_not_overflow(loading, redis):
    redis.call("SET", "k", "old", "PX", 2 ** 62)
    server = loading(redis.config())
    assert server.connect().get("k") == b"old"
    redis.put("k", "new")
    server.advance(365 * 24 * 3600)
    assert server.connect().get("k") == b"old"


@contextlib.contextmanager
def configured(redis, name, value):
    redis.call("CONFIG", "SET", name, value)
    try:
        yield
    finally:
        redis.call("CONFIG", "SET", name, 0)


@pytest.mark.parametrize("setting, cause", [("maxmemory", "OOM"),
                                            ("min-replicas-to-write", "NOREPLICAS")])
def test_a_redis_that_refuses_writes_still_serves_loads(loading, redis, setting, cause):
    redis.put("k", "v", expires=True)
    server = loading(redis.config("write_through = yes\nbreaker_failures = 1"))
    client = server.connect()
    with configured(redis, setting, 1):
        assert client.set("written", "v").startswith(b"SERVER_ERROR")
        assert client.get("k") == b"v"
    assert int(client.ask("mg k t").removeprefix(b"HD t")) == pytest.approx(TTL, abs=30)
    assert cause in server.log()


def test_a_write_finds_the_new_primary_after_a_failover(loading, redis):
    with Redis().running() as old, Relay(old.port) as relay:
        client = loading(redis.config("write_through = yes", port=relay.port)).connect()
        assert client.set("k", "before") == b"STORED"
        old.call("REPLICAOF", "127.0.0.1", redis.port)
        relay.target_port = redis.port
        assert client.set("k", "after") == b"STORED"
        assert redis.fetch("k") == b"after"


def test_a_user_who_may_not_ping_keeps_the_connection(loading, redis):
    redis.call("ACL", "SETUSER", "writer", "on", ">word", "~*", "+set")
    with Relay(redis.port) as relay:
        config = redis.config("write_through = yes", password="word", port=relay.port)
        server = loading(config.replace(USER, "writer"))
        for value in "first", "second":
            assert server.connect().set("k", value) == b"STORED"
            server.advance(1)
        assert relay.has_sent("PING") and relay.connections == 1
