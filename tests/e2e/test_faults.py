"""What goes wrong around larder: memory, descriptors, clients, and the kernel's permissions."""
import contextlib
import itertools
import os
import random
import re
import resource
import signal
import socket
import struct
import subprocess
import time

import pytest

import compressing
import everything
from binary import Op, packet
from harness import BUILD, PATIENCE, Client, wait_until
from origin import Origin, Reply
from workload import Round, Source, configuration, expand, state_of


@pytest.fixture
def source():
    with Origin() as origin:
        yield origin


def wait_for_quiet(server, buffer_bytes=4096):
    """Until nothing is held for anybody but the connection that asks."""
    def quiet():
        stats = server.stats()
        return stats["curr_connections"] == 1 and stats["buffer_bytes"] <= buffer_bytes
    wait_until(quiet, "connections and buffers to be released")


def test_start_up_survives_or_explains_the_failure_of_each_allocation(tmp_path):
    (tmp_path / "conf").write_text("[cache a]\nprefix = a\nupstream = memcached://127.0.0.1:1\n")
    command = [BUILD / "larder-faults", "-u", "root", "-p", "-1", "-t", "1", "-m", "8",
               "--config", tmp_path / "conf"]
    for number in itertools.count(1):
        with subprocess.Popen(command, env={**os.environ, "LARDER_TEST_FAIL_AT": str(number)},
                              stderr=subprocess.PIPE, text=True) as process:
            said = ""
            for line in process.stderr:
                said += line
                if "listening on 127" in line:
                    process.terminate()
        if "made to fail" not in said:
            break
        explained = process.returncode in (64, 71) and "memory" in said
        assert process.returncode == 0 or explained, said
    assert number > 20


class Writer:
    """Knows which values each key may hold, given that a failed write may work at any time."""

    def __init__(self, server):
        self.server, self.client = server, None
        self.acknowledged, self.doubtful = {}, set()
        self.numbers = itertools.count(10**6, 10**6)
        self.outcomes = {"hit": 0, "failure": 0}

    def step(self, key, action):
        if action == "get":
            state = state_of(key, self.client.get(key))
            assert not state or state[0] == self.acknowledged.get(key) or state[0] in self.doubtful
            self.outcomes["hit"] += state is not None
        elif action == "set":
            number = next(self.numbers)
            self.doubtful.add(number)
            if self.client.set(key, expand(key, number)) == b"STORED":
                self.doubtful.remove(number)
                self.acknowledged[key] = number
        elif action == "delete_tag":
            if self.client.ask(b"delete_tag " + key) == b"OK":
                self.acknowledged[key] = None
        elif self.client.ask(action.encode() + b" " + key) in (b"DELETED", b"NOT_FOUND"):
            self.acknowledged[key] = None

    def attempt(self, key, action):
        try:
            self.client = self.client or Client(self.server.address)
            self.step(key, action)
        except (ConnectionError, AssertionError) as error:
            if not re.search("Connection|closed|BrokenPipe|SERVER_ERROR", repr(error)):
                raise
            self.outcomes["failure"] += 1
            if self.client:
                self.client.close()
            self.client = None


def test_failed_allocations_give_no_wrong_value_and_leave_nothing_behind(larder):
    with Source(faulty=False) as source:
        def hasty(variant):
            """A transfer whose socket cannot be watched is left to time out."""
            text = configuration(source, variant).replace("on_error = error", "")
            return text.replace("30s", "200ms") + "[cache weak]\nprefix = weak\nretention = weak\n"
        server = larder(config=hasty(0), program="larder-faults")
        server.process.send_signal(signal.SIGUSR2)
        writer, choose = Writer(server), random.Random(1)
        for turn in range(2500):
            key = b"%s%d" % (choose.choice([b"pinned", b"other", b"through", b"weak"]),
                             choose.randrange(choose.choice([3, 300])))
            writer.attempt(key, choose.choice(["get"] * 6 + ["set"] * 5 + ["delete", "refresh"]))
            if turn % 400 == 0:
                server.reload(hasty(turn % 800))
        server.process.send_signal(signal.SIGUSR2)
        assert writer.outcomes["hit"] > 200 and writer.outcomes["failure"] > 0
        assert server.stats()["store_no_memory"] > 0
        if writer.client:
            writer.client.close()
        assert "reloaded" in server.reload(configuration(source))
        Round(server, source, 1).run(50)
        server.reload("")
        wait_for_quiet(server)


