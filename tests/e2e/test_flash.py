"""Values on flash: leaving memory, every command on them, coming back, and being evicted."""
import concurrent.futures
import os
import re
import shutil
import stat

import pytest

from binary import Binary, Op, packet
from flash import MIB, PATIENT, Disk, keys, move_out, read, value_of, write
from harness import BUILD, ROOT, SANITIZER, wait_until
from origin import Origin, Reply
from programs import output_of, refusal
from test_admin import Rendered, fetch, start as start_with_admin

pytest_plugins = ["upstreams"]

VALUE = value_of("k", 5000)


@pytest.fixture
def start(larder, tmp_path):
    def start(*flags, size="64m", **options):
        return larder("--flash-file", f"{tmp_path}/flash:{size}", *PATIENT, *flags, **options)
    yield start
    (tmp_path / "flash").unlink(missing_ok=True)


@pytest.fixture
def on_flash(start):
    """A server whose key k has VALUE, on flash."""
    server = start()
    assert server.connect().set("k", VALUE, flags=7) == b"STORED"
    move_out(server, 1)
    return server


@pytest.mark.parametrize("size, through", [(3000, ()), (700_000, (BUILD / "no_io_uring",))])
def test_lokis_flags_hold_ten_times_memory_before_and_after_a_restart(larder, tmp_path, size,
                                                                      through):
    flags = ["-m 16", f"--extended=modern,track_sizes,ext_path={tmp_path}/file:1G,ext_wbuf_size=16",
             "-I 1m", "-c 1024", "-v", "-e", tmp_path / "snapshot", *PATIENT]
    names = keys("chunk", 160 * MIB // size)
    server = larder(*flags, through=through)
    assert "no effect here: modern, ext_wbuf_size" in server.log()
    write(server.connect(), names, size)
    assert read(server.connect(), names, size) == names
    stats = server.stats()
    assert stats["evictions"] == 0
    assert stats["flash_reads"] == stats["flash_hits"] > 0.9 * len(names)
    assert stats["flash_written_bytes"] < 1.05 * len(names) * size
    assert SANITIZER or server.memory("VmHWM") <= 16 + 16
    assert stat.S_IMODE((tmp_path / "file").stat().st_mode) == 0o600
    server.stop()
    assert (tmp_path / "snapshot").stat().st_size < 20 * MIB

    server = larder(*flags, through=through)
    assert read(server.connect(), names, size) == names
    server.stop()
    (tmp_path / "file").unlink()


def test_many_clients_with_large_values_lose_nothing_and_stay_within_memory(start):
    server = start("-m", 16, size="200m")

    def work(number):
        client, names = server.connect(), keys(f"c{number}-", 8)
        write(client, names, 900_000)
        client.send(b"get %s\r\n" % b" ".join(names))
        return client.values() == {key: value_of(key, 900_000) for key in names}

    with concurrent.futures.ThreadPoolExecutor(16) as pool:
        whole = list(pool.map(work, range(16)))
    assert server.stats()["evictions"] == 0
    assert all(whole)
    assert SANITIZER or server.memory("VmHWM") <= 16 + 16


def test_nothing_is_written_while_memory_has_room(start):
    server = start()
    write(server.connect(), keys("k", 1000), 20_000)
    assert server.stats()["flash_writes"] == 0


def test_commands_that_do_not_need_the_value_read_nothing(on_flash):
    client = on_flash.connect()
    cas = client.ask("mg k c").split()[1]
    assert client.ask("touch k 1000") == b"TOUCHED"
    assert client.ask("mg k s f t c") == b"HD s5000 f7 t1000 " + cas
    assert client.ask("me k").startswith(b"ME k exp=")
    assert client.set("k", "x", command="add") == b"NOT_STORED"
    assert client.ask("cas k 0 0 1 999999\r\nx") == b"EXISTS"
    assert client.ask("ms k 1 MA C999999\r\nx") == b"EX"
    assert client.get("absent") is None
    assert client.ask("md k I") == b"HD"
    assert client.ask("lru_crawler mgdump all") == b"OK"
    assert (client.line(), client.line()) == (b"mg k", b"EN")
    assert on_flash.stats()["flash_items"] == 1
    assert client.ask("delete k") == b"DELETED"
    stats = on_flash.stats()
    assert (stats["flash_reads"], stats["flash_items"], stats["flash_bytes"]) == (0, 0, 0)


@pytest.mark.parametrize("command, expected", [("append", VALUE + b"+"), ("prepend", b"+" + VALUE)],
                         ids=["append", "prepend"])
def test_a_value_on_flash_can_be_joined_to(on_flash, command, expected):
    client = on_flash.connect()
    assert client.set("k", "+", command=command) == b"STORED"
    assert client.get("k") == expected
    assert client.ask("mg k f") == b"HD f7"


def test_a_counter_on_flash_counts_every_increment(start):
    server = start()
    server.connect().set("n", "41".ljust(600))
    move_out(server, 1)
    clients = [server.connect() for _ in range(8)]
    for client in clients:
        client.send("incr n 1\r\n")
    assert sorted(int(client.line()) for client in clients) == list(range(42, 50))


def test_every_protocol_reads_from_flash_and_keeps_its_place_in_a_pipeline(on_flash):
    client = on_flash.connect()
    client.send("mg k v h T100 t\r\nappend k 0 0 1\r\n+\r\nmg k s\r\n")
    assert client.line() == b"VA 5000 h0 t100"
    assert client.read(5002) == VALUE + b"\r\n"
    assert (client.line(), client.line()) == (b"STORED", b"HD s5001")
    move_out(on_flash, 1)
    binary = on_flash.connect()
    binary.send(packet(Op.GETK, b"k") + packet(Op.DELETE, b"k") + packet(Op.NOOP))
    assert [reply.value for reply in Binary(binary).until_noop()][:2] == [VALUE + b"+", b""]


@pytest.mark.parametrize("command", ["flush_all", "delete_prefix k", "delete_tag t"])
def test_purges_expiry_and_events_reach_values_on_flash(start, command):
    server = start()
    client, watcher = server.connect(), server.connect()
    assert client.ask(b"ms k 5000 Ltags=t\r\n" + VALUE) == b"HD"
    assert client.set("brief", VALUE, ttl=100) == b"STORED"
    move_out(server, 2)
    assert watcher.ask("watch removals") == b"OK"
    server.advance(200)
    assert b"key=brief cause=expired size=5000" in watcher.line()
    client.send(f"get k\r\n{command}\r\nget k\r\n")
    assert (client.values(), client.line(), client.values()) == ({b"k": VALUE}, b"OK", {})
    assert b"key=k cause=explicit size=5000" in watcher.line()
    assert server.stats()["flash_items"] == 0


def test_a_value_that_is_read_often_comes_back_with_its_cas(on_flash):
    client = on_flash.connect()
    cas = client.ask("mg k c")
    for _ in range(10):
        assert client.get("k") == VALUE
    stats = on_flash.stats()
    assert (stats["flash_reads"], stats["flash_returns"], stats["flash_items"]) == (3, 1, 0)
    assert client.ask("mg k c") == cas


def test_values_that_are_in_use_stay_in_memory_while_others_pass_through(start):
    server = start("-m", 16)
    client, hot = server.connect(), keys("hot", 100)
    write(client, hot, 4000)
    for turn in range(40):
        assert read(client, hot, 4000) == hot
        write(client, keys(f"cold{turn}-", 250), 4000)
    assert server.stats()["flash_items"] > 6000
    assert server.stats()["flash_reads"] == 0


def test_a_stampede_is_one_read_and_hits_in_memory_do_not_wait_for_it(larder, tmp_path):
    disk = Disk(tmp_path)
    server = disk.start(larder, *PATIENT)
    server.connect().set("k", VALUE)
    move_out(server, 1)
    disk.behave("reads hang")
    clients = [server.connect() for _ in range(20)]
    for client in clients:
        client.send("get k\r\n")
    wait_until(lambda: server.stats()["flash_reads_coalesced"] == 19)
    for other in [server.connect() for _ in range(4)]:
        assert (other.set("small", "v"), other.get("small")) == (b"STORED", b"v")
    clients.pop(0).reset()
    disk.behave("well")
    assert all(client.values() == {b"k": VALUE} for client in clients)
    assert server.stats()["flash_reads"] == 1


def test_the_reads_of_a_multi_get_run_side_by_side(larder, tmp_path):
    disk = Disk(tmp_path)
    server = disk.start(larder, *PATIENT)
    client, names = server.connect(), keys("k", 50)
    write(client, names, 2000)
    move_out(server, 50)
    disk.behave("reads hang")
    client.send(b"get %s\r\n" % b" ".join(names))
    wait_until(lambda: server.stats()["flash_reads_by_thread"] == 50)
    disk.behave("well")
    assert list(client.values().items()) == [(key, value_of(key, 2000)) for key in names]


@pytest.mark.parametrize("change, reply, after", [("delete k", b"DELETED", None),
                                                  ("set k 0 0 3\r\nnew", b"STORED", b"new")])
def test_a_write_or_delete_beats_reads_and_appends_that_are_under_way(larder, tmp_path, change,
                                                                      reply, after):
    disk = Disk(tmp_path)
    server = disk.start(larder, *PATIENT)
    server.connect().set("k", VALUE)
    move_out(server, 1)
    disk.behave("reads hang")
    readers, appender = [server.connect() for _ in range(3)], server.connect()
    for reader in readers:
        reader.send("get k\r\n")
    appender.send("append k 0 0 0\r\n\r\n")
    wait_until(lambda: server.stats()["flash_reads_coalesced"] == 3)
    assert server.connect().ask(change) == reply
    disk.behave("well")
    assert [reader.values().get(b"k") for reader in readers] == [after] * 3
    assert appender.line() == (b"STORED" if after else b"NOT_STORED")
    assert server.connect().get("k") == after


def reading_slowly(larder, tmp_path, requests, before=None):
    """Returns a server with k on flash, its disk, and a client whose read of k hangs there."""
    disk = Disk(tmp_path)
    server = disk.start(larder, *PATIENT)
    client = server.connect()
    client.set("k", VALUE)
    move_out(server, 1)
    if before:
        assert client.ask(before) == b"HD"
    disk.behave("reads hang")
    client.send(requests)
    wait_until(lambda: server.stats()["flash_reads_pending"])
    return server, disk, client


def test_a_read_is_not_lost_to_a_later_one_that_could_create_its_key(larder, tmp_path):
    server, disk, client = reading_slowly(larder, tmp_path, "mg k v\r\nmg k v N30\r\n")
    assert server.connect().set("k", "new") == b"STORED"
    disk.behave("well")
    assert [client.line() for _ in range(4)] == [b"VA 3", b"new"] * 2


@pytest.mark.parametrize("change, outcome", [("delete k", "well"), ("mn", "reads fail")])
def test_a_read_that_creates_its_key_does_so_if_the_value_goes_meanwhile(larder, tmp_path, change,
                                                                         outcome):
    server, disk, client = reading_slowly(larder, tmp_path, "mg k v N30\r\n")
    server.connect().ask(change)
    disk.behave(outcome)
    assert (client.line(), client.line()) == (b"VA 0 W", b"")
    assert server.connect().ask("mg k") == b"HD Z"


def test_a_read_that_is_made_again_wins_the_lease_of_a_stale_value(larder, tmp_path):
    server, disk, client = reading_slowly(larder, tmp_path, "mg k v\r\n", before="md k I")
    assert server.connect().ask("md k I") == b"HD"
    disk.behave("well")
    assert client.line() == b"VA 5000 X W"
    assert server.connect().ask("mg k") == b"HD Z X"


def test_a_delete_waits_for_its_connections_read_that_is_put_off_for_want_of_memory(
        larder, tmp_path, http_origin):
    gate = http_origin.gate()
    slow, large = value_of("slow", 3 * MIB), value_of("k", 3 * MIB)
    http_origin.script("/slow", Reply(slow, gate=gate, gate_after=-1))
    disk = Disk(tmp_path)
    config = f"[cache slow]\nprefix = slow\nupstream = {http_origin.url()}\nload_timeout = 1m\n"
    server = disk.start(larder, "-m", 32, "-I", "4m", *PATIENT, config=config)
    client, other = server.connect(), server.connect()
    client.set("k", VALUE)
    move_out(server, 1)
    disk.behave("reads hang")
    client.send("get slow k\r\ndelete k\r\n")
    wait_until(lambda: server.stats()["flash_reads_pending"])

    # The read starts again, and finds a value that is too large to be fetched ahead of its turn.
    wait_until(lambda: server.stats()["buffer_bytes"] > 3 * MIB, "the load to take its memory")
    assert other.set("k", large) == b"STORED"
    move_out(server, 1)
    disk.behave("well")
    wait_until(lambda: not server.stats()["flash_reads_pending"])
    assert server.stats()["flash_reads"] == 1 and other.ask("mg k") == b"HD"
    gate.open()
    assert client.values() == {b"slow": slow, b"k": large}
    assert client.line() == b"DELETED"


def test_a_write_beats_the_move_of_the_value_before_it_even_with_the_same_cas(larder, tmp_path):
    disk = Disk(tmp_path)
    server = disk.start(larder, *PATIENT)
    client = server.connect()
    assert client.ask(b"ms k 5000 E9\r\n" + VALUE) == b"HD"
    disk.behave("writes hang")
    client.ask("extstore item_age 0")
    wait_until(lambda: server.stats()["flash_buffer_bytes"])
    client.ask("extstore item_age 100000")
    assert client.ask(b"ms k 5000 E9\r\n" + VALUE[::-1]) == b"HD"
    disk.behave("well")
    wait_until(lambda: server.stats()["flash_writes"])
    assert client.get("k") == VALUE[::-1]


def test_writers_wait_for_a_slow_disk_and_nothing_is_dropped(larder, tmp_path):
    disk = Disk(tmp_path)
    server = disk.start(larder, "-m", 8, *PATIENT)
    disk.behave("writes crawl")
    names = keys("k", 1500)
    write(server.connect(), names, 10_000)
    assert read(server.connect(), names, 10_000) == names
    assert server.stats()["flash_waits"] > 0


def test_a_full_file_evicts_the_oldest_unread_values_and_announces_them(start):
    server = start("-m", 8, size="20m")
    client, watcher = server.connect(), server.connect()
    assert watcher.ask("watch removals") == b"OK"
    names = keys("k", 600)
    write(client, names[:200], 50_000)
    assert read(client, names[10:15], 50_000) == names[10:15]
    write(client, names[200:], 50_000)
    found = read(client, names, 50_000)
    assert set(names[10:15] + names[300:]) <= set(found)
    assert not set(names[15:100]) & set(found)
    gone = set(names) - set(found)
    announced = set()
    while not gone <= announced:
        announced.add(re.search(rb"key=(\S+) cause=size size=50000", watcher.line())[1])
    stats = server.stats()
    assert stats["evictions"] == stats["extstore_objects_evicted"] >= len(gone)


def test_young_writes_stay_in_memory_if_the_file_is_too_small_to_keep_them(start):
    server = start("-m", 32, size="1m")
    client, names = server.connect(), keys("k", 6000)
    write(client, names, 10_000)
    assert read(client, names[-600:], 10_000) == names[-600:]
    assert server.stats()["flash_evictions"] > 0


def test_small_values_and_caches_that_say_no_stay_off_the_disk(start, tmp_path):
    config = "[cache secret]\nprefix = secret\nflash = no\n[cache other]\nprefix = k\n"
    server = start("-o", "ext_item_size=1000", config=config)
    client = server.connect()
    client.set("secret", "hidden" * 1000)
    client.set("small", "little" * 166)
    client.set("k", "public" * 1000)
    move_out(server, 1)
    written = (tmp_path / "flash").read_bytes()
    assert b"public" in written and b"hidden" not in written and b"little" not in written
    assert "reloaded" in server.reload(config + "flash = no\n")
    wait_until(lambda: server.stats()["flash_items"] == 0)


def test_a_reload_moves_stubs_to_another_store(start):
    server = start(config="")
    names = keys("k", 100)
    write(server.connect(), names, 2000)
    move_out(server, 100)
    assert "reloaded" in server.reload("[cache own]\nprefix = k\nmemory = 8m\n")
    assert read(server.connect(), names, 2000) == names
    assert server.stats()["flash_items"] == 100


def test_several_files_share_the_values(larder, tmp_path):
    server = larder("-m", 8, "-o", f"ext_path={tmp_path}/a:16m,ext_path={tmp_path}/b:16M:lowttl",
                    *PATIENT)
    names = keys("k", 500)
    write(server.connect(), names, 50_000)
    assert read(server.connect(), names, 50_000) == names
    assert server.stats()["extstore_limit_maxbytes"] == 32 * MIB


def test_a_304_and_a_stale_value_are_served_from_flash(start):
    with Origin() as origin:
        origin.script("/k", Reply(VALUE, headers={"ETag": '"1"', "Cache-Control": "max-age=100"}),
                      Reply(status=304), Reply(status=304), Reply(status=503))
        server = start(config=f"[cache default]\nupstream = {origin.url()}\nstale_if_error = 1h\n")
        client = server.connect()
        assert client.get("k") == VALUE
        move_out(server, 1)
        assert client.ask("refresh k") == b"OK"
        wait_until(lambda: server.stats()["load_success"] == 2)
        assert server.stats()["flash_reads"] == 0
        for _ in range(2):
            server.advance(101)
            assert client.get("k") == VALUE
    stats = server.stats()
    assert (stats["flash_reads"], stats["stale_hits"], stats["total_items"]) == (2, 1, 1)


def test_an_append_that_writes_through_sends_the_whole_value(start):
    with Origin() as origin:
        origin.default = lambda request: Reply(status=204)
        server = start(config=f"[cache default]\nupstream = {origin.url()}\nwrite_through = yes\n")
        client = server.connect()
        assert client.set("k", VALUE) == b"STORED"
        move_out(server, 1)
        assert client.set("k", "+", command="append") == b"STORED"
        assert origin.seen()[-1].body == client.get("k") == VALUE + b"+"


@pytest.mark.parametrize("flags, cause", [
    (["--flash-file", "{}/f"], "set flash_size"),
    (["--flash-file", "{}/f:10k"], "out of range (1m to 32t)"),
    (["-o", "ext_path={}/f:12q"], "is not a size"),
    (["-o", "ext_path={}/f"], "needs a size"),
    (["-o", "ext_nonsense=1"], "unknown -o option"),
    (["--flash-file", "{}/f:8m", "-e", "{}/f"], "must not be the snapshot"),
    (["--flash-file", "{}/f:8m", "--flash-file", "{}/./f:8m"], "given twice"),
    (["--flash-file", "{}/absent/f:8m"], "absent/f: No such file or directory"),
    (["--flash-file", "{}:8m"], "Is a directory"),
])
def test_a_bad_file_or_size_stops_the_start_with_the_cause(tmp_path, flags, cause):
    assert cause in refusal(*(flag.format(tmp_path) for flag in flags))


def test_a_second_larder_is_refused_the_file_and_harms_nothing(on_flash, tmp_path):
    assert "another process is using it" in refusal("--flash-file", f"{tmp_path}/flash:64m")
    assert on_flash.connect().get("k") == VALUE


def test_the_extstore_command_changes_what_it_can(start):
    client = start().connect()
    for command in ("item_size 2000", "item_age 30", "max_frag 0.5", "recache_rate 1"):
        assert client.ask("extstore " + command) == b"OK"
    for command in ("", "item_size", "item_size x", "bogus 1"):
        assert client.ask("extstore " + command) == b"ERROR"
    settings = client.stats("settings")
    assert (settings["ext_item_size"], settings["ext_item_age"]) == (2000, 30)


def test_the_figures_are_in_the_manual_in_metrics_and_on_the_status_page(larder, tmp_path):
    server = start_with_admin(larder, "--flash-file", tmp_path / "flash", "--flash-size", "64m")
    server.connect().set("k", VALUE)
    move_out(server, 1)
    assert server.connect().get("k") == VALUE
    added = {name for name in server.stats() if re.search("flash|extstore", name)}
    manual = (ROOT / "docs/flash.md").read_text()
    assert added <= set(re.findall(r"`(\w+)`", manual))
    _, text = fetch(server, "/metrics")
    output_of("promtool", "check", "metrics", input=text)
    for line in ("flash_items 1", 'flash_hits_total{cache="default"} 1',
                 "flash_read_duration_seconds_count 1", "flash_written_bytes_total 5014"):
        assert f"\nlarder_{line}\n" in text
    page = Rendered(output_of(
        shutil.which("chromium") or "chromium-browser", "--headless", "--disable-gpu",
        "--no-first-run", "--disable-quic", "--disable-background-networking",
        "--disable-component-update", "--disable-sync", *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path}/profile", "--dump-dom", f"http://127.0.0.1:{server.admin}/"))
    assert ("td", "4.9 KiB of 64 MiB") in page.texts and ("span", "working") in page.texts
