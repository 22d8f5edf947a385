"""Promises 1 to 4, 7 and 8: misses, and the races around them."""
import concurrent.futures

import pytest

from binary import Binary, Op, Status, store_extras
from harness import free_port
from origin import Reply
from speakers import FAILED, Text

pytest_plugins = ["speakers"]


@pytest.mark.parametrize("reply, outcome", [(dict(body="v"), b"v"), (dict(status=404), None),
                                            (dict(status=500), FAILED)])
def test_a_stampede_makes_one_request_and_all_share_its_outcome(scene, reply, outcome):
    gate = scene.origin.gate()
    scene.origin.script("/k", Reply(gate=gate, **reply))
    scene.start(on_error="error")
    clients = [scene.connect() for _ in range(500)]
    for client in clients:
        client.ask_for("k")
    scene.wait_for(get_misses=500, load_coalesced=499)
    gate.open()
    assert [client.answers("k") for client in clients] == [[outcome]] * 500
    assert scene.origin.count() == 1


def test_a_loaded_value_is_served_from_memory_until_it_expires(scene):
    scene.origin.script("/k", "first", "second")
    client = scene.start(expire_after_write="100s")
    assert [client.get("k") for _ in range(4)] == [b"first"] * 4
    stats = scene.text.stats()
    assert (stats["hit_rate"], stats["load_success"]) == ("0.7500", 1) and stats["load_time_us"]
    scene.server.advance(100)
    assert client.get("k") == b"second"


