"""How near `stats sizing` comes to real runs at the sizes that it speaks of."""
import zlib
from functools import partial

from driver.load import KEY_SIZE, Options, generate, read_trace
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running
from driver.settings import Settings

from .wire import CELLS, REPLAY

HITS = Metric("Hit rate, in percent", baseline="", decimals=2)
FACTORS = (0.25, 0.5, 1, 2, 4)
BATCH = 256


def value_for(key: bytes, sizes: Options) -> bytes:
    low, high = int(sizes["size"]), int(sizes.get("max_size", sizes["size"]))
    return bytes(round(low * (high / low) ** (zlib.crc32(key) / 2**32)))


def estimate(server: Server, keys: list[bytes], sizes: Options) -> dict[str, float]:
    """The load generator sets a key only after its batch, so the server sees misses that a plain
    client would not have had. This asks first, with `me`, which is no read, what will miss; each
    set can then follow its get at once."""
    with server.connect() as peer, peer.makefile("rb") as reader:
        for first in range(0, len(keys), BATCH):
            batch = [key.zfill(KEY_SIZE) for key in keys[first:first + BATCH]]
            distinct = list(set(batch))
            peer.sendall(b"me " + b"\r\nme ".join(distinct) + b"\r\n")
            missing = {key for key in distinct if reader.readline() == b"EN\r\n"}
            lines = []
            for key in batch:
                lines.append(b"mg %s\r\n" % key)
                if key in missing:
                    missing.remove(key)
                    value = value_for(key, sizes)
                    lines.append(b"ms %s %d q\r\n%s\r\n" % (key, len(value), value))
            peer.sendall(b"".join(lines))
            reader.read(len(b"HD\r\n") * len(batch))
        peer.sendall(b"stats sizing\r\n")
        fields = (line.decode().split() for line in iter(reader.readline, b"END\r\n"))
        return {name: float(value) for _, name, value in fields}


def measure(trace: str, memory: int, settings: Settings, row: Row) -> None:
    keys = read_trace(settings.trace_folder(), trace)
    with running(settings, "larder", Shape(memory=memory)) as server:
        estimates = estimate(server, keys.split(), CELLS[memory])
    errors = []
    for factor in FACTORS:
        with running(settings, "larder", Shape(memory=int(memory * factor))) as server:
            outcome = generate(settings, server, REPLAY | CELLS[memory], keys)
        real = 100 - 100 * outcome.misses / outcome.operations
        estimated = 100 * estimates[f"hit_rate_at_{factor}x"]
        row.record(HITS, "real", real, case=f"{factor}x")
        row.record(HITS, "estimated", estimated, case=f"{factor}x")
        errors.append(abs(estimated - real))
    row.judge("largest error, in points", max(errors), "at most", 3)


SECTION = Section("sizing", {f"{trace}-{memory}m": partial(measure, trace, memory)
                             for trace in ("w106", "orm-busy") for memory in (16, 32)},
                  by_default=False)
