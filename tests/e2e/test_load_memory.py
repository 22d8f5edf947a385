"""Loads wait their turn for memory. test_upstream_events.py has the plain case for each driver."""
import pytest

from harness import wait_until
from origin import Reply
from speakers import FAILED

pytest_plugins = ["speakers"]

LARGE = b"l" * (2 << 20)


def start_with_full_reserve(scene, **settings):
    """A body in flight takes most of the memory for loads, until the returned gate is opened."""
    gate = scene.origin.gate()
    scene.origin.script("/hog", Reply(b"h" * (7 << 20), gate=gate, gate_after=-1))
    settings = {"upstream": scene.origin.url(), "load_timeout": "1m", **settings}
    lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
    scene.server = scene.larder("-m", 16, config=f"""
        [cache hog]
        prefix = hog
        upstream = {scene.origin.url()}
        load_timeout = 1m
        [cache default]
        on_error = error
        {lines}""")
    scene.text = scene.server.connect()
    assert scene.text.ask("refresh hog") == b"OK"
    wait_until(lambda: scene.text.stats()["buffer_bytes"] > 7 << 20, "the reserve to fill")
    return gate


def wait_for_queueing(scene, count):
    wait_until(lambda: scene.text.stats()["memory_waits"] == count, f"{count} loads to queue")


def test_a_value_of_unknown_length_waits_too(text_scene):
    text_scene.origin.script("/k", Reply(LARGE, chunked=True))
    gate = start_with_full_reserve(text_scene)
    client = text_scene.waiting_for("k")
    wait_for_queueing(text_scene, 1)
    gate.open()
    assert client.answers("k") == [LARGE] and text_scene.origin.count("/k") == 2


def test_a_value_that_grew_while_it_waited_is_loaded(text_scene):
    text_scene.origin.script("/k", LARGE, LARGE * 2)
    gate = start_with_full_reserve(text_scene)
    client = text_scene.waiting_for("k")
    wait_for_queueing(text_scene, 1)
    gate.open()
    assert client.answers("k") == [LARGE * 2]


def test_while_memory_is_short_loads_queue_before_they_ask(text_scene):
    text_scene.origin.default = lambda request: LARGE
    gate = start_with_full_reserve(text_scene)
    for number in range(12):
        assert text_scene.text.ask(f"refresh {number}") == b"OK"
        wait_for_queueing(text_scene, number + 1)
    assert text_scene.origin.count() == 1 + 4
    gate.open()
    text_scene.wait_for(load_success=12)
    assert text_scene.origin.count() == 1 + 4 + 12


def test_a_small_value_that_was_expected_to_be_large_is_not_starved(text_scene):
    text_scene.origin.default = lambda request: "v" if request.path == "/small" else LARGE
    start_with_full_reserve(text_scene, load_wait="200ms")
    for number in range(4):
        assert text_scene.text.ask(f"refresh {number}") == b"OK"
    wait_for_queueing(text_scene, 4)
    assert text_scene.text.ask("refresh small") == b"OK"
    wait_until(lambda: text_scene.cached("small") == b"v", "the small value")
    assert text_scene.text.stats()["memory_waits"] == 5


def test_a_wait_ends_at_load_timeout_and_counts_against_nobody(text_scene):
    text_scene.origin.script("/k", LARGE)
    start_with_full_reserve(text_scene, load_timeout="500ms", breaker_failures=1)
    assert text_scene.connect().get("k") == FAILED
    assert "timed out waiting for memory" in text_scene.server.log()
    assert text_scene.stat("breaker") == "closed" and text_scene.stat("loads_in_flight") == 0


@pytest.mark.parametrize("chunked", [False, True])
def test_a_value_that_can_never_fit_fails_with_the_cause(text_scene, chunked):
    text_scene.origin.script("/k", Reply(LARGE * 6, chunked=chunked))
    client = text_scene.start("-m", 16, on_error="error", max_load_size="64m", breaker_failures=1)
    assert client.get("k") == FAILED
    assert "too large for the memory that loads may use" in text_scene.server.log()
    assert text_scene.stat("breaker") == "closed"
