"""One set-up with tags, following, compression and flash all at work, and a history for it.

The daemon and its follower each compress every value, replace their dictionaries without pause,
and send values to a flash file so small that its regions are reused all the time.
"""
import contextlib
import itertools
import re
import time

import compressing
import workload
from flash import PATIENT
from following import wait_for_following
from harness import Client, wait_until
from linearizable import first_outdated_read

FOLLOW_TIMEOUT_MS = 500
FILLER_TAGS = 50


def start(larder, flash_file, *flags, flash_size="4m", **options):
    """`larder` starts a daemon, as the fixture of that name does."""
    server = larder("--flash-file", f"{flash_file}:{flash_size}", "--flash-min-size", 1,
                    "--min-age", 0, *PATIENT, *compressing.ON, *flags, **options)
    if "default:follow" in server.stats("caches"):
        wait_for_following(server)  # or its first gap would expire the value that it learns from
    compressing.force(server)
    assert server.connect().ask("debugflash") == b"OK"
    return server


def start_follower(larder, flash_file, server, **options):
    return start(larder, flash_file, "-t", 2, "-m", 16, **options, config=f"""
[cache default]
upstream = memcached://127.0.0.1:{server.port}
follow = yes
follow_timeout = {FOLLOW_TIMEOUT_MS}ms
load_timeout = 30s
on_error = error
""")


def configuration(source, variant=0):
    """The workload's, in which every key is also a tag of its own entry."""
    return re.sub(r"prefix = (\w+)", r"pattern = \1{rest}\ntags = \1{rest}",
                  workload.configuration(source, variant))


def assert_all_were_used(server, follower):
    shared = ("expansions", "compression_passes", "trainings", "flash_writes")
    for daemon, names in ((server, ("tag_purges", "flash_hits", "flash_regions_freed")),
                          (follower, ("follow_notices", "load_success"))):
        stats = daemon.stats()
        for name in shared + names:
            assert stats[name], name
        assert stats["flash_damaged"] == 0


class Round(workload.Round):
    """The workload's history, with purges among its operations and reads from the follower."""
    configuration = staticmethod(configuration)
    operations = {
        "pinned": workload.OPERATIONS["pinned"] + ["purge", "follow"],
        "lossy": workload.OPERATIONS["lossy"] + ["purge", "follow"],
        "loaded": workload.OPERATIONS["loaded"] + ["purge", "follow"],
        "through": workload.OPERATIONS["through"] + ["follow"],
    }

    def __init__(self, server, follower, source, seed):
        super().__init__(server, source, seed)
        self.follower = follower
        self.follower_clients = {}  # one beside each client of the daemon
        self.follower_reads = {key: [] for _, key in self.keys}
        self.filler_numbers = itertools.count()

    def purge(self, client, cache, key):
        start, state = time.monotonic_ns(), None
        if cache == "loaded":
            state = next(self.numbers), 0
            self.source.values[key] = workload.expand(key, state[0])
        assert client.ask(b"delete_tag " + key) == b"OK"
        self.record(key, start, "set" if state else "clear", state, True)

    def follow(self, client, key):
        """A follower may lag by its timeout, so its read counts as begun that much earlier."""
        if client not in self.follower_clients:
            self.follower_clients[client] = Client(self.follower.address)
        if read := self.read(self.follower_clients[client], key)[0]:
            lag = (FOLLOW_TIMEOUT_MS + 2) * 10**6  # larder's clock rounds to milliseconds
            self.follower_reads[key].append(read._replace(start=read.start - lag))

    def operate(self, client, cache, key, name, choose):
        if name == "purge":
            self.purge(client, cache, key)
        elif name == "follow":
            self.follow(client, key)
        else:
            super().operate(client, cache, key, name, choose)

    def churn(self, client, choose):
        """Adds entries with tags of their own, and purges some of them."""
        super().churn(client, choose)
        lines = [b"delete_tag filler-%d noreply\r\n" % choose.randrange(FILLER_TAGS)]
        for number in itertools.islice(self.filler_numbers, 100):
            value = compressing.user(number) if number % 2 else compressing.noise(number)
            lines.append(b"ms lossy-tagged-%d %d q Ltags=filler-%d\r\n%s\r\n"
                         % (number % 5000, len(value), number % FILLER_TAGS, value))
        assert client.ask(b"".join(lines) + b"mn") == b"MN"

    def wait_for_the_follower_to_agree(self, client):
        """A lost notice would leave the follower with an old value of a pinned key for good."""
        with contextlib.closing(Client(self.follower.address)) as other:
            for key in (key for cache, key in self.keys if cache == "pinned"):
                state = self.read(client, key)[0].result
                wait_until(lambda: (read := self.read(other, key)[0]) and read.result == state,
                           f"the follower to have the last value of {key}")

    def tidy(self, client):
        for follower_client in self.follower_clients.values():
            follower_client.close()
        self.wait_for_the_follower_to_agree(client)
        super().tidy(client)

    def run(self, count):
        calls = super().run(count)
        for cache, key in self.keys:
            if cache in ("loaded", "through"):
                writes = [call for call in self.calls[key] if call.name != "get"]
                wrong = first_outdated_read(writes + self.follower_reads[key])
                assert not wrong, f"seed {self.seed}: the follower served {key}'s {wrong} too late"
        return calls + sum(map(len, self.follower_reads.values()))
