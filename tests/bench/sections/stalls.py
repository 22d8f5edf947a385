"""How long a step that grows with the cache holds up a client of another worker.

One connection causes the step in a cache of 10 million entries. Another, on another worker, keeps
setting and getting until the server falls idle. Here the server may use every core.
"""
import os
import select
import signal
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from driver.load import fill
from driver.results import Metric, Row, Section
from driver.servers import Server, free_port, launch
from driver.settings import CORES, SERVER_CORE, Settings, progress

from .limits import exchange

WAIT = Metric("Longest wait of another worker's client, in milliseconds", baseline="", decimals=1)
ENTRIES = 10_000_000
LONGEST_WAIT = 50
PROBE = b"set probe 0 0 20000\r\n%s\r\nset small 0 0 1\r\nv\r\nget small\r\n" % bytes(20000)
IDLE_SHARE = 0.15  # of a core, beside the probe's own requests


@dataclass(frozen=True)
class Scene:
    server: Server
    file: Path
    actor: socket.socket
    prober: socket.socket

    def reload(self, config: str) -> None:
        self.file.write_text(config)
        os.kill(self.server.pid, signal.SIGHUP)

    def longest_wait(self, done: Callable[[], bool] = lambda: True) -> float:
        """Probes until done() and then until the server is idle. Returns milliseconds."""
        longest = 0.0
        while True:
            started, used = time.monotonic(), self.server.cpu_seconds()
            while (asked := time.monotonic()) < started + 0.5:
                exchange(self.prober, PROBE)
                longest = max(longest, time.monotonic() - asked)
                time.sleep(0.002)
            busy = (self.server.cpu_seconds() - used) / (time.monotonic() - started)
            if done() and busy < IDLE_SHARE:
                return 1000 * longest

    def command(self, line: bytes) -> float:
        self.actor.sendall(line + b"\r\n")
        wait = self.longest_wait(lambda: bool(select.select([self.actor], [], [], 0)[0]))
        self.actor.recv(100)
        return wait

    def write_entries(self) -> float:
        """From the actor, in a child process, so that the probe need not share this one."""
        child = os.fork()
        if not child:
            for first in range(0, ENTRIES, 10_000):
                self.actor.sendall(b"".join([b"set %020d 0 0 1 noreply\r\nv\r\n" % key
                                             for key in range(first, first + 10_000)]))
            exchange(self.actor, b"")
            os._exit(0)
        ended = os.WEXITED | os.WNOHANG | os.WNOWAIT
        wait = self.longest_wait(lambda: os.waitid(os.P_PID, child, ended) is not None)
        os.waitpid(child, 0)
        return wait


@contextmanager
def scene_of(settings: Settings, config: str) -> Iterator[Scene]:
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="larder-bench-") as folder:
        file = Path(folder) / "larder.conf"
        file.write_text(config)
        command = [settings.programs["larder"], "-p", port, "-t", 2, "-u", file.owner(),
                   "--config", file]
        with launch("larder", command, port, SERVER_CORE) as server:
            for thread in os.listdir(f"/proc/{server.pid}/task"):
                os.sched_setaffinity(int(thread), CORES)
            with server.connect() as actor, server.connect() as prober:
                yield Scene(server, file, actor, prober)


def note(row: Row, case: str, wait: float) -> None:
    progress(f"  {case}: {wait:.1f} ms")
    row.record(WAIT, "larder", wait, case)
    row.judge(f"{case}, in ms", wait, "at most", LONGEST_WAIT)


def measure_policy(policy: str, settings: Settings, row: Row) -> None:
    settings.among("larder")
    config = f"[server]\nmemory = 1g\npolicy = {policy}\n"
    with scene_of(settings, config) as scene:
        def refill() -> None:
            fill(settings, scene.server, {"keys": ENTRIES, "size": 20})

        refill()
        scene.reload(config + "[cache named]\nprefix = 0\n")
        note(row, "a reload that names a prefix", scene.longest_wait())
        note(row, "delete_tag", scene.command(b"delete_tag t"))
        note(row, "raising the limit", scene.command(b"cache_memlimit 4096"))
        note(row, "flush_all", scene.command(b"flush_all"))
        refill()
        note(row, "delete_prefix", scene.command(b"delete_prefix 00000000000000"))
        note(row, "lowering the limit", scene.command(b"cache_memlimit 512"))
        scene.reload(config + "max_items = 1000\n")
        note(row, "a reload that lowers max_items", scene.longest_wait())


def measure_growth(settings: Settings, row: Row) -> None:
    settings.among("larder")
    with scene_of(settings, "[server]\nmemory = 8m\n") as scene:
        scene.command(b"cache_memlimit 2048")
        note(row, "filling a cache that started at 8 MiB", scene.write_entries())
    with scene_of(settings, "[server]\nmemory = 2g\n[cache default]\nretention = weak\n") as scene:
        note(row, "writing weak entries", scene.write_entries())
        scene.actor.close()
        note(row, "closing their connection", scene.longest_wait())


SECTION = Section("stalls", {
    **{policy: partial(measure_policy, policy) for policy in ("tinylfu", "lru", "none")},
    "growth": measure_growth,
}, by_default=False)
