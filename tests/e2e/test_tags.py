"""Promise 11: once delete_tag is acknowledged, no read gets a value with that tag whose write or
load began before it, and no other entry is lost."""
import shutil
from pathlib import Path

import pymemcache
import pytest

from binary import Binary, Op, Status, packet
from harness import PATIENCE, wait_until
from origin import Origin, Reply
from programs import is_closed, output_of

VERSION_2 = Path(__file__).parent / "data" / "snapshot-version-2"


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
    # The two lines arrive together, and no reply leaves before both have been read.
    assert writer.ask("mn\r\nms k 100000 Ltags=t") == b"MN"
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


def test_an_append_does_not_fall_to_an_earlier_purge_of_a_tag_that_it_brings(client):
    put(client, "k", "a")
    purge(client, "b")
    put(client, "k", "b", flags="MA")
    assert client.get("k") == b"11"


@pytest.mark.parametrize("size", [1, 4094, 100_000])
def test_an_entry_may_have_256_of_the_longest_tags(client, size):
    tags = [f"{number:0250}" for number in range(256)]
    put(client, "k" * 250, ",".join(tags), value="v" * size)
    assert client.get("k" * 250) == b"v" * size
    purge(client, tags[-1])
    assert client.get("k" * 250) is None


def test_a_list_of_tags_that_never_ends_closes_the_connection(client):
    client.send("ms k 1 Ltags=".ljust(2048 + 256 * 251 + 1, "t"))
    assert is_closed(client)


@pytest.mark.parametrize("hashes", ["", "AAAA", "!!!!!!!!!!!!", "AAAAAAAAAAA"])
def test_bad_hashes_are_refused_and_change_nothing(client, hashes):
    client.set("k", "old")
    assert client.ask(f"ms k 3 Lhashes={hashes}\r\nnew").startswith(b"CLIENT_ERROR bad token")
    assert client.get("k") == b"old"


def test_hashes_that_a_read_gives_can_be_written_back(client):
    put(client, "a", "red,blue")
    client.set("plain", "v")
    assert client.ask("mg plain Olarder:tags") == b"HD Olarder:tags"
    assert client.ask("mg a Oother") == b"HD Oother"
    hashes = client.ask("mg a Olarder:tags").removeprefix(b"HD Olarder:tags ")
    assert client.ask(b"ms b 1 %s\r\n1" % hashes) == b"HD"
    purge(client, "blue")
    assert present(client, "ab") == ""


def test_only_an_entry_with_tags_pays_for_them(client):
    def size():
        return int(client.ask("me key0").split(b"size=")[1])

    client.set("key0", "v" * 100)
    assert size() == 20 + 4 + 100  # the header, the key and the value
    put(client, "key0", "a,b,c", value="v" * 100)
    assert size() == 124 + 36
    purge(client, "a")
    client.set("key0", "v" * 100)
    assert size() == 124


@pytest.mark.parametrize("command, end", [("lru_crawler metadump all", b"END"),
                                          ("lru_crawler mgdump all", b"EN"),
                                          ("stats cachedump 1 0", b"END")])
def test_a_dump_omits_purged_entries(client, command, end):
    put(client, "dead", "t")
    put(client, "alive", "u")
    client.send(f"delete_tag t noreply\r\n{command}\r\n")
    dump = b"".join(iter(client.line, end))
    assert b"alive" in dump and b"dead" not in dump


def test_tags_move_with_their_entries_and_purged_entries_stay_dead(larder):
    server = larder(config="")
    client = server.connect()
    for key in "abc":
        put(client, key, f"tag-{key}")
    own_stores = "".join(f"[cache {key}]\nprefix = {key}\nmemory = 8m\n" for key in "abc")
    purge(client, "tag-a")
    assert "reloaded" in server.reload(own_stores) and present(client, "abc") == "bc"
    purge(client, "tag-b")
    assert "reloaded" in server.reload("") and present(client, "abc") == "c"
    purge(client, "tag-c")
    assert present(client, "abc") == ""


@pytest.mark.parametrize("config, cause", [
    ("[cache default]\ntags = a b", "tag 1 is not valid"),
    ("[cache default]\ntags = a,,b", "tag 2 is not valid"),
    ("[cache default]\ntags = " + "t" * 251, "tag 1 is not valid"),
    ("[cache default]\ntags = " + ",".join(map(str, range(257))), "more than 256 tags"),
    ("[cache c]\npattern = {user}:{page}\ntags = {usr}", "{usr}"),
    ("[server]\ntags = a", "tags"),
    ("[server]\ntag_prefix = " + "p" * 250, "tag_prefix"),
    ("[server]\ntag_prefix = a b", "tag_prefix: holds a blank"),
    ("[server]\ntag_prefix =", "tag_prefix: has no value"),
    ("[cache default]\ntag_prefix = tag:", "tag_prefix"),
], ids=range(10))
def test_a_bad_setting_is_named_and_changes_nothing(larder, config, cause):
    server = larder(config="[cache default]\ntags = t\n")
    logged = server.reload(config + "\n")
    assert "reload failed" in logged and cause in logged
    client = server.connect()
    client.set("k", "v")
    purge(client, "t")
    assert client.get("k") is None


def test_a_binary_delete_under_tag_prefix_purges(larder):
    server = larder("--tag-prefix", "tag:")
    client, binary = server.connect(), Binary(server.connect())
    for key in "abc":
        put(client, key, key)
    assert binary.ask(Op.DELETE, "tag:a").status == Status.OK
    binary.send(packet(Op.DELETEQ, "tag:b"), packet(Op.NOOP))
    assert binary.until_noop() == []
    for bad in ("tag:", "tag:c d", "tag:c,d"):
        assert binary.ask(Op.DELETE, bad).status == Status.INVALID
    assert present(client, "abc") == "c"


def test_a_binary_purge_can_be_forbidden(larder):
    server = larder("-F", "--tag-prefix", "tag:")
    put(server.connect(), "a", "x")
    assert Binary(server.connect()).ask(Op.DELETE, "tag:x").status != Status.OK
    assert server.connect().get("a") == b"1"


def test_real_clients_purge_by_a_delete(larder):
    server = larder("--tag-prefix", "tag:", config="[cache default]\ntags = for-{key}\n")
    python = pymemcache.Client(server.address, timeout=PATIENCE)
    assert python.set_many(dict.fromkeys("abcd", "v"), noreply=False) == []
    assert python.delete("tag:for-a", noreply=False)
    assert output_of("ruby", "-rdalli", "-e", f"""
        Dalli.logger.level = Logger::ERROR
        client = Dalli::Client.new('127.0.0.1:{server.port}', socket_timeout: {PATIENCE})
        print !!client.delete('tag:for-b')""") == "true"
    assert output_of("php", "-r", f"""
        $client = new Memcached();
        $client->addServer('127.0.0.1', {server.port});
        echo json_encode($client->delete('tag:for-c'));""") == "true"
    assert list(python.get_many("abcd")) == ["d"]


def test_a_version_2_snapshot_opens_whole(larder, tmp_path):
    """The file must never be made again: it also shows that the hash of a tag has not changed."""
    shutil.copy(VERSION_2, tmp_path / "snapshot")
    client = larder("-e", tmp_path / "snapshot").connect()
    assert client.stats()["curr_items"] == 4
    assert client.ask("mg a c f t s") == b"HD c201 f7 t-1 s5" and client.get("a") == b"hello"
    assert client.get("c") == bytes(range(256)) * 20
    for tag, left in ("red", "bcd"), ("255", "cd"), ("blue", "d"):
        purge(client, tag)
        assert present(client, "abcd") == left
