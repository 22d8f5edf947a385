"""Promise 9."""
import concurrent.futures

from harness import wait_until
from origin import Reply

pytest_plugins = ["speakers"]


def written(scene):
    return [(request.method, request.body) for request in scene.origin.seen()
            if request.method != "GET"]


def test_a_write_is_neither_seen_nor_acknowledged_before_the_upstream_has_it(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply(status=204), Reply(status=204, gate=gate), method="PUT")
    writer = text_scene.start(write_through="yes")
    assert writer.set("k", "old")
    writer.client.send("set k 0 0 3\r\nnew\r\nget k\r\n")
    gate.wait_for()
    assert text_scene.cached("k") == b"old"
    gate.open()
    assert writer.client.line() == b"STORED" and writer.answers("k") == [b"new"]


def test_sets_and_deletes_reach_the_upstream_even_for_a_key_not_cached(scene):
    client = scene.start(write_through="yes")
    assert client.delete("k") and client.set("k", "v") and client.delete("k")
    assert written(scene) == [("DELETE", b""), ("PUT", b"v"), ("DELETE", b"")]


def test_without_delete_through_a_delete_leaves_only_the_cache(scene):
    scene.origin.script("/k", "from the origin")
    client = scene.start(write_through="yes", delete_through="no")
    assert client.delete("absent") and client.set("k", "v") and client.delete("k")
    assert written(scene) == [("PUT", b"v")]
    assert scene.cached("k") is None and client.get("k") == b"from the origin"


def test_a_delete_that_stays_in_the_cache_waits_for_earlier_writes_of_its_key(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply(status=204, gate=gate), method="PUT")
    writer = text_scene.start("-t", 1, write_through="yes", delete_through="no").client
    writer.send("set k 0 0 1\r\nv\r\n")
    gate.wait_for()
    deleter = text_scene.server.connect()
    deleter.send("mn\r\ndelete k\r\n")
    assert deleter.line() == b"MN"
    gate.open()
    assert (writer.line(), deleter.line()) == (b"STORED", b"DELETED")
    assert text_scene.cached("k") is None and written(text_scene) == [("PUT", b"v")]


def test_a_delete_that_stays_in_the_cache_beats_a_load_begun_before_it(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply("outdated", gate=gate))
    client = text_scene.start(write_through="yes", delete_through="no")
    reader = text_scene.waiting_for("k")
    assert client.delete("k")
    gate.open()
    assert reader.answers("k") == [b"outdated"] and text_scene.cached("k") is None


def test_writes_keep_their_order_while_their_connections_are_replaced(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply(status=204, gate=gate), Reply(status=204), method="PUT")
    first = text_scene.start("-t", 1, write_through="yes").client
    first.send("set k 0 0 1\r\na\r\n")
    gate.wait_for()
    assert "reloaded" in text_scene.server.reload()
    second = text_scene.server.connect()
    second.send("mn\r\nappend k 0 0 1\r\nb\r\n")
    assert second.line() == b"MN" and text_scene.text.set("other", "v") == b"STORED"
    assert text_scene.origin.count("/k") == 1
    gate.open()
    assert first.line() == second.line() == b"STORED"
    assert [(request.body, request.connection) for request in text_scene.origin.seen("/k")] == [
        (b"a", 1), (b"ab", 2)]


def test_a_failed_write_is_an_error_and_the_key_leaves_the_cache(scene):
    scene.origin.script("/k", Reply(status=204), Reply(status=500), Reply(status=204), method="PUT")
    scene.origin.script("/k", Reply(status=500), method="DELETE")
    client = scene.start(write_through="yes")
    for failing in (lambda: client.set("k", "new"), lambda: client.delete("k")):
        assert client.set("k", "old")
        assert not failing() and scene.cached("k") is None


def test_cas_incr_and_append_send_the_whole_new_value_and_refusals_send_nothing(text_scene):
    text_scene.start(write_through="yes")
    text = text_scene.text
    cas = text.ask("ms k 2 c\r\n10").split()[1][1:].decode()
    assert text.ask(f"cas k 0 0 3 {cas}\r\n100") == b"STORED"
    assert text.ask(f"cas k 0 0 1 {cas}\r\nx") == b"EXISTS"
    assert text.set("k", "x", command="add") == b"NOT_STORED"
    assert text.ask("decr k 1") == b"99"
    assert text.set("k", "9", command="append") == b"STORED"
    assert text.set("k", "1", command="prepend") == b"STORED"
    assert [body for _, body in written(text_scene)] == [b"10", b"100", b"99", b"999", b"1999"]


