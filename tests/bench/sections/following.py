"""How soon a near larder stops serving a value that its far tier has changed."""
import socket
import time
from statistics import median, quantiles

from driver.results import Metric, Row, Section
from driver.servers import PATIENCE, Server, Shape, running, wait_until
from driver.settings import BenchError, Settings

DELAY = Metric("From the source's acknowledgement until a follower's read gives the new value, "
               "in milliseconds", baseline="", decimals=2)
RATE = Metric("Changes a second at the source meanwhile", lower_is_better=False, baseline="")
CHANGES_A_SECOND = 10_000
KEYS = 20_000


def connect(server: Server) -> socket.socket:
    peer = server.connect()
    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return peer


def ask(peer: socket.socket, request: bytes, ending: bytes) -> bytes:
    peer.sendall(request)
    reply = b""
    while not reply.endswith(ending):
        if not (more := peer.recv(1 << 16)):
            raise BenchError("a server closed the connection")
        reply += more
    return reply


class Changes:
    """Overwrites other keys at a steady rate, for as long as keep_up is called."""

    def __init__(self, peer: socket.socket) -> None:
        self.peer = peer
        self.started = time.monotonic()
        self.sent = 0

    def keep_up(self) -> None:
        due = int((time.monotonic() - self.started) * CHANGES_A_SECOND)
        self.peer.sendall(b"".join(b"set k%d 0 0 1 noreply\r\nv\r\n" % (number % KEYS)
                                   for number in range(self.sent, due)))
        self.sent = due

    def rate(self) -> float:
        ask(self.peer, b"mn\r\n", b"MN\r\n")
        return self.sent / (time.monotonic() - self.started)


def fill(far: socket.socket, near: socket.socket) -> None:
    """Has the follower hold the keys that are going to change, and the probe."""
    for first in range(0, KEYS, 500):
        keys = [b"k%d" % number for number in range(first, first + 500)] + [b"probe"]
        ask(far, b"".join(b"add %s 0 0 1 noreply\r\nv\r\n" % key for key in keys) + b"mn\r\n",
            b"MN\r\n")
        ask(near, b"get %s\r\n" % b" ".join(keys), b"END\r\n")


def time_one_change(far: socket.socket, near: socket.socket, changes: Changes) -> float:
    # A load that a notice overtook is not kept, and a miss would give the new value at once.
    while ask(near, b"me probe\r\n", b"\r\n") == b"EN\r\n":
        ask(near, b"get probe\r\n", b"END\r\n")
    value = b"%020d" % time.monotonic_ns()
    ask(far, b"set probe 0 0 %d\r\n%s\r\n" % (len(value), value), b"STORED\r\n")
    acknowledged = time.monotonic()
    while value not in ask(near, b"get probe\r\n", b"END\r\n"):
        changes.keep_up()
        if time.monotonic() - acknowledged > PATIENCE:
            raise BenchError("the follower never dropped the old value")
    return 1000 * (time.monotonic() - acknowledged)


def measure_round(settings: Settings, row: Row, far: Server, near: Server) -> None:
    with connect(far) as writer, connect(far) as background, connect(near) as reader:
        wait_until(lambda: b"state following" in ask(reader, b"stats caches\r\n", b"END\r\n"),
                   "the follower to subscribe")
        fill(writer, reader)
        changes = Changes(background)
        delays: list[float] = []
        while time.monotonic() - changes.started < 2 * settings.duration or len(delays) < 100:
            changes.keep_up()
            delays.append(time_one_change(writer, reader, changes))
        row.record(RATE, "larder", changes.rate())
    row.record(DELAY, "median", median(delays))
    row.record(DELAY, "p99", quantiles(delays, n=100)[-1])


def measure(settings: Settings, row: Row) -> None:
    settings.among("larder")
    with running(settings, "larder", Shape()) as far:
        config = f"[cache default]\nupstream = memcached://127.0.0.1:{far.port}\nfollow = yes\n"
        with running(settings, "larder", Shape(config=config)) as near:
            for _ in range(settings.rounds or 3):
                measure_round(settings, row, far, near)
    row.judge("p99 in milliseconds", row[DELAY].median("p99"), "under", 10)
    row.judge("changes a second", row[RATE].median("larder"), "at least", 0.98 * CHANGES_A_SECOND)


SECTION = Section("following", {"delay": measure})
