"""Promises 5 and 6: refresh, and how long a loaded value, or the lack of one, lasts."""
import signal

import pytest

from harness import wait_until
from origin import Reply

pytest_plugins = ["speakers"]


def lasting(control, body="v", **headers):
    return Reply(body, headers={"Cache-Control": control, **headers})


def test_an_old_value_is_served_while_one_refresh_runs_however_slow(scene):
    gate = scene.origin.gate()
    scene.origin.script("/k", "old", Reply("new", gate=gate))
    client = scene.start(refresh_after_write="100s")
    assert client.get("k") == client.get("k") == b"old" and scene.stat("refreshes") == 0
    for _ in range(3):
        scene.server.advance(100)
        assert client.get("k") == scene.connect().get("k") == b"old"
    gate.open()
    scene.wait_for(load_success=2)
    assert client.get("k") == b"new"
    assert (scene.origin.count(), scene.stat("refreshes")) == (2, 1)


def test_a_failed_refresh_keeps_the_value_and_is_retried_ever_later(scene):
    scene.origin.script("/k", "old", *[Reply(status=500)] * 7, "new")
    client = scene.start(refresh_after_write="100s")
    client.get("k")
    scene.server.advance(40)
    for failures in range(1, 8):
        scene.server.advance(60)
        assert client.get("k") == b"old"
        scene.wait_for(load_failure=failures)
    scene.server.advance(10)  # the seventh failure backs off for 30 to 60 seconds
    assert client.get("k") == b"old" and scene.stat("refreshes") == 7
    scene.server.advance(50)
    wait_until(lambda: client.get("k") == b"new")


def test_retries_are_spread_out(text_scene):
    text_scene.origin.default = lambda request: Reply(status=500)
    client = text_scene.start(refresh_after_write="1s", breaker_failures=0)
    keys = [str(number) for number in range(40)]
    for key in keys:
        client.set(key, "v")

    def read_all_after(seconds):
        text_scene.server.advance(seconds)
        client.ask_for(*keys)
        client.answers(*keys)
    for failures in range(1, 8):
        read_all_after(60)
        text_scene.wait_for(load_failure=failures * len(keys))
    read_all_after(43)
    assert 0 < text_scene.stat("refreshes") - 7 * len(keys) < len(keys)


def test_a_refresh_that_finds_nothing_removes_the_entry(scene):
    scene.origin.script("/k", "old", Reply(status=410))
    client = scene.start(refresh_after_write="100s")
    client.get("k")
    scene.server.advance(100)
    assert client.get("k") == b"old"
    scene.wait_for(load_not_found=1)
    assert scene.cached("k") is None


def test_a_hung_refresh_does_not_keep_a_value_past_its_expiry(scene):
    gate = scene.origin.gate()
    scene.origin.script("/k", "old", Reply("new", gate=gate))
    client = scene.start(refresh_after_write="100s", expire_after_write="200s")
    client.get("k")
    scene.server.advance(100)
    assert client.get("k") == b"old"
    gate.wait_for()
    scene.server.advance(100)
    waiter = scene.waiting_for("k")
    gate.open()
    assert waiter.answers("k") == [b"new"] and scene.origin.count() == 2


@pytest.mark.parametrize("given, sent, value", [
    ("ETag", "if-none-match", '"v1"'),
    ("Last-Modified", "if-modified-since", "Mon, 01 Jan 2024 00:00:00 GMT"),
])
def test_a_refresh_is_conditional_and_a_304_renews_the_value(text_scene, given, sent, value):
    text_scene.origin.script("/k", lasting("max-age=500", **{given: value}), Reply(status=304))
    client = text_scene.start()
    client.get("k")
    cas = text_scene.text.ask("mg k c")
    text_scene.server.advance(400)
    assert text_scene.text.ask("refresh k") == b"OK"
    text_scene.wait_for(load_success=2)
    assert text_scene.origin.seen()[1].headers[sent] == value
    text_scene.server.advance(400)
    assert text_scene.cached("k") == b"v" and text_scene.text.ask("mg k c") == cas
    text_scene.server.advance(100)
    assert text_scene.cached("k") is None


