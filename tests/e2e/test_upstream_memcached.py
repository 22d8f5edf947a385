"""What is particular to memcached upstreams."""
import pytest

from upstreams import TTL, LoadFailed, Memcached, assert_load_fails, get_any_key

pytest_plugins = ["upstreams"]

DAY = 24 * 3600


def test_flags_are_loaded_and_written(loading, memcached):
    memcached.put("k", "v", flags=2 ** 32 - 1)
    client = loading(memcached.config("write_through = yes")).connect()
    assert client.ask("mg k f") == b"HD f4294967295"
    assert client.set("w", "v", flags=77) == b"STORED"
    with memcached.connect() as direct:
        assert direct.ask("mg w f t") == b"HD f77 t-1"


def test_a_written_ttl_arrives_on_either_side_of_thirty_days(loading, memcached):
    config = memcached.config("write_through = yes")
    client = loading(config).connect()
    assert client.set("brief", "v", ttl=TTL) == b"STORED"
    assert memcached.ttl("brief") == pytest.approx(TTL, abs=30)
    assert client.set("long", "v", ttl=client.stats()["time"] + 90 * DAY) == b"STORED"
    assert memcached.ttl("long") == pytest.approx(90 * DAY, abs=30)
    loaded = loading(config).connect().ask("mg long t")
    assert int(loaded.removeprefix(b"HD t")) == pytest.approx(90 * DAY, abs=30)


def test_the_template_names_the_upstreams_key(loading, memcached):
    memcached.put("v2 k/x", "v")
    assert loading(memcached.config(path="/v2%20{key}/x")).connect().get("k") == b"v"


def test_keys_of_full_length_load_and_longer_ones_are_refused(loading, memcached):
    with memcached.connect() as direct:
        assert direct.set("-" + "k" * 249, "v") == b"STORED"
    server = loading(memcached.config(path="/-{key}"))
    assert server.connect().get("k" * 249) == b"v"
    assert server.connect().ask("get " + "k" * 250).startswith(b"SERVER_ERROR")
    assert "too long for memcached" in server.log()


def test_a_value_that_memcached_refuses_spoils_no_later_write(loading, memcached):
    server = loading(memcached.config("write_through = yes\nbreaker_failures = 1"), "-I", "8m")
    client = server.connect()
    assert client.set("k", b"x" * 5_000_000).startswith(b"SERVER_ERROR")
    assert client.set("k", "v") == b"STORED"
    assert memcached.fetch("k") == b"v"


def test_a_missing_password_is_named(loading, memcached):
    assert_load_fails(loading(memcached.config(password=None)), "k", "unauthenticated")


def test_a_password_is_not_stored_in_a_server_that_wants_none(loading):
    with Memcached(login=False).running() as memcached, memcached.connect() as direct:
        assert loading(memcached.config()).connect().get("k") is None
        assert direct.stats()["cmd_set"] == 0


def test_another_larder_loads_on_a_miss_and_passes_failures_on(loading, http_origin):
    http_origin.script("/k", "v")
    http_origin.default = lambda request: http_origin.drop_connections()
    back = loading(f"[cache default]\nupstream = {http_origin.url()}\nflags = 5\n"
                   f"expire_after_write = {TTL}s")
    client = loading(f"[cache default]\nupstream = memcached://127.0.0.1:{back.port}").connect()
    code, flags, ttl = client.ask("mg k f t").split()
    assert (code, flags, int(ttl[1:])) == (b"HD", b"f5", pytest.approx(TTL, abs=30))
    with pytest.raises(LoadFailed):
        get_any_key(client, "broken")
