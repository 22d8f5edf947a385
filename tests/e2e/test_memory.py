"""Promise 10: at -m 64, resident memory stays within 80 MiB whatever clients do, and one that
behaves is still served. A sanitizer's own memory hides that figure, so under one the same scenes
run without it."""
import concurrent.futures
import contextlib
import os
import resource
import socket
import time

import pytest

import everything
import flash
from compressing import Values, noise, page, user
from harness import SANITIZER, Client, wait_until
from origin import Origin, Reply

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def fill(client, size, total=80 << 20, prefix=b"fill"):
    client.fill(prefix, total // (size + 40), size)


@pytest.fixture
def source():
    with Origin() as origin:
        origin.default = lambda request: b"l" * 900_000
        yield origin


@pytest.fixture
def server(larder, source, record_property):
    """A full cache, with libcurl loaded and in use."""
    config = f"[cache web]\nprefix = web\nupstream = {source.url()}\nload_timeout = 30s\n"
    server = larder("-m", 64, "-c", 4096, config=config)
    assert server.connect().get("web")
    fill(server.connect(), 1000)
    yield server
    check_served(server)
    if not SANITIZER:
        record_property("peak MiB", server.memory("VmHWM"))
        assert server.memory("VmHWM") <= 80


def check_served(server):
    client = server.connect()
    assert client.set("small", "value") == b"STORED" and client.get("small") == b"value"
    large = os.urandom(500_000)
    wait_until(lambda: client.set("large", large) == b"STORED", "room for a large value")
    assert client.get("large") == large


def push(server, count, opening, filler=b"", seconds=0):
    """Opens connections that send what they can without blocking, and never read."""
    peers = [server.connect().socket for _ in range(count)]
    unsent = {peer: memoryview(opening) for peer in peers}
    for peer in peers:
        peer.setblocking(False)
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16384)
    deadline = time.monotonic() + seconds
    while unsent and time.monotonic() < deadline:
        for peer, data in list(unsent.items()):
            try:
                with contextlib.suppress(BlockingIOError):
                    unsent[peer] = data[peer.send(data):] or memoryview(filler)
            except ConnectionError:
                unsent[peer] = b""
            if not unsent[peer]:
                del unsent[peer]


@pytest.mark.parametrize("distinct", [False, True])
def test_clients_that_ask_for_large_values_and_never_read(server, distinct):
    client = server.connect()
    for number in range(200):
        key = f"big{number * distinct}"
        wait_until(lambda: client.set(key, b"b" * 900_000) == b"STORED")
        push(server, 1, f"get {key}\r\n".encode() * 3000, seconds=0.1)
    fill(client, 1000, 40 << 20)


def test_clients_that_ask_for_small_values_and_never_read(server):
    server.connect().set("k", b"v" * 4000)
    push(server, 1000, b"get k\r\n" * 3000, seconds=3)


def test_clients_that_send_most_of_a_large_value_and_stall(server):
    push(server, 500, b"set k 0 0 1000000\r\n" + b"v" * 990_000, seconds=4)
    wait_until(lambda: server.stats()["shed_connections"], "stalled clients to be shed")


def test_clients_that_send_an_endless_get_line(server):
    push(server, 100, b"get ", b"key " * 16384, seconds=15)
    wait_until(lambda: server.stats()["curr_connections"] < 10, "them to be refused")


def test_clients_that_send_rubbish(server):
    for _ in range(10):
        push(server, 100, os.urandom(100_000), seconds=1)


def test_many_large_loads_at_once(server):
    clients = [server.connect() for _ in range(20)]
    for number, client in enumerate(clients):
        client.send("get " + " ".join(f"web{number}-{key}" for key in range(10)) + "\r\n")
    with concurrent.futures.ThreadPoolExecutor(len(clients)) as pool:
        values = [value for got in pool.map(Client.values, clients) for value in got.values()]
    assert values and all(value == b"l" * 900_000 for value in values)


@pytest.mark.parametrize("count", [1, 8])
def test_replies_that_wait_behind_a_slow_key_do_not_take_the_cache(larder, source, count):
    gate = source.gate()
    source.default = lambda request: Reply(b"l" * 900_000, gate=gate)
    source.script("/slow", Reply("v", gate=source.gate()))
    server = larder("-m", 64, "--upstream", source.url(),
                    config="[cache default]\nmax_loads = 4\nload_timeout = 2m\n")
    client = server.connect()
    for number in range(count):
        keys = " ".join(f"{number}-{key}" for key in range(100))
        server.connect().send(f"get slow {keys}\r\n")
    wait_until(lambda: client.stats()["get_misses"] == 101 * count, "every key to be asked for")
    gate.open()
    wait_until(lambda: (stats := client.stats())["load_success"] + stats["load_failure"]
               == 100 * count, "the other loads")
    check_served(server)
    if count == 1:
        stats = client.stats()
        assert stats["buffer_bytes"] < 20 << 20 and not stats["shed_connections"]


