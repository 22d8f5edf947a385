"""What every driver must do, tried through the daemon against the real upstream.

test_upstream_events.py has the rest: idle connections, failovers and other events of a long life.
"""
import random

import pytest

from harness import wait_until
from origin import Listener
from tls_upstreams import TlsMemcached, TlsRedis
from upstreams import (PASSWORD, TTL, LoadFailed, Memcached, Nginx, PostgreSQL, Redis, Relay,
                       assert_load_fails, encode_key, get_any_key)

pytest_plugins = ["upstreams"]

BINARY = bytes(range(256)) + b"\r\nEND\r\n$-1\r\n\\x00"
LARGE = random.Random(1).randbytes(700_000)
AWKWARD_KEYS = [
    "a b", "a\r\nflush_all\r\n", "*1\r\n$8\r\nFLUSHALL\r\n", "'; DROP TABLE items; --", "\\x41",
    "a?b=c#d", "%41", "{id}", "$1", "%s%n", "a\tb\x7f", "@host:1", "...", "naïve ☃", "k" * 180]
WRITE_THROUGH = "write_through = yes"


def pytest_generate_tests(metafunc):
    """The relay acts on what it reads, so the tests that use it cannot use TLS."""
    kinds = [Nginx, Memcached, Redis, PostgreSQL]
    if "relay" not in metafunc.fixturenames:
        kinds += [TlsMemcached, TlsRedis]
    metafunc.parametrize("upstream", kinds, indirect=True)


@pytest.fixture
def upstream(request, emptied):
    return emptied(request.param)


@pytest.fixture
def relay(upstream):
    with Relay(upstream.port) as relay:
        yield relay


@pytest.fixture
def relayed(loading, upstream, relay):
    """relayed(settings) starts a larder that has one connection open through the relay."""
    def start(settings=""):
        server = loading(upstream.config(settings, port=relay.port))
        assert server.connect().get("warm-up") is None
        return server
    return start


def test_values_of_any_bytes_are_loaded_once(loading, upstream):
    values = {"plain": b"value", "empty": b"", "binary": BINARY, "large": LARGE}
    for key, value in values.items():
        upstream.put(key, value)
    server = loading(upstream.config())
    client = server.connect()
    for _ in range(2):
        assert {key: client.get(key) for key in values} == values
    assert server.stats()["load_success"] == len(values)


def test_an_absent_key_is_a_miss_and_no_failure(loading, upstream):
    server = loading(upstream.config())
    assert server.connect().get("absent") is None
    stats = server.stats()
    assert (stats["load_not_found"], stats["load_failure"]) == (1, 0)


def test_the_upstream_is_asked_for_the_key_without_its_prefix(larder, upstream):
    upstream.put("7", "seven")
    config = upstream.config("prefix = user:", path=upstream.path or "/{id}")
    client = larder(config=config.replace("[cache default]", "[cache users]")).connect()
    assert client.get("user:7") == b"seven"


def test_a_host_name_is_resolved(loading, upstream):
    upstream.put("k", "v")
    assert loading(upstream.config(host="localhost")).connect().get("k") == b"v"


def test_keys_stay_data(loading, upstream):
    upstream.put("A", "what an escape would name")
    for key in AWKWARD_KEYS:
        upstream.put(key, key[::-1])
    client = loading(upstream.config()).connect()
    for key in AWKWARD_KEYS:
        assert get_any_key(client, key) == key[::-1].encode()
    assert upstream.fetch("A") == b"what an escape would name"


def test_a_nul_does_not_cut_a_key_short(larder, upstream):
    upstream.put("k", "another key's value")
    assert get_any_key(larder(config=upstream.config()).connect(), "k\0tail") is None


