"""Promise 12 with each real source: notices, and every way in which they can fail to arrive."""
import signal

import pytest

from following import (TIMEOUT, Cable, follow_settings, follow_stats, held, make_source,
                       wait_for_cut_off, wait_for_following, wait_for_notices)
from harness import wait_until
from origin import Reply
from upstreams import Relay

pytest_plugins = ["upstreams"]


@pytest.fixture(params=["larder", "redis", "postgresql"])
def source(request, emptied):
    return make_source(request.param, emptied)


@pytest.fixture
def cable(source):
    with Cable(source.port) as cable:
        yield cable


@pytest.fixture
def start(larder, source, cable):
    """Starts a follower whose loads go straight to the source, and its feed through the cable."""
    def start(settings="", *flags):
        config = source.config(follow_settings(source.url(cable.port)) + settings)
        return larder("-t", 2, *flags, config=config)
    return start


def loaded(server, source, *keys):
    """Gives each key the value "old", and returns a client of a follower that holds them."""
    client = wait_for_following(server).connect()
    heard = server.stats()["follow_notices"]
    for key in keys:
        source.put(key, "old")
    wait_for_notices(server, heard + len(keys))
    assert all(client.get(key) == b"old" for key in keys)
    assert held(client, *keys) == list(keys)
    return client


def test_a_change_removes_its_entry_and_no_other(larder, source):
    server = larder(config=source.config(follow_settings() + "negative_ttl = 1h"))
    client = loaded(server, source, "changed", "removed", "kept")
    assert client.get("added") is None
    source.put("changed", "new")
    source.remove("removed")
    source.put("added", "new")
    wait_for_notices(server, 6)
    assert held(client, "changed", "removed", "kept") == ["kept"]
    assert [client.get(key) for key in ("changed", "removed", "added")] == [b"new", None, b"new"]
    source.remove_all()
    wait_for_notices(server, 7)
    assert client.get("kept") is None
    stats = follow_stats(server)
    assert (stats["follow"], stats["follow_gaps"], stats["follow_bad_notices"]) == (
        source.name, 1, 0)


@pytest.mark.parametrize("whole_cache", [False, True])
def test_a_notice_beats_a_load_that_it_overtakes(larder, source, whole_cache):
    source.put("slow", "old")
    with Relay(source.port) as relay:
        config = source.config(follow_settings(source.url()), port=relay.port)
        server = wait_for_following(larder("-t", 1, config=config))
        early, late = server.connect(), server.connect()
        gate = relay.hold("slow")
        early.send("get slow\r\n")
        gate.wait_for()
        if whole_cache:
            source.remove_all()
        source.put("slow", "new")
        wait_for_notices(server, 1 + whole_cache)
        late.send("get slow\r\n")
        gate.open()
        assert early.values() == {b"slow": b"old"}
        assert late.values() == {b"slow": b"new"}
        assert early.get("slow") == b"new"


def test_a_write_through_does_not_hide_a_later_change(larder, source):
    with Relay(source.port) as relay:
        config = source.config(follow_settings(source.url()) + "write_through = yes",
                               port=relay.port)
        server = wait_for_following(larder("-t", 1, config=config))
        client = server.connect()
        gate = relay.hold("mine")
        client.send("set k 0 0 4\r\nmine\r\n")
        gate.wait_for()
        wait_for_notices(server, 1)
        source.put("k", "theirs")
        wait_for_notices(server, 2)
        gate.open()
        assert client.line() == b"STORED"
        assert client.get("k") == b"theirs"


@pytest.mark.parametrize("fault", ["cut", "hold"])
def test_without_its_source_no_entry_outlives_the_timeout_and_loads_go_on(
        start, source, cable, fault):
    server = start()
    client = loaded(server, source, "k")
    getattr(cable, fault)()
    source.put("k", "new")
    server.advance(TIMEOUT - 60)
    assert client.get("k") == b"old"
    server.advance(60)
    assert client.get("k") == b"new"
    assert wait_for_cut_off(server)
    assert follow_stats(server)["follow_silence_ms"] >= 1000 * TIMEOUT

    source.put("k", "newer")
    assert client.get("k") == b"new"
    server.advance(TIMEOUT)
    assert client.get("k") == b"newer"


