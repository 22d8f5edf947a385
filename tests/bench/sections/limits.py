"""That cost grows no faster than the work, and that a long job holds nobody else up."""
import select
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack

from driver.load import fill
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running
from driver.settings import Settings

UNIT_COST = Metric("Server CPU for each unit, in nanoseconds", baseline="", decimals=1)
SWEEP = Metric("delete_prefix over 10M items on one worker, in milliseconds", baseline="",
               decimals=2)


def exchange(peer: socket.socket, request: bytes) -> None:
    peer.sendall(request + b"mn\r\n")
    received = b""
    while not received.endswith(b"MN\r\n"):
        received = received[-4:] + peer.recv(1 << 20)


def long_get(peers: list[socket.socket], count: int) -> None:
    exchange(peers[0], b"get" + b"".join(b" %020d" % key for key in range(count)) + b"\r\n")


def large_value(peers: list[socket.socket], size: int) -> None:
    exchange(peers[0], b"set k 0 0 %d\r\n%s\r\nget k\r\n" % (size, bytes(size)))


def many_connections(peers: list[socket.socket], count: int) -> None:
    for peer in peers[:count]:
        exchange(peer, b"")


WORK: dict[str, tuple[Callable[[list[socket.socket], int], None], int]] = {
    "keys in a get": (long_get, 10_000),
    "bytes in a value": (large_value, 100_000),
    "connections": (many_connections, 300),
}


def unit_cost(server: Server, name: str, amount: int) -> float:
    work, repeats = WORK[name][0], 10
    with ExitStack() as stack:
        peers = [stack.enter_context(server.connect())
                 for _ in range(amount if work is many_connections else 1)]
        for _ in range(3):
            work(peers, amount)
        before = server.cpu_seconds()
        for _ in range(repeats):
            work(peers, amount)
        spent = server.cpu_seconds() - before
    return spent * 1e9 / repeats / amount


def measure_growth(settings: Settings, row: Row) -> None:
    for name, (_, usual) in WORK.items():
        for column, amount in (("usual", usual), ("ten times", 10 * usual)):
            with running(settings, "larder", Shape(connections=4000)) as server:
                row.record(UNIT_COST, column, unit_cost(server, name, amount), f"{usual:,} {name}")


def measure_sweep(settings: Settings, row: Row) -> None:
    with running(settings, "larder", Shape(memory=2048)) as server:
        fill(settings, server, {"keys": 10_000_000, "size": 32})
        with server.connect() as sweeper, server.connect() as other:
            started, waits = time.monotonic(), []
            sweeper.sendall(b"delete_prefix 0\r\n")  # which begins every key
            while not select.select([sweeper], [], [], 0)[0]:
                asked = time.monotonic()
                exchange(other, b"get k\r\n")
                waits.append(time.monotonic() - asked)
        row.record(SWEEP, "larder", 1000 * (time.monotonic() - started), "in all")
        row.record(SWEEP, "larder", 1000 * max(waits), "another client's longest wait")


SECTION = Section("limits", {"growth": measure_growth, "sweep": measure_sweep}, by_default=False)
