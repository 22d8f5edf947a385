"""A healthy client is never refused or closed for others' load: it waits its turn for memory.

The reserve is filled by clients that announce a large value and do not send it.
"""
import concurrent.futures
import resource

import pytest

from harness import SANITIZER, wait_until
from origin import Origin, Reply

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)

LARGE = 1_000_000


class Uploads:
    """Holds all of the reserve, with one more upload in its queue, until finish()."""

    def __init__(self, server):
        self.observer = server.connect()
        self.clients = []
        while not self.observer.stats()["memory_waits"]:
            before = self.observer.stats()["buffer_bytes"]
            self.clients.append(server.connect())
            self.clients[-1].send(f"set upload{len(self.clients)} 0 0 {LARGE}\r\n")
            wait_until(lambda: (stats := self.observer.stats())["memory_waits"]
                       or stats["buffer_bytes"] >= before + LARGE)

    def wait_for_queue(self, length):
        wait_until(lambda: self.observer.stats()["memory_waits"] >= length, "a request to queue")

    def finish(self):
        """Any that were closed as stalled meanwhile have made room too."""
        for client in self.clients:
            client.close()


@pytest.fixture
def pool():
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        yield threads


def test_a_large_set_an_append_and_a_long_get_line_wait_and_then_succeed(larder, pool):
    server = larder("-m", 16)
    setter, appender, getter = (server.connect() for _ in range(3))
    assert setter.set("grown", b"a" * 5000) == b"STORED"
    uploads = Uploads(server)
    stored = pool.submit(setter.set, "large", b"l" * LARGE)
    appended = pool.submit(appender.set, "grown", "b", command="append")
    sent = pool.submit(getter.send, "get" + " absent" * 50_000 + " small\r\n")
    uploads.wait_for_queue(2)
    assert uploads.observer.set("small", "v") == b"STORED"
    uploads.finish()
    assert stored.result() == appended.result() == b"STORED"
    sent.result()
    assert getter.values() == {b"small": b"v"}
    assert setter.get("large") == b"l" * LARGE and setter.get("grown") == b"a" * 5000 + b"b"
    assert setter.stats()["store_no_memory"] == 0


def test_clients_that_leave_while_they_wait_leave_nothing_behind(larder):
    server = larder("-m", 16)
    observer = server.connect()
    uploads = Uploads(server)
    leavers = [server.connect() for _ in range(20)]
    for number, client in enumerate(leavers):
        client.send(f"set k 0 0 {LARGE}\r\n" if number % 2 else "get" + " k" * 40_000)
    uploads.wait_for_queue(2)
    for client in leavers:
        client.reset()
    uploads.finish()
    wait_until(lambda: observer.stats()["buffer_bytes"] < 16384, "the reserve to empty")


def test_long_get_lines_that_together_exceed_the_reserve_are_all_answered(larder):
    server = larder("-m", 16)
    clients = [server.connect() for _ in range(12)]
    clients[0].set("last", "v")

    def ask(client):
        client.send(b"get" + (b" " + b"k" * 249) * 12_000 + b" last\r\n")
        return client.values()
    with concurrent.futures.ThreadPoolExecutor(len(clients)) as threads:
        assert list(threads.map(ask, clients)) == [{b"last": b"v"}] * len(clients)


def test_idle_connections_stop_no_set_or_load_when_a_named_cache_owns_the_memory(larder):
    with Origin() as origin:
        origin.default = lambda request: b"l" * LARGE
        config = f"[cache a]\nprefix = a\nmemory = 63m\nupstream = {origin.url()}\n"
        server = larder("-m", 64, "-c", 8000, config=config)
        client = server.connect()
        client.fill("a", 70_000, 1000)
        for _ in range(6000):
            server.connect()
        wait_until(lambda: client.stats()["curr_connections"] > 6000)
        assert client.set("a-set", b"s" * LARGE) == b"STORED"
        assert client.get("a-loaded") == b"l" * LARGE
        stats = client.stats()
        assert stats["buffer_bytes"] > 3 << 20 and not stats["shed_connections"]
        assert SANITIZER or server.memory("VmHWM") <= 80


@pytest.fixture
def slow_then_large(larder):
    """A cache too small for the values that are asked for behind the key "slow"."""
    with Origin() as origin:
        gate = origin.gate()
        origin.script("/slow", Reply("v", gate=gate))
        origin.default = lambda request: request.path.encode().ljust(500_000)
        server = larder("-m", 16, "--upstream", origin.url(),
                        config="[cache default]\nmax_loads = 4\nload_timeout = 2m\n")
        yield server, origin, gate
        assert SANITIZER or server.memory("VmHWM") <= 32


def test_a_cold_multiget_larger_than_memory_gets_every_value_in_order(slow_then_large):
    server, origin, gate = slow_then_large
    keys = [f"k{number}" for number in range(60)]
    client = server.connect()
    client.send(f"get slow {' '.join(keys)}\r\n")
    wait_until(lambda: server.stats()["load_success"] == len(keys), "the other loads")
    gate.open()
    expected = [(b"slow", b"v")] + [(key.encode(), f"/{key}".encode().ljust(500_000))
                                    for key in keys]
    assert list(client.values().items()) == expected
    assert client.stats()["load_success"] <= 2 * len(keys) + 1


def test_a_read_that_is_made_again_never_sees_its_own_connections_later_write(slow_then_large):
    server, origin, gate = slow_then_large
    keys = [f"k{number}" for number in range(40)]
    client = server.connect()
    client.send(f"get slow {' '.join(keys)}\r\n")
    client.send("".join(f"set {key} 0 0 5\r\nlater\r\n" for key in keys))
    wait_until(lambda: server.stats()["load_success"] >= len(keys), "the other loads")
    gate.open()
    values = client.values()
    assert all(values[key.encode()].startswith(f"/{key} ".encode()) for key in keys)
    assert [client.line() for _ in keys] == [b"STORED"] * len(keys)


def test_the_keys_of_a_weak_cache_that_owns_the_memory_stay_within_it(larder):
    server = larder("-m", 16, config="[cache w]\nprefix = w\nmemory = 15m\nretention = weak\n")
    client = server.connect()
    client.fill("w", 300_000, 1)
    stats = client.stats()
    assert stats["store_bytes"] + stats["buffer_bytes"] <= 35 << 19
    assert client.set("w-large", b"l" * LARGE) == b"STORED"
    client.close()
    wait_until(lambda: server.stats()["curr_items"] == 0, "the entries to go")


def test_the_records_of_weak_keys_that_come_and_go_do_not_pile_up(larder):
    client = larder(config="[cache default]\nretention = weak\n").connect()
    for _ in range(50):
        client.send("set a 0 0 1 noreply\r\nv\r\ndelete b noreply\r\n"
                    "set b 0 0 1 noreply\r\nv\r\ndelete a noreply\r\n" * 1000)
    assert client.stats()["buffer_bytes"] < 100_000