def test_a_change_during_a_break_is_not_missed(start, source, cable):
    server = start()
    client = loaded(server, source, "changed", "kept")
    cable.cut()
    wait_for_cut_off(server)
    source.put("changed", "new")
    cable.mend()
    wait_until(lambda: "following its source again" in server.log(), "a heartbeat")
    resumes = source.name == "larder"
    assert held(client, "changed", "kept") == (["kept"] if resumes else [])
    assert follow_stats(server)["follow_gaps"] == (1 if resumes else 2)
    assert client.get("changed") == b"new"


def test_a_restart_of_the_source_is_a_gap_and_old_values_may_only_stand_in(start, source):
    server = start("stale_if_error = 1h\nbreaker_failures = 0")
    client = loaded(server, source, "k", "other")
    with source.stopped():
        wait_for_cut_off(server)
        server.advance(TIMEOUT)
        assert client.get("k") == b"old"
        assert server.stats()["stale_hits"] == 1
    wait_for_following(server)
    assert follow_stats(server)["follow_gaps"] == 2
    assert held(client, "k", "other") == []


def test_a_source_that_hangs_is_not_trusted(larder, emptied):
    source = make_source("redis", emptied)
    server = larder(config=f"[cache default]\n{follow_settings(source.url())}")
    client = wait_for_following(server).connect()
    assert client.set("k", "v") == b"STORED"
    source.process.send_signal(signal.SIGSTOP)
    try:
        server.advance(TIMEOUT)
        assert client.get("k") is None
        assert follow_stats(server)["follow_state"] == "cut_off"
    finally:
        source.process.send_signal(signal.SIGCONT)
    wait_for_following(server)


@pytest.mark.parametrize("reachable", [True, False])
def test_a_snapshot_does_not_bring_back_what_changed_meanwhile(
        start, source, cable, tmp_path, reachable):
    flags = "-e", tmp_path / "snapshot"
    server = start("", *flags)
    loaded(server, source, "k")
    server.stop()
    source.put("k", "new")
    if reachable:
        server = wait_for_following(start("", *flags))
    else:
        cable.cut()
        server = start("", *flags)
        server.advance(TIMEOUT)
    assert server.connect().get("k") == b"new"


def test_a_reload_keeps_the_subscription_unless_the_source_changes(start, source, cable):
    server = start()
    client = loaded(server, source, "k")
    text = server.config_path.read_text()
    assert "reloaded" in server.reload(text + "negative_ttl = 1s\n[cache more]\nprefix = more:\n")
    assert held(client, "k") == ["k"] and cable.connections == 1

    assert "reloaded" in server.reload(text.replace(f":{cable.port}", f":{source.port}"))
    wait_for_following(server)
    assert held(client, "k") == []
    loaded(server, source, "k")

    assert "reloaded" in server.reload(source.config())
    assert "follow_state" not in follow_stats(server)
    server.advance(TIMEOUT)
    assert held(client, "k") == ["k"]


def test_keys_that_a_reload_hands_to_a_follower_are_not_trusted(larder, source):
    following = f"[cache default]\n{follow_settings(source.url())}"
    server = wait_for_following(larder(config=following + "[cache other]\nprefix = other:\n"))
    client = server.connect()
    assert client.set("other:1", "old") == b"STORED"
    source.put("other:1", "new")
    wait_for_notices(server, 1)
    assert client.get("other:1") == b"old"
    server.reload(following)
    assert client.get("other:1") is None


def test_it_works_beside_an_http_upstream(larder, source, http_origin):
    http_origin.script("/k", Reply("old"))
    server = wait_for_following(larder(
        config=f"[cache default]\nupstream = {http_origin.url()}\n{follow_settings(source.url())}"))
    client = server.connect()
    assert client.get("k") == b"old"
    http_origin.script("/k", Reply("new"))
    source.put("k", "anything")
    wait_for_notices(server, 1)
    assert client.get("k") == b"new"


def test_a_wrong_password_is_named_and_not_shown(larder, source):
    server = larder(config=f"[cache default]\nfollow = {source.url(password='mistaken')}\n")
    assert "authentication failed" in wait_for_cut_off(server)
    assert "authentication failed" in server.log() and "mistaken" not in server.log()
