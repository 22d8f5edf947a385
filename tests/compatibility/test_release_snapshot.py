"""A snapshot that the release writes opens whole."""
import base64
import random
import shutil

import pytest

from origin import Origin, Reply

CONFIG = """\
[cache loaded]
prefix = loaded:
upstream = {upstream}
refresh_after_write = 50m
negative_ttl = 1h
[cache written]
prefix = written:
memory = 8m
expire_after_write = 20m
[cache idle]
prefix = idle:
policy = lru
expire_after_access = 30m
[cache pinned]
prefix = pinned:
max_items = 1000
policy = none
[cache soft]
prefix = soft:
retention = soft
[cache weak]
prefix = weak:
retention = weak
"""
PREFIXES = [b"", b"written:", b"idle:", b"pinned:", b"soft:"]
SIZES = [0, 1, 255, 256, 4095, 4096, 65536, 65537, 1_000_000]
FLAGS = [0, 1, 2 ** 32 - 1]
TTLS = [0, 600]
MANY = 20_000
BINARY_KEY = b"\0 \r\n\xff"


def meta_line(command, key, rest):
    if key == BINARY_KEY:
        return f"{command} {base64.b64encode(key).decode()} {rest} b\r\n"
    return f"{command} {key.decode()} {rest}\r\n"


def write_every_kind(client):
    """Returns {key: value} for what a snapshot must keep."""
    chance = random.Random(1)
    values = {prefix + b"size%d" % size: chance.randbytes(size)
              for prefix in PREFIXES for size in SIZES}
    values |= {b"k" * 250: b"longest key", BINARY_KEY: b"binary key"}
    for number, (key, value) in enumerate(values.items()):
        line = meta_line("ms", key, f"{len(value)} F{FLAGS[number % 3]} T{TTLS[number % 2]}")
        assert client.ask(line.encode() + value) == b"HD"
    client.fill("many", MANY, 100)
    values |= {b"many%d" % number: b"v" * 100 for number in range(MANY)}
    for command, reply in [
        ("ma counter N0 J41", "HD"), ("incr counter 1", "42"),
        ("ms joined 1\r\nb", "HD"), ("ms joined 1 MA\r\nc", "HD"), ("ms joined 1 MP\r\na", "HD"),
        ("ms touched 1\r\nt", "HD"), ("touch touched 600", "TOUCHED"),
        ("ms own-cas 1 E123456789\r\nc", "HD"),
        ("ms stale 1\r\ns", "HD"), ("md stale I", "HD"),
        ("mg leased N600", "HD W"),
        ("mg loaded:here", "HD"),
        # A snapshot leaves these out.
        ("mg loaded:absent", "EN"), ("ms weak:lock 1\r\nw", "HD"),
        ("ms deleted 1\r\nd", "HD"), ("md deleted", "HD"),
    ]:
        assert client.ask(command) == reply.encode(), command
    return values | {b"counter": b"42", b"joined": b"abc", b"touched": b"t", b"own-cas": b"c",
                     b"stale": b"s", b"leased": b"", b"loaded:here": b"from the origin"}


def read_entries(server, keys):
    """{key: (value, the rest of the reply)} for those that are there. It uses and loads none."""
    client = server.connect()
    found = {}
    for first in range(0, len(keys), 100):
        batch = keys[first:first + 100]
        client.send("".join(meta_line("mg", key, "v f c h u Lpeek") for key in batch))
        for key in batch:
            words = client.line().split()
            if words != [b"EN"]:
                found[key] = (client.read(int(words[1]) + 2)[:-2], words[2:])
    return found


@pytest.mark.parametrize("flush_delay", [None, 900])
def test_every_kind_of_entry_comes_back_as_it_does_in_the_release(programs, start, tmp_path,
                                                                  flush_delay):
    with Origin() as origin:
        origin.script("/loaded%3Ahere", "from the origin")
        origin.script("/loaded%3Aabsent", Reply(status=404))
        config = CONFIG.format(upstream=origin.url("/{key}"))
        writer = start(programs[0], "-m", 128, "-e", tmp_path / "one", config=config)
        client = writer.connect()
        values = write_every_kind(client)
        if flush_delay:
            assert client.ask(f"flush_all {flush_delay}") == b"OK"
        writer.stop()
        shutil.copy(tmp_path / "one", tmp_path / "two")
        released, present = (start(program, "-m", 128, "-e", tmp_path / name, config=config)
                             for program, name in zip(programs, ("one", "two")))

        assert f"restored {len(values)} entries" in present.log()
        keys = [*values, b"loaded:absent", b"weak:lock", b"deleted"]
        entries = read_entries(present, keys)
        assert {key: value for key, (value, _) in entries.items()} == values
        assert entries == read_entries(released, keys)

        # The steps pass the TTLs, the flush and expire_after_write, and expire_after_access.
        keys = [key for key in keys if not key.startswith(b"many") and key != b"stale"]
        counts = []
        for seconds in (400, 300, 700, 600):
            for server in (released, present):
                server.advance(seconds)
            entries = read_entries(present, keys)
            assert entries == read_entries(released, keys)
            counts.append(len(entries))
        assert len(set(counts)) == (3 if flush_delay else 4)
