"""Promise 11: once delete_tag is acknowledged, no read gets a value with that tag whose write or
load began before it, and no other entry is lost."""
import pytest

from harness import wait_until
from origin import Origin, Reply


def put(client, key, tags, value="1", flags=""):
    assert client.ask(f"ms {key} {len(value)} Ltags={tags} {flags}\r\n{value}") == b"HD"


def purge(client, tag):
    assert client.ask(f"delete_tag {tag}") == b"OK"


def present(client, keys):
    return "".join(key for key in keys if client.get(key) is not None)


def test_a_purge_removes_the_earlier_entries_with_that_tag_and_no_others(client):
    for key, tags in {"a": "red", "b": "red,blue", "c": "blue", "d": "Red"}.items():
        put(client, key, tags)
    client.set("e", "v")
    purge(client, "red")
    put(client, "f", "red")
    assert present(client, "abcdef") == "cdef"
    assert client.set("a", "v", command="add") == b"STORED"


@pytest.mark.parametrize("command", ["touch k 100", "append k 0 0 1\r\n2", "incr k 1",
                                     "prepend k 0 0 1\r\n2", "md k I", "mg k T100"])
def test_tags_survive_a_change_and_a_purged_entry_does_not(client, command):
    put(client, "k", "t")
    client.ask(command)
    assert client.get("k")
    purge(client, "t")
    assert client.ask(command) in (b"NOT_FOUND", b"NOT_STORED", b"NF", b"EN")
    assert client.get("k") is None


def test_a_new_value_has_only_its_own_tags_and_an_append_adds_to_them(client):
    put(client, "a", "old")
    put(client, "a", "new")
    for key in "bc":
        put(client, key, f"old-{key}")
        put(client, key, f"new-{key}", flags="MA")
    for tag in ("old", "old-b", "new-c"):
        purge(client, tag)
    assert present(client, "abc") == "a"


@pytest.mark.parametrize("tags", ["a,,b", ",a", "t" * 251, "a\x01"])
def test_a_bad_tag_is_refused_and_changes_nothing(client, tags):
    client.set("k", "old")
    assert client.ask(f"ms k 3 Ltags={tags}\r\nnew").startswith(b"CLIENT_ERROR a tag is 1 to 250")
    assert client.ask(f"delete_tag {tags}").startswith(b"CLIENT_ERROR a tag is 1 to 250")
    assert client.get("k") == b"old"


def test_an_entry_may_have_256_tags(client):
    put(client, "k", ",".join(map(str, range(256))))
    too_many = ",".join(map(str, range(257)))
    assert client.ask(f"ms k 1 Ltags={too_many}\r\n2") == b"CLIENT_ERROR more than 256 tags"
    assert client.ask("ms k 1 MA Ltags=more\r\n2") == b"NS" and client.get("k") == b"1"
    purge(client, 255)
    assert client.get("k") is None


def test_a_set_whose_value_was_still_arriving_is_purged(larder):
    server = larder()
    writer, other = server.connect(), server.connect()
    writer.send("ms k 100000 Ltags=t\r\n")
    wait_until(lambda: other.stats()["buffer_bytes"] > 100_000)
    purge(other, "t")
    assert writer.ask("v" * 100_000) == b"HD" and other.get("k") is None


def test_tags_from_the_key_cover_entries_that_are_older_than_the_setting(larder):
    cache = "[cache c]\npattern = {user}:{page}\n"
    server = larder(config=cache)
    client = server.connect()
    for key in ("ann:1", "ann:2", "bob:1"):
        client.set(key, "v")
    assert "reloaded" in server.reload(cache + "tags = user-{user}, pages\n")
    purge(client, "user-ann")
    client.set("ann:2", "new")
    assert [client.get(key) for key in ("ann:1", "ann:2", "bob:1")] == [None, b"new", b"v"]


def test_a_purge_beats_a_load_in_flight_and_a_read_that_joins_it_afterwards(larder):
    with Origin() as origin:
        gate = origin.gate()
        origin.script("/k", Reply("old", gate=gate), Reply("new"))
        server = larder("--upstream", origin.url(), config="[cache default]\ntags = t\n")
        early, late = server.connect(), server.connect()
        early.send("get k\r\n")
        gate.wait_for()
        purge(late, "t")
        late.send("get k\r\n")
        wait_until(lambda: server.stats()["load_coalesced"])
        gate.open()
        assert early.values() == {b"k": b"old"} and late.values() == {b"k": b"new"}
        assert early.get("k") == b"new"


def test_dead_entries_are_announced_and_records_forgotten_in_the_background(larder):
    server = larder()
    client, watcher = server.connect(), server.connect()
    put(client, "dead", "t")
    put(client, "alive", "u")
    assert watcher.ask("watch removals") == b"OK"
    purge(client, "t")
    assert watcher.line() == b"key=dead cause=explicit size=1"
    server.advance(11)
    wait_until(lambda: client.stats()["purge_records"] == 0)
    assert client.get("dead") is None and client.get("alive") == b"1"


def test_endless_purges_wait_for_the_sweep_in_bounded_memory(larder):
    client = larder("-m", 16).connect()
    put(client, "first", "0")
    put(client, "last", "99999")
    put(client, "alive", "other")
    client.send("".join(f"delete_tag {number} noreply\r\n" for number in range(100_000)))
    stats = client.stats()
    assert stats["tag_purges"] == 100_000 and stats["purge_records"] <= 2 * 12288
    assert [client.get(key) for key in ("first", "last", "alive")] == [None, None, b"1"]


def test_tags_survive_a_restart_and_purged_entries_do_not(larder, tmp_path):
    server = larder("-e", tmp_path / "snapshot")
    client = server.connect()
    for key in "abc":
        put(client, key, f"tag-{key},all")
    purge(client, "tag-a")
    server.stop()
    client = larder("-e", tmp_path / "snapshot").connect()
    assert present(client, "abc") == "bc"
    purge(client, "tag-b")
    assert present(client, "abc") == "c"


def test_an_ordinary_delete_under_tag_prefix_purges(larder):
    client = larder("--tag-prefix", "tag:").connect()
    put(client, "a", "x")
    put(client, "b", "y")
    assert client.ask("delete tag:x") == b"DELETED" and client.ask("md tag:y") == b"HD"
    assert present(client, "ab") == ""


def test_purging_can_be_forbidden(larder):
    client = larder("-F", "--tag-prefix", "tag:").connect()
    put(client, "a", "x")
    for command in ("delete_tag x", "delete tag:x", "md tag:x"):
        assert client.ask(command) == b"CLIENT_ERROR delete_tag not allowed"
    assert client.get("a") == b"1"
