"""Hits on the traffic that applications send, over the wire, against memcached and LRU.

Every kind of traffic is drawn from a fixed seed, so each server gets the same requests. A run is
shorter than `min_age`, so the column without it shows a cache that takes hours to turn over.
"""
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from random import Random

from driver.application import BATCH, Action, Request, hit_percent
from driver.results import Metric, Row, Section
from driver.servers import Shape, running
from driver.settings import MIB, Settings, progress

HITS = Metric("Hits, in percent", lower_is_better=False, baseline="", decimals=1)
READABLE = Metric("Writes still readable, of the last 15% of a full cache, in percent",
                  lower_is_better=False, baseline="", decimals=1)
SHAPE = Shape(memory=64)
VARIANTS = {"larder, min_age = 0": "min_age = 0", "larder, lru": "policy = lru"}

PAGES = 200_000  # over three times what the cache holds
PAGE_SIZE = 1000
WARM_UP = 150_000  # look-ups that fill the cache, and are not counted
ENTRY_OVERHEAD = 50  # a key and a header
MIXED_SIZES = [30] * 50 + [3000] * 9 + [400_000]

Traffic = Callable[[Random], Iterator[Request]]


@functools.cache
def popularity(count: int) -> list[float]:
    """Cumulative weights by Zipf's law."""
    return list(itertools.accumulate(rank ** -0.8 for rank in range(1, count + 1)))


def skewed(random: Random, count: int, among: int = PAGES) -> list[int]:
    return random.choices(range(among), cum_weights=popularity(among), k=count)


def pages(random: Random, count: int, release: int = 0) -> Iterator[Request]:
    for page in skewed(random, count):
        yield Request(Action.FETCH, b"page:%d:%d" % (release, page), PAGE_SIZE)


def sessions(random: Random) -> Iterator[Request]:
    """Each session is read once, when about a third of the cache has been written after it."""
    yield from pages(random, WARM_UP)
    lag = 12_000
    for number, page in enumerate(pages(random, 150_000)):
        yield page
        yield Request(Action.WRITE, b"session:%d" % number, PAGE_SIZE)
        if number >= lag:
            yield Request(Action.READ, b"session:%d" % (number - lag))


def chunks(random: Random) -> Iterator[Request]:
    """Large values are written once, and the newest are read most, as in a store of logs."""
    for newest in range(4000):
        yield Request(Action.WRITE, b"chunk:%d" % newest, random.randrange(50_000, 250_000))
        for _ in range(10):
            age = int(random.expovariate(1 / 200))
            if age <= newest:
                yield Request(Action.READ, b"chunk:%d" % (newest - age))


def releases(random: Random) -> Iterator[Request]:
    """Every key changes with each release of the application."""
    for release in range(3):
        yield from pages(random, 250_000, release)


def fading(random: Random) -> Iterator[Request]:
    """New items keep coming, and interest in each fades with its age."""
    for turn in range(600_000):
        item = turn // 4 - int(random.expovariate(1 / 30_000))
        yield Request(Action.FETCH, b"item:%d" % item, PAGE_SIZE)


def robot(random: Random) -> Iterator[Request]:
    """Half of the requests come from a robot that reads each page of an archive once."""
    for number, page in enumerate(pages(random, 350_000)):
        yield page
        yield Request(Action.FETCH, b"archive:%d" % number, PAGE_SIZE)


def locks(random: Random) -> Iterator[Request]:
    """A job takes a lock, stores a large result now and then, and checks and frees the lock."""
    yield from pages(random, WARM_UP)
    lag = 1000
    for job in range(50_000):
        yield Request(Action.ADD, b"lock:%d" % job, 16)
        yield from pages(random, 3)
        if job % 100 == 0:
            yield Request(Action.WRITE, b"result:%d" % job, 300_000)
        if job >= lag:
            yield Request(Action.READ, b"lock:%d" % (job - lag))
            yield Request(Action.DELETE, b"lock:%d" % (job - lag))


