"""What is particular to memcached upstreams."""
import contextlib

import pytest

from origin import Listener
from upstreams import (TTL, LoadFailed, Memcached, Relay, assert_load_fails, encode_key,
                       get_any_key)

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


def test_a_key_that_fails_in_another_larder_fails_alone(loading, http_origin):
    http_origin.script("/k", "v")
    http_origin.default = lambda request: http_origin.drop_connections()
    back = loading(f"[cache default]\nupstream = {http_origin.url()}")
    client = loading(f"[cache default]\nupstream = memcached://127.0.0.1:{back.port}\n"
                     "breaker_failures = 1").connect()
    assert client.ask("mg broken").startswith(b"SERVER_ERROR")
    assert client.get("k") == b"v"


def test_a_key_that_the_server_rejects_fails_alone(loading):
    class Picky(Listener):
        """Rejects the key "bad" as memcached does, taking a write's value for a command."""

        def serve(self, peer, number):
            replies = {b"mg good": b"VA 1\r\nv", b"mg fine": b"VA 1\r\nv", b"mn": b"MN"}
            with contextlib.suppress(OSError), peer.makefile("rb") as lines:
                for line in lines:
                    error = b"CLIENT_ERROR bad command line format" if b" bad" in line else b"ERROR"
                    peer.sendall(replies.get(line[:7].strip(), error) + b"\r\n")

    with Picky() as far:
        client = loading(f"[cache default]\nupstream = memcached://127.0.0.1:{far.port}\n"
                         "breaker_failures = 1\nwrite_through = yes").connect()
        client.send("mg bad\r\nmg good\r\n")
        assert client.line().startswith(b"SERVER_ERROR")
        assert client.line() == b"HD"
        assert far.connections == 1
        assert client.set("bad", "v").startswith(b"SERVER_ERROR")
        assert client.get("fine") == b"v"


@pytest.fixture(params=["memcached", "larder"])
def far_tier(request, larder):
    """The settings of a near tier, and a connection of the test's own to the far one."""
    if request.param == "larder":
        far = larder()
        yield f"[cache default]\nupstream = memcached://127.0.0.1:{far.port}\n", far.connect()
    else:
        far = request.getfixturevalue("memcached")
        with far.connect() as direct:
            yield far.config(), direct


def test_a_lease_is_left_for_the_far_tiers_own_clients(larder, far_tier):
    config, direct = far_tier
    values = {b"stale": b"old", b"with space": b"old", b"too-large": b"x" * 50_000}
    for key, value in values.items():
        assert direct.ask(b"ms %s %d b T%d\r\n%s" % (
            encode_key(key), len(value), TTL, value)) == b"HD"
        assert direct.ask(b"md %s b I" % encode_key(key)) == b"HD"
    assert direct.set("fresh", "new") == b"STORED"
    client = larder(config=config + "max_load_size = 1k").connect()
    client.send("get stale too-large fresh\r\n")
    assert client.values() == {b"stale": b"old", b"fresh": b"new"}
    assert get_any_key(client, "with space") == b"old"
    for key in values:
        code, ttl, *marks = direct.ask(b"mg %s b t" % encode_key(key)).split()
        assert (code, sorted(marks)) == (b"HD", [b"W", b"X"])
        assert 0 < int(ttl[1:]) <= TTL
    assert client.get("stale") == b"old"
    assert sorted(direct.ask("mg stale").split()) == [b"HD", b"X", b"Z"]
    assert direct.set("stale", "new") == b"STORED"
    assert client.get("stale") == b"new"


def test_handing_a_lease_back_spares_a_newer_value(loading, memcached):
    memcached.put("contested", "old")
    with Relay(memcached.port) as relay, memcached.connect() as direct:
        assert direct.ask("md contested I") == b"HD"
        gate = relay.hold("mg contested")
        client = loading(memcached.config(port=relay.port)).connect()
        client.send("get contested\r\n")
        gate.wait_for()
        memcached.put("contested", "new")
        gate.open()
        assert client.values() == {b"contested": b"old"}
        assert direct.ask("mg contested") == b"HD"


def test_a_value_ends_no_later_than_in_the_far_tier(larder):
    far = larder()
    near = larder(config=f"[cache default]\nupstream = memcached://127.0.0.1:{far.port}")
    assert far.connect().set("k", "v", ttl=TTL) == b"STORED"
    assert near.connect().get("k") == b"v"
    left = [int(tier.connect().ask("mg k t").removeprefix(b"HD t")) for tier in (far, near)]
    assert TTL - 30 < left[1] < TTL and left[1] <= left[0]


def test_the_time_that_a_reply_takes_comes_off_its_lifetime(loading, memcached):
    memcached.put("slow", "v", expires=True)
    with Relay(memcached.port) as relay:
        gate = relay.hold("slow")
        server = loading(memcached.config(port=relay.port))
        client = server.connect()
        client.send("mg slow t\r\n")
        gate.wait_for()
        server.advance(40)
        gate.open()
        assert 0 < int(client.line().removeprefix(b"HD t")) < TTL - 40
