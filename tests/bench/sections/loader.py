"""The loader against HTTP caches: a stampede, the cost of a load, and hits beside a hung origin."""
import contextlib
import http.client
import select
from collections.abc import Iterator
from dataclasses import replace

from driver.load import Options, Outcome, alternate, generate, prepare, timed_rounds
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running, running_all, running_origin, wait_until
from driver.settings import BenchError, LeftOut, Settings, progress

from .cpu import SINGLE

FETCHES = Metric("Requests that reached the origin", baseline="")
LAST_ANSWER = Metric("Last answer after, in milliseconds", baseline="varnish", decimals=1)
LOAD_COST = Metric("Server CPU per load, in microseconds", baseline="varnish", decimals=1)
HIT_RATE = Metric("Keys served a second", lower_is_better=False, baseline="undisturbed")

WAITERS = 1000
LOADS_IN_ROUND = 10_000
HUNG_CONFIG = """\
[cache hung]
prefix = hung-
upstream = http://127.0.0.1:{port}/{{key}}
load_timeout = 1h
"""


def requests_seen(origin: Server) -> int:
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", origin.port, 30)) as client:
        client.request("GET", "/count")
        return int(client.getresponse().read())


def read_through(settings: Settings, server: Server, origin: Server,
                 options: Options) -> tuple[Outcome, int]:
    """Also returns how many requests reached the origin."""
    workload = "http" if server.name in ("varnish", "nginx") else "mix"
    before = requests_seen(origin)
    outcome = generate(settings, server, options | {"workload": workload})
    return outcome, requests_seen(origin) - before


def measure_stampede(settings: Settings, row: Row) -> None:
    """500 open connections ask for one cold key, a new one each round. The origin takes 50 ms."""
    names = settings.among("varnish", "nginx", "larder")
    stampede: Options = {"connections": 500, "count": 500}
    with running_origin(settings, 50) as origin, \
            running_all(settings, names, Shape(origin=origin.port)) as servers:
        for server in servers:
            read_through(settings, server, origin, stampede)
        for number, server in alternate(servers, settings.rounds or 7):
            outcome, fetches = read_through(settings, server, origin, stampede | {"first": number})
            progress(f"  round {number}  {server.name:<10}{outcome.elapsed_ns / 1e6:7.1f} ms")
            row.record(FETCHES, server.name, fetches)
            row.record(LAST_ANSWER, server.name, outcome.elapsed_ns / 1e6)
    row.judge("origin requests in the worst round",
              max(row[FETCHES].samples.get("larder", []), default=None), "exactly", 1)
    row.judge_ratio("last answer", LAST_ANSWER)


def measure_distinct(settings: Settings, row: Row) -> None:
    """Every request is for a new key, and the origin answers at once."""
    names = settings.among("varnish", "larder")
    distinct: Options = {"connections": 32, "sequential": 1,
                         "keys": LOADS_IN_ROUND, "count": LOADS_IN_ROUND}
    with running_origin(settings, 0) as origin, \
            running_all(settings, names, Shape(origin=origin.port)) as servers:
        for server in servers:
            read_through(settings, server, origin, distinct | {"count": LOADS_IN_ROUND // 10})
        for number, server in alternate(servers, settings.rounds or 5):
            outcome, fetches = read_through(settings, server, origin,
                                            distinct | {"first": number * LOADS_IN_ROUND})
            if fetches != LOADS_IN_ROUND:
                raise BenchError(f"{server.name} made {fetches} loads for {LOADS_IN_ROUND} keys")
            progress(f"  round {number}  {server.name:<10}{outcome.cost / 1e3:7.1f} µs a load")
            row.record(LOAD_COST, server.name, outcome.cost / 1e3)
    row.judge_ratio("CPU per load", LOAD_COST)


@contextlib.contextmanager
def waiting_clients(server: Server, origin: Server) -> Iterator[None]:
    """Each asks for a key of its own, and must still be waiting at the end."""
    with contextlib.ExitStack() as stack:
        answers = select.poll()
        for number in range(WAITERS):
            client = stack.enter_context(server.connect())
            client.sendall(b"get hung-%015d\r\n" % number)
            answers.register(client, select.POLLIN)
        wait_until(lambda: requests_seen(origin) > 0, "a load to reach the hung origin")
        yield
        if answered := len(answers.poll(0)):
            raise BenchError(f"{answered} of the {WAITERS} connections were no longer waiting")


def measure_hung(settings: Settings, row: Row) -> None:
    """Two larders that differ only in the waiting connections take turns."""
    if "larder" not in settings.programs:
        raise LeftOut("larder takes no part")
    hits = SINGLE | {"sets": 0}
    with running_origin(settings, "hang") as origin:
        shape = Shape(connections=4 * WAITERS, config=HUNG_CONFIG.format(port=origin.port))
        with running(settings, "larder", shape) as calm, running(settings, "larder", shape) as hung:
            loads = [(replace(calm, name="undisturbed"), hits), (hung, hits)]
            for server, _ in loads:
                prepare(settings, server, hits)
            with waiting_clients(hung, origin):
                for server, outcome in timed_rounds(settings, loads, 5):
                    row.record(HIT_RATE, server.name, outcome.rate)
    row.judge_ratio(f"hits a second beside {WAITERS:,} waiting connections", HIT_RATE, 0.9)


SECTION = Section("loader", {
    "stampede": measure_stampede, "distinct": measure_distinct, "hung": measure_hung,
})