def counters(random: Random) -> Iterator[Request]:
    """Each page counts against its visitor's rate limit, which has a new key for each period."""
    yield from pages(random, WARM_UP)
    for period in range(5):
        for visitor, page in zip(skewed(random, 40_000, among=20_000), pages(random, 40_000)):
            yield Request(Action.COUNT, b"rate:%d:%d" % (period, visitor), 1)
            yield page


def overwrites(random: Random) -> Iterator[Request]:
    """Pages of a full cache are written anew, at other sizes, and read back a little later."""
    yield from pages(random, WARM_UP)
    lag = 5000
    edited = skewed(random, 150_000)
    for number, page in enumerate(pages(random, len(edited))):
        yield page
        yield Request(Action.WRITE, b"page:0:%d" % edited[number], random.randrange(200, 2000))
        if number >= lag:
            yield Request(Action.READ, b"page:0:%d" % edited[number - lag])


def last_writes(sizes: list[int], random: Random) -> Iterator[Request]:
    """Every entry of the full cache has been read, so none is an easy victim."""
    for page in range(WARM_UP // 2):
        yield Request(Action.FETCH, b"page:%d" % page, PAGE_SIZE)
        yield Request(Action.READ, b"page:%d" % max(page - BATCH, 0))
    keys: list[bytes] = []
    room = 0.15 * SHAPE.memory * MIB
    for size in itertools.cycle(sizes):
        room -= size + ENTRY_OVERHEAD
        if room < 0:
            break
        keys.append(b"new:%d" % len(keys))
        yield Request(Action.WRITE, keys[-1], size)
    for key in keys:
        yield Request(Action.READ, key)


def play(traffic: Traffic, warm_up: int, metric: Metric, settings: Settings, row: Row) -> None:
    entrants = [(name, name, SHAPE) for name in settings.among("memcached", "larder")]
    if "larder" in settings.programs:
        entrants += [(column, "larder", replace(SHAPE, config=f"[server]\n{setting}\n"))
                     for column, setting in VARIANTS.items()]
    requests = list(traffic(Random(1)))
    for column, name, shape in entrants:
        with running(settings, name, shape) as server:
            percent = hit_percent(server, requests, warm_up)
        progress(f"  {column:<22}{percent:.1f}")
        row.record(metric, column, percent)


def measure_hits(traffic: Traffic, warm_up: int, least_lead: float, settings: Settings,
                 row: Row) -> None:
    play(traffic, warm_up, HITS, settings, row)
    ours, memcached, lru = map(row[HITS].median, ("larder", "memcached", "larder, lru"))
    if ours is not None and memcached is not None and lru is not None:
        row.judge("points above the better of memcached and lru", ours - max(memcached, lru),
                  "at least", least_lead)


def measure_last_writes(sizes: list[int], settings: Settings, row: Row) -> None:
    play(functools.partial(last_writes, sizes), WARM_UP, READABLE, settings, row)
    row.judge("percent still readable", row[READABLE].median("larder"), "exactly", 100)


SECTION = Section("applications", {
    "sessions": functools.partial(measure_hits, sessions, WARM_UP, -1),
    "chunks": functools.partial(measure_hits, chunks, 5000, -1),
    "releases": functools.partial(measure_hits, releases, WARM_UP, -1),
    "fading": functools.partial(measure_hits, fading, WARM_UP, -1),
    "robot": functools.partial(measure_hits, robot, WARM_UP, 3),
    "locks": functools.partial(measure_hits, locks, WARM_UP, -1),
    "counters": functools.partial(measure_hits, counters, WARM_UP, -1),
    "overwrites": functools.partial(measure_hits, overwrites, WARM_UP, -1),
    "last-writes-100": functools.partial(measure_last_writes, [100]),
    "last-writes-1000": functools.partial(measure_last_writes, [1000]),
    "last-writes-mixed": functools.partial(measure_last_writes, MIXED_SIZES),
})
