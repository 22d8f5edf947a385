"""The flash tier against extstore, on files of the same size in the temporary folder."""
import contextlib
import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from driver.load import Options, alternate, count_held, each_key_once, fill, generate, output_of
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, flags_for, free_port, launch, wait_until
from driver.settings import MIB, SERVER_CORE, LeftOut, Settings, progress

DENSITY = Metric("Entries per MiB of peak resident memory", lower_is_better=False)
PEAK = Metric("Peak resident memory, in MiB", decimals=1)
LOST = Metric("Share of the values that cannot be read back, in percent", baseline="", decimals=2)
COST = Metric("Server CPU for each hit, in µs", decimals=1)
READS = Metric("Reads from flash for each request", baseline="", decimals=3)
WRITTEN = Metric("Bytes written to flash, over bytes stored", baseline="", decimals=3)
RATE = Metric("Pipelined hits in memory, in thousands a second", lower_is_better=False,
              baseline="working")

LOKI_FLAGS = ["--extended=modern,track_sizes,ext_wbuf_size=16", "-I", "5m"]


def entrants(settings: Settings) -> list[str]:
    names = settings.among("memcached", "larder")
    if "memcached" in names and "ext_path" not in output_of([settings.programs["memcached"], "-h"]):
        raise LeftOut("this memcached was built without extstore")
    return names


@contextlib.contextmanager
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="larder-bench-") as name:
        yield Path(name)


def start(settings: Settings, name: str, place: Path, memory: int, file_mib: int,
          *flags: object) -> contextlib.AbstractContextManager[Server]:
    port = free_port()
    usual = flags_for(settings, name, Shape(memory=memory, large_items=True), port, place)
    command = [settings.programs[name], *usual, "-o", f"ext_path={place}/flash:{file_mib}m", *flags]
    return launch(name, command, port, SERVER_CORE)


def stats(server: Server) -> dict[str, int]:
    with server.connect() as connection, connection.makefile("rb") as reader:
        connection.sendall(b"stats\r\n")
        lines = [line.decode().split() for line in iter(reader.readline, b"END\r\n")]
    return {words[1]: int(words[2]) for words in lines if words[2].isdigit()}


def settle(server: Server) -> None:
    wait_until(lambda: server.busy_percent(0.3) < 10, f"{server.name} to fall idle")


