"""Sends the same random commands, cut at random bytes, to larder and to memcached.

LARDER_TEST_SEEDS says how many seeds to try.
Commands that an older memcached answers differently from 1.6.45 are not sent to it.
test_differential_numbers.py and test_differential_refusals.py compare chosen edges.
"""
import base64
import os
import random
import re
import struct

import pytest

from binary import Binary, Op, packet, store_extras
from compressing import ON, force
from harness import Client
from reference import Memcached

SEEDS = range(int(os.environ.get("LARDER_TEST_SEEDS", 3)))
BINARY_KEY = b"\x10\xa0"
KEYS = [b"a", b"b", b"counter", BINARY_KEY, b"k" * 250]
NUMBERS = [0, 1, 9, 10, 999, 2**32, 2**63 - 1]
UNUSED_CAS = 2**60
BATCHES, BATCH_SIZE = 150, 12
ARITHMETIC = re.compile(rb"incr|decr|ma |\x80[\x05\x06\x15\x16]")


class Commands:
    """Makes random commands. Two with the same seed differ only in the CAS values they use."""

    def __init__(self, seed, patch_level, inspector):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.patch_level = patch_level
        self.inspector = inspector
        self.cas = dict.fromkeys(KEYS, UNUSED_CAS)

    def inspect(self):
        """Learns the CAS values, and returns the keys' rounded lifetimes."""
        lifetimes = {}
        for key in KEYS:
            found = re.search(rb" exp=-?(\d+) .* cas=(\d+)", self.inspector.ask(b"me " + key))
            self.cas[key] = int(found[2]) if found else UNUSED_CAS
            lifetimes[key] = found and round(int(found[1]), -3)
        return lifetimes

    def some_cas(self, key):
        return self.pick([self.cas[key], self.cas[key], UNUSED_CAS])

    def value(self):
        if self.random.random() < 0.5:
            return b"%d" % self.pick(NUMBERS)
        return self.pick([b"x", b"y\r\nz", b"z\0\xff"]) * self.pick([0, 1, 7, 300, 1400, 9000])

    def flags(self):
        return self.pick([0, 1, 65536, 2**32 - 1])

    def ttl(self):
        return self.pick([0, 0, 10000, 20000, 2592000])

    def text(self):
        key, value = self.pick(KEYS), self.value()
        end = self.pick([b"", b"", b" noreply"]) + self.pick([b"\r\n", b"\r\n", b"\n", b"  \r\n"])
        keys = b" ".join(self.random.choices(KEYS, k=self.random.randint(1, 6)))
        ttl = -1 if self.random.random() < 0.1 else self.ttl()
        stored = b"%s %d %d %d" % (key, self.flags(), ttl, len(value))
        verb = self.pick([b"set", b"set", b"add", b"replace", b"append", b"prepend"])
        return self.pick([
            *[b"%s %s%s%s\r\n" % (verb, stored, end, value)] * 4,
            b"cas %s %d%s%s\r\n" % (stored, self.some_cas(key), end, value),
            b"%s %s\r\n" % (self.pick([b"get", b"gets"]), keys),
            b"%s %d %s\r\n" % (self.pick([b"gat", b"gats"]), self.ttl(), keys),
            b"%s %s %d%s" % (self.pick([b"incr", b"decr"]), key, self.pick(NUMBERS[:-1]), end),
            b"touch %s %d%s" % (key, ttl, end),
            b"delete %s%s%s" % (key, self.pick([b"", b" 0"]), end),
            self.pick([b"bogus\r\n", b"incr a x\r\n", b"touch a x\r\n", b"gat x a\r\n",
                       b"set a 0 0 1\r\nxyz", b"verbosity 0" + end]),
        ])

    def meta(self):
        key, value = self.pick(KEYS), self.value()
        compare, ttl = b"C%d" % self.some_cas(key), b"T%d" % self.ttl()
        vivify, delta = b"N%d" % self.pick([10000, 20000]), b"D%d" % self.pick(NUMBERS[:-1])
        # Each flag comes with the patch level from which it is answered as in 1.6.45.
        verb, choices = self.pick([
            *[(b"mg", {b"v": 0, b"c": 0, b"f": 0, b"s": 0, b"t": 0, b"u": 0, b"R15000": 0,
                       self.pick([vivify, ttl]): 0, compare: 40})] * 2,
            *[(b"ms", {b"c": 0, b"F%d" % self.flags(): 0, ttl: 0, compare: 0, b"s": 20, vivify: 20,
                       b"M" + self.pick([b"S", b"E", b"R", b"A", b"P"]): 0})] * 2,
            (b"md", {b"I": 0, ttl: 0, compare: 0, b"x": 27}),
            # memcached forgets T when a counter gains a digit, so T comes with a delta of 0.
            (b"ma", {b"v": 0, b"t": 0, b"c": 0, compare: 0, b"J7": 0, b"q": 45,
                     self.pick([delta, vivify, delta + b" " + vivify, b"D0 " + ttl]): 0,
                     self.pick([b"MI", b"MD", b"M-"]): 0}),
        ])
        choices = {b"k": 0, b"O123": 0, b"q": 0, **choices}
        flags = [flag for flag, since in choices.items()
                 if self.random.random() < 0.35 and since <= self.patch_level]
        # memcached echoes a key as it was stored, and larder as it was asked for.
        if key == BINARY_KEY:
            flags = [flag for flag in flags if flag != b"k"] + self.pick([[], [b"b"]])
        self.random.shuffle(flags)
        words = [verb, base64.b64encode(key) if b"b" in flags else key]
        if verb == b"ms":
            return b" ".join([*words, b"%d" % len(value), *flags]) + b"\r\n" + value + b"\r\n"
        return b" ".join(words + flags) + b"\r\n"

    def binary(self):
        key, value = self.pick(KEYS), self.value()
        cas = self.pick([0, 0, self.some_cas(key)])
        counter = struct.pack(">QQI", self.pick(NUMBERS[:-1]), 5, self.pick([0, 2**32 - 1]))
        names, value, extras, cas = self.pick([
            ("GET GETQ GETK GETKQ", b"", b"", 0),
            ("GAT GATQ GATK GATKQ TOUCH", b"", struct.pack(">I", self.ttl()), 0),
            ("SET SETQ ADD ADDQ REPLACE REPLACEQ", value, store_extras(self.flags()), cas),
            ("APPEND APPENDQ PREPEND PREPENDQ", value, b"", cas),
            ("INCREMENT INCREMENTQ DECREMENT DECREMENTQ", b"", counter, cas),
            ("DELETE DELETEQ", b"", b"", cas),
        ])
        return packet(Op[self.pick(names.split())], key, value, extras,
                      self.random.getrandbits(32), cas)


