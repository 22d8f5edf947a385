"""Calls the load generator, whose options `load --help` describes."""
import functools
import json
import lzma
import os
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .servers import Server, wait_until
from .settings import CORES, BenchError, Settings, progress

KEY_SIZE = 20
Options = dict[str, int | str]
READING: Options = {"multiget": 50, "connections": 4}
Entrant = TypeVar("Entrant")


@dataclass(frozen=True)
class Outcome:
    operations: int
    hits: int
    misses: int
    refusals: int
    elapsed_ns: int
    server_ns: int
    p50_ns: int
    p99_ns: int
    longest_ns: int

    @property
    def cost(self) -> float:
        """Nanoseconds of the server's CPU for each key."""
        return self.server_ns / self.operations

    @property
    def rate(self) -> float:
        return self.operations / self.elapsed_ns * 1e9

    @property
    def busy(self) -> float:
        return 100 * self.server_ns / self.elapsed_ns


def output_of(command: Sequence[object], given: bytes = b"", all_cores: bool = False) -> str:
    """The program inherits the load's core, unless it is to have them all."""
    done = subprocess.run(
        list(map(str, command)), input=given, capture_output=True, check=False,
        preexec_fn=(lambda: os.sched_setaffinity(0, CORES)) if all_cores else None)
    if done.returncode:
        raise BenchError(done.stderr.decode(errors="replace").strip()
                         or f"{command[0]} ended with status {done.returncode}")
    return done.stdout.decode()


@functools.lru_cache(maxsize=1)
def read_trace(folder: Path, name: str) -> bytes:
    path = folder / f"{name}.txt.xz"
    try:
        return lzma.decompress(path.read_bytes())
    except lzma.LZMAError as error:
        raise BenchError(f"{path}: {error}") from error


def generate(settings: Settings, server: Server, options: Options, trace: bytes = b"") -> Outcome:
    command: list[object] = [settings.tools / "load", "--port", server.port]
    if server.tls:
        command += ["--tls", 1]
    for pid in server.pids():
        command += ["--watch", pid]
    for name, value in options.items():
        command += ["--" + name.replace("_", "-"), value]
    try:
        outcome = Outcome(**json.loads(output_of(command, trace)))
    except BenchError as error:
        raise BenchError(f"{server.name}: {error}") from error
    if outcome.refusals:
        progress(f"  {server.name} refused {outcome.refusals:,} sets for lack of memory")
    return outcome


def each_key_once(options: Options) -> Options:
    """Keeps the options that say which items there are, and goes through those in turn."""
    about_items = ("keys", "first", "stride", "groups", "size", "max_size", "values", "lossy")
    return {**{name: options[name] for name in about_items if name in options},
            "sequential": 1, "count": options["keys"]}


def fill(settings: Settings, server: Server, options: Options) -> None:
    size = int(options.get("max_size", options.get("size", 0)))
    depth = 64 if size <= 4096 else 1
    generate(settings, server,
             each_key_once(options) | {"sets": 100, "connections": 4, "depth": depth})


def count_held(settings: Settings, server: Server, options: Options) -> int:
    """How many of the items can be read back."""
    return generate(settings, server, each_key_once(options) | READING | {"lossy": 1}).hits


def prepare(settings: Settings, server: Server, options: Options, reads: int = 2) -> None:
    """Fills a server and brings it to its steady state. An item's first reads cost memcached far
    more than later ones, and it goes on growing its table in the background."""
    fill(settings, server, options)
    if not options.get("lossy"):
        generate(settings, server,
                 each_key_once(options) | READING | {"count": reads * int(options["keys"])})
    wait_until(lambda: server.busy_percent(0.1) < 10, f"{server.name} to fall idle")


def alternate(entrants: Sequence[Entrant], rounds: int) -> Iterator[tuple[int, Entrant]]:
    """Yields (round from 1, entrant). The order turns each round, so that none is always first."""
    for number in range(rounds):
        for place in range(len(entrants)):
            yield number + 1, entrants[(number + place) % len(entrants)]


def run_for(settings: Settings, server: Server, options: Options, share: float) -> Outcome:
    """`share` is the part of the run's DURATION that the load lasts."""
    milliseconds = max(1, round(settings.duration * share * 1000))
    return generate(settings, server, options | {"milliseconds": milliseconds})


def timed_round(settings: Settings, server: Server, options: Options, number: int,
                share: float = 1) -> Outcome:
    """In rounds of the same number, all servers get the same keys."""
    outcome = run_for(settings, server, options | {"seed": number}, share)
    progress(f"  round {number}  {server.name:<13}{outcome.cost:10,.0f} ns a key"
             f"{outcome.rate:13,.0f} a second  p99 {outcome.p99_ns / 1e3:7,.0f} µs"
             f"  {outcome.busy:3.0f}% busy")
    return outcome


def timed_rounds(settings: Settings, loads: Sequence[tuple[Server, Options]],
                 rounds: int) -> Iterator[tuple[Server, Outcome]]:
    """After one shorter round that is not counted."""
    for server, options in loads:
        run_for(settings, server, options, 0.5)
    for number, (server, options) in alternate(loads, settings.rounds or rounds):
        yield server, timed_round(settings, server, options, number)
