"""One failure stays one failure: back-off, stale values, and what may open the breaker."""
import pytest

from origin import Reply
from speakers import FAILED

pytest_plugins = ["speakers"]

BROKEN = Reply(status=500)
TRIES_BEFORE_BACKING_OFF = 5


def bad_keys_fail(request):
    return BROKEN if request.path.startswith("/bad") else "v"


def read_often(client, key, times=30):
    return {client.get(key) for _ in range(times)}


def start_with_stale_value(scene, *later_replies, first="old", **settings):
    scene.origin.script("/k", first, *later_replies)
    client = scene.start(expire_after_write="100s", stale_if_error="10h", **settings)
    assert client.get("k") == b"old"
    scene.server.advance(100)
    return client


def fail_until_the_wait_is_long(scene, client, key, outcome):
    """Leaves the key with a wait of several seconds, which a slow machine will not outlast."""
    for _ in range(10):
        scene.server.advance(60)
        before = scene.origin.count("/" + key)
        assert client.get(key) == outcome and scene.origin.count("/" + key) == before + 1


@pytest.mark.parametrize("bad_keys", [1, 3])
def test_bad_keys_count_once_towards_the_breaker(text_scene, bad_keys):
    text_scene.origin.default = bad_keys_fail
    client = text_scene.start(breaker_failures=4, breaker_cooldown="1h")
    assert client.get("first") == b"v"
    for _ in range(10):
        text_scene.server.advance(60)
        assert [client.get(f"bad{number}") for number in range(bad_keys)] == [None] * bad_keys
    assert text_scene.origin.count() == 1 + 10 * bad_keys
    assert client.get("good") == b"v" and text_scene.stat("breaker_opens") == 0


def test_a_bad_key_stops_no_other_even_if_the_upstream_has_answered_nothing_else(text_scene):
    text_scene.origin.default = bad_keys_fail
    client = text_scene.start(breaker_failures=3, breaker_cooldown="1h")
    assert read_often(client, "bad") == {None}
    client.ask_for("a", "b", "c")
    assert client.answers("a", "b", "c") == [b"v"] * 3


def test_a_bad_key_does_not_use_up_the_probes(text_scene):
    text_scene.origin.default = bad_keys_fail
    client = text_scene.start(breaker_failures=3, breaker_cooldown="100s")
    assert [client.get(key) for key in ("bad1", "bad2", "bad3", "good")] == [None] * 4
    text_scene.server.advance(100)
    assert client.get("bad1") is None and text_scene.origin.count("/bad1") == 2
    assert client.get("good") == b"v"


def test_an_upstream_that_fails_every_key_opens_the_breaker(text_scene):
    client = text_scene.start(breaker_failures=5, breaker_cooldown="1h")
    assert client.get("absent") is None
    text_scene.origin.default = lambda request: BROKEN
    for number in range(20):
        client.get(str(number))
    assert (text_scene.origin.count(), text_scene.stat("breaker")) == (6, "open")


def test_an_upstream_that_is_down_opens_the_breaker_and_is_not_held_against_the_key(text_scene):
    client = text_scene.start(breaker_failures=8, breaker_cooldown="1h", on_error="error")
    assert client.get("absent") is None
    text_scene.origin.stop()
    assert read_often(client, "k") == {FAILED} and text_scene.stat("breaker") == "open"
    text_scene.origin.start()
    text_scene.origin.script("/k", "v")
    text_scene.server.advance(3600)
    assert client.get("k") == b"v"


def test_failing_writes_pause_writes_and_leave_loads_alone(text_scene):
    text_scene.origin.default = lambda request: "v" if request.method == "GET" else BROKEN
    client = text_scene.start(write_through="yes", breaker_failures=3, breaker_cooldown="100s")
    assert not any(client.set(str(number), "w") for number in range(10))
    assert text_scene.origin.count(method="PUT") == 3
    assert client.get("k") == b"v" and text_scene.stat("breaker_opens") == 0
    text_scene.origin.default = lambda request: Reply(status=204)
    text_scene.server.advance(100)
    assert client.set("a", "w") and client.set("b", "w")


def test_one_key_whose_writes_fail_pauses_no_others(text_scene):
    text_scene.origin.script("/bad", BROKEN, method="PUT")
    client = text_scene.start(write_through="yes", breaker_failures=3, breaker_cooldown="1h")
    assert not any(client.set("bad", "w") for _ in range(10))
    assert client.set("good", "w")


@pytest.mark.parametrize("status", [500, 400, 403])
def test_a_key_that_keeps_failing_backs_off_and_recovers(text_scene, status):
    text_scene.origin.script("/k", Reply(status=status))
    client = text_scene.start(on_error="error")
    fail_until_the_wait_is_long(text_scene, client, "k", FAILED)
    asked = text_scene.origin.count()
    text_scene.origin.script("/k", "v")
    assert read_often(client, "k") == {FAILED}
    assert (text_scene.origin.count(), text_scene.stat("load_rejected")) == (asked, 30)
    text_scene.server.advance(10)
    assert client.get("k") == b"v"


