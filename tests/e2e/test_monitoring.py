"""What collectors, key listers and watchers rely on."""
import re
import socket
import time

import pytest

from binary import Binary
from harness import wait_until

GRAPHED = """
    uptime time pointer_size threads curr_connections total_connections rejected_connections
    connection_structures accepting_conns listen_disabled_num conn_yields bytes_read bytes_written
    auth_cmds auth_errors cmd_get cmd_set cmd_flush cmd_touch cas_badval store_too_large
    store_no_memory get_hits get_misses delete_hits delete_misses incr_hits incr_misses decr_hits
    decr_misses cas_hits cas_misses touch_hits touch_misses bytes limit_maxbytes curr_items
    total_items evictions reclaimed expired_unfetched evicted_unfetched hash_bytes
    hash_is_expanding hash_power_level direct_reclaims lru_crawler_starts crawler_items_checked
    crawler_reclaimed moves_to_cold moves_to_warm moves_within_lru""".split()
OF_ITEMS = """
    number number_hot number_warm number_cold number_temp age mem_requested evicted evicted_nonzero
    evicted_time evicted_unfetched expired_unfetched outofmemory tailrepairs reclaimed
    crawler_reclaimed lrutail_reflocked direct_reclaims moves_to_cold moves_to_warm
    moves_within_lru""".split()
OF_SLABS = """
    chunk_size chunks_per_page total_pages total_chunks used_chunks free_chunks free_chunks_end
    get_hits cmd_set delete_hits incr_hits decr_hits cas_hits cas_badval touch_hits""".split()
COLLECTD_BUFFER = 4096


def fill(client, count, size=1, prefix="key:"):
    client.send("".join(f"ms {prefix}{n} {size} q\r\n{'x' * size}\r\n" for n in range(count)))
    assert client.ask("mn") == b"MN"


def lines_until(client, last):
    return [line.decode() for line in iter(client.line, last)]


def test_every_graphed_field_is_a_number(client):
    client.set("k", "v")
    for group, names in [("", GRAPHED), ("items", [f"items:1:{name}" for name in OF_ITEMS]),
                         ("slabs", [f"1:{name}" for name in OF_SLABS] + ["total_malloced"]),
                         ("settings", ["maxconns", "lru_crawler_sleep", "lru_crawler_tocrawl"])]:
        stats = client.stats(group)
        assert [name for name in names if not isinstance(stats.get(name), int)] == []


def test_the_replies_have_the_shape_that_collectors_parse(client):
    client.set("k", "v")
    for group in ["", "settings"]:
        client.send(f"stats {group}\r\n")
        lines = lines_until(client, b"END")
        assert [line for line in lines if not re.fullmatch(r"STAT \w+ \S+", line)] == []
        assert len({line.split()[1] for line in lines}) == len(lines)
    stats = client.stats()
    assert all(re.fullmatch(r"\d+\.\d{6}", stats[f"rusage_{kind}"]) for kind in ("user", "system"))
    assert stats["version"] == "1.6.45"
    assert not {"extstore_limit_maxbytes", "proxy_backend_total"} & set(stats)
    assert "1:mem_requested" not in client.stats("slabs")
    assert client.stats("settings")["lru_maintainer_thread"] in ("yes", "no")


def test_graphed_fields_fit_collectds_buffer_even_with_large_counts(client):
    names = list(client.stats())
    needed = names[:max(map(names.index, GRAPHED)) + 1]
    assert sum(len(f"STAT {name} {10**12}\r\n") for name in needed) < COLLECTD_BUFFER


@pytest.mark.parametrize("group", ["", "items", "slabs", "settings"])
def test_the_binary_protocol_has_the_same_fields(larder, group):
    server = larder()
    server.connect().set("k", "v")
    assert list(Binary(server.connect()).stats(group)) == list(server.stats(group))


def test_commands_are_counted_until_a_reset(client):
    client.send("ms k 1 E7\r\n1\r\ncas k 0 0 1 6\r\n2\r\ncas k 0 0 1 7\r\n2\r\n"
                "cas no 0 0 1 7\r\n2\r\nget k k k no\r\nincr k 1\r\nincr no 1\r\ndecr k 1\r\n"
                "touch k 0\r\ntouch no 0\r\ndelete no\r\nmn\r\n")
    lines_until(client, b"MN")
    expected = dict(cmd_set=4, cas_hits=1, cas_badval=1, cas_misses=1, cmd_get=4, get_hits=3,
                    get_misses=1, incr_hits=1, incr_misses=1, decr_hits=1, cmd_touch=2,
                    touch_hits=1, touch_misses=1, delete_misses=1)
    stats = client.stats()
    assert {name: stats[name] for name in expected} == expected
    assert stats["hit_rate"] == "0.7500"
    assert client.ask("stats reset") == b"RESET"
    stats = client.stats()
    assert ({stats[name] for name in expected}, stats["curr_items"]) == ({0}, 1)


def test_detail_counts_by_prefix(larder):
    client = larder("-D", "/").connect()
    client.set("a/1", "v")
    client.get("a/1")
    client.get("a/2")
    assert client.ask("stats detail dump") == b"PREFIX a get 2 hit 1 set 1 del 0"


