"""Writes that are refused for their size or for want of memory.

Every test runs against memcached as well as larder, which shows that it expects the right thing.
"""
import collections
import itertools
import re
import select

import pytest

from binary import Binary, Op, Status, packet, store_extras
from harness import wait_until
from reference import Memcached

OVERSIZED = b"x" * (2**20 + 1)
OLD = b"old"
KEPT, REMOVED = OLD, None
BATCHES = itertools.count()

# A way to write the key k. `how` is a line with places for the length and the CAS value, or an
# opcode. `leaves` is what k holds after the write has been refused.
Write = collections.namedtuple("Write", "how leaves with_cas", defaults=[False])
TEXT_WRITES = [
    Write("set k 0 0 {length}", REMOVED),
    *[Write(verb + " k 0 0 {length}", KEPT) for verb in ("add", "replace", "append", "prepend")],
    Write("cas k 0 0 {length} {cas}", KEPT),
]
META_WRITES = [Write("ms k {length} " + flag, REMOVED)
               for flag in ("MS", "ME", "MR", "MA", "MP", "C{cas}")]
WRITES = [
    *TEXT_WRITES, *[write._replace(how=write.how + " noreply") for write in TEXT_WRITES],
    *META_WRITES, *[write._replace(how=write.how + " q") for write in META_WRITES],
    *[Write(opcode, REMOVED, with_cas) for opcode in (Op.SET, Op.SETQ)
      for with_cas in (False, True)],
    *[Write(Op[name + quiet], KEPT, with_cas) for name in ("ADD", "REPLACE", "APPEND", "PREPEND")
      for quiet in ("", "Q") for with_cas in (False, True)],
]
JOINS = (Op.APPEND, Op.APPENDQ, Op.PREPEND, Op.PREPENDQ)

Refusal = collections.namedtuple("Refusal", "line status")
TOO_LARGE = Refusal(b"SERVER_ERROR object too large for cache", Status.TOO_LARGE)
NO_MEMORY = Refusal(b"SERVER_ERROR out of memory storing object", Status.NO_MEMORY)


@pytest.fixture(params=["larder", "memcached"])
def start(request, larder, tmp_path):
    """start(*flags) gives one server or the other."""
    def start_memcached(*flags):
        server = Memcached(tmp_path, *flags).__enter__()
        request.addfinalizer(server.__exit__)
        return server
    return larder if request.param == "larder" else start_memcached


def is_binary(write):
    return isinstance(write.how, Op)


def encode(write, value, cas=0, key="k"):
    if is_binary(write):
        extras = b"" if write.how in JOINS else store_extras()
        return packet(write.how, key, value, extras, cas=cas if write.with_cas else 0)
    line = write.how.format(length=len(value), cas=cas).replace(" k ", f" {key} ")
    return line.encode() + b"\r\n" + value + b"\r\n"


def replies(client, write):
    """All the lines or statuses that the server has to send."""
    if is_binary(write):
        client.send(packet(Op.NOOP))
        return [reply.status for reply in Binary(client).until_noop()]
    client.send("mn\r\n")
    return list(iter(client.line, b"MN"))


def expected_replies(write, refusal):
    """Only noreply hides an error. The quiet forms of meta and binary commands report it."""
    if is_binary(write):
        return [refusal.status]
    return [] if write.how.endswith("noreply") else [refusal.line]


def store_old(client, key, value=OLD):
    """Returns the CAS value."""
    assert client.set(key, value) == b"STORED"
    return int(client.ask(f"mg {key} c").removeprefix(b"HD c"))


def send_until_read(client, data, observer):
    """Sends the data, and waits until the server has counted it."""
    polls = 0
    before = observer.stats()["bytes_read"]
    client.send(data)

    def all_is_read():
        nonlocal polls
        polls += 1
        return observer.stats()["bytes_read"] >= before + len(data) + polls * len("stats\r\n")
    wait_until(all_is_read, "the server to read the value")


def test_too_large_is_said_after_the_last_byte(start):
    """spymemcached's I/O thread dies if a reply comes while it is still writing the request."""
    server = start()
    observer = server.connect()
    for write in WRITES:
        client = server.connect()
        request = encode(write, OVERSIZED, store_old(observer, "k"))
        send_until_read(client, request[:-1], observer)
        assert not select.select([client.socket], [], [], 0)[0], write
        client.send(request[-1:])
        assert replies(client, write) == expected_replies(write, TOO_LARGE), write
        assert observer.get("k") == write.leaves, write


def test_the_replies_before_an_oversized_value_do_not_wait_for_it(larder):
    client = larder().connect()
    client.send(b"mn\r\n" + encode(TEXT_WRITES[0], OVERSIZED)[:100])
    assert client.line() == b"MN"


