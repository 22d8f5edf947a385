"""The edges of every numeric field, in larder and in memcached.

A field is a place for a number in a command. Each kind of field has a table of words to put there,
and of what larder reads each as: a number, or REFUSED. larder must then do what memcached does when
given that number plainly, or else send the field's error and change nothing. memcached gets the
word itself too, and must agree with larder, unless the word is one of the differences that
docs/memcached.md lists.
"""
import collections
import re
import struct

import pytest

from binary import HEADER, Binary, Op, Status, packet, store_extras
from programs import is_closed
from reference import Memcached

REFUSED = None
MONTH = 30 * 24 * 3600
LAST_DATE = 2**31 - 1  # the latest that memcached's text protocol can name
BAD_FORMAT = "CLIENT_ERROR bad command line format"
BAD_EXPTIME = "CLIENT_ERROR invalid exptime argument"
BAD_TOKEN = "CLIENT_ERROR bad token in command line format"
BAD_DELTA = "CLIENT_ERROR invalid numeric delta argument"
BAD_MA_FLAG = "CLIENT_ERROR invalid or duplicate flag"

# `same` holds the words that memcached 1.6.45 reads as larder does, and `different` the others.
Kind = collections.namedtuple("Kind", "same different")


def plain(*numbers):
    return {str(number): number for number in numbers}


def refused(*words):
    return {str(word): REFUSED for word in words}


def meaning(number, *words):
    return {str(word): number for word in words}


NEVER_A_NUMBER = refused("x", "5x", "0x10", "1e3", "5.0", "+", "--5", "+-5", "-+5", "5-", "\xb5",
                         2**64, 10**30, -2**64)
PADDED = "0" * 30  # more zeros than memcached 1.6.45 allows outside a storage command
WRAPPED = [2**32 - 1, 2**32 - 3600, 2**32 - MONTH - 1, 2**32 - 40 * 365 * 86400, 3 * 10**9]
AFTER_2038 = [2**31, 2524608000, 3 * 10**9 - 1, 2**32, 2**32 + 5000, 2**63 - 1]
LIFETIMES = {**plain(0, 5000, MONTH, LAST_DATE, -1, -MONTH - 1, -2**31), **NEVER_A_NUMBER,
             "-0": 0, "005000": 5000, "-01": -1, **refused(2**63, 2**64 - 1)}
PAST_DATES = plain(MONTH + 1, 10**9)
ODD_LIFETIMES = {**meaning(LAST_DATE, *AFTER_2038), **meaning(-1, -2**31 - 1, -2**32, 1 - 2**63)}

STORAGE_LIFETIME = Kind(
    {**LIFETIMES, **PAST_DATES, **meaning(-1, *WRAPPED, "+4294967295", "04294967295"),
     "+5000": 5000, PADDED + "5000": 5000, "-": REFUSED},
    {**ODD_LIFETIMES, **refused(-2**63)})
LIFETIME = Kind(
    {**LIFETIMES, **PAST_DATES, **refused(*WRAPPED, "+5000", -2**63)},
    {**ODD_LIFETIMES, PADDED + "5000": 5000, "-": REFUSED})
# Given a date in the past, memcached flushes nothing.
FLUSH_DELAY = Kind(
    {word: number for word, number in LIFETIME.same.items() if word not in PAST_DATES},
    {**LIFETIME.different, **meaning(0, *PAST_DATES)})

FLAGS = {**plain(0, 1, 2**16, 2**31 - 1, 2**31, 2**32 - 1), "007": 7, **NEVER_A_NUMBER,
         **refused("-", -1, -2**31)}
WIDE_FLAGS = refused(2**32, 2**32 + 7, 2**63, 2**64 - 1)
STORAGE_FLAGS = Kind({**FLAGS, "+7": 7, "-0": 0, PADDED + "7": 7}, WIDE_FLAGS)
META_FLAGS = Kind({**FLAGS, **WIDE_FLAGS, **refused("+7", "-0")}, {PADDED + "7": 7})

EDGES_64 = [0, 1, 2**31, 2**32 - 1, 2**32, 2**63 - 1, 2**63, 2**64 - 11, 2**64 - 10, 2**64 - 1]
UNSIGNED_64 = Kind(
    {**plain(*EDGES_64), "007": 7, **NEVER_A_NUMBER, **refused("+7", "-0", "-", -1, -2**63)},
    {PADDED + "7": 7})