def fill_gently(settings: Settings, server: Server, items: Options) -> None:
    """extstore does not make writers wait, so it gets 8 MiB at a time, and pauses."""
    count = int(items["keys"])
    step = max(1, 8 * MIB // int(items["size"])) if server.name == "memcached" else count
    for first in range(0, count, step):
        fill(settings, server, items | {"first": first, "keys": min(step, count - first)})
        wait_until(lambda: server.busy_percent(0.03) < 20, f"{server.name} to write")
    settle(server)


def drop_page_cache(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fdatasync(descriptor)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    os.close(descriptor)


def measure_density(settings: Settings, row: Row) -> None:
    """More entries than memory has room for, and nearly as many as the file has."""
    items: Options = {"keys": 2_600_000, "size": 700, "lossy": 1}
    for _, name in alternate(entrants(settings), settings.rounds or 1):
        with folder() as place, start(settings, name, place, 128, 2048) as server:
            fill_gently(settings, server, items)
            held, peak = count_held(settings, server, items), server.peak_mib()
        progress(f"  {name:<10}{held:12,} entries in {peak:.1f} MiB")
        row.record(DENSITY, name, held / peak)
        row.record(PEAK, name, peak)
    row.judge_ratio("entries per MiB", DENSITY, 1.25)


def measure_loss(size: int, settings: Settings, row: Row) -> None:
    """Ten times memory, as fast as it is taken, with the flags of Grafana Loki's chart."""
    count = 640 * MIB // size
    items: Options = {"keys": count, "size": size, "lossy": 1}
    # memcached runs out of memory for a multi-get of large values.
    reads = each_key_once(items) | {"connections": 4, "multiget": 50 if size < MIB else 1}
    for _, name in alternate(entrants(settings), settings.rounds or 1):
        with folder() as place:
            flags = [*LOKI_FLAGS, *(["-e", place / "snapshot"] if name == "larder" else [])]
            for case in ("as written", "after a restart"):
                with start(settings, name, place, 64, 1024, *flags) as server:
                    if case == "as written":
                        fill(settings, server, items)
                    lost = count - generate(settings, server, reads).hits
                    row.record(LOST, name, 100 * lost / count, case)
                    row.record(PEAK, name, server.peak_mib(), case)
    for case in ("as written", "after a restart"):
        row.judge(f"percent lost {case}", row.find(LOST, case).median("larder"), "exactly", 0)


def measure_hits(size: int, warm: bool, settings: Settings, row: Row) -> None:
    """Single gets of the oldest values, each once in a round, so that none is in memory."""
    count = 400 * MIB // size
    oldest = min(count * 3 // 4, 40_000)
    reads: Options = {"keys": oldest, "count": oldest, "size": size, "sequential": 1,
                      "connections": 16 if size < MIB else 2, "lossy": 1}
    columns: dict[str, tuple[str, list[str]]] = {
        name: (name, []) for name in entrants(settings)}
    if "larder" in columns:
        columns["larder, threads"] = ("larder", ["--io-uring", "no"])
    for _, column in alternate(list(columns), settings.rounds or 1):
        name, flags = columns[column]
        with folder() as place, start(settings, name, place, 64, 1024, *flags) as server:
            fill_gently(settings, server, {"keys": count, "size": size, "lossy": 1})
            for _ in range(3):
                if not warm:
                    drop_page_cache(place / "flash")
                before = stats(server)
                outcome = generate(settings, server, reads)
                between = stats(server)
                row.record(COST, column, outcome.server_ns / outcome.hits / 1000)
                row.record(READS, column, grown(before, between) / outcome.hits, "hit")
            generate(settings, server, reads | {"first": count, "keys": 1000, "count": 1000})
            row.record(READS, column, grown(between, stats(server)) / 1000, "miss")
    row.judge_ratio("CPU for each hit", COST)
    row.judge("CPU for each hit with threads, ratio to memcached",
              row[COST].ratio("larder, threads"), "at least", 1)
    row.judge("reads for each hit", row.find(READS, "hit").median("larder"), "at most", 1)
    row.judge("reads for each miss", row.find(READS, "miss").median("larder"), "exactly", 0)


def grown(before: dict[str, int], after: dict[str, int],
          name: str = "extstore_objects_read") -> int:
    return after[name] - before[name]


def measure_writes(size: int, workload: Options, settings: Settings, row: Row) -> None:
    """Keys for four times the file. The second of two runs is counted."""
    items: Options = {"keys": 512 * MIB // size, "size": size, "lossy": 1}
    load = items | workload | {"count": 512 * MIB // size, "depth": 16}
    for _, name in alternate(entrants(settings), settings.rounds or 1):
        with folder() as place, start(settings, name, place, 16, 128) as server:
            generate(settings, server, load | {"seed": 1})
            before = stats(server)
            generate(settings, server, load | {"seed": 2})
            after = stats(server)
        row.record(WRITTEN, name, grown(before, after, "extstore_bytes_written")
                   / (grown(before, after, "total_items") * size))
    row.judge("bytes written over bytes stored", row[WRITTEN].median("larder"), "at most", 1.25)


def measure_stall(settings: Settings, row: Row) -> None:
    """The build with faults, while 64 clients wait for reads that never end."""
    program = settings.tools.parent / "larder-faults"
    if not program.exists() or not settings.among("larder"):
        raise LeftOut(f"the stalled disk needs {program}")
    hot: Options = {"first": 10**6, "keys": 10_000, "size": 100}
    timed = hot | {"depth": 32, "connections": 4, "milliseconds": round(settings.duration * 1000)}
    with folder() as place:
        port = free_port()
        command = ["env", f"LARDER_TEST_DISK_FILE={place}/disk", program,
                   *flags_for(settings, "larder", Shape(memory=64), port, place),
                   "--flash-file", f"{place}/flash:256m", "--flash-timeout", "10m",
                   "--io-uring", "no"]
        with launch("larder", command, port, SERVER_CORE) as server:
            with server.connect() as connection:
                for number in range(2000):
                    connection.sendall(b"ms cold%d 50000 q\r\n%s\r\n" % (number, b"v" * 50_000))
                connection.sendall(b"mn\r\n")
                connection.recv(4)
            fill(settings, server, hot)
            for number, state in alternate(["working", "stalled"], settings.rounds or 5):
                with contextlib.ExitStack() as stack:
                    (place / "disk").write_text("reads hang" if state == "stalled" else "")
                    for key in range(64 * number, 64 * (number + 1)):
                        stack.enter_context(server.connect()).sendall(b"get cold%d\r\n" % key)
                    row.record(RATE, state, generate(settings, server, timed).rate / 1000)
                (place / "disk").write_text("")
                wait_until(lambda: not stats(server)["flash_reads_pending"], "the reads to end")
    row.judge("throughput while stalled, ratio", row[RATE].ratio("stalled"), "at least", 0.9)


SECTION = Section("flash", {
    "density": measure_density,
    "loss-4k": partial(measure_loss, 4096),
    "loss-1m": partial(measure_loss, MIB),
    "hit-4k": partial(measure_hits, 4096, True),
    "hit-4k-cold": partial(measure_hits, 4096, False),
    "hit-1m": partial(measure_hits, MIB, True),
    "hit-1m-cold": partial(measure_hits, MIB, False),
    "writes": partial(measure_writes, 4096, {"sets": 100, "connections": 4}),
    "writes-and-reads": partial(measure_writes, 4096, {"workload": "aside"}),
    "stalled": measure_stall,
})
