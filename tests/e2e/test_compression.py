"""`compression = zstd`: when it is used, what it gains, and that clients cannot tell.

test_differential.py and test_histories.py also run with every value compressed.
"""
import concurrent.futures
import itertools
import re
import socket

import pytest

from compressing import ON, Values, force, noise, page, user, wait_until_compressed
from harness import SANITIZER, wait_until
from origin import Origin, Reply

USERS, PAGES, MIXED = Values(user), Values(page), Values(user, page)
SMALL = ("-m", 8, "-t", 2, *ON)
HALF_FULL, NEARLY_FULL = range(5500), range(8500)  # of these values, at -m 8
LARGE = 1_000_000


def fill_until_compressing(server, values=USERS, prefix="k"):
    """Pauses for the training, whose memory would otherwise cost so small a cache some entries."""
    client = server.connect()
    before = client.stats()
    values.write(client, prefix, HALF_FULL)
    wait_until(lambda: client.stats()["trainings"] > before["trainings"], "the training")
    values.write(client, prefix, NEARLY_FULL[len(HALF_FULL):])
    wait_until_compressed(server, len(NEARLY_FULL))
    wait_until(lambda: client.stats()["compression_passes"] > before["compression_passes"])
    return client


def let_upkeep_run(server):
    """An entry that nobody reads is removed by the upkeep, which looks at compression too."""
    for _ in range(2):
        before = server.stats()["reclaimed"]
        assert server.connect().set("expiring", "x", ttl=1) == b"STORED"
        server.advance(5)
        wait_until(lambda: server.stats()["reclaimed"] > before)