# The small ones are left out because either server may have given them to the entry.
CAS = Kind({word: number for word, number in UNSIGNED_64.same.items() if number not in (1, 7)},
           {PADDED + str(2**63): 2**63})
LENGTH = Kind(
    {"5": 5, "005": 5, **NEVER_A_NUMBER,
     **refused("+5", -1, -5, 2**31 - 2, 2**31 - 1, 2**31, 2**32 - 1, 2**32 + 5, 2**64 - 1)},
    {PADDED + "5": 5, **refused("-", "-0")})
LEVEL = Kind({**plain(0), "00": 0, **NEVER_A_NUMBER, **refused("+0", "-0", -1, 2**32)}, {PADDED: 0})
MEGABYTES = Kind({**plain(0, 7, 64, 10**9 + 1, 2**32 - 1), "064": 64, **NEVER_A_NUMBER,
                  **refused("+64", -64, 2**32 + 64)}, {PADDED + "64": 64})

# Each command finds k set to 10, and no key named "new". "|" stands for CRLF. `since` is the patch
# level from which memcached has the field.
Field = collections.namedtuple("Field", "command kind error since", defaults=[0])
STORES = ["set k", "add new", "replace k", "append k", "prepend k"]
FIELDS = [
    *[Field(store + " 0 {} 1|x", STORAGE_LIFETIME, BAD_FORMAT) for store in STORES],
    *[Field(store + " {} 0 1|x", STORAGE_FLAGS, BAD_FORMAT) for store in STORES],
    # Without a length, the value is taken for a command.
    *[Field(store + " 0 0 {}|value", LENGTH, BAD_FORMAT + "|ERROR") for store in STORES],
    Field("cas k 0 {} 1 CURRENT|x", STORAGE_LIFETIME, BAD_FORMAT),
    Field("cas k {} 0 1 CURRENT|x", STORAGE_FLAGS, BAD_FORMAT),
    Field("cas k 0 0 {} CURRENT|value", LENGTH, BAD_FORMAT + "|ERROR"),
    Field("cas k 0 0 1 {}|x", CAS, BAD_FORMAT),
    Field("touch k {}", LIFETIME, BAD_EXPTIME),
    Field("gat {} k", LIFETIME, BAD_EXPTIME),
    Field("gats {} k", LIFETIME, BAD_EXPTIME),
    Field("flush_all {}", FLUSH_DELAY, BAD_EXPTIME),
    Field("incr k {}", UNSIGNED_64, BAD_DELTA),
    Field("decr k {}", UNSIGNED_64, BAD_DELTA),
    Field("verbosity {}", LEVEL, BAD_FORMAT),
    Field("cache_memlimit {}", MEGABYTES, "ERROR"),

    Field("ms k {}|value", LENGTH, BAD_FORMAT + "|ERROR"),
    Field("ms k 1 c T{}|x", LIFETIME, BAD_TOKEN),
    Field("ms new 1 MA N{}|x", LIFETIME, BAD_TOKEN, since=20),
    Field("ms k 1 F{}|x", META_FLAGS, BAD_FORMAT),
    Field("ms k 1 C{}|x", CAS, BAD_TOKEN),
    Field("ms k 1 MA C{}|x", CAS, BAD_TOKEN),
    Field("ms k 1 I C{}|x", CAS, BAD_TOKEN),
    Field("mg k v T{}", LIFETIME, BAD_TOKEN),
    Field("mg new c N{}", LIFETIME, BAD_TOKEN),
    Field("mg k R{}", LIFETIME, BAD_TOKEN),
    Field("mg k v C{}", CAS, BAD_TOKEN, since=40),
    Field("md k I T{}", LIFETIME, BAD_TOKEN),
    Field("md k C{}", CAS, BAD_TOKEN),
    Field("ma k T{}", LIFETIME, BAD_MA_FLAG),
    Field("ma new c N{}", LIFETIME, BAD_MA_FLAG),
    Field("ma k v D{}", UNSIGNED_64, BAD_MA_FLAG),
    Field("ma k v MD D{}", UNSIGNED_64, BAD_MA_FLAG),
    Field("ma new v N0 J{}", UNSIGNED_64, BAD_MA_FLAG),
    Field("ma k C{}", CAS, BAD_MA_FLAG),
]