def test_a_bad_command_is_also_refused_after_the_last_byte_of_its_value(start):
    server = start()
    observer = server.connect()
    store_old(observer, "k")
    for write, reply in [(Write("ms k {length} Y", KEPT), b"CLIENT_ERROR invalid flag"),
                         (Write("ms k {length} MX", KEPT),
                          b"CLIENT_ERROR invalid mode for ms M token"),
                         (Write(Op.UNASSIGNED, KEPT), Status.UNKNOWN_COMMAND)]:
        client = server.connect()
        request = (packet(write.how, value=OVERSIZED) if is_binary(write)
                   else encode(write, OVERSIZED))
        send_until_read(client, request[:-1], observer)
        assert not select.select([client.socket], [], [], 0)[0], write
        client.send(request[-1:])
        assert replies(client, write) == [reply], write
        assert observer.get("k") == write.leaves, write


@pytest.mark.parametrize("line", ["set k 0 0 {length}", "append k 0 0 {length}", "ms k {length}"])
def test_the_two_bytes_after_an_oversized_value_are_not_checked(start, line):
    server = start()
    client = server.connect()
    write = Write(line, KEPT if line.startswith("append") else REMOVED)
    store_old(client, "k")
    client.send(encode(write, OVERSIZED)[:-2] + b"??")
    assert replies(client, write) == [TOO_LARGE.line]
    assert client.get("k") == write.leaves


def test_a_refusal_keeps_its_place_among_the_replies(start):
    client = start().connect()
    write = TEXT_WRITES[0]
    client.send(encode(write, b"a") + encode(write, OVERSIZED) + b"mg k\r\n" + encode(write, b"b"))
    assert replies(client, write) == [b"STORED", TOO_LARGE.line, b"EN", b"STORED"]
    assert client.stats()["store_too_large"] == 1


NOT_STORED = {"append k 0 0 {length}": b"NOT_STORED", "prepend k 0 0 {length}": b"NOT_STORED",
              "ms k {length} MA": b"NS", "ms k {length} MP": b"NS",
              **dict.fromkeys(JOINS, Status.NOT_STORED)}


def test_a_join_whose_result_is_too_large_keeps_the_old_value(start):
    server = start()
    observer = server.connect()
    half = b"h" * 600_000
    store_old(observer, "k", half)
    for how, reply in NOT_STORED.items():
        client, write = server.connect(), Write(how, half)
        client.send(encode(write, half))
        assert replies(client, write) == [reply], write
        assert observer.get("k") == half, write


def fill_up(client, size):
    """Stores values of this size until none of a hundred more is accepted."""
    for _ in range(2000):
        before = client.stats()["curr_items"]
        client.fill(f"filler{next(BATCHES):05}:", 100, size)
        if client.stats()["curr_items"] == before:
            return
    raise AssertionError("the cache never became full")


def mode(write):
    """Whether it is an add, a join (append or prepend), or something else."""
    name = write.how.name.lower() if is_binary(write) else write.how
    if write.with_cas and name.startswith("add"):
        return "other"  # a binary add with a CAS value is a cas
    if name.startswith("add") or " ME" in name:
        return "add"
    return "join" if re.search("pend| M[AP]", name) else "other"


# larder reads a short value with its command, and a long one into memory of its own.
@pytest.mark.parametrize("size", [3000, 50_000])
def test_a_write_that_finds_no_memory(start, size):
    server = start("-m", "8", "-M")
    observer = server.connect()
    cas_values = [store_old(observer, f"k{number}") for number in range(len(WRITES))]
    fill_up(observer, size)
    # What is left may be just too small for a filler, and the refusals below free their old values.
    fill_up(observer, 100)
    for number, write in enumerate(WRITES):
        key, leaves = f"k{number}", write.leaves
        if mode(write) == "add":
            key, leaves = "absent", None
        elif mode(write) == "join" and not isinstance(server, Memcached):
            leaves = KEPT  # memcached drops it for ms
        client = server.connect()
        client.send(encode(write, b"x" * size, cas_values[number], key))
        assert replies(client, write) == expected_replies(write, NO_MEMORY), write
        assert observer.get(key) == leaves, write
    assert observer.stats()["evictions"] == 0


def test_a_join_whose_result_finds_no_memory_keeps_the_old_value(start):
    server = start("-m", "8", "-M")
    observer = server.connect()
    old, piece = b"o" * 1000, b"p" * 2000
    store_old(observer, "k", old)
    # This leaves memcached a slab page with room for the piece.
    store_old(observer, "like-the-piece", piece)
    fill_up(observer, len(old + piece))
    fill_up(observer, 100)  # what is left over may still have had room for the piece
    for how, not_stored in NOT_STORED.items():
        client, write = server.connect(), Write(how, old)
        client.send(encode(write, piece))
        if isinstance(server, Memcached):
            assert replies(client, write) == [not_stored], write
        else:
            assert replies(client, write) == expected_replies(write, NO_MEMORY), write
        assert observer.get("k") == old, write


def test_a_counter_that_finds_no_memory_to_grow_keeps_its_value(start):
    client = start("-m", "8", "-M").connect()
    keys = [f"counter{number}" for number in range(200)]
    for key in keys:
        store_old(client, key, b"9")
    for size in 3000, 300, 20, 1:
        fill_up(client, size)
    answers = {key: client.ask(f"incr {key} {10**19}") for key in keys}
    refused = [key for key in keys if answers[key] == b"SERVER_ERROR out of memory"]
    assert refused
    assert {client.get(key) for key in refused} == {b"9"}
