"""How near `stats sizing` comes to real runs at the sizes that it speaks of."""
from functools import partial

from driver.load import generate, read_trace
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running
from driver.settings import Settings

from .wire import CELLS, REPLAY

HITS = Metric("Hit rate, in percent", baseline="", decimals=2)
FACTORS = (1, 0.25, 0.5, 2, 4)


def read_estimates(server: Server) -> dict[str, float]:
    with server.connect() as peer, peer.makefile() as reader:
        peer.sendall(b"stats sizing\r\n")
        return {line.split()[1]: float(line.split()[2]) for line in iter(reader.readline, "END\n")}


def measure(trace: str, memory: int, settings: Settings, row: Row) -> None:
    keys = read_trace(settings.trace_folder(), trace)
    estimates: dict[str, float] = {}
    errors = []
    for factor in FACTORS:
        with running(settings, "larder", Shape(memory=int(memory * factor))) as server:
            outcome = generate(settings, server, REPLAY | CELLS[memory], keys)
            estimates = estimates or read_estimates(server)
        real = 100 - 100 * outcome.misses / outcome.operations
        estimated = 100 * estimates[f"hit_rate_at_{factor}x"]
        row.record(HITS, "real", real, case=f"{factor}x")
        row.record(HITS, "estimated", estimated, case=f"{factor}x")
        errors.append(abs(estimated - real))
    row.judge("largest error, in points", max(errors), "at most", 3)


SECTION = Section("sizing", {f"{trace}-{memory}m": partial(measure, trace, memory)
                             for trace in ("w106", "orm-busy") for memory in (16, 32)},
                  by_default=False)
