"""Each stated limit: what is just within it works, and what is past it is refused."""
import contextlib
import resource

import pytest

from harness import SANITIZER
from origin import Origin, Reply
from programs import is_closed


@pytest.fixture
def capped(larder):
    """Starts a daemon that may not use much memory or CPU time; a sanitizer needs more of both."""
    def start(*flags, **options):
        server = larder("-t", 1, *flags, **options)
        if not SANITIZER:
            resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (200 << 20,) * 2)
            resource.prlimit(server.process.pid, resource.RLIMIT_CPU, (20, 20))
        return server
    return start


def test_a_command_line_may_have_2048_bytes(capped):
    server = capped()
    assert server.connect().ask("delete k".ljust(2046)) == b"NOT_FOUND"
    client = server.connect()
    client.send("delete k".ljust(2047) + "\r\n")
    assert is_closed(client)


@pytest.mark.parametrize("memory, mebibytes", [(16, 4), (64, 8)])
def test_a_get_line_may_have_an_eighth_of_memory_and_at_least_4_mib(capped, memory, mebibytes):
    longest = mebibytes << 20
    client = capped("-m", memory).connect()
    client.set("last", "found")
    client.send(("get" + " k" * (longest // 2 - 10) + " last").ljust(longest - 2) + "\r\n")
    assert client.values() == {b"last": b"found"}
    client.send("get".ljust(longest) + "k")
    assert client.line() == b"CLIENT_ERROR line is longer than %d MiB" % mebibytes
    assert is_closed(client)


def test_a_value_declared_too_large_is_refused_before_it_is_sent(capped):
    server = capped()
    client = server.connect()
    assert client.ask("set k 0 0 2000000000") == b"SERVER_ERROR object too large for cache"
    assert server.stats()["buffer_bytes"] < 10_000


@pytest.mark.parametrize("chunked", [False, True])
def test_an_upstream_body_may_have_max_load_size(capped, chunked):
    with Origin() as origin:
        origin.default = lambda request: Reply(b"x" * int(request.path[1:]), chunked=chunked)
        server = capped("--upstream", origin.url())
        client = server.connect()
        assert len(client.get(8 << 20)) == 8 << 20
        assert client.get((8 << 20) + 1) is None
        assert "max_load_size" in server.log()


def test_loads_beyond_the_queue_fail_at_once(capped):
    with Origin() as origin:
        gate = origin.gate()
        origin.default = lambda request: Reply("v", gate=gate)
        server = capped(config=f"[cache default]\nupstream = {origin.url()}\nmax_loads = 2\n"
                               "max_queued_loads = 100\nload_timeout = 1m\non_error = error\n")
        client = server.connect()
        client.send("get " + " ".join(map(str, range(102))) + "\r\n")
        gate.wait_for(2)
        assert server.connect().ask("get one-more").startswith(b"SERVER_ERROR")
        assert "max_queued_loads" in server.log()
        gate.open()
        assert len(client.values()) == 102


def test_there_may_be_32_watchers(capped):
    server = capped()
    replies = [server.connect().ask("watch") for _ in range(33)]
    assert replies == [b"OK"] * 32 + [b"WATCHER_TOO_MANY log watcher limit reached"]


def test_connections_beyond_the_limit_are_refused(capped):
    server = capped("-c", 3)
    assert [server.connect().ask("mn") for _ in range(3)] == [b"MN"] * 3
    with contextlib.closing(server.connect()) as refused:
        assert refused.line() == b"ERROR Too many open connections"


@pytest.mark.parametrize("mebibytes", [29, 31.25, 31.75])
def test_a_value_near_its_caches_size_is_refused_or_kept(larder, mebibytes):
    server = larder("-m", 256, "-I", "32m", config="[cache a]\nprefix = a\nmemory = 32m\n")
    client = server.connect()
    client.fill("a", 2000, 10)
    reply = client.set("a", b"v" * int(mebibytes * 2**20))
    if mebibytes < 30:
        assert reply == b"STORED" and client.ask("mg a") == b"HD"
    else:
        assert reply == b"SERVER_ERROR out of memory storing object"