def test_failed_allocations_give_no_wrong_value_with_everything_on(larder, tmp_path):
    with Source(faulty=False) as source:
        server = everything.start(larder, tmp_path / "flash", program="larder-faults",
                                  config=everything.configuration(source))
        follower = everything.start_follower(larder, tmp_path / "follower-flash", server,
                                             program="larder-faults")
        writer, reader, choose = Writer(server), Writer(follower), random.Random(1)
        reader.doubtful = range(2**62)  # it may lag, but must not give a torn or foreign value
        for daemon in (server, follower):
            daemon.process.send_signal(signal.SIGUSR2)
        for turn in range(1500):
            key = b"%s%d" % (choose.choice([b"pinned", b"lossy"]), choose.randrange(15))
            writer.attempt(key, choose.choice(["get"] * 6 + ["set"] * 4 + ["delete", "delete_tag"]))
            if turn % 3 == 0:
                reader.attempt(key, "get")
            if turn % 400 == 0:
                server.reload(everything.configuration(source, turn % 800))
        for daemon in (server, follower):
            daemon.process.send_signal(signal.SIGUSR2)
        assert writer.outcomes["hit"] > 100 and writer.outcomes["failure"] > 0
        assert reader.outcomes["hit"] > 0
        assert "reloaded" in server.reload(everything.configuration(source))
        assert server.connect().ask("flush_all") == b"OK"
        wait_until(lambda: not follower.connect().ask("mg absent").startswith(b"SERVER_ERROR"),
                   "the follower to load again")
        everything.Round(server, follower, source, 1).run(100)
        everything.assert_all_were_used(server, follower)
        for daemon, user in ((server, writer), (follower, reader)):
            wait_until(lambda: not daemon.stats()["flash_reads_pending"])
            if user.client:
                user.client.close()


def test_a_number_that_cannot_be_expanded_for_lack_of_memory_is_not_called_text(larder):
    server = compressing.force(larder(*compressing.ON, program="larder-faults"))
    client, replies = server.connect(), set()
    server.process.send_signal(signal.SIGUSR2)
    for _ in range(1000):
        try:
            client.set("number", "1" + " " * 100)
            replies.add(client.ask("incr number 1").split()[0])
        except (ConnectionError, AssertionError):
            client = server.connect()
    server.process.send_signal(signal.SIGUSR2)
    assert {b"2", b"SERVER_ERROR"} <= replies and b"CLIENT_ERROR" not in replies


def test_training_survives_failed_allocations(larder):
    server = compressing.force(larder(*compressing.ON, program="larder-faults"))
    client = server.connect()
    server.process.send_signal(signal.SIGUSR2)

    def trainings():
        nonlocal client
        assert server.process.poll() is None, "it has crashed"
        try:
            return client.stats().get("trainings", 0)
        except (ConnectionError, AssertionError):
            client = server.connect()
            return 0

    for count in range(120):
        wait_until(lambda: trainings() > count, "another training")
    server.process.send_signal(signal.SIGUSR2)
    assert server.connect().get("to-learn-from") == compressing.user(0)


def test_running_out_of_descriptors_pauses_accepting_and_does_not_spin(larder):
    server = larder("-t", 1)
    first = server.connect()
    assert first.ask("mn") == b"MN"
    limit = server.descriptors() + 5
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (limit, limit))
    others = [server.connect() for _ in range(20)]
    started = time.monotonic()
    wait_until(lambda: first.stats()["listen_disabled_num"] >= 5, "accepting to be paused")
    # One try for each pause of 20 ms, where a busy loop would make thousands.
    assert first.stats()["listen_disabled_num"] <= 5 + (time.monotonic() - started) / 0.01
    assert "Too many open files" in server.log()
    for client in others[:-1]:
        client.close()
    assert others[-1].ask("mn") == b"MN"


