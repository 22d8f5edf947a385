"""`watch invalidations`, and larders that follow larders."""
import re
import socket

import pytest

from following import (TIMEOUT, Cable, follow_settings, follow_stats, held, wait_for_cut_off,
                       wait_for_following, wait_for_notices)
from harness import Client, wait_until
from origin import Listener, Reply
from upstreams import ONE_ADDRESS_REFUSES, Relay, make_certificate, with_localhost_at

pytest_plugins = ["upstreams"]


class Stream:
    """A client of `watch invalidations`."""

    def __init__(self, client, arguments=""):
        self.client = client
        assert client.ask(f"watch invalidations {arguments}") == b"OK"
        self.position, self.opening, self.id = client.line().decode().split()

    def notices(self):
        """Everything up to a heartbeat, without the positions."""
        self.client.send("\r\n")
        lines = []
        while lines[-1:] != ["heartbeat"]:
            position, line = self.client.line().decode().split(" ", 1)
            assert int(position) >= int(self.position)
            self.position = position
            lines.append(line)
        return lines[:-1]

    def resumption(self):
        return f"resume={self.id}:{self.position}"


def url(port):
    return f"memcached://127.0.0.1:{port}"


def near_config(port, feed_port=None, settings=""):
    return (f"[cache default]\nupstream = {url(port)}\n"
            f"{follow_settings(url(feed_port) if feed_port else 'yes')}{settings}\n")


# ---- The stream ----

@pytest.mark.parametrize("command, notices", [
    ("set k 0 0 1\r\n2", ["key k"]),
    ("append k 0 0 1\r\n2", ["key k"]),
    ("incr k 1", ["key k"]),
    ("delete k", ["key k"]),
    ("delete absent", ["key absent"]),
    ("md k I", ["key k"]),
    ("md YSANCmI= b", ["key a%20%0D%0Ab"]),
    ("touch k 10", ["key k"]),
    ("touch k -1", ["key k"]),
    ("delete_prefix a=", ["prefix a%3D"]),
    ("flush_all", ["all"]),
    ("touch k 5000", []),
    ("add k 0 0 1\r\n2", []),
    ("mg k", []),
    ("debugtime 2000", []),
])
def test_what_is_announced(larder, command, notices):
    server = larder("-t", 1)
    client = server.connect()
    client.set("k", "1", ttl=1000)
    stream = Stream(server.connect())
    client.ask(command)
    assert stream.notices() == notices


def test_a_delayed_flush_is_announced_when_it_happens(larder):
    server = larder()
    stream = Stream(server.connect())
    assert server.connect().ask("flush_all 100") == b"OK"
    assert stream.notices() == []
    server.advance(100)
    assert stream.notices() == ["all"]


def test_evictions_and_loads_are_not_announced_but_a_refresh_that_finds_a_change_is(
        larder, http_origin):
    http_origin.default = lambda request: "same"
    server = larder("-t", 1, "--max-items", 20, "--upstream", http_origin.url())
    client, stream = server.connect(), Stream(server.connect())
    assert all(client.get(f"k{number}") for number in range(60))
    assert server.stats()["evictions"] > 0 and client.get("k")

    def refreshed(key):
        done = server.stats("caches")
        assert client.ask(f"refresh {key}") == b"OK"
        wait_until(lambda: any(server.stats("caches")[f"default:load_{outcome}"]
                               > done[f"default:load_{outcome}"]
                               for outcome in ("success", "not_found")), "the refresh")
        return stream.notices()

    assert refreshed("k") == []
    http_origin.script("/k", Reply("changed"))
    assert refreshed("k") == ["key k"]
    http_origin.script("/k", Reply(status=404))
    assert refreshed("k") == ["key k"]
    assert refreshed("not-held") == ["key not-held"]