def test_a_304_does_not_bring_back_an_entry_that_has_gone_meanwhile(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", lasting("max-age=500", ETag='"1"'), Reply(status=304, gate=gate))
    client = text_scene.start(max_items=1, policy="lru")
    client.get("k")
    assert text_scene.text.ask("refresh k") == b"OK"
    gate.wait_for()
    assert client.set("other", "v") and text_scene.cached("k") is None
    gate.open()
    text_scene.wait_for(load_success=2)
    assert text_scene.cached("k") is None


def test_the_refresh_command_loads_an_absent_key_and_needs_an_upstream(text_scene, client):
    text_scene.origin.script("/k", "v")
    text_scene.start()
    assert text_scene.text.ask("refresh k noreply\r\nmn") == b"MN"
    wait_until(lambda: text_scene.cached("k") == b"v")
    assert client.ask("refresh k").startswith(b"CLIENT_ERROR")


@pytest.mark.parametrize("control, cap, lifetime", [
    ("max-age=100", "1h", 100), ("max-age=9000", "200s", 200), ("public", "300s", 300),
    ("max-age=" + "9" * 30, "400s", 400),
])
def test_the_shorter_of_the_sources_lifetime_and_the_cap_wins(text_scene, control, cap, lifetime):
    text_scene.origin.script("/k", lasting(control))
    text_scene.start(expire_after_write=cap).get("k")
    text_scene.server.advance(lifetime - 50)
    assert text_scene.cached("k") == b"v"
    text_scene.server.advance(50)
    assert text_scene.cached("k") is None


def test_a_huge_lifetime_does_not_overflow(text_scene):
    text_scene.origin.script("/k", lasting("max-age=18446744073709551617"))
    text_scene.start().get("k")
    assert text_scene.text.set("set", "v", ttl=2**63 - 1) == b"STORED"
    text_scene.server.advance(300_000_000)
    assert text_scene.cached("k") == text_scene.cached("set") == b"v"


def test_no_store_is_served_and_not_kept(scene):
    scene.origin.script("/k", lasting("no-store"))
    assert scene.start().get("k") == b"v" and scene.cached("k") is None


def test_not_found_is_remembered_for_negative_ttl(scene):
    scene.origin.script("/k", Reply(status=404), "v")
    client = scene.start(negative_ttl="100s")
    assert [client.get("k") for _ in range(3)] == [None] * 3
    assert (scene.origin.count(), scene.stat("negative_hits")) == (1, 2)
    scene.server.advance(100)
    assert client.get("k") == b"v"


@pytest.mark.parametrize("command, reply, afterwards", [
    ("add k 0 0 1\r\n5", b"STORED", b"5"), ("ma k N0 J3", b"HD", b"3"),
    ("incr k 1", b"NOT_FOUND", None), ("append k 0 0 1\r\n5", b"NOT_STORED", None),
    ("touch k 0", b"NOT_FOUND", None), ("delete k", b"NOT_FOUND", b"loaded"),
])
def test_a_remembered_not_found_is_no_entry_to_a_write(text_scene, command, reply, afterwards):
    text_scene.origin.script("/k", Reply(status=404), "loaded")
    client = text_scene.start(negative_ttl="100s")
    assert client.get("k") is None
    assert text_scene.text.ask(command) == reply
    assert client.get("k") == afterwards


def test_an_expired_value_stands_in_for_a_failed_load_and_for_nothing_else(scene):
    scene.origin.script("/k", "old", Reply(status=500))
    scene.origin.script("/deleted", "old", Reply(status=500))
    scene.origin.script("/gone", "old", Reply(status=404), Reply(status=500))
    client = scene.start(expire_after_write="100s", stale_if_error="100s")
    assert [client.get(key) for key in ("k", "deleted", "gone")] == [b"old"] * 3
    scene.server.advance(110)
    client.delete("deleted")
    assert scene.cached("k") is None
    assert [client.get(key) for key in ("k", "deleted", "gone", "gone")] == [b"old"] + [None] * 3
    assert scene.stat("stale_hits") == 1
    scene.server.advance(90)
    assert client.get("k") is None


def test_touch_cannot_outlast_expire_after_write(text_scene):
    text_scene.start(expire_after_write="100s").set("k", "v")
    assert text_scene.text.ask("touch k 0") == b"TOUCHED"
    text_scene.server.advance(100)
    assert text_scene.cached("k") is None


@pytest.mark.parametrize("days", [30, -30])
def test_setting_the_wall_clock_changes_no_lifetime(larder, days):
    server = larder(program="larder-faults", env={"LARDER_TEST_WALL_STEP": str(days * 86400)})
    client = server.connect()
    before = client.stats()["time"]
    client.set("relative", "v", ttl=500)
    client.set("absolute", "v", ttl=before + 500)
    server.process.send_signal(signal.SIGRTMIN)
    wait_until(lambda: abs(client.stats()["time"] - before) > 29 * 86400, "the step")
    assert client.get("relative") == client.get("absolute") == b"v"
    server.advance(500)
    assert client.get("relative") is client.get("absolute") is None


def test_not_founds_take_no_room_in_a_cache_that_cannot_evict(text_scene):
    client = text_scene.start(negative_ttl="1h", max_items=2, policy="none")
    assert [client.get(key) for key in "abc"] == [None] * 3 and client.set("real", "v")
    assert "negative_ttl has no effect" in text_scene.server.log()


def test_a_cache_that_cannot_evict_has_its_room_back_as_entries_expire(larder):
    server = larder("-M", "--max-items", 1)
    client = server.connect()
    assert client.set("a", "v", ttl=36_000) == b"STORED"
    server.advance(36_000)
    wait_until(lambda: client.set("b", "v") == b"STORED", "room")