def vanish(server, data):
    with socket.create_connection(server.address, PATIENCE) as peer:
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", len(data) % 2, 0))
        with contextlib.suppress(ConnectionError):
            peer.sendall(data)


def test_clients_may_vanish_at_every_stage(larder, source):
    gate = source.gate()
    source.default = lambda request: Reply("loaded", gate=gate)
    server = larder(config=f"[cache up]\nprefix = up\nupstream = {source.url()}\n"
                           "write_through = yes\nload_timeout = 30s\non_error = error\n")
    keeper = Client(server.address)
    keeper.set("big", b"b" * 900_000)
    before = server.descriptors()
    large = b"set part 0 0 50000\r\n" + b"p" * 50_000 + b"\r\n"
    conversations = [
        b"get up1 big up2 big\r\nmg up3 v\r\n", b"set up4 0 0 1\r\nx\r\nget up4\r\n",
        b"watch removals\r\n", b"lru_crawler metadump all\r\ndelete_prefix z\r\n",
        packet(Op.GETKQ, "up1") + packet(Op.SET, "k", "v", bytes(8)) + packet(Op.NOOP),
    ]
    for data in conversations:
        for length in range(len(data) + 1):
            vanish(server, data[:length])
    for length in (30, 4200, 30_000, len(large) - 2, len(large) - 1):
        vanish(server, large[:length])
    gate.open()
    assert keeper.get("part") is None and keeper.get("up1") == b"loaded"
    keeper.close()
    wait_for_quiet(server, 512 << 10)
    source.drop_connections()
    server.reload("")
    wait_for_quiet(server)
    wait_until(lambda: server.descriptors() <= before, "descriptors to be closed")


def test_a_client_that_closes_its_sending_side_still_gets_its_replies(larder, source):
    gate = source.gate()
    source.script("/key", Reply("loaded", gate=gate))
    client = larder("--upstream", source.url()).connect()
    client.send("get key\r\n")
    client.socket.shutdown(socket.SHUT_WR)
    gate.wait_for()
    gate.open()
    assert client.read(-1) == b"VALUE key 0 6\r\nloaded\r\nEND\r\n"


def test_stopping_is_clean_with_loads_and_writes_in_flight_and_queued(larder, source):
    gate = source.gate()
    source.default = lambda request: Reply("late", gate=gate, gate_after=-2)
    server = larder(config=f"[cache default]\nupstream = {source.url()}\nwrite_through = yes\n"
                           "max_loads = 4\nload_timeout = 1h\nload_wait = 30m\n")
    for number in range(24):
        server.connect().send(f"get shared own{number}\r\nset w{number % 3} 0 0 1\r\nx\r\n")
    wait_until(lambda: server.stats("caches")["default:loads_queued"] == 24, "the queue to fill")
    server.stop()
    assert server.process.returncode == 0


@pytest.mark.parametrize("flags, through", [(["--io-uring", "no"], []),
                                            ([], [BUILD / "no_io_uring"])])
def test_without_io_uring_it_serves_all_the_same_and_says_nothing(larder, flags, through):
    with Source(faulty=False) as source:
        server = larder(*flags, config=configuration(source), through=through)
        Round(server, source, 1).run(100)
    assert server.stats()["io_uring_threads"] == 0
    assert "uring" not in server.log()


def test_the_hash_secret_differs_on_each_start(larder):
    def order_of_keys():
        client = larder().connect()
        for number in range(50):
            client.set(number, "")
        assert client.ask("lru_crawler mgdump all") == b"OK"
        return list(iter(client.line, b"EN"))
    first, second = order_of_keys(), order_of_keys()
    assert sorted(first) == sorted(second) and first != second