@pytest.fixture
def memcached(tmp_path):
    with Memcached(tmp_path) as server:
        yield server


def rounded_lifetime(match):
    seconds = int(match[1])
    return " tDATE" if seconds > MONTH + 1000 else f" t{round(seconds, -3)}"


def converse(client, commands):
    """The reply as a list of lines, with CAS values masked and lifetimes rounded."""
    client.send((commands + "|mn|").replace("|", "\r\n").encode("latin-1"))
    lines = [line.decode("latin-1") for line in iter(client.line, b"MN")]
    lines = [re.sub(r"^(VALUE \S+ \d+ \d+) \d+", r"\1 CAS", line) for line in lines]
    lines = [re.sub(r" c[1-9]\d*", " cCAS", line) for line in lines]
    return [re.sub(r" t(\d+)", rounded_lifetime, line) for line in lines]


def reset_keys(client):
    """Returns the CAS value of k."""
    assert converse(client, "delete new|set k 3 9000 2|10")[-1] == "STORED"
    return int(client.ask("mg k c").removeprefix(b"HD c"))


def entries(client):
    return converse(client, "mg k f t v|mg new f t v")


UNTOUCHED = ["VA 2 f3 t9000", "10", "EN"]


def outcome(client, command, word):
    """The reply to the command, and then what the two keys hold."""
    cas = reset_keys(client)
    return converse(client, command.format(word).replace("CURRENT", str(cas))) + entries(client)


@pytest.mark.parametrize("field", FIELDS, ids=lambda field: field.command)
def test_a_field_is_read_as_memcached_reads_it(larder, memcached, field):
    ours, theirs = larder().connect(), memcached.connect()
    for word, number in {**field.kind.same, **field.kind.different}.items():
        got = outcome(ours, field.command, word)
        if number is REFUSED:
            assert got == field.error.split("|") + UNTOUCHED, word
        elif memcached.patch_level >= field.since:
            assert got == outcome(theirs, field.command, number), word
        else:
            assert got == outcome(ours, field.command, number), word
            assert "ERROR" not in got[0], word
        # An older memcached accepts many of the words that 1.6.45 refuses.
        comparable = memcached.patch_level >= (45 if number is REFUSED else field.since)
        if comparable and word in field.kind.same:
            assert got == outcome(theirs, field.command, word), word


@pytest.mark.parametrize("command", [
    "ms k 1 E{}|x", "mg new N0 E{}", "md k I E{}", "ma k E{}", "ma new N0 E{}"])
def test_a_chosen_cas_value_has_64_bits(client, command):
    key = command.split()[1]
    for word, number in {**UNSIGNED_64.same, **UNSIGNED_64.different}.items():
        got = outcome(client, command, word)
        if number is REFUSED:
            assert got == [BAD_MA_FLAG if command.startswith("ma") else BAD_TOKEN, *UNTOUCHED], word
        elif number:
            assert client.ask(f"mg {key} c").split()[1] == b"c%d" % number


@pytest.mark.parametrize("command", ["set k 0 {} 1|x", "touch k {}", "gat {} k", "ms k 1 T{}|x"])
def test_a_date_after_2038_is_kept_to(larder, command):
    server = larder()
    client = server.connect()
    in_2050 = 2524608000
    outcome(client, command, in_2050)
    server.advance(in_2050 - client.stats()["time"] - 1000)
    assert client.get("k") is not None
    server.advance(1002)
    assert client.get("k") is None


COUNTERS = [*map(str, EDGES_64), *NEVER_A_NUMBER, "", "007", PADDED + "7", "+7", "-7", "-0",
            "-00", "-", " 7", "7 ", "\t7\t", "7 x", "7\0x", "+ 7", str(-2**63)]


@pytest.mark.parametrize("command", ["incr k 1", "decr k 1", "ma k v"])
def test_a_stored_counter_is_read_as_memcached_reads_it(larder, memcached, command):
    clients = larder().connect(), memcached.connect()
    for value in COUNTERS:
        commands = f"set k 0 0 {len(value)}|{value}|{command}|get k"
        ours, theirs = (converse(client, commands) for client in clients)
        assert ours == theirs, value