def send_in_pieces(client, data, cutter):
    cuts = sorted(cutter.randrange(len(data)) for _ in range(cutter.randrange(8)))
    for start, end in zip([0, *cuts], [*cuts, len(data)]):
        client.send(data[start:end])


def text_replies(client):
    """The lines up to MN, with CAS values masked and lifetimes rounded."""
    lines = []
    while (line := client.reader.readline()) != b"MN\r\n":
        assert line, f"connection closed after {lines}"
        line = re.sub(rb"^(VALUE \S+ \d+ \d+) \d+", rb"\1 CAS", line)
        line = re.sub(rb" c[1-9]\d*", b" cCAS", line)
        lines.append(re.sub(rb" t(\d+)", lambda t: b" t%d" % round(int(t[1]), -3), line))
    return lines


def rounds(batch):
    """memcached pads a shortened counter only if no unsent reply refers to it, so each piece of
    arithmetic starts a new round trip."""
    starts = [at for at, command in enumerate(batch) if at == 0 or ARITHMETIC.match(command)]
    return [batch[start:end] for start, end in zip(starts, [*starts[1:], None])]


def exchange(client, dialect, batch, cutter):
    if dialect == "binary":
        send_in_pieces(client, b"".join(batch) + packet(Op.NOOP), cutter)
        return [reply._replace(cas=bool(reply.cas)) for reply in Binary(client).until_noop()]
    send_in_pieces(client, b"".join(batch) + b"mn\r\n", cutter)
    return text_replies(client)


@pytest.fixture
def memcached(tmp_path):
    with Memcached(tmp_path) as server:
        yield server


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dialect", ["text", "meta", "binary"])
def test_replies_match_memcacheds(larder, memcached, dialect, seed):
    compare(larder(), memcached, dialect, seed)


@pytest.mark.parametrize("dialect", ["text", "meta", "binary"])
def test_replies_match_while_every_value_is_compressed(larder, memcached, dialect):
    server = force(larder(*ON))
    compare(server, memcached, dialect, len(SEEDS))
    assert server.stats()["expansions"] > 50 and server.stats()["trainings"] > 1


def compare(server, memcached, dialect, seed, between_batches=lambda: None):
    addresses = [server.address, memcached.address]
    sides = [(Client(address), Commands(seed, memcached.patch_level, Client(address)))
             for address in addresses]
    cutter = random.Random(seed)
    for _ in range(BATCHES):
        between_batches()
        replies = []
        for client, maker in sides:
            batch = [getattr(maker, dialect)() for _ in range(BATCH_SIZE)]
            replies.append([reply for commands in rounds(batch)
                            for reply in exchange(client, dialect, commands, cutter)])
            replies[-1].append(maker.inspect())
        for ours, theirs in zip(*replies):
            assert ours == theirs, "\n".join(repr(command[:320]) for command in batch)
