"""A healthy client is never refused or closed for others' load: it waits its turn for memory.

The reserve is filled by clients that announce a large value and do not send it.
"""
import concurrent.futures
import resource

import pytest

import compressing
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

    def ask(_, client):
        client.send(b"get" + (b" " + b"k" * 249) * 12_000 + b" last\r\n")
        return client.values()
    assert ask_all(clients, ask) == [{b"last": b"v"}] * len(clients)


def ask_all(clients, ask):
    with concurrent.futures.ThreadPoolExecutor(len(clients)) as threads:
        return list(threads.map(ask, range(len(clients)), clients))


def test_long_get_lines_that_fill_the_reserve_leave_room_for_their_loads(larder):
    with Origin() as origin:
        gate = origin.gate()
        origin.default = lambda request: Reply(b"l" * 100_000, gate=gate)
        config = f"[cache a]\nprefix = a\nupstream = {origin.url()}\nload_timeout = 2m\n"
        server = larder("-m", 16, config=config)
        assert server.connect().set("hit", b"h" * 500_000) == b"STORED"

        def ask(number, client):
            # The hits behind the load fill the connection's output, so it keeps its line.
            start = b"get a%d" % number + b" hit" * 10
            client.send(start + (b" " + b"k" * 249) * 8000 + b"\r\n")
            return len(client.values())
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            counts = thread.submit(ask_all, [server.connect() for _ in range(6)], ask)
            wait_until(lambda: server.stats()["memory_waits"], "a line to queue")
            gate.open()
            assert counts.result() == [2] * 6


def test_long_get_lines_that_fill_the_reserve_leave_room_to_expand_their_values(larder):
    server = compressing.force(larder("-m", 16, *compressing.ON))
    value = b"compressible " * 50_000
    assert server.connect().set("value", value) == b"STORED"
    wait_until(lambda: server.stats()["bytes"] < len(value), "the value to be compressed")

    def ask(_, client):
        client.send(b"get value" + (b" " + b"k" * 249) * 8000 + b"\r\n")
        return client.values() == {b"value": value}
    assert all(ask_all([server.connect() for _ in range(12)], ask))


def test_a_line_that_waits_for_unsent_values_lets_the_load_ahead_of_them_pass(larder, pool):
    with Origin() as origin:
        gate = origin.gate()
        origin.default = lambda request: b"l" * 900_000
        origin.script("/a-slow", Reply(b"s" * LARGE, gate=gate))
        config = f"[cache a]\nprefix = a\nupstream = {origin.url()}\nload_timeout = 2m\n"
        server = larder("-m", 16, "-M", config=config)
        reader, getter = server.connect(), server.connect()
        reader.fill("full", 24, 800_000)
        assert server.stats()["store_no_memory"]
        assert reader.ask("cache_memlimit 16") == b"OK"  # shrinks the reserve now, not at a tick
        reader.send("get a-slow a1 a2\r\n")
        wait_until(lambda: server.stats()["load_success"] == 2, "the other loads")
        sent = pool.submit(getter.send, b"get" + (b" " + b"k" * 249) * 14_000 + b"\r\n")
        wait_until(lambda: server.stats()["memory_waits"], "the line to queue")
        gate.open()
        assert list(reader.values()) == [b"a-slow", b"a1", b"a2"]
        sent.result()
        assert getter.values() == {}


def test_values_let_in_before_the_reserve_shrank_leave_room_for_the_load_ahead_of_them(larder):
    with Origin() as origin:
        gate = origin.gate()
        origin.default = lambda request: b"l" * 900_000
        origin.script("/a-slow", Reply(b"s" * LARGE, gate=gate))
        config = f"[cache a]\nprefix = a\nupstream = {origin.url()}\nload_timeout = 2m\n"
        server = larder("-m", 64, config=config + "load_wait = 2m\n")
        reader, client = server.connect(), server.connect()
        keys = [b"a-slow", *(b"a%d" % number for number in range(8))]
        reader.send(b"get %s\r\n" % b" ".join(keys))
        wait_until(lambda: client.stats()["load_success"] == 8, "the other loads")
        for key in keys[1:]:
            assert client.ask(b"delete " + key) == b"DELETED"
        assert client.ask("cache_memlimit 8") == b"OK"
        gate.open()
        assert list(reader.values()) == keys


def test_hits_that_wait_behind_a_load_and_are_then_removed_leave_room_for_it(larder, pool):
    with Origin() as origin:
        gate = origin.gate()
        origin.script("/a-slow", Reply(b"s" * LARGE, gate=gate))
        config = f"[cache a]\nprefix = a\nupstream = {origin.url()}\nload_timeout = 2m\n"
        server = larder("-m", 32, config=config + "load_wait = 2m\n")
        client = server.connect()
        readers = [server.connect() for _ in range(20)]
        for number, reader in enumerate(readers):
            assert client.set(f"hit{number}", b"h" * LARGE) == b"STORED"
            reader.send(f"get a-slow hit{number}\r\n")
            wait_until(lambda: client.stats()["get_misses"] == number + 1, "the get to begin")
            client.ask(f"delete hit{number}")
        gate.open()
        assert all(pool.map(lambda reader: reader.values()[b"a-slow"] == b"s" * LARGE, readers))


