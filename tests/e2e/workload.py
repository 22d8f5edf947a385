"""Clients that mix every operation on a few keys, while all that can go on beside them does."""
import collections
import concurrent.futures
import contextlib
import itertools
import random
import threading
import time

from harness import Client
from linearizable import Call, first_early_eviction, first_outdated_read, first_violation
from origin import Origin, Reply

CLIENTS = 6
KEYS_PER_CACHE = 2
SIZES = [0, 0, 30, 300, 3000, 4090, 20_000, 100_000]
# Entries of `lossy` may go at any time. `loaded` is changed at the origin and then invalidated.
OPERATIONS = {
    "pinned": "get get set add replace cas cas append incr incr touch delete".split(),
    "lossy": "get get set add replace cas cas append incr incr touch delete".split(),
    "loaded": "get get get publish".split(),
    "through": "get get get set clear".split(),
}
# The cache `young` is full of popular keys, and gets new ones that are each read a little later.
YOUNG_LIMIT = 2 * 2**20
POPULAR = 1800
FAULTS = [Reply(status=500), Reply("x" * 50, truncate=9), Reply(raw=b"\0rubbish\r\n\r\n"),
          Reply(raw=b"", reset=True)]


def expand(key, number):
    """A value that starts with its number, and whose every byte depends on that and on its key."""
    label = b" %s=%d" % (key, number)
    return b"%d" % number + label * (1 + SIZES[number // 10**6 % len(SIZES)] // len(label))


def state_of(key, value):
    if value is None:
        return None
    written = value.rstrip(b" +")
    number = int(written.split(b" ")[0])
    assert written in (expand(key, number), b"%d" % number), f"{key} has a torn or foreign value"
    return number, value.count(b"+")


def run_disturbed(round_, client_count, count):
    """Calls the round's run_client on each of that many connections at once, and its disturb on one
    more until they have finished."""
    with contextlib.ExitStack() as stack:
        *clients, other = [stack.enter_context(contextlib.closing(Client(round_.server.address)))
                           for _ in range(client_count + 1)]
        pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(client_count + 1))
        stack.callback(round_.done.set)
        disturber = pool.submit(round_.disturb, other)
        list(pool.map(round_.run_client, clients, range(client_count), [count] * client_count))
        round_.done.set()
        disturber.result()


class Source(Origin):
    """Holds values, answers a little late, and if `faulty` spoils some of its answers to loads."""

    def __init__(self, faulty):
        super().__init__()
        self.requests = collections.deque(maxlen=1)
        self.values = {}
        self.faulty = faulty
        self.default = self.answer

    def answer(self, request):
        key = request.path[1:].encode()
        if request.method != "GET":
            self.values[key] = request.body if request.method == "PUT" else None
        value = self.values.get(key)
        time.sleep(random.choice([0, 0, 0.001, 0.004]))
        if request.method != "GET":
            return Reply(status=204)
        if self.faulty and random.random() < 0.1:
            time.sleep(1.5 * (random.random() < 0.02))  # beyond load_timeout
            return random.choice(FAULTS)
        return Reply(status=404) if value is None else Reply(value)


def configuration(source, variant=0):
    """The two variants put the lossy keys in different stores."""
    timeout = "1s" if source.faulty else "30s"
    return f"""
[server]
threads = 3
memory = 18m
[cache pinned]
prefix = pinned
policy = none
memory = 4m
[cache lossy]
prefix = lossy
{"max_items = 3000" if variant else ""}
[cache young]
prefix = young
memory = {YOUNG_LIMIT // 2**20}m
segments = 2
min_age = 1h
[cache loaded]
prefix = loaded
upstream = {source.url()}
refresh_after_write = 5ms
negative_ttl = 20ms
load_timeout = {timeout}
on_error = error
[cache through]
prefix = through
upstream = {source.url()}
write_through = yes
expire_after_write = 10ms
load_timeout = 30s
on_error = error
"""


class Round:
    """One history, on keys that no other round uses."""
    configuration = staticmethod(configuration)
    operations = OPERATIONS

    def __init__(self, server, source, seed):
        self.server, self.source, self.seed = server, source, seed
        self.keys = [(cache, b"%s-%d-%d" % (cache.encode(), seed, number))
                     for cache in OPERATIONS for number in range(KEYS_PER_CACHE)]
        self.calls = {key: [] for _, key in self.keys}
        self.numbers = itertools.count(10**6, 10**6)
        self.young = []  # the calls on each key
        self.flushes = []
        self.done = threading.Event()

    def record(self, key, start, *call):
        self.calls[key].append(Call(start, time.monotonic_ns(), *call))

    def read(self, client, key):
        """Returns the call and the CAS value. Both are None after a failed load."""
        start = time.monotonic_ns()
        words = client.ask(b"mg %s v c" % key).split()
        if words[0] == b"SERVER_ERROR" and self.source.faulty:
            return None, None
        assert words[0] in (b"VA", b"EN"), words
        state = state_of(key, client.read(int(words[1]) + 2)[:-2] if words[0] == b"VA" else None)
        return Call(start, time.monotonic_ns(), "get", None, state), words[-1][1:]

    def get(self, client, key):
        """Records a read, and returns the state and the CAS value."""
        call, cas = self.read(client, key)
        if not call:
            return None, None
        self.calls[key].append(call)
        return call.result, cas

    def operate(self, client, cache, key, name, choose):
        seen, cas = self.get(client, key) if name in ("get", "cas") else (None, None)
        if name == "get" or (name == "cas" and not seen):
            return
        number = next(self.numbers)
        value, argument = expand(key, number), (number, 0)
        ttl = choose.choice([0, 0, 1]) if cache == "lossy" else 0
        start = time.monotonic_ns()
        if name == "publish":
            self.source.values[key] = value
            name, reply = "set", client.ask(choose.choice([b"delete ", b"delete_prefix "]) + key)
        elif name == "cas":
            reply = client.ask(b"cas %s 0 %d %d %s\r\n%s" % (key, ttl, len(value), cas, value))
            argument = seen, argument
        elif name in ("delete", "clear"):
            reply, argument = client.ask(b"delete " + key), None
        elif name in ("incr", "touch"):
            reply = client.ask(b"%s %s %d" % (name.encode(), key, 1 if name == "incr" else ttl))
        else:
            reply = client.set(key, b" +" if name == "append" else value, ttl=ttl, command=name)
        assert b"ERROR" not in reply, (name, key, reply)
        result = reply in (b"STORED", b"DELETED", b"TOUCHED")
        if name == "incr":
            result = int(reply) if reply.isdigit() else None
        self.record(key, start, name, argument, result)

    def fill_with_popular_keys(self, client):
        client.fill("young-popular-", POPULAR, 1000)
        reads = b"".join(b"mg young-popular-%d q k\r\n" % number for number in range(POPULAR))
        for _ in range(2):
            client.send(reads + b"mn\r\n")
            while client.line() != b"MN":
                pass

    def write_young(self, client, choose):
        """Returns the new key and its calls."""
        key = b"young-%d-%d" % (self.seed, next(self.numbers))
        size = choose.choice(SIZES)
        start = time.monotonic_ns()
        assert client.set(key, b"y" * size) == b"STORED"
        calls = [Call(start, time.monotonic_ns(), "set", size + size // 8 + 200, True)]
        self.young.append(calls)
        return key, calls

    def read_young(self, client, key, calls):
        start = time.monotonic_ns()
        found = client.ask(b"mg " + key) == b"HD"
        calls.append(Call(start, time.monotonic_ns(), "get", None, found))

    def run_client(self, client, number, count):
        choose = random.Random(self.seed * CLIENTS + number)
        unread = collections.deque()
        for turn in range(count):
            if turn % 8 == 0:
                unread.append(self.write_young(client, choose))
            if len(unread) > 3:
                self.read_young(client, *unread.popleft())
            cache, key = choose.choice(self.keys)
            self.operate(client, cache, key, choose.choice(self.operations[cache]), choose)

    def churn(self, client, choose):
        """Makes the stores evict, clean, grow their indexes and expire."""
        lines = []
        for _ in range(300):
            size = choose.choice([10, 10, 200, 2000, 4000, 4000] + [60_000] * (len(lines) < 20))
            key = b"lossy-filler-%d" % choose.randrange(choose.choice([500, 20_000]))
            lines.append(b"set %s 0 %d %d noreply\r\n%s\r\n"
                         % (key, choose.choice([0, 0, 1]), size, b"f" * size))
            lines.append(b"set pinned-filler-%d 0 1 300 noreply\r\n%s\r\n"
                         % (choose.randrange(2000), b"p" * 300))
        assert client.ask(b"".join(lines) + b"mn") == b"MN"

    def disturb(self, client):
        choose = random.Random(self.seed)
        for turn in itertools.count(1):
            self.churn(client, choose)
            if turn % 7 == 0:
                assert "reloaded" in self.server.reload(self.configuration(self.source, turn % 2))
            if turn % 23 == 0 and choose.random() < 0.5:
                start = time.monotonic_ns()
                assert client.ask("flush_all") == b"OK"
                self.flushes.append(Call(start, time.monotonic_ns(), "clear", None, None))
                for cache, key in self.keys:
                    if cache in ("pinned", "lossy"):
                        self.record(key, start, "clear", None, None)
            if self.done.wait(0.01):
                return

    def tidy(self, client):
        for cache, key in self.keys:
            if cache == "pinned":
                client.ask(b"delete " + key)

    def run(self, count):
        """Runs `count` operations on each client, checks them, and returns how many calls."""
        with contextlib.closing(Client(self.server.address)) as client:
            self.fill_with_popular_keys(client)
            run_disturbed(self, CLIENTS, count)
            self.tidy(client)
        self.source.values.clear()
        for cache, key in self.keys:
            calls = self.calls[key]
            wrong = (first_outdated_read(calls) if cache in ("loaded", "through")
                     else first_violation(calls, may_vanish=cache == "lossy"))
            assert not wrong, (f"seed {self.seed}: nothing explains {key}'s {wrong}, among",
                               [call for call in sorted(calls) if call.start <= wrong.end][-20:])
        early = first_early_eviction(self.young, self.flushes, YOUNG_LIMIT)
        assert not early, f"seed {self.seed}: nothing explains the loss of a young key at {early}"
        return sum(map(len, self.calls.values()))
