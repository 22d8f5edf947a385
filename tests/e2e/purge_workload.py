"""Clients that write, load and purge a few tagged keys at once, and the rule that their history
must obey: promise 11."""
import collections
import itertools
import random
import threading
import time

from harness import Client
from linearizable import Call, first_outdated_read
from origin import Origin, Reply
from workload import run_disturbed

CLIENTS = 6
TAGS = [b"red", b"green", b"blue", b"grey", b"pink", b"teal"]
Write = collections.namedtuple("Write", "start end number tags")
Purge = collections.namedtuple("Purge", "start end tag")
Read = collections.namedtuple("Read", "start end number")  # of the write that it saw, or None


def first_wrong_read(writes, purges, reads):
    """For one key that is never evicted. A read may see any write that it can follow directly. It
    must not if a purge of one of that write's tags came wholly between the two, and it may miss
    only if such a purge can have come between them."""
    for read in reads:
        latest_start = max(write.start for write in writes if write.end < read.start)
        possible = set()
        for write in writes:
            if write.start > read.end or write.end < latest_start:
                continue
            relevant = [purge for purge in purges if purge.tag in write.tags]
            if not any(write.end < purge.start and purge.end < read.start for purge in relevant):
                possible.add(write.number)
            if any(write.start < purge.end and purge.start < read.end for purge in relevant):
                possible.add(None)
        if read.number not in possible:
            return read
    return None


class Source(Origin):
    """Holds a number for each key. It names the key as the tag, and answers a little late."""

    def __init__(self):
        super().__init__()
        self.requests = collections.deque(maxlen=1)
        self.values = {}
        self.default = self.answer

    def answer(self, request):
        key = request.path[1:]
        number = self.values.get(key.encode())
        time.sleep(random.choice([0, 0.001, 0.004]))
        if number is None:
            return Reply(status=404, headers={"Surrogate-Key": key})
        if request.headers.get("if-none-match") == f'"{number}"':
            return Reply(status=304)
        return Reply(number, headers={"Surrogate-Key": key, "ETag": f'"{number}"'})


def configuration(source, variant=0):
    """The two variants put the written keys in different stores. Neither store ever fills."""
    return f"""
[server]
threads = 3
memory = 16m
[cache written]
prefix = written
{"memory = 4m" if variant else ""}
[cache loaded]
prefix = loaded
upstream = {source.url()}
refresh_after_write = 5ms
negative_ttl = 1h
load_timeout = 30s
on_error = error
"""


class Round:
    """One history, on keys that no other round uses. The loaded keys change at the origin, and
    only a purge tells larder so."""

    def __init__(self, server, source, seed):
        self.server, self.source, self.seed = server, source, seed
        self.writes = {b"written-%d-%d" % (seed, number): [Write(-1, -1, None, [])]
                       for number in range(4)}
        self.loaded = {b"loaded-%d-%d" % (seed, number): [] for number in range(2)}
        self.reads = collections.defaultdict(list)
        self.purges = []
        self.numbers = itertools.count(1)
        self.done = threading.Event()

    def read(self, client, key):
        start = time.monotonic_ns()
        value = client.get(key)
        number = value and int(value.rstrip(b"+"))
        self.reads[key].append(Read(start, time.monotonic_ns(), number))

    def write(self, client, key, tags):
        number, start = b"%d" % next(self.numbers), time.monotonic_ns()
        command = b"ms %s %d Ltags=%s\r\n%s" % (key, len(number), b",".join(tags), number)
        assert client.ask(command) == b"HD"
        self.writes[key].append(Write(start, time.monotonic_ns(), int(number), tags))

    def purge(self, client, tag):
        start = time.monotonic_ns()
        assert client.ask(b"delete_tag " + tag) == b"OK"
        self.purges.append(Purge(start, time.monotonic_ns(), tag))

    def publish(self, client, key):
        number, start = next(self.numbers), time.monotonic_ns()
        self.source.values[key] = number
        self.purge(client, key)
        self.loaded[key].append(Call(start, time.monotonic_ns(), "set", number, True))

    def run_client(self, client, number, count):
        choose = random.Random(self.seed * CLIENTS + number)
        for _ in range(count):
            written, loaded = choose.choice(list(self.writes)), choose.choice(list(self.loaded))
            step, *arguments = choose.choice([
                *[(self.read, written), (self.read, loaded)] * 3,
                (self.write, written, choose.sample(TAGS, choose.randrange(3))),
                (self.purge, choose.choice(TAGS)),
                (self.publish, loaded),
                (Client.ask, b"append %s 0 0 1\r\n+" % written),
                (Client.ask, b"touch %s 0" % written)])
            step(client, *arguments)

    def disturb(self, client):
        """Purges so many other tags that records are forgotten early, and moves the entries."""
        for turn in itertools.count(1):
            flood = "".join(f"delete_tag {turn}-{number} noreply\r\n" for number in range(2000))
            assert client.ask(flood + "mn") == b"MN"
            if turn % 3 == 0:
                assert "reloaded" in self.server.reload(configuration(self.source, turn % 2))
            if self.done.wait(0.01):
                return

    def check(self):
        wrong = {key: first_wrong_read(writes, self.purges, self.reads[key])
                 for key, writes in self.writes.items()}
        for key, changes in self.loaded.items():
            reads = [Call(start, end, "get", None, seen) for start, end, seen in self.reads[key]]
            wrong[key] = first_outdated_read(changes + reads)
        assert not any(wrong.values()), f"seed {self.seed}: nothing explains {wrong}"

    def run(self, count):
        """Runs `count` operations on each client, and checks them."""
        run_disturbed(self, CLIENTS, count)
        self.check()