def test_unlike_values_of_four_times_the_memory_are_all_held(larder):
    server = larder(*SMALL)
    client = fill_until_compressing(server, MIXED)
    later = range(4 * 8 * 2**20 // len(MIXED[0] + MIXED[1]) * 2)
    MIXED.write(client, "k", later)
    assert MIXED.count_held(client, "k", later) == len(later)
    stats = client.stats()
    assert float(stats["compression_ratio"]) > 4 and stats["evictions"] == 0
    assert stats["compression_saved_bytes"] > 3 * stats["bytes"]
    assert stats["compress_time_us"] and stats["expand_time_us"] and stats["training_time_us"]


def test_a_cache_with_room_to_spare_does_nothing(larder):
    server = larder(*SMALL)
    USERS.write(server.connect(), "k", range(3000))
    let_upkeep_run(server)
    stats = server.stats()
    assert stats["trainings"] == stats["compress_time_us"] == stats["dictionaries"] == 0


def test_random_values_are_never_tried_alone_or_among_others(larder):
    server = larder(*SMALL)
    client, random_values = server.connect(), Values(noise)
    random_values.write(client, "r", range(15_000))
    let_upkeep_run(server)
    assert client.stats()["trainings"] == client.stats()["compress_time_us"] == 0
    USERS.write(client, "k", range(15_000))
    wait_until_compressed(server, 1000)
    before = client.stats()["compression_input_bytes"]
    random_values.write(client, "r", range(1000))
    assert client.stats()["compression_input_bytes"] - before < 20 * len(noise(0))


def test_values_that_drift_get_a_new_dictionary_and_the_old_goes_with_its_last_entry(larder):
    server = larder(*SMALL)
    client = fill_until_compressing(server)

    def ratio_of_new_pages():
        before = client.stats()
        PAGES.write(client, "p", range(3000))
        after = client.stats()
        plain, stored = (after[name] - before[name]
                         for name in ("compression_input_bytes", "compression_output_bytes"))
        return plain / stored

    with_the_wrong_dictionary = ratio_of_new_pages()
    wait_until(lambda: ratio_of_new_pages() > 1.5 * with_the_wrong_dictionary, "a new dictionary")
    assert USERS.count_held(client, "k", NEARLY_FULL) == len(NEARLY_FULL)
    held = wait_until(lambda: (count := client.stats()["dictionaries"]) > 1 and count)
    assert client.ask("delete_prefix k") == b"OK"
    PAGES.write(client, "p", range(3000))
    wait_until(lambda: client.stats()["dictionaries"] < held, "the old dictionary to go")


def test_dictionaries_stay_bounded_under_constant_retraining(larder):
    server = force(larder(*ON))
    client, counts = server.connect(), []

    def write_and_count():
        MIXED.write(client, f"k{len(counts)}-", range(4))
        stats = client.stats()
        counts.append(stats["dictionaries"])
        return stats["trainings"] >= 40

    wait_until(write_and_count, "40 trainings")
    assert max(counts) <= 32
    assert all(MIXED.count_held(client, f"k{n}-", range(4)) == 4 for n in range(len(counts)))


def test_a_key_that_is_read_often_is_kept_plain_until_it_cools(larder):
    server = larder(*SMALL)
    client = fill_until_compressing(server)
    before = client.ask("mg k7 c t f")
    client.send("mg k7 v\r\n" * 2000)
    assert all(client.line() and client.line() == USERS[7] for _ in range(2000))
    assert client.stats()["expansions"] < 300 and client.ask("mg k7 c t f") == before

    for _ in range(40):
        USERS.count_held(client, "k", range(1000))
    stats = client.stats()
    assert 150 < stats["curr_items"] - stats["compressed_items"] < 8 * 2**20 / 32 / 500
    let_upkeep_run(server)
    server.advance(61)
    wait_until_compressed(server, len(NEARLY_FULL))


def test_long_values_are_compressed_in_the_background_and_the_longest_not_at_all(larder):
    server = larder("-m", 16, "-I", "2m", *ON)
    client = server.connect()
    long_values = Values(lambda n: b"".join(USERS[n * 90 + i] for i in range(90)), count=30)
    long_values.write(client, "k", range(140))
    wait_until(lambda: client.stats()["trainings"])
    long_values.write(client, "k", range(140, 220))
    wait_until_compressed(server, 220)
    longest = b"".join(USERS.values)[:2**20 + 1]
    assert client.set("longest", longest) == b"STORED"
    long_values.write(client, "k", range(220, 300))
    wait_until_compressed(server, 300)
    assert client.stats()["compressed_items"] == 300 and client.get("longest") == longest
    assert long_values.count_held(client, "k", range(300)) == 300


def transcript(server, settle):
    """What a client and a watcher see of the same commands."""
    client, watcher = server.connect(), server.connect()
    assert watcher.ask("watch removals") == b"OK"
    values = {"short": user(1), "long": user(2) * 30, "padded": b"41" + b" " * 5000, "empty": b""}
    for number, (key, value) in enumerate(values.items(), 1):
        line = f"ms {key} {len(value)} F7 E{number} Ltags=t\r\n"
        assert client.ask(line.encode() + value) == b"HD"
    settle(len(values))
    seen = [re.sub(rb" la=\d+", b"", client.ask(f"me {key}")) for key in values]
    client.send("lru_crawler metadump all\r\n")
    seen += sorted(re.sub(rb" la=\d+", b"", line) for line in iter(client.line, b"END")
                   if b"to-learn-from" not in line)
    seen += [client.ask(f"mg {key} s c f h") for key in values]
    seen += [client.ask("incr padded 1"), client.ask("incr short 1"),
             client.set("long", "end", command="append"),
             client.set("short", "start", command="prepend"),
             client.set("long", b"x" * (2**20 - len(values["long"])), command="append")]
    seen += [client.get(key) for key in values]
    seen += [client.ask("delete_tag t"), *(client.get(key) for key in values)]
    events = (re.sub(rb"\b(ts|gid)=\S+", b"", watcher.line()) for _ in range(3))
    return seen + list(events)


def test_sizes_cas_values_tags_events_and_the_size_limit_are_as_without_it(larder):
    server = force(larder(*ON))
    compressed = transcript(server, lambda count: wait_until_compressed(server, count + 1))
    assert compressed == transcript(larder(), lambda count: None)


@pytest.mark.parametrize("value", [user(1), user(1) * 40], ids=["short", "long"])
def test_a_compressed_value_is_revalidated_stands_in_and_is_written_through(larder, value):
    with Origin() as origin:
        origin.script("/k", Reply(value, headers={"ETag": '"1"'}), Reply(status=304),
                      Reply(status=500))
        server = force(larder(*ON, config=f"""
            [cache k]
            prefix = k
            upstream = {origin.url()}
            write_through = yes
            expire_after_write = 10s
            stale_if_error = 1h"""))
        client = server.connect()
        assert client.set("k-first", value) == b"STORED"
        assert client.get("k") == value
        wait_until(lambda: client.stats("caches")["k:compressed_items"] == 2)
        assert client.set("k-first", "more", command="append") == b"STORED"
        assert [put.body for put in origin.seen(method="PUT")] == [value, value + b"more"]
        for _ in range(2):
            server.advance(11)
            assert client.get("k") == client.get("k") == value
        assert origin.seen("/k")[1].headers["if-none-match"] == '"1"'
        assert client.stats()["stale_hits"] == 2


def stall(server, request):
    """A client that asks and never reads."""
    raw = socket.socket()
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    raw.connect(server.address)
    server.connect(raw).send(request)


@pytest.mark.parametrize("expired", [False, True], ids=["hits", "stand-ins"])
def test_slow_clients_cannot_expand_values_beyond_the_memory(larder, expired):
    with Origin() as origin:
        origin.default = Reply(status=500)
        server = force(larder("-m", 32, "-t", 2, *ON, config=f"""
            [cache default]
            upstream = {origin.url()}
            expire_after_write = 1m
            stale_if_error = 1h"""))
        client = server.connect()
        for number in range(20):
            assert client.set(f"k{number}", b"%c" % number * LARGE) == b"STORED"
        wait_until_compressed(server, 21)
        assert client.stats()["bytes"] < 21 * LARGE / 1000
        server.advance(120 * expired)
        keys = " ".join(f"k{number}" for number in range(20))
        for _ in range(60):
            stall(server, f"get {keys}\r\n")
        wait_until(lambda: client.stats()["memory_waits"] >= 20, "the readers to queue")
        assert client.get("k3") == b"\3" * LARGE
        assert SANITIZER or server.memory("VmHWM") < 32 + 16


def test_many_healthy_readers_of_long_values_all_get_them(larder):
    server = force(larder("-m", 16, "-t", 2, *ON))
    values = {b"k%d" % number: b"%c" % number * LARGE for number in range(8)}
    for key, value in values.items():
        assert server.connect().set(key, value) == b"STORED"
    wait_until_compressed(server, 9)

    def read_all(client):
        client.send(b"gat 0 " + b" ".join(values) + b"\r\n")
        return client.values() == values

    with concurrent.futures.ThreadPoolExecutor(12) as pool:
        assert all(pool.map(read_all, [server.connect() for _ in range(12)]))


def test_flush_all_discards_the_dictionaries_and_new_ones_are_learnt(larder):
    server = larder(*SMALL)
    client = fill_until_compressing(server)
    assert client.ask("flush_all") == b"OK"
    wait_until(lambda: client.stats()["dictionaries"] == 0, "the dictionaries to go")
    assert client.stats()["compressed_items"] == client.stats()["compression_saved_bytes"] == 0
    fill_until_compressing(server)


def test_each_cache_has_its_own_setting_and_its_own_dictionaries(larder):
    server = force(larder(*ON, config="""
        [cache on]
        prefix = on
        [cache off]
        prefix = off
        compression = none"""))
    client = server.connect()
    assert client.stats("caches")["on:dictionaries"] == 0
    for prefix in ("off", "on"):
        USERS.write(client, prefix, range(10))
    wait_until(lambda: (caches := client.stats("caches"))["on:compressed_items"] == 10
               and caches["on:dictionaries"])
    assert client.stats("caches")["off:compressed_items"] == 0


def test_reloads_turn_it_on_and_off_and_move_compressed_entries_between_stores(larder):
    server = larder("-m", 8, "-t", 2, config="")
    client = server.connect()
    USERS.write(client, "k", NEARLY_FULL)
    server.reload("[server]\ncompression = zstd\n")
    held = wait_until(lambda: (stats := client.stats())["compression_passes"]
                      and stats["curr_items"])
    assert held > len(HALF_FULL)
    server.reload("[cache moved]\nprefix = k\nmemory = 4m\n")
    USERS.write(client, "plain", range(100))
    wait_until(lambda: client.stats("caches")["moved:compressed_items"] == held)
    assert client.stats()["compressed_items"] == held
    assert USERS.count_held(client, "k", NEARLY_FULL) == held
    assert client.ask("flush_all") == b"OK"
    server.reload("")
    wait_until(lambda: client.stats()["dictionaries"] == 0, "the dictionaries to go")


def test_compressing_older_entries_keeps_their_order_of_eviction(larder):
    server = larder("-m", 8, "-t", 2, "--policy", "lru", "--min-age", 0, "--segments", 1, config="")
    client = server.connect()
    USERS.write(client, "k", NEARLY_FULL)
    server.reload("[server]\ncompression = zstd\n")
    wait_until(lambda: client.stats()["compression_passes"])
    filler = itertools.count()
    while client.stats()["evictions"] < 3000:
        Values(noise, count=100).write(client, f"r{next(filler)}-", range(100))
    assert USERS.count_held(client, "k", range(2000)) == 0
    assert USERS.count_held(client, "k", range(5500, 8500)) == 3000


def test_sizing_counts_values_at_the_size_that_they_take(larder):
    server = larder(*SMALL)
    client = fill_until_compressing(server)
    keys = range(20_000)  # 14 MB, or under 2 MB when compressed
    USERS.write(client, "k", keys)
    let_upkeep_run(server)
    USERS.count_held(client, "k", keys)
    assert client.ask("stats reset") == b"RESET"
    assert USERS.count_held(client, "k", keys) == len(keys)
    assert float(client.stats("sizing")["hit_rate_at_0.5x"]) > 0.95


def test_a_compressed_cache_is_restored_whole_with_the_setting_on_or_off(larder, tmp_path):
    flags = ("-m", 8, "-t", 2, "-e", tmp_path / "snapshot")
    server = larder(*flags, *ON)
    keys = range(40_000)  # over three times the memory, if plain
    MIXED.write(fill_until_compressing(server, MIXED), "k", keys)
    for setting in ("zstd", "none"):
        server.stop()
        server = larder(*flags, "--compression", setting)
        assert MIXED.count_held(server.connect(), "k", keys) == len(keys)
        assert server.stats()["trainings"] == 0


def test_a_cache_that_was_full_to_the_brim_fits_again(larder, tmp_path):
    """The store's limit differs by a few pages from start to start, with what is resident."""
    flags = ("-m", 8, "-t", 2, "-e", tmp_path / "snapshot", *ON)
    server = larder(*flags)
    client, batches = fill_until_compressing(server, MIXED), itertools.count()
    while client.stats()["store_bytes"] < 0.999 * client.stats("caches")["default:limit_maxbytes"] \
            or client.stats()["buffer_bytes"] > 2**20:
        MIXED.write(client, f"{next(batches)}-", range(5000))
    server.stop()
    saved = int(re.search(r"saved (\d+) entries", server.log())[1])
    assert larder(*flags).stats()["curr_items"] > 0.99 * saved > 50_000


def test_damage_anywhere_in_a_snapshot_gives_no_value(larder, tmp_path):
    snapshot = tmp_path / "snapshot"
    server = force(larder("-e", snapshot, *ON))
    USERS.write(server.connect(), "k", range(20))
    wait_until_compressed(server, 21)
    server.stop()
    intact = snapshot.read_bytes()
    for at in range(100, len(intact), len(intact) // 10):
        snapshot.write_bytes(intact[:at] + bytes([intact[at] ^ 0x10]) + intact[at + 1:])
        damaged = larder("-e", snapshot)
        assert "damaged" in damaged.log()
        assert USERS.count_held(damaged.connect(), "k", range(20)) == 0
        damaged.stop()
