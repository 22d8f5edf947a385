"""The corners of the three protocols, and bad input."""
import socket
import struct
import time

import pytest

from binary import HEADER, Binary, Op, Status, packet, store_extras
from programs import is_closed

BAD_FORMAT = "CLIENT_ERROR bad command line format"
LONG_KEY = "k" * 251

# What is sent after k has been set to 5, and all that comes back. "|" stands for CRLF.
TRANSCRIPTS = {
    "the largest flags": ("set k 4294967295 0 1|x|get k|", "STORED|VALUE k 4294967295 1|x|END|"),
    "flags beyond 32 bits": ("set k 4294967296 0 1|x|", f"{BAD_FORMAT}|"),
    "a negative exptime": ("set k 0 -1 1|x|get k|", "STORED|END|"),
    "thirty days": ("set k 0 2592000 1|x|mg k|", "STORED|HD|"),
    "a second more is a date in 1970": ("set k 0 2592001 1|x|mg k|", "STORED|EN|"),
    "delete with zero": ("delete k 0|get k|", "DELETED|END|"),
    "delete with a delay": (
        "delete k 10|mg k|", f"{BAD_FORMAT}.  Usage: delete <key> [noreply]|HD|"),
    "trailing spaces": ("set k 0 0 1  |x|get  k  |", "STORED|VALUE k 0 1|x|END|"),
    "bare line feeds": ("set k 0 0 1\nx|get k\n", "STORED|VALUE k 0 1|x|END|"),
    "odd key bytes": ("set \x10\xa0 0 0 1|x|get \x10\xa0|", "STORED|VALUE \x10\xa0 0 1|x|END|"),
    "the longest key": (f"set {LONG_KEY[1:]} 0 0 1|x|mg {LONG_KEY[1:]} v|", "STORED|VA 1|x|"),
    "a long key to set": (f"set {LONG_KEY} 0 0 8|delete k|mg k|", f"{BAD_FORMAT}|HD|"),
    "a long key among others": (f"get k {LONG_KEY}|", f"{BAD_FORMAT}|"),
    "a long key to the rest": (
        f"delete {LONG_KEY}|incr {LONG_KEY} 1|touch {LONG_KEY} 1|mg {LONG_KEY}|",
        f"{BAD_FORMAT}|" * 4),
    "a block longer than declared": (
        "set k 0 0 1|abcdefg|mg k v|", "CLIENT_ERROR bad data chunk|ERROR|VA 1|5|"),
    "a large block longer than declared": (
        f"set k 0 0 9000|{'x' * 9006}|mg k v|", "CLIENT_ERROR bad data chunk|ERROR|VA 1|5|"),
    "an oversized set": (
        f"set k 0 0 2000000|{'x' * 2000000}|get k|",
        "SERVER_ERROR object too large for cache|END|"),
    "an oversized append": (
        f"append k 0 0 2000000|{'x' * 2000000}|mg k v|",
        "SERVER_ERROR object too large for cache|VA 1|5|"),
    "a negative length": ("set k 0 0 -1|", f"{BAD_FORMAT}|"),
    "cas without its number": ("cas k 0 0 1|x|", f"{BAD_FORMAT}|"),
    "incr wraps": ("incr k 18446744073709551610|incr k 2|", "18446744073709551615|1|"),
    "a blank value is no counter": (
        "set k 0 0 1| |incr k 1|",
        "STORED|CLIENT_ERROR cannot increment or decrement non-numeric value|"),
    "decr stops": ("decr k 6|", "0|"),
    "a counter keeps its width": (
        f"set k 0 0 5000|{'10':5000}|decr k 1|mg k v|", f"STORED|9|VA 5000|{'9':5000}|"),
    "a delta beyond 64 bits": (
        "incr k 18446744073709551616|", "CLIENT_ERROR invalid numeric delta argument|"),
    "too few words": ("get|incr k|set k 0 0|mg||", f"{BAD_FORMAT}|" * 5),
    "unknown commands": ("bogus|GET k| get k|stats bogus|", "ERROR|" * 4),
    "noreply everywhere": (
        "set a 0 0 1 noreply|1|add b 0 0 1 noreply|2|replace b 0 0 1 noreply|3|"
        "append a 0 0 1 noreply|0|prepend a 0 0 1 noreply|2|cas a 0 0 1 0 noreply|9|"
        "incr a 5 noreply|decr a 1 noreply|touch b 100 noreply|delete k noreply|"
        "verbosity 0 noreply|cache_memlimit 32 noreply|refresh a noreply|get a b k|"
        "delete_prefix a noreply|mg a|flush_all noreply|mg b|",
        "VALUE a 0 3|214|VALUE b 0 1|3|END|EN|EN|"),
    "a miss echoes its opaque": ("mg none v O1|", "EN O1|"),
    "an empty ms": ("ms k 0||mg k s v|", "HD|VA 0 s0||"),
    "bad meta flags": (
        "mg k v v|mg k Y|mg k Tx|ms k 1 MX|x|mg !!!! b|",
        "CLIENT_ERROR duplicate flag|CLIENT_ERROR invalid flag|"
        "CLIENT_ERROR bad token in command line format|CLIENT_ERROR invalid mode for ms M token|"
        "CLIENT_ERROR error decoding key|"),
    "a base64 key": ("ms YSBi 1 b|x|mg YSBi b k v|", "HD|VA 1 kYSBi b|x|"),
    "one client wins a lease": ("mg new N30|mg new N30|ms new 1|x|mg new N30|", "HD W|HD Z|HD|HD|"),
    "stale marking": ("md k I|mg k v|mg k|", "HD|VA 1 X W|5|HD Z X|"),
    "a write from an older version": (
        "ms k 1 E77|x|ms k 1 I C76|y|mg k v|", "HD|HD|VA 1 X W|y|"),
    "recache before a touch": ("mg k R100 T50|", "HD|"),
    "recache after a touch": ("mg k T50 R100|", "HD W|"),
    "a chosen CAS value": ("ms k 1 E77|x|mg k v C77|ms k 1 C76|y|", "HD|HD|EX|"),
    "emptying keeps the CAS value": ("ms k 1 E77|x|md k x|mg k s c|", "HD|HD|HD s0 c77|"),
    "a counter that starts itself": ("ma n N60 J1 v|ma n N60 J1 v|", "VA 1|1|VA 1|2|"),
}