def test_a_hit_that_had_to_wait_does_not_count_its_own_first_look(larder):
    with Origin() as origin:
        gate = origin.gate()
        origin.script("/a-slow", Reply(b"s", gate=gate))
        config = f"[cache a]\nprefix = a\nupstream = {origin.url()}\nload_timeout = 2m\n"
        server = larder("-m", 16, config=config + "load_wait = 2m\n")
        client = server.connect()
        client.fill("hit", 6, LARGE)
        server.advance(100)
        readers = [server.connect() for _ in range(6)]
        for number, reader in enumerate(readers):
            reader.send(f"mg a-slow\r\nmg hit{number} v h l\r\n")
            wait_until(lambda: client.stats()["get_misses"] == number + 1, "the load to be joined")
        assert client.stats()["get_hits"] < len(readers)
        gate.open()
        for reader in readers:
            assert reader.line() == b"HD"
            _, _, hit_before, idle = reader.line().split()
            assert hit_before == b"h0" and int(idle[1:]) >= 99


@pytest.fixture
def writing_through(larder):
    with Origin() as origin:
        origin.default = lambda request: (b"l" * 100_000 if request.method == "GET"
                                          else Reply(status=204))
        config = "[cache default]\nwrite_through = yes\nmax_loads = 2\nload_timeout = 2m\n"
        yield larder("-m", 16, "--upstream", origin.url(), config=config), origin


def test_appends_that_are_written_through_do_not_wait_for_each_others_values(writing_through):
    server, _ = writing_through
    clients = [server.connect() for _ in range(24)]
    for number, client in enumerate(clients):
        assert client.set(f"k{number}", "v") == b"STORED"
        client.send(f"append k{number} 0 0 {LARGE}\r\n")
    wait_until(lambda: server.stats()["memory_waits"], "an append to queue")

    def finish(_, client):
        return client.ask(b"a" * LARGE)
    assert set(ask_all(clients, finish)) <= {b"STORED", b"NOT_STORED"}


def test_writes_that_wait_behind_loads_leave_room_for_those_loads(writing_through):
    server, origin = writing_through
    gate = origin.gate()
    readers = [server.connect() for _ in range(2)]
    for number, reader in enumerate(readers):
        origin.script(f"/cold{number}", Reply(b"l" * LARGE, gate=gate))
        reader.send(f"get cold{number}\r\n")
    gate.wait_for(2)
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        replies = thread.submit(ask_all, [server.connect() for _ in range(12)],
                                lambda number, client: client.set(f"k{number}", b"w" * LARGE))
        wait_until(lambda: server.stats()["memory_waits"], "a write to queue")
        gate.open()
        assert [len(reader.values()) for reader in readers] == [1, 1]
        assert replies.result() == [b"STORED"] * 12


def test_a_store_that_cannot_evict_takes_values_that_fit_while_they_are_in_flight(larder):
    server = larder("-m", 64, "-M")
    server.connect().fill("old", 30, LARGE)
    clients = [server.connect() for _ in range(22)]
    for number, client in enumerate(clients):
        client.send(f"set k{number} 0 0 {LARGE}\r\n")
    wait_until(lambda: server.stats()["buffer_bytes"] >= len(clients) * LARGE, "the uploads")
    assert [client.ask(b"v" * LARGE) for client in clients] == [b"STORED"] * len(clients)


def test_a_store_that_cannot_evict_counts_a_value_on_its_way_in_once(larder):
    client = larder("-m", 64, "-M", "-I", "20m").connect()
    client.fill("old", 35, LARGE)
    assert client.set("huge", b"v" * 18 * LARGE) == b"STORED"
    assert client.set("small", "v") == b"STORED"
    assert client.set("beyond", b"v" * 18 * LARGE).startswith(b"SERVER_ERROR out of memory")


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


@pytest.mark.parametrize("then", ["", "quit\r\n"])
def test_a_cold_multiget_larger_than_memory_gets_every_value_in_order(slow_then_large, then):
    server, origin, gate = slow_then_large
    keys = [f"k{number}" for number in range(60)]
    client = server.connect()
    client.send(f"get slow {' '.join(keys)}\r\n{then}")
    wait_until(lambda: server.stats()["load_success"] == len(keys), "the other loads")
    gate.open()
    expected = [(b"slow", b"v")] + [(key.encode(), f"/{key}".encode().ljust(500_000))
                                    for key in keys]
    assert list(client.values().items()) == expected
    assert server.stats()["load_success"] <= 2 * len(keys) + 1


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