def counter_extras(delta=1, initial=0, ttl=0):
    return struct.pack(">QQI", delta, initial, ttl)


# The binary protocol's lifetimes are unsigned, so the largest are dates in both servers.
BINARY_DELAYS = [0, 5000, MONTH, LAST_DATE, 2**31, 3 * 10**9, 2**32 - 3600, 2**32 - 2, 2**32 - 1]
BINARY_LIFETIMES = [*BINARY_DELAYS, *PAST_DATES.values()]
BINARY_CAS = [number for number in EDGES_64 if number != 1]
BINARY_FIELDS = {
    "store lifetime": [packet(opcode, key, "x", store_extras(ttl=ttl)) for ttl in BINARY_LIFETIMES
                       for opcode, key in [(Op.SET, "k"), (Op.ADD, "new"), (Op.REPLACE, "k")]],
    "touch lifetime": [packet(opcode, "k", extras=struct.pack(">I", ttl))
                       for ttl in BINARY_LIFETIMES for opcode in (Op.TOUCH, Op.GAT, Op.GATKQ)],
    "counter lifetime": [packet(Op.INCREMENT, key, extras=counter_extras(ttl=ttl))
                         for ttl in BINARY_LIFETIMES for key in ("k", "new")],
    "flush delay": [packet(Op.FLUSH, extras=struct.pack(">I", delay)) for delay in BINARY_DELAYS],
    "flags": [packet(Op.SET, "k", "x", store_extras(flags)) for flags in EDGES_64 if flags < 2**32],
    "delta": [packet(opcode, "k", extras=counter_extras(delta=delta))
              for delta in EDGES_64 for opcode in (Op.INCREMENT, Op.DECREMENT)],
    "initial value": [packet(Op.DECREMENT, "new", extras=counter_extras(initial=initial))
                      for initial in EDGES_64],
    "cas": [packet(opcode, "k", value, extras, cas=cas) for cas in BINARY_CAS
            for opcode, value, extras in [
                (Op.SET, "x", store_extras()), (Op.APPEND, "x", b""), (Op.DELETE, "", b""),
                (Op.INCREMENT, "", counter_extras())]],
    "opaque": [packet(Op.GET, "k", opaque=opaque) for opaque in EDGES_64 if opaque < 2**32],
    "key length": [packet(Op.SET, "k" * length, "x", store_extras()) for length in (1, 249, 250)],
    "value length": [packet(Op.SET, "k", "x" * length, store_extras())
                     for length in (0, 1, 4095, 4096, 2**16, 2**20, 2**20 + 1)],
}


@pytest.mark.parametrize("field", BINARY_FIELDS)
def test_a_binary_field_is_read_as_memcached_reads_it(larder, memcached, field):
    sides = [(server.connect(), Binary(server.connect())) for server in (larder(), memcached)]
    for request in BINARY_FIELDS[field]:
        outcomes = []
        for text, binary in sides:
            reset_keys(text)
            binary.send(request, packet(Op.NOOP))
            replies = [reply._replace(cas=bool(reply.cas)) for reply in binary.until_noop()]
            outcomes.append(replies + entries(text))
        assert outcomes[0] == outcomes[1], request[:60].hex(" ")


@pytest.mark.parametrize("key_length, extras_length, body_length, status", [
    (0, 8, 9, Status.INVALID),
    (251, 8, 260, Status.INVALID),
    (1, 0, 2, Status.INVALID),
    (1, 7, 9, Status.INVALID),
    (1, 9, 11, Status.INVALID),
    (1, 8, 8, Status.UNKNOWN_COMMAND),
    (1, 8, 0, Status.UNKNOWN_COMMAND),
])
def test_binary_lengths_that_cannot_be_right_end_the_connection(
        larder, memcached, key_length, extras_length, body_length, status):
    header = HEADER.pack(0x80, Op.SET, key_length, extras_length, 0, 0, body_length, 0, 0)
    for server in larder(), memcached:
        client = server.connect()
        client.send(header + b"k" * (key_length + extras_length))
        assert Binary(client).receive().status == status
        assert is_closed(client)