def test_a_client_with_large_hits_behind_a_slow_key_is_neither_failed_nor_shed(larder, source):
    gate = source.gate()
    source.script("/slow", Reply("v", gate=gate))
    source.script("/quick", "v")
    server = larder("-m", 64, "--upstream", source.url(),
                    config="[cache default]\nmemory = 56m\nload_timeout = 2m\n")
    client = server.connect()
    client.fill("hit", 3, 900_000)
    client.send("get slow quick hit0 hit1 hit2\r\n")
    gate.wait_for()
    push(server, 20, b"set k 0 0 1000000\r\n" + b"v" * 20_000, seconds=1)
    wait_until(lambda: server.stats()["shed_connections"], "the stalled writers to be shed")
    gate.open()
    assert len(client.values()) == 5


def test_values_that_change_size(server):
    client = server.connect()
    for size in (5000, 300_000, 300, 20_000):
        fill(client, size, 70 << 20, b"size%d-" % size)


def check_peak(server, mebibytes):
    assert server.connect().ask("mn") == b"MN"
    assert SANITIZER or server.memory("VmHWM") <= mebibytes + 16


def test_tags_following_compression_and_flash_together(larder, tmp_path, record_property):
    config = ("[cache tagged]\npattern = tagged{id}\ntags = id-{id}\n"
              "[cache ballast]\nprefix = ballast\nflash = no\n")
    server = everything.start(larder, tmp_path / "flash", "-m", 64, flash_size="32m", config=config)
    follower = everything.start_follower(larder, tmp_path / "follower-flash", server)
    client, values = server.connect(), Values(user, page, noise)
    push(server, 5, b"watch invalidations\r\n", seconds=1)
    flash.write(client, flash.keys("ballast", 3500), 20_000)
    for first in range(0, 100_000, 20_000):
        numbers = range(first, first + 20_000)
        values.write(client, "tagged", numbers)
        assert values.count_held(follower.connect(), "tagged", [*numbers[-1000:]] * 2)
        client.send("".join(f"delete_tag id-{number} noreply\r\n" for number in numbers[-500:]))
        assert values.count_held(client, "tagged", numbers[-500:]) == 0
    for number in range(40):
        large = os.urandom(450_000).hex()  # half as long once it is compressed
        wait_until(lambda: client.set(f"big{number}", large) == b"STORED")
    for number in range(40):
        push(server, 1, f"get big{number}\r\n".encode() * 3000, seconds=0.1)
    check_served(server)
    everything.assert_all_were_used(server, follower)
    record_property("peak MiB", server.memory("VmHWM"))
    check_peak(server, 64)


def test_large_bodies_that_arrive_long_after_their_headers(larder):
    server = larder("-m", 256)
    server.connect().fill("k", 14_000, 20_000)
    clients = [server.connect() for _ in range(100)]
    for number, client in enumerate(clients):
        client.send(f"set big{number} 0 0 1000000\r\n")
    wait_until(lambda: server.stats()["buffer_bytes"] >= 100_000_000, "room to be made")
    for client in clients:
        client.send(b"b" * 1_000_000 + b"\r\n")
    assert all(client.line() == b"STORED" for client in clients)
    check_peak(server, 256)


def test_one_value_of_a_quarter_of_the_memory(larder, source):
    source.script("/loaded", b"l" * 60_000_000)
    server = larder("-m", 256, "-I", "64m", "--upstream", source.url())
    client = server.connect()
    client.fill("k", 14_000, 20_000)
    assert client.set("big", b"b" * 60_000_000) == b"STORED" and client.ask("delete big")
    client.fill("k", 14_000, 20_000)
    assert client.ask("mg loaded s") == b"HD s60000000"
    check_peak(server, 256)


@pytest.mark.parametrize("config", ["", "[cache a]\nprefix = a\nmemory = 224m\n"])
def test_gaps_too_small_to_hand_back(larder, config):
    server = larder("-m", 256, config=config)
    client = server.connect()
    client.fill("a", 52_000, 4100)
    client.send("".join(f"delete a{number} noreply\r\n" for number in range(0, 52_000, 2)))
    client.fill("ab", 1500, 100_000)
    assert client.get("ab1499") and client.stats()["bytes"] > 100 << 20
    check_peak(server, 256)


def test_a_reload_that_moves_a_full_cache_to_another_store(larder):
    server = larder("-m", 128, config="")
    client = server.connect()
    client.fill("k", 500_000, 250)
    held = client.stats()["curr_items"]
    assert "reloaded" in server.reload("[cache default]\npolicy = lru\n")
    assert client.stats()["curr_items"] > 0.9 * held
    check_peak(server, 128)
