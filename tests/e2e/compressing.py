"""What the tests of compression share: made-up values, and a server that compresses them all."""
import json
import random

from harness import as_bytes, wait_until

ON = ("--compression", "zstd")
WORDS = ["".join(random.Random(number).choices("abcdefghijklmnopqrstuvwxyz", k=9))
         for number in range(500)]


def user(number):
    chooser = random.Random(number)
    return json.dumps({
        "id": number, "name": " ".join(chooser.choices(WORDS[:200], k=2)), "active": True,
        "settings": {f"notify_when_{word}": chooser.random() < 0.1 for word in WORDS[200:220]},
    }).encode()


def page(number):
    chooser = random.Random(number)
    items = (f'<LI CLASS="ENTRY"><A HREF="/TOPICS/{word.upper()}">{word.upper()}</A></LI>'
             for word in chooser.choices(WORDS[300:], k=10))
    return f'<UL ID="{number}">{"".join(items)}</UL>'.encode()


def noise(number):
    return random.Random(number).randbytes(700)


class Values:
    """Keys take a few thousand values in turn, which are quicker to send than to make."""

    def __init__(self, *makers, count=3000):
        self.values = [makers[number % len(makers)](number) for number in range(count)]

    def __getitem__(self, number):
        return self.values[number % len(self.values)]

    def write(self, client, prefix, numbers):
        for first in range(0, len(numbers), 500):
            client.send(b"".join(
                b"set %s%d 0 0 %d noreply\r\n%s\r\n" % (as_bytes(prefix), n, len(self[n]), self[n])
                for n in numbers[first:first + 500]))
        assert client.ask("mn") == b"MN"

    def count_held(self, client, prefix, numbers):
        """Fails if any value is wrong."""
        held = 0
        for first in range(0, len(numbers), 200):
            keys = {b"%s%d" % (as_bytes(prefix), n): n for n in numbers[first:first + 200]}
            client.send(b"get " + b" ".join(keys) + b"\r\n")
            for key, value in client.values().items():
                assert value == self[keys[key]], key
                held += 1
        return held


def force(server):
    """From now on every value is compressed, and the dictionaries are replaced without pause."""
    client = server.connect()
    assert client.set("to-learn-from", user(0)) == b"STORED"
    assert client.ask("debugcompress") == b"OK"
    wait_until(lambda: client.stats()["compressed_items"], "the first dictionary")
    return server


def wait_until_compressed(server, count):
    wait_until(lambda: server.stats()["compressed_items"] >= count, f"{count} compressed entries")