def test_a_get_that_arrives_as_a_load_lands_starts_no_second(text_scene):
    text_scene.origin.default = lambda request: "v"
    text_scene.start()
    keys = [str(number) for number in range(400)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        got = pool.map(lambda client: list(map(client.get, keys)),
                       [text_scene.connect() for _ in range(8)])
        assert list(got) == [[b"v"] * len(keys)] * 8
    assert text_scene.origin.count() == len(keys)


WRITES = {
    "set": lambda scene, client: client.set("k", "written") and b"written",
    "delete": lambda scene, client: client.delete("k") and b"fresh",
    "flush": lambda scene, client: client.flush() or b"fresh",
    "delete_prefix": lambda scene, client: scene.text.ask("delete_prefix k") and b"fresh",
}


@pytest.mark.parametrize("write", WRITES)
def test_a_write_beats_a_load_begun_before_it(scene, write):
    gate = scene.origin.gate()
    scene.origin.script("/k", Reply("outdated", gate=gate), "fresh")
    client = scene.start()
    earlier = scene.waiting_for("k")
    gate.wait_for()
    expected = WRITES[write](scene, client)
    assert client.get("k") == expected
    gate.open()
    assert earlier.answers("k") == [b"outdated"]
    assert client.get("k") == expected


@pytest.mark.parametrize("write", WRITES)
def test_a_write_beats_a_refresh_begun_before_it(scene, write):
    gate = scene.origin.gate()
    scene.origin.script("/k", "old", Reply("outdated", gate=gate))
    client = scene.start()
    assert client.get("k") == b"old" and scene.text.ask("refresh k") == b"OK"
    gate.wait_for()
    WRITES[write](scene, client)
    gate.open()
    scene.wait_for(load_success=2)
    assert scene.cached("k") == (b"written" if write == "set" else None)


def test_a_write_that_is_refused_does_not_waste_a_load(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply("loaded", gate=gate))
    text_scene.start()
    waiter = text_scene.waiting_for("k")
    assert text_scene.text.set("k", "x", command="replace") == b"NOT_STORED"
    gate.open()
    assert waiter.answers("k") == [b"loaded"] and text_scene.cached("k") == b"loaded"


def test_a_slow_key_delays_only_its_connection_and_replies_keep_their_order(scene):
    gates = {key: scene.origin.gate() for key in "ab"}
    for key, gate in gates.items():
        scene.origin.script("/" + key, Reply(key, gate=gate))
    other = scene.start("-t", 1)
    other.set("held", "h")
    client = scene.connect()
    client.ask_for("a", "held", "absent", "b")
    for gate in gates.values():
        gate.wait_for()
    assert other.get("held") == b"h"
    gates["b"].open()
    scene.wait_for(load_success=1)
    gates["a"].open()
    assert client.answers("a", "held", "absent", "b") == [b"a", b"h", None, b"b"]


def test_overlapping_multi_gets_load_each_key_once(scene):
    gate = scene.origin.gate()
    scene.origin.default = lambda request: Reply(request.path, gate=gate)
    scene.start()
    first, second = scene.waiting_for("a", "b"), scene.waiting_for("b", "c")
    gate.open()
    assert first.answers("a", "b") + second.answers("b", "c") == [b"/a", b"/b", b"/b", b"/c"]
    assert scene.origin.count() == 3


def test_a_get_of_more_cold_keys_than_can_wait_at_once_is_answered_whole(text_scene):
    text_scene.origin.default = lambda request: request.path
    client = text_scene.start(max_loads=8)
    keys = [str(number) for number in range(5000)]
    client.ask_for(*keys)
    assert client.answers(*keys) == [b"/" + key.encode() for key in keys]


def test_a_load_survives_the_client_that_started_it(scene):
    gate = scene.origin.gate()
    scene.origin.script("/k", Reply("v", gate=gate))
    scene.start()
    first, second = scene.waiting_for("k"), scene.waiting_for("k")
    first.client.reset()
    gate.open()
    assert second.answers("k") == [b"v"] and scene.cached("k") == b"v"
    assert scene.origin.count() == 1


def test_load_wait_gives_a_miss_while_the_load_goes_on(scene):
    gate = scene.origin.gate()
    scene.origin.script("/k", Reply("late", gate=gate))
    client = scene.start(load_wait="50ms", on_error="error")
    assert [client.get("k"), client.get("k")] == [None, None]
    gate.open()
    scene.wait_for(load_success=1, load_wait_expired=2)
    assert client.get("k") == b"late" and scene.origin.count() == 1


def test_load_timeout_fails_a_hung_load_and_the_next_read_tries_again(scene):
    scene.origin.script("/k", Reply(gate=scene.origin.gate()), "v")
    client = scene.start(load_timeout="1s", on_error="error")
    assert client.get("k") == FAILED and "timed out" in scene.server.log()
    assert client.get("k") == b"v"


def test_two_larders_that_load_from_each_other_answer(larder):
    def loading_from(port):
        return f"[cache default]\nupstream = memcached://127.0.0.1:{port}\nload_timeout = 300ms\n"
    first = larder(config=loading_from(free_port()))
    second = larder(config=loading_from(first.port))
    first.reload(loading_from(second.port))
    assert first.connect().get("k") is None and second.connect().get("k") is None


@pytest.mark.parametrize("reply", [Reply(status=503), Reply("cut short", truncate=3)])
def test_a_failed_load_reads_as_a_miss_and_stores_nothing(scene, reply):
    scene.origin.script("/bad", reply)
    scene.origin.script("/good", "v")
    client = scene.start()
    client.ask_for("bad", "good")
    assert client.answers("bad", "good") == [None, b"v"]
    assert scene.cached("bad") is None and scene.stat("load_failure") == 1


def test_on_error_reports_a_failure_and_leaves_the_connection_in_step(scene):
    scene.origin.default = lambda request: Reply(status=500) if request.path == "/bad" else "v"
    client = scene.start(on_error="error")
    client.ask_for("a", "bad", "b")
    client.ask_for("c")
    assert client.answers("a", "bad", "b") + client.answers("c") == [b"v", FAILED, b"v", b"v"]


def test_a_value_too_large_to_keep_is_served(scene):
    scene.origin.script("/k", b"x" * 3_000_000)
    assert scene.start().get("k") == b"x" * 3_000_000
    assert scene.cached("k") is None


def test_every_read_loads_and_nothing_else_does(text_scene):
    text_scene.origin.default = lambda request: "7"
    text_scene.start(flags=16)
    text = text_scene.text
    for command in ("touch k 1", "incr k 1", "delete k", "mg k v Lpeek", "me k", "ma k"):
        assert text.ask(command) in (b"NOT_FOUND", b"EN", b"NF")
    assert text.ask("mg lease N30") == b"HD W" and text_scene.origin.count() == 0

    text.send("gat 500 a\r\n")
    assert Text(text).answers("a") == [b"7"]
    assert 400 < int(text.ask("mg a t").split()[1][1:]) <= 500
    assert text.ask("mg b T70 t f") == b"HD t70 f16"
    cas = text.ask("gets c").split()[4].decode()
    assert [text.line(), text.line()] == [b"7", b"END"]
    assert text.ask(f"cas c 0 0 1 {cas}\r\n8") == b"STORED"


def test_the_cas_of_a_load_that_a_write_beat_cannot_undo_the_write(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply("outdated", gate=gate))
    writer = text_scene.start()
    text_scene.text.send("mg k c\r\n")
    gate.wait_for()
    assert writer.set("k", "written")
    gate.open()
    cas = int(text_scene.text.line().split()[1][1:])
    late = Binary(text_scene.server.connect()).ask(Op.SET, "k", "late", store_extras(), cas=cas)
    assert late.status == Status.EXISTS and writer.get("k") == b"written"


def test_values_that_are_not_kept_never_pass_for_the_same_version(text_scene):
    text_scene.origin.script("/k", *(Reply(body, headers={"Cache-Control": "no-store"})
                                     for body in ("1", "22")))
    text_scene.start()
    cas = text_scene.text.ask("mg k c").split()[1][1:]
    assert text_scene.text.ask(b"mg k v C" + cas) == b"VA 2"
