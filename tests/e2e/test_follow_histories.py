"""Histories of a writer, a source and several followers, checked against promise 12.

The writer gives keys rising versions while readers ask each follower, and cables break and hang.
The clock is real, yet a slow machine cannot fail a sound larder: a read is judged by when it was
sent, and a change by when it was acknowledged.
"""
import contextlib
import random
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from following import Cable, make_source, wait_for_following

pytest_plugins = ["upstreams"]

TIMEOUT = 0.2
ROUNDING = 0.002  # larder's clock counts milliseconds
# Behind a middle tier: one and a half of that tier's timeout, and the follower's own.
CHAIN_BOUND = 2.5 * TIMEOUT
KEYS = [f"k{number}" for number in range(12)]
RARE = "rare"  # it changes only once, so no later notice makes up for a lost one


class History:
    def __init__(self, source, followers, seed):
        self.source = source
        self.followers = followers  # {larder: seconds for which it may serve an old value}
        self.random = random.Random(seed)
        self.acknowledged = {key: [] for key in [*KEYS, RARE]}  # when, for each version
        self.over = threading.Event()

    def write(self, key):
        self.source.put(key, len(self.acknowledged[key]))
        self.acknowledged[key].append(time.monotonic())

    def read_until_over(self, client):
        """Returns (key, version, when it was asked for). Its last round begins after the end."""
        reads, last = [], False
        while not last:
            last = self.over.wait(0.002)
            for key in self.acknowledged:
                asked = time.monotonic()
                if (value := client.get(key)) is not None:
                    reads.append((key, int(value), asked))
        return reads

    def stale(self, reads, bound):
        for key, version, asked in reads:
            replaced = self.acknowledged[key][version + 1:]
            if replaced and asked - replaced[0] > bound + ROUNDING:
                yield key

    def run(self, seconds, faults):
        """Returns the keys that were served too late. `faults` are called at random."""
        for key in self.acknowledged:
            self.write(key)
        clients = {server: server.connect() for server in self.followers}
        assert all(client.get(RARE) == b"0" for client in clients.values())
        with ThreadPoolExecutor(len(clients)) as pool:
            readers = {server: pool.submit(self.read_until_over, client)
                       for server, client in clients.items()}
            try:
                self.write(RARE)
                end = time.monotonic() + seconds
                while time.monotonic() < end:
                    self.write(self.random.choice(KEYS))
                    if faults and self.random.random() < 0.1:
                        self.random.choice(faults)()
                    time.sleep(0.002)
                time.sleep(max(self.followers.values()) + 0.05)
            finally:
                self.over.set()
        assert all(len(reader.result()) >= len(KEYS) for reader in readers.values())
        return {key for server, reader in readers.items()
                for key in self.stale(reader.result(), self.followers[server])}


@contextlib.contextmanager
def fleet(larder, source):
    """Three followers of the source, of which two have a cable, and a fourth behind the last."""
    timeout = f"follow_timeout = {int(1000 * TIMEOUT)}ms"
    with Cable(source.port) as first, Cable(source.port) as second:
        direct = [larder("-t", 2, config=source.config(f"follow = {source.url(port)}\n{timeout}"))
                  for port in (source.port, first.port, second.port)]
        behind = larder("-t", 2, config=f"""[cache default]
            upstream = memcached://127.0.0.1:{direct[-1].port}\nfollow = yes\n{timeout}""")
        followers = {**dict.fromkeys(direct, TIMEOUT), behind: CHAIN_BOUND}
        for server in followers:
            wait_for_following(server)
        yield followers, (first, second)


@pytest.mark.parametrize("name", ["larder", "redis", "postgresql"])
def test_no_follower_serves_a_value_too_long_whatever_its_cable_does(larder, emptied, name):
    source = make_source(name, emptied)
    with fleet(larder, source) as (followers, cables):
        def hang(cable):
            cable.mend()
            cable.hold()

        faults = [fault for cable in cables for fault in (
            cable.cut, cable.drop_connections, cable.mend, lambda cable=cable: hang(cable))]
        assert History(source, followers, seed=name).run(0.8, faults) == set()


def test_a_history_catches_one_lost_notice(larder, emptied):
    source = make_source("larder", emptied)
    with fleet(larder, source) as (followers, cables):
        # With this timeout, a busy machine cannot hide the fault by expiring the entry.
        victim = list(followers)[1]
        victim.reload(re.sub(r"\d+ms", "1h", victim.config_path.read_text()))
        cables[0].tamper = lambda data: re.sub(rb"\d+ key rare\r\n", b"", data)
        assert RARE in History(source, followers, seed=0).run(0.05, faults=[])