def test_a_success_ends_the_count_of_a_keys_failures(text_scene):
    unkept = Reply("v", headers={"Cache-Control": "no-store"})
    text_scene.origin.script("/k", *([BROKEN] * (TRIES_BEFORE_BACKING_OFF - 1) + [unkept]) * 3)
    client = text_scene.start()
    outcomes = [client.get("k") for _ in range(3 * TRIES_BEFORE_BACKING_OFF)]
    assert outcomes.count(b"v") == 3 and text_scene.stat("load_rejected") == 0


@pytest.mark.parametrize("event", [
    lambda scene: scene.text.ask("delete k"), lambda scene: scene.text.ask("flush_all"),
    lambda scene: scene.server.reload()], ids=["delete", "flush", "reload"])
def test_a_sign_that_the_source_has_changed_ends_the_wait(text_scene, event):
    text_scene.origin.script("/k", BROKEN)
    client = text_scene.start()
    fail_until_the_wait_is_long(text_scene, client, "k", None)
    text_scene.origin.script("/k", "v")
    event(text_scene)
    assert client.get("k") == b"v"


def test_a_stale_value_stands_in_at_once_while_its_key_backs_off(scene):
    client = start_with_stale_value(scene, BROKEN)
    fail_until_the_wait_is_long(scene, client, "k", b"old")
    scene.origin.script("/k", "new")
    assert read_often(client, "k") == {b"old"}
    assert (scene.origin.count(), scene.stat("stale_hits")) == (11, 40)
    scene.server.advance(60)
    assert client.get("k") == b"new"


@pytest.mark.parametrize("first_failure", ["error", "timeout"])
def test_a_stale_value_stands_in_at_load_wait_once_a_load_has_failed(text_scene, first_failure):
    hung = Reply(gate=text_scene.origin.gate())
    text_scene.origin.script("/k", BROKEN if first_failure == "error" else hung, hung)
    client = text_scene.start(expire_after_write="100s", stale_if_error="1h", load_wait="20ms",
                              load_timeout="1m" if first_failure == "error" else "300ms")
    assert client.set("k", "old")
    text_scene.server.advance(100)
    client.get("k")
    text_scene.wait_for(load_failure=1)
    text_scene.server.advance(60)
    assert client.get("k") == b"old"
    text_scene.origin.wait_for(2)
    text_scene.server.advance(3600)
    assert client.get("k") is None


def test_a_load_that_is_only_slow_gives_a_miss_at_load_wait(text_scene):
    text_scene.origin.script("/k", Reply(gate=text_scene.origin.gate()))
    client = text_scene.start(expire_after_write="100s", stale_if_error="1h", load_wait="20ms")
    assert client.set("k", "old")
    text_scene.server.advance(100)
    assert client.get("k") is None


@pytest.mark.parametrize("asked, honoured", [(120, 120), (10**9, 300)])
@pytest.mark.parametrize("held", ["nothing", "stale", "fresh"])
def test_retry_after_is_honoured_up_to_five_minutes(text_scene, held, asked, honoured):
    text_scene.origin.script("/k", Reply(status=429, headers={"Retry-After": asked}), "new")
    client = text_scene.start(stale_if_error="1h", refresh_after_write="50s")
    if held != "nothing":
        assert text_scene.text.set("k", "old", ttl=50 if held == "stale" else 0) == b"STORED"
        text_scene.server.advance(60)
    meanwhile = None if held == "nothing" else b"old"
    assert client.get("k") == meanwhile
    text_scene.wait_for(load_failure=1)
    text_scene.text.ask("delete_prefix other")
    text_scene.server.advance(honoured - 40)
    assert read_often(client, "k") == {meanwhile}
    assert (text_scene.origin.count(), text_scene.stat("refreshes")) == (1, held == "fresh")
    text_scene.server.advance(40)
    client.get("k")
    text_scene.wait_for(load_success=1)


@pytest.mark.parametrize("status", [403, 401])
def test_a_value_that_the_upstream_denies_never_stands_in(text_scene, status):
    client = start_with_stale_value(text_scene, BROKEN, Reply(status=status), BROKEN)
    assert client.get("k") == b"old"
    for _ in range(2):
        text_scene.server.advance(60)
        assert read_often(client, "k", 3) == {None}


def test_a_refresh_that_the_upstream_denies_removes_the_value(text_scene):
    text_scene.origin.script("/k", "old", Reply(status=403))
    assert text_scene.start().get("k") == b"old" and text_scene.text.ask("refresh k") == b"OK"
    text_scene.wait_for(load_failure=1)
    assert text_scene.cached("k") is None


def test_the_upstreams_limit_on_standing_in_outlasts_a_304(text_scene):
    limited = Reply("old", headers={"Cache-Control": "stale-if-error=200", "ETag": '"1"'})
    client = start_with_stale_value(text_scene, Reply(status=304), BROKEN, first=limited)
    assert client.get("k") == b"old"
    text_scene.server.advance(250)
    assert client.get("k") == b"old" and text_scene.stat("stale_hits") == 1
    text_scene.server.advance(50)
    assert client.get("k") is None