def test_a_prefix_limits_the_stream_to_what_may_concern_it(larder):
    server = larder()
    client, stream = server.connect(), Stream(server.connect(), "user:")
    for command in ("delete user:1", "delete user", "delete other", "delete_prefix us",
                    "delete_prefix user:1", "delete_prefix users", "flush_all", "delete_tag t"):
        client.ask(command)
    *notices, tag = stream.notices()
    assert notices == ["key user%3A1", "prefix us", "prefix user%3A1", "all"]
    assert re.fullmatch("tag [0-9a-f]{16}", tag)


def test_a_stream_resumes_only_where_nothing_has_been_lost(larder):
    server = larder()
    client, first = server.connect(), Stream(server.connect())
    client.ask("delete a")
    assert first.notices() == ["key a"]
    first.client.close()
    client.ask("delete b")
    resumed = Stream(server.connect(), first.resumption())
    assert (resumed.opening, resumed.notices()) == ("resumed", ["key b"])
    resumed.client.close()
    for wrong in (f"{first.id}:{int(first.position) + 1}", f"{first.id}:0", f"{first.id}:99999",
                  f"{'0' * 16}:{first.position}"):
        stream = Stream(server.connect(), f"resume={wrong}")
        assert (stream.opening, stream.notices()) == ("started", [])
        stream.client.close()

    wait_until(lambda: server.stats()["followers"] == 0, "the streams to close")
    with_ring = server.stats()["buffer_bytes"]
    server.advance(60)
    wait_until(lambda: server.stats()["buffer_bytes"] < with_ring - 900_000, "the ring to go")
    client.ask("delete c")
    assert Stream(server.connect(), resumed.resumption()).opening == "started"


def test_a_stream_that_is_not_read_holds_no_writer_up_and_is_told_of_the_gap(larder):
    server = larder("-t", 1)
    peer = socket.socket()
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    peer.connect(server.address)
    stream = Stream(server.connect(peer))
    server.connect().fill("%%" * 240, 12_000, 1)
    assert server.stats()["buffer_bytes"] < 2 << 20
    notices = stream.notices()
    assert "gap" in notices and len(notices) < 12_000


@pytest.mark.parametrize("arguments", ["a b", "x" * 251, "resume=1:1", "a resume=", "resume=zz",
                                       f"resume={'0' * 16}:1 a"])
def test_bad_arguments_are_refused(client, arguments):
    assert client.ask(f"watch invalidations {arguments}").startswith(b"CLIENT_ERROR usage")
    assert client.ask("mn") == b"MN"


@pytest.mark.parametrize("setting", ["watch_enabled", "dump_enabled"])
def test_forbidding_watching_or_dumping_ends_the_stream_and_refuses_the_next(larder, setting):
    far = larder(config="")
    near = wait_for_following(larder(config=near_config(far.port)))
    far.reload(f"[server]\n{setting} = no\n")
    far.connect().ask("delete secret")
    assert "not allowed" in wait_for_cut_off(near)
    assert near.stats()["follow_notices"] == 0
    assert b"not allowed" in far.connect().ask("watch invalidations")


# ---- Followers ----

def test_memcached_is_named_as_a_source_that_cannot_be_followed(larder, memcached):
    server = larder(config=memcached.config(follow_settings()))
    assert "memcached or an older larder" in wait_for_cut_off(server)
    client = server.connect()
    memcached.put("k", "old")
    assert client.get("k") == b"old"
    memcached.put("k", "new")
    server.advance(TIMEOUT)
    assert client.get("k") == b"new"
    assert server.log().count("[cache default] cannot follow its source") == 1


@pytest.mark.parametrize("addresses", ["127.0.0.1", *ONE_ADDRESS_REFUSES])
def test_it_follows_over_tls_and_checks_the_certificate(larder, tmp_path, addresses):
    certificate, key = make_certificate(tmp_path)
    far = larder("-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}")
    options = with_localhost_at(addresses, tmp_path / "address")
    with Relay(far.port) as relay:
        config = f"[cache default]\nfollow = memcacheds://localhost:{relay.port}\n"
        trusting = larder(config=config + f"ca_file = {certificate}\n", **options)
        wait_for_following(trusting)
        assert "cannot follow" not in trusting.log()

        distrusting = larder(config=config, **options)
        assert "certificate" in wait_for_cut_off(distrusting)
        wait_until(lambda: relay.connections >= 5, "more attempts")
        assert distrusting.log().count("cannot follow") == 1