@pytest.mark.parametrize("case", TRANSCRIPTS)
def test_the_reply_is_exact_and_the_connection_stays_in_step(client, case):
    sent, expected = (text.replace("|", "\r\n").encode("latin-1") for text in TRANSCRIPTS[case])
    client.set("k", "5")
    client.send(sent + b"quit\r\n")
    assert client.reader.read() == expected


@pytest.mark.parametrize("as_date", [False, True])
def test_an_entry_lives_until_its_exptime(larder, as_date):
    server = larder()
    client = server.connect()
    client.set("k", "v", ttl=1000 + as_date * int(time.time()))
    server.advance(900)
    assert client.get("k") == b"v"
    server.advance(101)
    assert client.get("k") is None


def test_a_delayed_flush_waits(larder):
    server = larder()
    client = server.connect()
    client.set("k", "v")
    assert client.ask("flush_all 1000") == b"OK"
    assert client.get("k") == b"v"
    server.advance(1001)
    assert client.get("k") is None


def test_a_get_of_ten_thousand_keys_is_answered_in_order(client):
    keys = [b"key:%d" % number for number in range(10000)]
    client.send(b"".join(b"set %s 0 0 1 noreply\r\nx\r\n" % key for key in keys[::2]))
    client.send(b"get " + b" ".join(keys) + b"\r\n")
    assert list(client.values()) == keys[::2]


def test_a_client_that_has_finished_sending_is_still_answered(client):
    client.send("set k 0 0 1\r\nx\r\nget k\r\n")
    client.socket.shutdown(socket.SHUT_WR)
    assert client.reader.read() == b"STORED\r\nVALUE k 0 1\r\nx\r\nEND\r\n"


@pytest.mark.parametrize("opening", ["POST / HTTP/1.1\r\n", "delete " + "x" * 3000 + "\r\n"],
                         ids=["http", "overlong"])
def test_nothing_is_obeyed_after_a_line_that_ends_the_connection(larder, opening):
    server = larder()
    client = server.connect()
    client.set("k", "v")
    client.send(opening + "flush_all\r\n")
    assert is_closed(client)
    assert server.connect().get("k") == b"v"


def test_the_protocols_share_their_entries(larder):
    server = larder()
    text, binary = server.connect(), Binary(server.connect())
    cas = binary.ask(Op.SET, "k", "v", store_extras(flags=7)).cas
    assert text.ask("mg k f c") == b"HD f7 c%d" % cas
    assert binary.ask(Op.VERSION).value == b"1.6.45"
    assert text.ask("version") == b"VERSION 1.6.45"


def test_binary_refusals_leave_the_connection_in_step(client):
    binary = Binary(client)
    binary.set("k", "old")
    assert binary.ask(Op.UNASSIGNED, "key", "x" * 9000).status == Status.UNKNOWN_COMMAND
    assert binary.get("k") == b"old"
    assert binary.set("k", "x" * 2000000) == Status.TOO_LARGE
    assert binary.get("k") is None


@pytest.mark.parametrize("data, status", [
    (packet(Op.GET, LONG_KEY), Status.INVALID),
    (packet(Op.GET), Status.INVALID),
    (packet(Op.SET, "k", "v", struct.pack(">I", 0)), Status.INVALID),
    (HEADER.pack(0x80, Op.SET, 1, 8, 0, 0, 2**32 - 1, 0, 0), Status.INVALID),
    (HEADER.pack(0x80, Op.GET, 9, 0, 0, 0, 1, 0, 0), Status.UNKNOWN_COMMAND),
], ids=["long key", "no key", "short extras", "huge body", "key beyond body"])
def test_a_malformed_packet_is_refused_and_ends_the_connection(client, data, status):
    client.send(data)
    assert Binary(client).receive().status == status
    assert is_closed(client)