def test_writes_from_many_workers_reach_the_upstream_in_the_order_acknowledged(text_scene):
    text_scene.start(write_through="yes").set("n", "0")
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda client: [int(client.ask("incr n 1")) for _ in range(25)],
                           [text_scene.server.connect() for _ in range(8)])
        assert sorted(sum(replies, [])) == list(range(1, 201))
    assert [int(body) for _, body in written(text_scene)] == list(range(201))


def test_a_load_during_a_write_does_not_undo_it(text_scene):
    put, get = text_scene.origin.gate(), text_scene.origin.gate()
    text_scene.origin.script("/k", Reply(status=204, gate=put), method="PUT")
    text_scene.origin.script("/k", Reply("old", gate=get))
    writer = text_scene.start(write_through="yes").client
    writer.send("set k 0 0 3\r\nnew\r\n")
    put.wait_for()
    reader = text_scene.waiting_for("k")
    put.open()
    assert writer.line() == b"STORED"
    get.open()
    assert reader.answers("k") == [b"old"] and text_scene.cached("k") == b"new"


def test_a_write_outlives_its_client_and_passes_its_turn_on(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply(status=204, gate=gate), method="PUT")
    leaver = text_scene.start(write_through="yes").client
    leaver.send("set k 0 0 1\r\na\r\n")
    gate.wait_for()
    leaver.reset()
    text_scene.text.send("append k 0 0 1\r\nb\r\n")
    gate.open()
    assert text_scene.text.line() == b"STORED"
    assert written(text_scene) == [("PUT", b"a"), ("PUT", b"ab")]


def test_eviction_expiry_touch_delete_prefix_and_flush_stay_in_the_cache(text_scene):
    client = text_scene.start(write_through="yes", max_items=3, expire_after_write="100s")
    text = text_scene.text
    for key in "abcde":
        client.set(key, "v")
    assert [text.ask("touch e 50"), text.ask("md e I"), text.ask("delete_prefix e")] == [
        b"TOUCHED", b"HD", b"OK"]
    text_scene.server.advance(110)
    wait_until(lambda: text_scene.stat("removed_expired") == 2)
    client.set("f", "v")
    client.flush()
    assert text_scene.stat("removed_size") == 2
    assert written(text_scene) == [("PUT", b"v")] * 6


def test_an_earlier_load_may_see_a_write_that_the_cache_does_not_serve_yet(text_scene):
    put, get = text_scene.origin.gate(), text_scene.origin.gate()
    text_scene.origin.script("/k", Reply(status=204), Reply(status=204, gate=put), method="PUT")
    text_scene.origin.script("/k", Reply("second", gate=get))
    writer = text_scene.start(write_through="yes")
    reader = text_scene.waiting_for("k")
    assert writer.set("k", "first")
    writer.client.send("set k 0 0 6\r\nsecond\r\n")
    put.wait_for()
    get.open()
    assert reader.answers("k") == [b"second"] and text_scene.cached("k") == b"first"
    put.open()
    assert writer.client.line() == b"STORED" and text_scene.cached("k") == b"second"


def test_a_write_does_not_overtake_its_own_connections_read_of_the_key(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply("v", gate=gate))
    client = text_scene.start("-t", 1, write_through="yes")
    client.client.send("get k\r\ndelete k\r\n")
    gate.wait_for()
    assert text_scene.text.set("other", "w") == b"STORED" and written(text_scene) == [("PUT", b"w")]
    gate.open()
    assert client.answers("k") == [b"v"] and client.client.line() == b"DELETED"


def test_a_write_that_waits_for_such_a_read_outlives_its_client_too(text_scene):
    gate = text_scene.origin.gate()
    text_scene.origin.script("/k", Reply("old", gate=gate))
    leaver = text_scene.start(write_through="yes").client
    leaver.send("get k\r\nset k 0 0 3 noreply\r\nnew\r\n")
    gate.wait_for()
    leaver.reset()
    wait_until(lambda: text_scene.cached("k") == b"new", "the write to reach the cache")
    assert written(text_scene) == [("PUT", b"new")]
