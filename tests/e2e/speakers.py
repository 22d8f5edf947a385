"""The three protocols behind one interface, and fixtures for tests of a loading cache.

A test module gets the fixtures with `pytest_plugins = ["speakers"]`.

PYTEST_DONT_REWRITE, as test modules import this one before pytest loads it.
"""
import pytest

from binary import Binary, Op, Status, packet
from harness import as_bytes, wait_until
from origin import Origin

FAILED = "failed"


class Text:
    """ask_for sends a read of some keys; answers gives a value, None or FAILED for each."""

    def __init__(self, client):
        self.client = client

    def ask_for(self, *keys):
        self.client.send("get " + " ".join(keys) + "\r\n")

    def answers(self, *keys):
        found = {}
        while (line := self.client.line()).startswith(b"VALUE"):
            found[line.split()[1].decode()] = self.client.read(int(line.split()[3]) + 2)[:-2]
        assert list(found) == [key for key in keys if key in found]
        assert line == b"END" or line.startswith(b"SERVER_ERROR"), line
        return [found.get(key, None if line == b"END" else FAILED) for key in keys]

    def get(self, key):
        self.ask_for(key)
        return self.answers(key)[0]

    def set(self, key, value):
        return self.client.set(key, value) == b"STORED"

    def delete(self, key):
        return not self.client.ask(f"delete {key}").startswith(b"SERVER_ERROR")

    def flush(self):
        assert self.client.ask("flush_all") == b"OK"


class Meta(Text):
    def ask_for(self, *keys):
        self.client.send("".join(f"mg {key} v k\r\n" for key in keys))

    def answer(self, key):
        words = self.client.line().split()
        if words[0] == b"SERVER_ERROR":
            return FAILED
        assert words[-1] == b"k" + as_bytes(key), words
        return self.client.read(int(words[1]) + 2)[:-2] if words[0] == b"VA" else None

    def answers(self, *keys):
        return [self.answer(key) for key in keys]

    def set(self, key, value):
        return self.client.ask(f"ms {key} {len(value)}\r\n{value}") == b"HD"

    def delete(self, key):
        return self.client.ask(f"md {key}") in (b"HD", b"NF")


class QuietBinary(Text):
    def __init__(self, client):
        self.client, self.binary = client, Binary(client)

    def ask_for(self, *keys):
        gets = [packet(Op.GETKQ, key, opaque=number) for number, key in enumerate(keys)]
        self.binary.send(*gets, packet(Op.NOOP))

    def answers(self, *keys):
        found = {response.opaque: response.value if response.status == Status.OK else FAILED
                 for response in self.binary.until_noop()}
        assert list(found) == sorted(found)
        return [found.get(number) for number in range(len(keys))]

    def set(self, key, value):
        return self.binary.set(key, value) == Status.OK

    def delete(self, key):
        return self.binary.ask(Op.DELETE, key).status in (Status.OK, Status.NOT_FOUND)

    def flush(self):
        assert self.binary.ask(Op.FLUSH).status == Status.OK


class Scene:
    """A scripted origin, and a larder that loads from it once start() is called."""

    def __init__(self, larder, origin, speaker):
        self.larder, self.origin, self.speaker = larder, origin, speaker

    def start(self, *flags, **settings):
        settings = {"upstream": self.origin.url(), "load_timeout": "1m", **settings}
        lines = "".join(f"{name} = {value}\n" for name, value in settings.items())
        self.server = self.larder(*flags, config="[cache default]\n" + lines)
        self.text = self.server.connect()
        return self.connect()

    def connect(self):
        return self.speaker(self.server.connect())

    def waiting_for(self, *keys):
        """A new connection whose read of these keys has missed."""
        misses = self.stat("get_misses")
        client = self.connect()
        client.ask_for(*keys)
        self.wait_for(get_misses=misses + len(keys))
        return client

    def stat(self, name):
        return self.text.stats("caches")["default:" + name]

    def wait_for(self, **expected):
        for name, value in expected.items():
            wait_until(lambda: self.stat(name) == value, f"{name} to be {value}")

    def cached(self, key):
        """What is held, without loading or refreshing."""
        self.text.send(f"mg {key} v k Lpeek\r\n")
        return Meta(self.text).answer(key)


@pytest.fixture(params=[Text, Meta, QuietBinary])
def scene(request, larder):
    with Origin() as origin:
        yield Scene(larder, origin, request.param)


@pytest.fixture
def text_scene(larder):
    with Origin() as origin:
        yield Scene(larder, origin, Text)