def test_the_upstreams_ttl_ends_the_value(loading, upstream):
    upstream.put("brief", "old", expires=True)
    upstream.put("lasting", "old")
    server = loading(upstream.config())
    client = server.connect()
    assert (client.get("brief"), client.get("lasting")) == (b"old", b"old")
    for key in "brief", "lasting":
        upstream.put(key, "longer")  # within a second, only the size changes nginx's ETag
    server.advance(TTL // 2)
    assert client.get("brief") == b"old"
    server.advance(TTL // 2 + 1)
    assert (client.get("brief"), client.get("lasting")) == (b"longer", b"old")


def test_the_flags_setting_applies_where_the_upstream_has_none(loading, upstream):
    upstream.put("k", "v")
    client = loading(upstream.config("flags = 16")).connect()
    assert client.ask("get k") == b"VALUE k %d 1" % (0 if isinstance(upstream, Memcached) else 16)


def test_the_size_limit_is_exact_and_spares_the_neighbours(larder, upstream):
    values = {"fits": LARGE[:1024], "over": LARGE[:1025], "huge": LARGE, "last": b"v"}
    for key, value in values.items():
        upstream.put(key, value)
    server = larder(config=upstream.config("max_load_size = 1k\nbreaker_failures = 1"))
    client = server.connect()
    assert client.get("huge") is None
    client.send("get over fits huge last\r\n")
    assert client.values() == {b"fits": values["fits"], b"last": b"v"}
    assert server.stats()["load_failure"] == 3
    assert "max_load_size" in server.log()


def test_a_slow_reply_delays_no_other_client(relayed, upstream, relay):
    upstream.put("slow", "1")
    upstream.put("quick", "2")
    gate = relay.hold("slow")
    server = relayed()
    waiting = server.connect()
    waiting.send("get slow\r\n")
    gate.wait_for()
    assert server.connect().get("quick") == b"2"
    gate.open()
    assert waiting.values() == {b"slow": b"1"}


def test_a_hung_connection_is_dropped_and_replaced(relayed, upstream, relay):
    upstream.put("next", "v")
    relay.hold("hung")
    server = relayed("load_timeout = 1s\npool_size = 1")
    client = server.connect()
    client.ask("get hung")
    wait_until(lambda: not relay.peers, "the connection to be dropped")
    assert server.stats()["load_failure"] == 1
    assert client.get("next") == b"v"


def test_a_reply_cut_short_is_a_failure_and_is_not_kept(relayed, upstream, relay):
    upstream.put("k", LARGE)
    client = relayed().connect()
    relay.cut_after = len(LARGE) // 2
    with pytest.raises(LoadFailed):
        get_any_key(client, "k")
    relay.cut_after = None
    assert client.get("k") == LARGE


def test_a_connection_closed_as_the_request_arrives_costs_no_failure(relayed, upstream, relay):
    upstream.put("unlucky", "v")
    server = relayed()
    relay.refusals.append(b"unlucky")
    assert server.connect().get("unlucky") == b"v"
    assert relay.connections == 2


def test_a_write_of_unknown_fate_fails_and_is_not_repeated(relayed, relay):
    client = relayed(WRITE_THROUGH).connect()
    assert client.set("k", "first") == b"STORED"
    relay.refusals.append(b"unlucky")
    assert client.set("unlucky", "second").startswith(b"SERVER_ERROR")
    assert not relay.has_sent("unlucky")
    assert client.set("k", "third") == b"STORED"


def test_a_value_written_already_expired_stays_only_where_there_are_no_lifetimes(loading, upstream):
    client = loading(upstream.config(WRITE_THROUGH)).connect()
    assert client.set("k", "old") == client.set("k", "new", ttl=-1) == b"STORED"
    assert client.get("k") == (None if isinstance(upstream, (Memcached, Redis)) else b"new")


def test_a_restart_costs_no_failure(loading, upstream):
    server = loading(upstream.config())
    client = server.connect()
    assert client.get("before") is None
    with upstream.stopped():
        pass
    upstream.put("after", "v")
    assert client.get("after") == b"v"


def test_larder_starts_while_the_upstream_is_down_and_recovers(loading, upstream, relay):
    upstream.put("k", "v")
    relay.stop()
    server = loading(upstream.config(port=relay.port))
    assert_load_fails(server, "k", "connect")
    relay.start()
    assert server.connect().get("k") == b"v"


def test_a_wrong_password_is_a_failure_that_logs_no_secret(loading, upstream):
    upstream.put("k", "v")
    server = loading(upstream.config(password="hunter2"), "-vv")
    assert_load_fails(server, "k", "401" if upstream.scheme == "http" else "authentication failed")
    assert "hunter2" not in server.log() and PASSWORD not in server.log()


def test_rubbish_is_a_failure(loading, upstream):
    class Babbler(Listener):
        def serve(self, peer, number):
            peer.recv(1 << 16)
            peer.sendall(b"220 some other service\r\n" + BINARY)

    with Babbler() as babbler:
        server = loading(upstream.config(port=babbler.port, password=None))
        with pytest.raises(LoadFailed):
            get_any_key(server.connect(), "k")


def test_connections_are_kept_alive(relayed, relay):
    client = relayed().connect()
    for number in range(20):
        assert client.get(f"k{number}") is None
    assert relay.connections == 1


def test_all_misses_of_a_multi_get_leave_before_any_reply(relayed, upstream, relay):
    keys = [f"many-{number:02}" for number in range(40)]
    found = {key.encode(): key.upper().encode() for key in keys[::8]}
    for key, value in found.items():
        upstream.put(key, value)
    gate = relay.hold("many-")
    client = relayed().connect()
    client.send(f"get {' '.join(keys)}\r\n")
    wait_until(lambda: all(map(relay.has_sent, keys)), "every request")
    assert relay.connections == (len(keys) if upstream.scheme == "http" else 1)
    gate.open()
    assert client.values() == found


def test_the_pool_is_bounded(relayed, relay):
    gate = relay.hold("held-")
    server = relayed("pool_size = 2")
    clients = [server.connect() for _ in range(6)]
    for number, client in enumerate(clients):
        client.send(f"get held-{number}\r\n")
        gate.wait_for(min(number + 1, 2))
        server.stats()
    gate.open()
    assert [client.values() for client in clients] == [{}] * len(clients)
    assert relay.connections == 2


def test_larder_stops_with_a_load_under_way(relayed, relay):
    gate = relay.hold("hung")
    server = relayed("load_timeout = 1h")
    server.connect().send("get hung\r\n")
    gate.wait_for()
    server.stop()
    assert server.process.returncode == 0


def test_writes_and_deletes_reach_the_upstream(loading, upstream):
    client = loading(upstream.config(WRITE_THROUGH)).connect()
    for value in b"plain", b"", BINARY, LARGE:
        assert client.set("k", value) == b"STORED"
        assert upstream.fetch("k") == value
    assert client.ask("delete k") == b"DELETED"
    assert upstream.fetch("k") is None
    assert client.get("k") is None


def test_deleting_what_the_upstream_lacks_is_no_error(loading, upstream):
    client = loading(upstream.config(WRITE_THROUGH)).connect()
    assert client.set("k", "v") == b"STORED"
    upstream.clear()
    assert client.ask("delete k") == b"DELETED"


def test_written_keys_stay_data(loading, upstream):
    client = loading(upstream.config(WRITE_THROUGH)).connect()
    for key in AWKWARD_KEYS:
        assert client.ask(b"ms %s 1 b\r\nv" % encode_key(key)) == b"HD"
    assert [upstream.fetch(key) for key in AWKWARD_KEYS] == [b"v"] * len(AWKWARD_KEYS)


def test_a_write_that_the_upstream_cannot_take_is_an_error(relayed, upstream, relay):
    client = relayed(WRITE_THROUGH).connect()
    relay.stop()
    assert client.set("k", "v").startswith(b"SERVER_ERROR")
    assert upstream.fetch("k") is None


def test_many_workers_load_side_by_side(larder, upstream):
    values = {b"k%d" % number: b"v%d" % number for number in range(8)}
    for key, value in values.items():
        upstream.put(key, value)
    server = larder("-t", 4, config=upstream.config("on_error = error", host="localhost"))
    clients = [server.connect() for _ in values]
    for client, key in zip(clients, values):
        client.send(b"get %s %s-absent\r\n" % (key, key))
    assert [client.values() for client in clients] == [dict([pair]) for pair in values.items()]