@pytest.mark.parametrize("command, pattern, last", [
    ("lru_crawler metadump all", r"key=key%3A(\d+) exp=-1 ", b"END"),
    ("lru_crawler mgdump hash", r"mg key:(\d+)$", b"EN"),
    ("stats cachedump 1 0", r"ITEM key:(\d+) \[1 b; 0 s\]$", b"END")])
def test_a_dump_lists_each_key_once(client, command, pattern, last):
    fill(client, 20000)
    client.set("gone", "x", ttl=-1)
    client.send(f"{command}\r\nmn\r\n")
    if command.startswith("lru"):
        assert client.line() == b"OK"
    numbers = [int(re.match(pattern, line)[1]) for line in lines_until(client, last)]
    assert sorted(numbers) == list(range(20000))
    assert client.line() == b"MN"


def test_a_dump_keeps_an_odd_key_on_its_line(client):
    expiry = int(time.time()) + 1000
    client.ask(f"ms YQ0KIGI= 1 b F7 T{expiry}\r\nx")
    client.send("lru_crawler metadump 1\r\nlru_crawler mgdump 1\r\nstats cachedump 1 1\r\n")
    fields = dict(word.split("=") for word in lines_until(client, b"END")[1].split())
    assert (fields["key"], fields["flags"]) == ("a%0D%0A%20b", "7")
    assert abs(int(fields["exp"]) - expiry) <= 1
    assert lines_until(client, b"EN") == ["OK", "mg YQ0KIGI= b"]
    assert [line.split()[1] for line in lines_until(client, b"END")] == ["a%0D%0A%20b"]


def test_other_classes_are_empty(client):
    client.set("k", "v")
    assert {client.ask(f"stats cachedump {number} 0") for number in (0, 2, 63)} == {b"END"}
    assert client.ask("stats cachedump 64 0") == b"CLIENT_ERROR Illegal slab id"


def test_an_unread_dump_stalls_nobody(larder):
    server = larder("-t", 1)
    client, dumper = server.connect(), server.connect()
    fill(client, 40000, prefix=":" * 200)
    dumper.send("lru_crawler metadump all\r\n")
    wait_until(lambda: "conn_mwrite" in client.stats("conns").values(), "the socket to fill")
    assert client.stats()["buffer_bytes"] < 2 << 20
    assert len(lines_until(dumper, b"END")) == 1 + 40000


def test_the_memory_limit_moves_both_ways(larder):
    client = larder("-m", 8).connect()
    assert client.ask("cache_memlimit 48") == b"OK"
    fill(client, 24000, size=1000)
    stats = client.stats()
    assert (stats["limit_maxbytes"], stats["curr_items"]) == (48 << 20, 24000)
    assert client.ask("cache_memlimit 8") == b"OK"
    wait_until(lambda: client.stats()["store_bytes"] <= 8 << 20, "the cache to shrink")
    assert client.stats()["curr_items"] > 4000
    assert client.ask("cache_memlimit 1").startswith(b"MEMLIMIT_TOO_SMALL")
    assert client.stats("settings")["maxbytes"] == 8 << 20


@pytest.mark.parametrize("stream, pattern", [
    ("", r"type=item_get key=k status=found clsid=1 cfd=\d+ size=2"),
    ("mutations", r"type=item_store key=k status=stored cmd=set ttl=0 clsid=1 cfd=\d+ size=2"),
    ("deletions", r"type=deleted key=k cmd=delete clsid=1 size=2"),
    ("evictions", r"type=eviction key=key%3A\d+ fetch=no ttl=-1 la=\d+ clsid=1 size=1"),
    ("connevents", r"type=conn_new rip=127.0.0.1 rport=\d+ transport=tcp cfd=\d+")])
def test_a_watcher_gets_its_stream(larder, stream, pattern):
    server = larder("--max-items", 100)
    watcher = server.connect()
    assert watcher.ask(f"watch {stream}") == b"OK"
    client = server.connect()
    client.set("k", "vv")
    client.get("k")
    client.ask("delete k")
    fill(client, 200)
    assert re.fullmatch(rf"ts=\d+\.\d{{6}} gid=\d+ {pattern}", watcher.line().decode())


def test_a_slow_watcher_is_told_what_it_missed(larder):
    server = larder("-t", 1)
    watcher, client = server.connect(), server.connect()
    assert watcher.ask("watch fetchers") == b"OK"
    reads = 60000
    client.send(f"mg {'k' * 250} q\r\n" * reads)
    assert client.ask("mn") == b"MN"
    seen = skipped = 0
    while seen + skipped < reads:
        line = watcher.line()
        seen += line.startswith(b"ts=")
        skipped += int(line[8:]) if line.startswith(b"skipped=") else 0
    assert seen + skipped == reads
    assert client.stats()["log_watcher_skipped"] == skipped > 0
    watcher.socket.shutdown(socket.SHUT_RDWR)
    wait_until(lambda: client.stats()["log_watchers"] == 0, "the watcher to be forgotten")