def test_a_source_that_refuses_at_every_address_is_logged_once(larder, tmp_path):
    options = with_localhost_at(ONE_ADDRESS_REFUSES[1], tmp_path / "address")
    with Relay(larder().port) as relay:
        relay.stop()
        near = larder(config=f"[cache default]\nfollow = memcached://localhost:{relay.port}\n",
                      **options)
        assert "Connection refused" in wait_for_cut_off(near)
        relay.start()
        wait_for_following(near)
        assert near.log().count("cannot follow") == 1


class ScriptedSource(Listener):
    """Accepts a subscription, and leaves the rest to the test."""

    def serve(self, peer, number):
        self.follower = Client(peer)
        self.follower.line()
        self.follower.send(f"OK\r\n1 started {'1' * 16}\r\n")
        self.follower.line()
        self.asked.hold()


def test_a_heartbeat_vouches_only_for_when_it_was_asked_for(larder):
    with ScriptedSource() as source:
        source.asked = source.gate()
        server = larder(config=f"[cache default]\n{follow_settings(url(source.port))}")
        source.asked.wait_for()
        client = server.connect()
        client.set("k", "v")
        server.advance(TIMEOUT - 60)
        source.follower.send("1 heartbeat\r\n1 heartbeat\r\n9 key other\r\n")
        wait_for_notices(server, 1)
        assert client.get("k") == b"v"
        server.advance(60)
        assert client.get("k") is None


@pytest.mark.parametrize("command", ["incr k 1", "append k 0 0 1\r\n0", "touch k 0"])
def test_amending_a_value_does_not_renew_the_trust_in_it(larder, memcached, command):
    server = larder(config=f"[cache default]\n{follow_settings(memcached.url())}")
    client = server.connect()
    client.set("k", "1")
    server.advance(TIMEOUT - 60)
    assert client.ask(command) in (b"2", b"STORED", b"TOUCHED")
    server.advance(60)
    assert client.get("k") is None


