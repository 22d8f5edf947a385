"""What is particular to Redis upstreams."""
import pytest

from upstreams import TTL, USER, assert_load_fails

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
               "+get", "+pttl", "+multi", "+exec")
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
