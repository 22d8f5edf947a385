"""A scripted HTTP origin on loopback.

    with Origin() as origin:
        gate = origin.gate()
        origin.script("/k", Reply("old", gate=gate), Reply("new"))
        ...                    # have larder load origin.url("/{key}")
        gate.wait_for(1)       # the first request has arrived, and is held
        gate.open()
"""
import collections
import contextlib
import socket
import struct
import threading
from dataclasses import dataclass, field
from typing import Optional

from harness import as_bytes, wait_until

# `path` is as it was sent, `headers` has lower-case names, and `connection` counts from 1.
Request = collections.namedtuple("Request", "method path headers body connection")


class Gate:
    """Holds replies until the test opens it."""

    def __init__(self):
        self.opened = threading.Event()
        self.arrivals = []

    def hold(self):
        self.arrivals.append(threading.get_ident())
        self.opened.wait()

    def wait_for(self, count=1):
        wait_until(lambda: len(self.arrivals) >= count, f"{count} replies to reach the gate")

    def open(self):
        self.opened.set()


@dataclass
class Reply:
    body: object = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    gate: Optional[Gate] = None  # holds the reply...
    gate_after: int = 0          # ...once this many bytes of it are sent; negative from the end
    chunked: bool = False
    truncate: int = 0            # leaves this many bytes off the end, and closes
    trickle: bool = False        # sends a byte at a time
    raw: Optional[bytes] = None  # sends these bytes instead of HTTP, and closes
    close: bool = False          # closes afterwards, without having said so
    reset: bool = False          # likewise, with a TCP reset

    def encode(self):
        if self.raw is not None:
            return self.raw
        body, headers = as_bytes(self.body), dict(self.headers)
        if self.chunked:
            headers["Transfer-Encoding"] = "chunked"
            pieces = [body[at:at + 1000] for at in range(0, len(body), 1000)] + [b""]
            body = b"".join(b"%x\r\n%s\r\n" % (len(piece), piece) for piece in pieces)
        elif self.status not in (204, 304):
            headers.setdefault("Content-Length", len(body))
        lines = [f"HTTP/1.1 {self.status} Scripted", *(f"{k}: {v}" for k, v in headers.items())]
        whole = "\r\n".join(lines).encode("latin-1") + b"\r\n\r\n" + body
        return whole[:len(whole) - self.truncate]

    def send(self, peer):
        """Returns whether the connection stays open."""
        data = self.encode()
        if self.gate:
            peer.sendall(data[:self.gate_after])
            data = data[self.gate_after:]
            self.gate.hold()
        for piece in [data[at:at + 1] for at in range(len(data))] if self.trickle else [data]:
            peer.sendall(piece)
        if self.reset:
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        return not (self.close or self.reset or self.truncate or self.raw is not None)


class Listener:
    """A TCP server with a thread per connection, which runs serve(peer, number)."""

    def __init__(self, port=0):
        self.port = port
        self.connections = 0
        self.peers = set()
        self.gates = []
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        """Listens again after stop(), on the same port."""
        self.socket = socket.create_server(("127.0.0.1", self.port), backlog=4096)
        self.port = self.socket.getsockname()[1]
        self.acceptor = threading.Thread(target=self._accept, daemon=True)
        self.acceptor.start()

    def stop(self):
        """Closes the port and every connection, and opens every gate."""
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)
        self.acceptor.join()
        self.socket.close()
        self.drop_connections()
        for gate in self.gates:
            gate.open()

    def drop_connections(self):
        for peer in list(self.peers):
            with contextlib.suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    def gate(self):
        self.gates.append(Gate())
        return self.gates[-1]

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                peer, _ = self.socket.accept()
                self.connections += 1
                self.peers.add(peer)
                threading.Thread(
                    target=self._run, args=(peer, self.connections), daemon=True).start()

    def _run(self, peer, number):
        with peer, contextlib.suppress(OSError):
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve(peer, number)
        self.peers.discard(peer)


class Origin(Listener):
    """A reply is a Reply, a body, or a function from the Request to either. A path without a
    script gets `default`, which at first is 404 for GET and 204 for PUT and DELETE."""

    def __init__(self, port=0):
        self.requests = []
        self.scripts = {}
        self.lock = threading.Lock()
        self.default = lambda request: Reply(status=404 if request.method == "GET" else 204)
        super().__init__(port)

    def url(self, path="/{key}"):
        return f"http://127.0.0.1:{self.port}{path}"

    def script(self, path, *replies, method="GET"):
        """Gives the replies in turn; the last one repeats."""
        with self.lock:
            self.scripts[method, path] = list(replies)

    def seen(self, path=None, method=None):
        """The requests so far, in order of arrival."""
        return [request for request in list(self.requests)
                if path in (None, request.path) and method in (None, request.method)]

    def count(self, path=None, method=None):
        return len(self.seen(path, method))

    def wait_for(self, count, path=None, method=None):
        wait_until(lambda: self.count(path, method) >= count, f"{count} requests at the origin")

    def serve(self, peer, number):
        with peer.makefile("rb") as reader:
            while request := self._read(reader, number):
                if not self._reply_to(request).send(peer):
                    break

    @staticmethod
    def _read(reader, number):
        words = reader.readline().decode("latin-1").split(" ")
        if len(words) != 3:
            return None
        headers = {}
        while line := reader.readline().decode("latin-1").strip():
            name, _, value = line.partition(":")
            headers[name.lower()] = value.strip()
        body = reader.read(int(headers.get("content-length", 0)))
        if len(body) < int(headers.get("content-length", 0)):
            return None  # the sender gave up, and no server acts on part of a request
        return Request(words[0], words[1], headers, body, number)

    def _reply_to(self, request):
        with self.lock:
            replies = self.scripts.get((request.method, request.path), [self.default])
            reply = replies.pop(0) if len(replies) > 1 else replies[0]
            self.requests.append(request)
        if callable(reply):
            reply = reply(request)
        return reply if isinstance(reply, Reply) else Reply(reply)