@pytest.mark.parametrize("silence, gaps, stands_in", [
    pytest.param(TIMEOUT + 30, 1, True, id="cut off for a while"),
    pytest.param(TIMEOUT + 90, 1, False, id="cut off for too long"),
    pytest.param(0, 20, True, id="gaps for a while"),
    pytest.param(0, (TIMEOUT + 90) // 2, False, id="gaps for too long")])
def test_a_gap_does_not_renew_the_time_for_which_a_value_stands_in(
        larder, http_origin, silence, gaps, stands_in):
    far = larder()
    http_origin.default = lambda request: "old"
    with Cable(far.port) as cable:
        near = wait_for_following(larder(config=f"""[cache default]
            upstream = {http_origin.url()}\nstale_if_error = 1m
            {follow_settings(url(cable.port))}"""))
        client = near.connect()
        assert client.get("k") == b"old"
        http_origin.default = lambda request: Reply(status=500)
        cable.cut()
        wait_for_cut_off(near)
        near.advance(silence)
        cable.tamper = lambda data: re.sub(rb"resumed|key trigger", lambda match: {
            b"resumed": b"started", b"key trigger": b"gap"}[match[0]], data)
        cable.mend()
        wait_for_following(near)
        writer = far.connect()
        for notices in range(1, gaps):
            assert client.ask("debugtime 2") == b"OK"
            writer.ask("delete trigger")
            wait_for_notices(near, notices)
        assert follow_stats(wait_for_following(near))["follow_gaps"] == 1 + gaps
        assert client.get("k") == (b"old" if stands_in else None)


def test_a_connection_that_hangs_is_replaced(larder):
    far = larder()
    with Cable(far.port) as cable:
        near = larder(config=f"[cache default]\nfollow = {url(cable.port)}\nfollow_timeout = 100ms")
        wait_for_following(near)
        gate = cable.hold()
        gate.wait_for()
        cable.held = None
        wait_until(lambda: "following its source again" in near.log(), "a new connection")
        assert "it does not answer" in near.log() and cable.connections > 1


def test_a_follower_that_fell_out_of_the_ring_trusts_nothing(larder):
    far = larder()
    with Cable(far.port) as cable:
        near = wait_for_following(larder(config=near_config(far.port, cable.port)))
        client, writer = near.connect(), far.connect()
        writer.set("k", "old")
        wait_for_notices(near, 1)
        assert client.get("k") == b"old"
        cable.cut()
        wait_for_cut_off(near)
        writer.set("k", "new")
        writer.fill("%%" * 240, 2000, 1)
        cable.mend()
        wait_for_following(near)
        assert client.get("k") == b"new"


def test_purges_reach_a_follower_and_only_the_cache_that_follows(larder):
    far = larder()
    near = larder(config=f"[cache users]\nprefix = u:\n{follow_settings(url(far.port))}")
    client = wait_for_following(near, "users").connect()
    keys = ["u:tagged", "tagged", "u:a1", "u:a2", "u:b", "other"]
    for key in keys:
        assert client.ask(f"ms {key} 1{' Ltags=t' * ('tagged' in key)}\r\nv") == b"HD"
    for command, gone in (("delete_tag t", ["u:tagged"]), ("delete_prefix u:a", ["u:a1", "u:a2"]),
                          ("flush_all", ["u:b"])):
        assert far.connect().ask(command) == b"OK"
        keys = [key for key in keys if key not in gone]
        wait_until(lambda: held(client, *gone) == [], command)
        assert held(client, *keys) == keys


def test_a_near_cache_keeps_its_own_write(larder):
    far = larder()
    near = wait_for_following(larder(config=near_config(far.port, settings="write_through = yes")))
    client = near.connect()
    assert client.set("k", "mine") == b"STORED"
    wait_for_notices(near, 1)
    assert held(client, "k") == ["k"]
    far.connect().set("k", "mine")
    wait_for_notices(near, 2)
    assert held(client, "k") == []


def test_an_own_write_is_purged_by_the_tags_that_its_key_has_at_the_source(larder):
    far = larder(config="[cache default]\ntags = everything\n")
    near = wait_for_following(larder(config=near_config(far.port, settings="write_through = yes")))
    client = near.connect()
    assert client.set("k", "mine") == b"STORED"
    far.connect().ask("delete_tag everything")
    wait_for_notices(near, 2)
    assert client.get("k") is None


TAGGED = "[cache tagged]\nprefix = k\ntags = t\n"


@pytest.mark.parametrize("before", [
    pytest.param("[cache tagged]\nprefix = k\n", id="the setting is new"),
    pytest.param(TAGGED + "[cache other]\nprefix = k1\n", id="the key changes cache")])
def test_a_copy_falls_to_a_tag_that_a_reload_of_the_source_gave_its_key(larder, before):
    far = larder(config=before)
    far.connect().set("k1", "old")
    near = wait_for_following(larder(config=near_config(far.port)))
    client = near.connect()
    assert client.get("k1") == b"old"
    assert "reloaded" in far.reload(TAGGED)
    assert far.connect().ask("delete_tag t") == b"OK"
    wait_until(lambda: client.get("k1") is None, "the copy to go")


def test_a_reload_that_gives_no_key_a_tag_is_not_announced(larder):
    server = larder(config=TAGGED)
    stream = Stream(server.connect())
    assert "reloaded" in server.reload(TAGGED + "[cache other]\nprefix = other\n")
    assert stream.notices() == []


def test_a_copy_of_a_weak_entry_goes_when_its_connection_closes(larder):
    far = larder(config="[cache default]\nretention = weak\n")
    owner = far.connect()
    owner.set("k", "present")
    client = wait_for_following(larder(config=near_config(far.port))).connect()
    assert client.get("k") == b"present"
    owner.close()
    wait_until(lambda: client.get("k") is None, "the copy to go")


class DelayingRelay(Relay):
    """Closes the connection on a write, and keeps the request for the test to deliver."""

    def _refuses(self, data):
        if data.startswith(b"ms "):
            self.delayed = data
        return data.startswith(b"ms ")


def test_an_own_write_that_arrives_after_it_failed_is_heard_like_any_other(larder):
    far = larder()
    far.connect().set("k", "old")
    with DelayingRelay(far.port) as relay:
        near = wait_for_following(larder(
            "-t", 1, config=near_config(relay.port, far.port, "write_through = yes")))
        client = near.connect()
        assert client.set("k", "late").startswith(b"SERVER_ERROR")
        assert client.get("k") == b"old"
        far.connect().send(relay.delayed)
        wait_for_notices(near, 1)
        assert client.get("k") == b"late"


@pytest.fixture
def chain(larder):
    """Three tiers, and the cable by which the middle one follows the first."""
    far = larder()
    assert far.connect().ask("ms k 3 Ltags=t\r\nold") == b"HD"
    with Cable(far.port) as cable:
        middle = wait_for_following(larder(config=near_config(far.port, cable.port)))
        near = wait_for_following(larder(config=near_config(middle.port)))
        assert near.connect().get("k") == b"old"
        yield far, cable, middle, near


@pytest.mark.parametrize("command, value", [
    ("set k 0 0 3\r\nnew", b"new"), ("delete_prefix k", None), ("delete_tag t", None),
    ("flush_all", None)])
def test_a_change_passes_down_a_chain(chain, command, value):
    far, _, _, near = chain
    far.connect().ask(command)
    wait_for_notices(near, 1)
    client = near.connect()
    wait_until(lambda: client.get("k") == value, command)


def test_a_middle_tier_that_is_cut_off_says_so_before_its_next_heartbeat(chain):
    far, cable, middle, near = chain
    stream = Stream(middle.connect())
    cable.cut()
    far.connect().set("k", "new")
    middle.advance(TIMEOUT)
    assert stream.notices()[0].startswith("gap via=")
    wait_for_notices(near, 1)
    assert near.connect().get("k") == b"new"


@pytest.mark.parametrize("loads", [False, True])
def test_two_larders_that_follow_each_other_fall_silent(larder, loads):
    first = larder(config="")
    second = larder(config=f"[cache default]\n{follow_settings(url(first.port))}")
    wait_for_following(second)
    first.reload(near_config(second.port) if loads
                 else f"[cache default]\n{follow_settings(url(second.port))}")
    wait_for_following(first)
    wait_for_notices(second, 1)  # that the first has had a gap
    assert follow_stats(second)["follow_gaps"] == 1

    streams = [Stream(server.connect()) for server in (first, second)]
    first.connect().set("k", "mine")
    wait_for_notices(first, 1)
    # This one travels behind any further round of the other.
    first.connect().ask("delete last")
    wait_for_notices(first, 2)
    # A cache that loads from the other may have got the old value back, so it applies the echo.
    expected = [["k", "k", "last", "last"] if loads else ["k", "last"], ["k", "last"]]
    assert [[line.split()[1] for line in stream.notices()] for stream in streams] == expected
    assert first.connect().get("k") == (None if loads else b"mine")


def test_a_ring_of_larders_that_all_load_from_the_next_falls_silent(larder):
    ring = [larder(config="") for _ in range(3)]
    for server, followed in zip(ring, [*ring[1:], ring[0]]):
        server.reload(near_config(followed.port))
        wait_for_following(server)
    stream, client = Stream(ring[0].connect()), ring[0].connect()
    heard = []

    def rounds(key):
        heard.extend(line.split()[1] for line in stream.notices())
        return heard.count(key)

    for key in ("k", "second", "third"):
        client.ask(f"delete {key}")
        wait_until(lambda: rounds(key) >= 2, "the echo")
    assert rounds("k") == 2
