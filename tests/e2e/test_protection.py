"""What shields an upstream: max_loads, its queue, and the circuit breaker."""
import time

import pytest

from origin import Reply
from speakers import FAILED

pytest_plugins = ["speakers"]


def test_max_loads_holds_across_workers_and_the_rest_wait_their_turn(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.default = lambda request: Reply("v", gate=gate)
    text_scene.start(max_loads=3)
    clients = [text_scene.waiting_for(str(number)) for number in range(12)]
    gate.wait_for(3)
    text_scene.wait_for(loads_in_flight=3, loads_queued=9)
    assert text_scene.origin.count() == 3
    gate.open()
    assert [client.answers(str(n)) for n, client in enumerate(clients)] == [[b"v"]] * 12
    text_scene.wait_for(loads_in_flight=0, loads_queued=0)


def test_time_in_the_queue_counts_towards_load_timeout(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.default = lambda request: Reply(gate=gate)
    client = text_scene.start(max_loads=1, load_timeout="200ms", breaker_failures=0)
    keys = [str(number) for number in range(1000)]
    client.ask_for(*keys)
    assert client.answers(*keys) == [None] * len(keys)
    text_scene.wait_for(loads_in_flight=0, loads_queued=0, load_failure=len(keys))


@pytest.mark.parametrize("answers, breaker", [(True, "closed"), (False, "open")])
def test_a_queued_load_that_times_out_counts_only_against_a_silent_upstream(text_scene, answers,
                                                                            breaker):
    first, never = text_scene.origin.gate(), text_scene.origin.gate()
    text_scene.origin.script("/a", Reply(status=200 if answers else 500, gate=first))
    text_scene.origin.script("/b", Reply(gate=never))
    text_scene.start(max_loads=1, load_timeout="4s", breaker_failures=1 if answers else 2)
    client = text_scene.waiting_for("a", "b")
    first.wait_for()
    time.sleep(2)  # so that b times out well within load_timeout of the answer
    first.open()
    assert client.answers("a", "b")[1] is None and text_scene.origin.count("/b") == 1
    assert text_scene.stat("breaker") == breaker


def test_the_breaker_opens_fails_fast_probes_once_and_closes(scene):
    gate = scene.origin.gate()
    scene.origin.script("/k", *[Reply(status=500)] * 4, Reply("v", gate=gate))
    client = scene.start(breaker_failures=3, breaker_cooldown="100s", on_error="error")
    assert [client.get("k") for _ in range(10)] == [FAILED] * 10
    assert (scene.origin.count(), scene.stat("breaker")) == (3, "open")
    assert scene.stat("load_rejected") == 7

    scene.server.advance(100)
    assert [client.get("k") for _ in range(2)] == [FAILED] * 2
    assert (scene.origin.count(), scene.stat("breaker")) == (4, "open")

    scene.server.advance(100)
    probe = scene.waiting_for("k")
    gate.wait_for()
    assert scene.stat("breaker") == "probing" and client.get("other") == FAILED
    gate.open()
    assert probe.answers("k") == [b"v"] and client.get("other") is None
    assert (scene.stat("breaker"), scene.stat("breaker_opens")) == ("closed", 1)
    assert "circuit breaker open" in scene.server.log() and "recovered" in scene.server.log()


def test_not_found_is_no_failure_and_ends_a_run_of_them(text_scene):
    text_scene.origin.script("/bad", Reply(status=500))
    client = text_scene.start(breaker_failures=2)
    for _ in range(5):
        assert client.get("bad") is client.get("absent") is None
    assert (text_scene.origin.count(), text_scene.stat("breaker")) == (10, "closed")


def test_failures_are_logged_with_their_cause_sparingly_and_without_secrets(text_scene):
    text_scene.origin.default = lambda request: Reply(status=503)
    url = text_scene.origin.url("/{key}?token=hunter2").replace("//", "//user:swordfish@")
    client = text_scene.start(upstream=url, header="X-Key: letmein", breaker_failures=0)
    for number in range(200):
        client.get(str(number))
    log = text_scene.server.log()
    assert "503" in log and log.count("load failed") <= text_scene.text.stats()["uptime"] + 2
    assert not any(secret in log for secret in ("hunter2", "swordfish", "letmein"))
